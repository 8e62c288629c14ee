// The frame of a chart over time: its grid and axes. Marks are drawn one unit wide per period, and 100 high.

import { h, svg } from "../core/dom.js";
import { count } from "../text/format.js";
import { timeToTheMinute } from "../text/time.js";
import { muted } from "./widgets.js";

/** @import { Content } from "../core/dom.js" */

/** A round number, at least `peak`, whose half is whole. @param {number} peak */
export function ceiling(peak) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(peak, 1)));
  return Math.ceil(Math.max(peak, 1) / (2 * unit)) * 2 * unit;
}

/** One failure among thousands must still show. @param {number} value @param {number} top */
export const barHeight = (value, top) => Math.max(1.5, (100 * value) / top);

/** @param {string} state @param {number} x @param {number} height @param {number} [base] What it stands on. */
export const bar = (state, x, height, base = 0) =>
  svg("rect", { class: `is-${state}`, x: x + 0.12, width: 0.76, y: 100 - base - height, height });

/** A period's tooltip, and the area that shows it. @param {number} x @param {string[]} lines */
export const tooltip = (x, lines) => [
  svg("title", {}, lines.join("\n")),
  svg("rect", { class: "column", x, width: 1, y: 0, height: 100 }),
];

/** @param {string} kind @param {string[]} labels */
const axis = (kind, labels) =>
  h(
    "div",
    { class: kind, "aria-hidden": "true" },
    labels.map((label) => muted(label)),
  );

/**
 * @param {object} chart
 * @param {{ start: string }[]} chart.periods
 * @param {number} chart.top
 * @param {Content} chart.marks
 * @param {string} chart.description For those who cannot see it.
 * @param {(value: number) => string} [chart.unit]
 */
export function chart({ periods, top, marks, description, unit = count }) {
  const plot = svg(
    "svg",
    { viewBox: `0 0 ${periods.length} 100`, preserveAspectRatio: "none", role: "img", "aria-label": description },
    [0, 50, 100].map((y) => svg("line", { x1: 0, x2: periods.length, y1: y, y2: y })),
    marks,
  );
  const times = [0, periods.length >> 1].map((index) => timeToTheMinute(periods[index].start));
  return h(
    "div",
    { class: "chart" },
    axis("scale", [unit(top), unit(top / 2), "0"]),
    plot,
    axis("times", [...times, "now"]),
  );
}
