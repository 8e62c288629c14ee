// Charts of one route's or upstream's rate, errors and latency.

import { get } from "../core/api.js";
import { h, svg } from "../core/dom.js";
import { count, latency, plural, span, sum } from "../text/format.js";
import { shortTime, timeToTheMinute } from "../text/time.js";
import { bar, barHeight, ceiling, chart, tooltip } from "./chart.js";
import { card, muted, switcher } from "./widgets.js";

/** @import { Content } from "../core/dom.js" */
/** @import { Activity, Period } from "../core/types.js" */

const WORDS = {
  routes: { unit: "request", error: "refused", latency: "time to acknowledge" },
  upstreams: { unit: "attempt", error: "failed", latency: "time of an attempt" },
};

/** Shades the periods from before the node started, which would look quiet. @param {Activity} activity */
function uncounted({ items, period_seconds, counted_since }) {
  const width = Math.floor((Date.parse(counted_since) - Date.parse(items[0].start)) / (period_seconds * 1000));
  return (
    width > 0 && svg("rect", { class: "uncounted", x: 0, width, y: 0, height: 100 }, svg("title", {}, "Not counted"))
  );
}

/** @param {string} state @param {string} text */
const legendItem = (state, text) => h("span", { class: `is-${state}` }, text);

/**
 * @param {Activity} activity @param {"count" | "errors"} key @param {string} state
 * @param {(number: number) => string} describe
 */
function countChart(activity, key, state, describe) {
  const periods = activity.items;
  const top = ceiling(Math.max(...periods.map((period) => period[key])));
  const bars = periods.map(
    (period, x) =>
      period[key] > 0 &&
      svg(
        "g",
        {},
        tooltip(x, [shortTime(period.start), describe(period[key])]),
        bar(state, x, barHeight(period[key], top)),
      ),
  );
  const description = describe(sum(periods.map((period) => period[key])));
  return [
    chart({ periods, top, marks: [uncounted(activity), bars], description }),
    h("div", { class: "legend" }, legendItem(state, description)),
  ];
}

/** @param {Activity} activity */
function latencyChart(activity) {
  const periods = activity.items;
  const peak = Math.max(...periods.map(({ p95_ms }) => p95_ms ?? 0));
  const top = ceiling(peak);
  /** @param {Period} period @param {number} x */
  function mark({ start, p50_ms, p95_ms }, x) {
    if (p50_ms === null || p95_ms === null) return null;
    return svg(
      "g",
      {},
      tooltip(x, [shortTime(start), `median ${latency(p50_ms)}`, `95th percentile ${latency(p95_ms)}`]),
      bar("tail", x, barHeight(p95_ms, top)),
      bar("median", x, barHeight(p50_ms, top)),
    );
  }
  const latest = periods.findLast(({ p50_ms }) => p50_ms !== null);
  const [median, tail] = [`median ${latency(latest?.p50_ms ?? 0)}`, `p95 ${latency(latest?.p95_ms ?? 0)}`];
  const description = latest ? `latest ${median}, ${tail}; highest p95 ${latency(peak)}` : "nothing measured";
  const legend = latest
    ? [muted("latest"), legendItem("median", median), legendItem("tail", tail)]
    : muted(description);
  return [
    chart({ periods, top, marks: [uncounted(activity), periods.map(mark)], description, unit: latency }),
    h("div", { class: "legend" }, legend),
  ];
}

/** @param {keyof WORDS} section @param {import("../core/place.js").Visit} visit @returns {Promise<Content>} */
export async function loadActivity(section, { name, query }) {
  const range = query.get("range") === "24h" ? "24h" : "1h";
  /** @type {Activity} */
  const activity = await get(`${section}/${encodeURIComponent(name)}/activity`, { range });
  const words = WORDS[section];
  const per = `per ${span(activity.period_seconds * 1000)}`;
  const rate = countChart(activity, "count", "pending", (number) => plural(number, words.unit));
  const errors = countChart(activity, "errors", "dead", (number) => `${count(number)} ${words.error}`);
  const ranges = switcher(
    "range",
    [
      ["1h", "1h"],
      ["24h", "24h"],
    ],
    range,
  );
  return [
    h(
      "div",
      { class: "heading", "data-key": "range" },
      muted(`The charts show what this node has seen since it started, at ${timeToTheMinute(activity.counted_since)}.`),
      h("div", { class: "tools" }, ranges),
    ),
    h(
      "div",
      { class: "columns thirds", "data-key": "charts" },
      card("Rate", rate, muted(`${words.unit}s ${per}`)),
      card("Errors", errors, muted(`${words.error} ${per}`)),
      card("Latency", latencyChart(activity), muted(words.latency)),
    ),
  ];
}
