// What became of an event and what to do about it, with links to the next step.

import { listUpstreams } from "../core/api.js";
import { h } from "../core/dom.js";
import { eventsWhere, pageOf, tenantPageOf } from "../core/place.js";
import { diagnose } from "../text/diagnosis.js";
import { capital } from "../text/format.js";
import { pauseButton } from "./controls.js";
import { link } from "./widgets.js";

/** @param {import("../core/types.js").StoredEvent} event */
export async function loadVerdict(event) {
  const { status, route, tenant, duplicate_of, deliveries } = event;
  // The list can be long, and explains only why an event waits.
  const upstreams = status === "pending" ? await listUpstreams() : [];
  const { title, cause, advice } = diagnose(event, upstreams);
  const waitingFor = upstreams.find(
    ({ name }) => name === deliveries.find(({ status }) => status === "pending")?.upstream,
  );
  return (
    (cause || advice) &&
    h(
      "section",
      { class: `notice verdict is-${status}`, "aria-label": "Diagnosis" },
      h("h2", {}, title),
      cause && h("p", { class: "cause" }, capital(cause)),
      advice && h("p", {}, advice),
      waitingFor?.paused && pauseButton(waitingFor),
      duplicate_of && link(pageOf("events", duplicate_of), "Open the original"),
      status === "rejected" && tenant && link(tenantPageOf(route, tenant), "Open the tenant"),
      status === "ignored" && link(pageOf("routes", route), "See the route's rules"),
      ["dead", "rejected"].includes(status) &&
        link(eventsWhere({ route, status }), `See all ${status} events of ${route}`),
    )
  );
}
