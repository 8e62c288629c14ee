// All upstreams, on longer pages than the overview's.

import { listUpstreams } from "../core/api.js";
import { live } from "../parts/live.js";
import { upstreamTable } from "../parts/upstream-table.js";
import { heading } from "../parts/widgets.js";

/** @param {import("../core/place.js").Visit} visit */
export function upstreamsPage({ signal }) {
  const show = upstreamTable(50);
  const load = async () => show(await listUpstreams());
  return [heading("Upstreams"), live(signal, load, 5000)];
}
