// All routes, the unhealthy first.

import { pageOf } from "../core/place.js";
import { capital } from "../text/format.js";
import { byName, rank, routeHealth } from "../text/health.js";
import { testButton } from "./controls.js";
import { dataTable } from "./data-table.js";
import { empty, healthBadge, link, muted, tally, when } from "./widgets.js";

/** @import { Content } from "../core/dom.js" */
/** @import { Route, Status, Upstream } from "../core/types.js" */
/** @typedef {Route & { health: import("../text/health.js").Health }} Row */
/** @typedef {import("./data-table.js").Column<Row>} Column */

/** @param {Status} status @returns {Column} */
const counted = (status) => ({
  title: capital(status),
  kind: "number",
  cell: ({ name, events }) =>
    tally(events[status], pageOf("routes", name, { status }), status === "delivered" ? "plain" : status),
  sortBy: ({ events }) => events[status],
});

/** @type {Column[]} */
const COLUMNS = [
  {
    title: "Route",
    kind: "lead clipped",
    cell: ({ name }) => link(pageOf("routes", name), name),
    sortBy: ({ name }) => name,
  },
  { title: "Health", cell: ({ health }) => healthBadge(health), sortBy: ({ health }) => rank(health) },
  {
    title: "Path",
    kind: "wide clipped",
    cell: ({ config }) => muted(config?.path),
    sortBy: ({ config }) => config?.path ?? "",
  },
  {
    title: "Last event",
    kind: "number",
    cell: ({ last_event_at }) => when(last_event_at),
    sortBy: ({ last_event_at }) => (last_event_at ? Date.parse(last_event_at) : 0),
  },
  counted("pending"),
  counted("rejected"),
  counted("dead"),
  counted("delivered"),
  { title: "", kind: "number", cell: (route) => testButton(route) },
];

/** @param {Row} row */
function words({ name, health, config }) {
  const upstreams = config?.to.map(({ upstream }) => upstream) ?? [];
  return [name, health.label, config?.path, config?.provider, ...upstreams].join(" ");
}

/**
 * @param {number} pageSize @param {Content} [tools]
 * @returns {(routes: Route[], upstreams: Upstream[]) => HTMLElement}
 */
export function routeTable(pageSize, tools) {
  const show = dataTable({
    title: "Routes",
    columns: COLUMNS,
    usualSort: "Health",
    words,
    whenEmpty: () => empty("No routes", "Add a [routes.NAME] table to gateway.toml."),
    pageSize,
    tools,
  });
  return (routes, upstreams) => {
    const named = byName(upstreams);
    return show(routes.map((route) => ({ ...route, health: routeHealth(route, named) })));
  };
}
