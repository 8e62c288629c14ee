// The first page: what is wrong, the traffic, and the upstreams and routes.

import { gatewayStatus, get, listRoutes, listUpstreams } from "../core/api.js";
import { h } from "../core/dom.js";
import { attention } from "../parts/attention.js";
import { certificatesAndLists, footer, reloadButton } from "../parts/gateway.js";
import { live } from "../parts/live.js";
import { routeTable } from "../parts/route-table.js";
import { trafficChart } from "../parts/traffic.js";
import { upstreamTable } from "../parts/upstream-table.js";
import { heading, link, problem, switcher } from "../parts/widgets.js";

const RANGES = ["5m", "1h", "6h", "24h", "7d"];
const PAGE_SIZE = 10;

/** @param {import("../core/place.js").Visit} visit */
export function overviewPage({ query, signal }) {
  const since = query.get("range") ?? "1h";
  const showUpstreams = upstreamTable(PAGE_SIZE, link("#/upstreams", "All upstreams"));
  const showRoutes = routeTable(PAGE_SIZE, link("#/routes", "All routes"));
  async function load() {
    const status = await gatewayStatus();
    if (!status.journal) return problem(status.not_ready_reason ?? "the journal cannot be read");
    const [upstreams, routes, traffic] = await Promise.all([listUpstreams(), listRoutes(), get("traffic", { since })]);
    return [
      attention(status, upstreams, routes),
      h(
        "div",
        { class: "columns", "data-key": "charts" },
        trafficChart("Traffic", traffic, ["delivered", "pending", "dead", "duplicate", "ignored"], since),
        trafficChart("Failures", traffic, ["dead", "rejected"], since),
      ),
      showUpstreams(upstreams),
      showRoutes(routes, upstreams),
      certificatesAndLists(status),
      h(
        "div",
        { class: "heading", "data-key": "footer" },
        footer(status),
        h("div", { class: "tools" }, reloadButton()),
      ),
    ];
  }
  const ranges = switcher(
    "range",
    RANGES.map((range) => [range, range]),
    since,
  );
  return [heading("Overview", ranges), live(signal, load, 5000)];
}
