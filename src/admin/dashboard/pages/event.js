// One event: what became of it, its attempts, and the request as it came.

import { ApiError, get } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { pageOf, tenantPageOf } from "../core/place.js";
import { bodyCard } from "../parts/body.js";
import { deliveriesCard } from "../parts/deliveries.js";
import { eventActions } from "../parts/event-actions.js";
import { live } from "../parts/live.js";
import { secretName } from "../parts/secrets.js";
import { loadVerdict } from "../parts/verdict.js";
import { badge, card, facts, heading, link, muted, problem, timestamp, when } from "../parts/widgets.js";
import { size } from "../text/format.js";

/** @import { StoredEvent } from "../core/types.js" */

/** @param {StoredEvent} event */
const summary = (event) =>
  facts([
    ["Received", [timestamp(event.received_at), " ", muted(when(event.received_at))]],
    ["Route", link(pageOf("routes", event.route), event.route)],
    ["Tenant", event.tenant && link(tenantPageOf(event.route, event.tenant), event.tenant)],
    ["Verified", event.verified ? "yes" : "no"],
    ["Matched secret", event.secret && secretName(event.secret)],
    ["From", event.client_ip],
    ["Size", size(event.body_size)],
    ["Event ID", h("code", {}, event.id)],
    ["Provider's ID", event.provider_id && h("code", {}, event.provider_id)],
    ["Trace ID", event.trace_id && h("code", {}, event.trace_id)],
    ["Bookmark", event.bookmark && link("#/bookmarks", `@${event.bookmark}`)],
  ]);

/** @param {StoredEvent} event */
const request = (event) =>
  event.headers
    ? [bodyCard(event), card("Headers", facts([[event.method ?? "", event.url], ...event.headers], "pairs code"))]
    : problem("the stored request is damaged, so its headers and body cannot be shown");

/** @param {import("../core/place.js").Visit} visit */
export function eventPage({ name, query, signal }) {
  // The request is drawn again only if its body goes, which is the one way that it changes.
  const stored = h("div", { class: "columns request" });
  let hadBody = false;
  async function load() {
    /** @type {StoredEvent} */
    const event = await get(`events/${encodeURIComponent(name)}`).catch((error) => {
      // An erased event's request must not stay in view.
      if (error instanceof ApiError && error.status === 404) fill(stored, null);
      throw error;
    });
    if (!stored.hasChildNodes() || hadBody !== event.has_body) fill(stored, request(event));
    hadBody = event.has_body;
    return [
      heading([h("bdi", {}, event.type ?? "Event"), badge(event.status)], eventActions(event)),
      await loadVerdict(event),
      summary(event),
      deliveriesCard(event, query.has("all")),
    ];
  }
  return [live(signal, load, 2000), stored];
}
