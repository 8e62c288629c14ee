// Stored events over time, stacked by status. Each bar leads to its events.

import { h, svg } from "../core/dom.js";
import { eventsWhere } from "../core/place.js";
import { count, span, sum } from "../text/format.js";
import { shortTime } from "../text/time.js";
import { bar, barHeight, ceiling, chart, tooltip } from "./chart.js";
import { card, muted } from "./widgets.js";

/** @import { Status, Traffic } from "../core/types.js" */

/** @param {Traffic} traffic @param {Status[]} statuses @param {number} top */
function bars({ items, period_seconds }, statuses, top) {
  return items.map(({ start, events }, x) => {
    const present = statuses.filter((status) => events[status]);
    if (!present.length) return null;
    const until = new Date(Date.parse(start) + period_seconds * 1000).toISOString();
    const heights = present.map((status) => barHeight(events[status], top));
    return svg(
      "a",
      { href: eventsWhere({ since: start, until, status: present.join(",") }), tabindex: -1 },
      tooltip(x, [shortTime(start), ...present.map((status) => `${count(events[status])} ${status}`)]),
      present.map((status, index) => bar(status, x, heights[index], sum(heights.slice(0, index)))),
    );
  });
}

/** @param {string} title @param {Traffic} traffic @param {Status[]} statuses @param {string} since */
export function trafficChart(title, traffic, statuses, since) {
  const { items, period_seconds } = traffic;
  const top = ceiling(Math.max(...items.map(({ events }) => sum(statuses.map((status) => events[status])))));
  const totals = statuses.map((status) => `${count(sum(items.map(({ events }) => events[status])))} ${status}`);
  const legend = statuses.map((status, index) =>
    h("a", { class: `is-${status}`, href: eventsWhere({ status, since }) }, totals[index]),
  );
  return card(
    title,
    [
      chart({ periods: items, top, marks: bars(traffic, statuses, top), description: totals.join(", ") }),
      h("div", { class: "legend" }, legend),
    ],
    muted(`events received per ${span(period_seconds * 1000)}`),
  );
}
