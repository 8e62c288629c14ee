// All upstreams, the unhealthy first.

import { h } from "../core/dom.js";
import { pageOf } from "../core/place.js";
import { age, span } from "../text/format.js";
import { rank, upstreamHealth } from "../text/health.js";
import { pauseButton } from "./controls.js";
import { dataTable } from "./data-table.js";
import { empty, healthBadge, link, muted, tally } from "./widgets.js";

/** @import { Content } from "../core/dom.js" */
/** @import { Upstream, UpstreamSettings } from "../core/types.js" */

/** @param {UpstreamSettings} config */
export const address = ({ kind, url, path }) => (kind === "http" ? url + (path ?? "") : [url, path].join(" ").trim());

/** Where a part of the path is masked, only the fingerprint tells two upstreams apart. @param {Upstream} upstream */
const addressCell = ({ config }) =>
  config &&
  h(
    "span",
    { class: "address muted" },
    h("span", { title: address(config) }, address(config)),
    config.fingerprint && h("code", { title: "Differs if the path or the query differs" }, `#${config.fingerprint}`),
  );

/** @param {string} title @param {"backlog" | "dead" | "delivered"} key @param {string} status */
const counted = (title, key, status) => ({
  title,
  kind: "number",
  /** @param {Upstream} upstream */
  cell: (upstream) =>
    tally(upstream[key], pageOf("upstreams", upstream.name, { status }), status === "delivered" ? "plain" : status),
  /** @param {Upstream} upstream */
  sortBy: (upstream) => upstream[key],
});

/** @type {import("./data-table.js").Column<Upstream>[]} */
const COLUMNS = [
  {
    title: "Upstream",
    kind: "lead clipped",
    cell: ({ name }) => link(pageOf("upstreams", name), name),
    sortBy: ({ name }) => name,
  },
  {
    title: "Health",
    cell: (upstream) => healthBadge(upstreamHealth(upstream)),
    sortBy: (upstream) => rank(upstreamHealth(upstream)),
  },
  {
    title: "Address",
    kind: "wide clipped",
    cell: addressCell,
    sortBy: ({ config }) => (config ? address(config) : ""),
  },
  counted("Backlog", "backlog", "pending"),
  {
    title: "Oldest waiting",
    kind: "number",
    cell: ({ oldest_pending_at: time }) => (time ? span(age(time)) : muted("none")),
    sortBy: ({ oldest_pending_at: time }) => (time ? age(time) : -1),
  },
  counted("Dead", "dead", "dead"),
  counted("Delivered", "delivered", "delivered"),
  { title: "", kind: "number", cell: pauseButton },
];

/** @param {Upstream} upstream */
function words(upstream) {
  const { name, config } = upstream;
  return [name, upstreamHealth(upstream).label, config && address(config), config?.fingerprint].join(" ");
}

/** @param {number} pageSize @param {Content} [tools] */
export const upstreamTable = (pageSize, tools) =>
  dataTable({
    title: "Upstreams",
    columns: COLUMNS,
    usualSort: "Health",
    words,
    whenEmpty: () => empty("No upstreams", "Add an [upstreams.NAME] table to gateway.toml."),
    pageSize,
    tools,
  });
