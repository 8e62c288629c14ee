// All routes, on longer pages than the overview's.

import { listRoutes, listUpstreams } from "../core/api.js";
import { live } from "../parts/live.js";
import { routeTable } from "../parts/route-table.js";
import { heading } from "../parts/widgets.js";

/** @param {import("../core/place.js").Visit} visit */
export function routesPage({ signal }) {
  const show = routeTable(50);
  const load = async () => show(...(await Promise.all([listRoutes(), listUpstreams()])));
  return [heading("Routes"), live(signal, load, 5000)];
}
