// The overview's list of what is wrong. Its height does not grow with the number of routes.

import { h } from "../core/dom.js";
import { findConcerns } from "../text/concerns.js";
import { count } from "../text/format.js";
import { badge, card, link, muted } from "./widgets.js";

/** @import { GatewayStatus, Route, Upstream } from "../core/types.js" */
/** @import { Concern, Group } from "../text/concerns.js" */

/** A larger group is folded into one row. */
const MAX_UNFOLDED = 2;
/** The worst of an outage keep rows of their own. */
const OUTAGES_SHOWN = 3;
const MAX_IN_FOLD = 20;
const NAMES_IN_SUMMARY = 5;

/** @param {Group} group @param {Concern} concern */
const row = ({ state, label }, { name, text, detail, href }) =>
  h(
    "li",
    { class: "concern", "data-key": `${state} ${name} ${href}` },
    badge(state, label),
    href ? link(href, text) : h("strong", {}, text),
    h("span", { class: "muted", title: detail }, detail),
  );

/** @param {Group} group @param {Concern[]} concerns Those of the group that have no row of their own. */
function foldedRow(group, concerns) {
  const { state, label, summary, href } = group;
  const more = concerns.length < group.concerns.length ? " more" : "";
  const names = [...new Set(concerns.map(({ name }) => name))];
  const examples = names.slice(0, NAMES_IN_SUMMARY).join(", ") + (names.length > NAMES_IN_SUMMARY ? ", …" : "");
  const rows = concerns.slice(0, MAX_IN_FOLD).map((concern) => row(group, concern));
  const rest = `${count(concerns.length - rows.length)} more`;
  return h(
    "li",
    { "data-key": summary },
    h(
      "details",
      {},
      h(
        "summary",
        { class: "concern" },
        badge(state, label),
        h("strong", {}, `${count(concerns.length)}${more} ${summary}`),
        muted(examples),
      ),
      h("ul", {}, rows, concerns.length > rows.length && h("li", { class: "concern" }, href ? link(href, rest) : rest)),
    ),
  );
}

/** @param {Group} group */
function groupRows(group) {
  const ownRows = group.state === "down" ? OUTAGES_SHOWN : 0;
  const { concerns } = group;
  if (concerns.length <= ownRows + MAX_UNFOLDED) return concerns.map((concern) => row(group, concern));
  const worst = concerns.slice(0, ownRows).map((concern) => row(group, concern));
  return [...worst, foldedRow(group, concerns.slice(ownRows))];
}

/** @param {GatewayStatus} status @param {Upstream[]} upstreams @param {Route[]} routes */
export function attention(status, upstreams, routes) {
  const groups = findConcerns(status, upstreams, routes);
  return groups.length
    ? card("Needs attention", h("ul", { class: "concerns" }, groups.map(groupRows)))
    : h("div", { class: "notice is-ok" }, "Nothing needs attention.");
}
