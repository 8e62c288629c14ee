// One tenant: where its provider sends, what verifies it, and what became of its events.

import { ApiError, get, listRoutes, session, tenantPath } from "../core/api.js";
import { h } from "../core/dom.js";
import { eventsWhere, pageOf, tenantsPageOf } from "../core/place.js";
import { urlToCopy } from "../parts/clipboard.js";
import { STATUSES } from "../parts/event-list.js";
import { keyActions } from "../parts/handshake-key.js";
import { live } from "../parts/live.js";
import { secretUses } from "../parts/secrets.js";
import { eraseEventsButton, tenantActions } from "../parts/tenant-actions.js";
import { askToAddTenant } from "../parts/tenant-form.js";
import { badge, button, card, empty, facts, heading, link, muted, problem, tally, when } from "../parts/widgets.js";
import { capital, count } from "../text/format.js";
import { tenantState } from "./tenants.js";

/** @import { Content } from "../core/dom.js" */
/** @import { TenantDetail } from "../core/types.js" */

/** The gateway counts the tenant's events anew each time. */
const REFRESH_MS = 10_000;

/** @param {TenantDetail} tenant */
function eventsCard({ route, name, events, events_complete }) {
  /** @type {[string, Content][]} */
  const counts = STATUSES.map((status) => [
    capital(status),
    tally(events[status], eventsWhere({ route, tenant: name, status }), status === "delivered" ? "plain" : status),
  ]);
  const note = !events_complete && h("p", { class: "note" }, muted("Only its newest events are counted."));
  return card("Events", [note, facts(counts, "pairs")], link(eventsWhere({ route, tenant: name }), "See all"));
}

/** @param {TenantDetail} tenant */
function credentialsCard(tenant) {
  const { secrets, public_key_count, options, has_handshake_key, events_complete } = tenant;
  const unused = events_complete ? "used by no stored event" : "not used by its newest events";
  const details = facts(
    [
      [has_handshake_key ? "Handshake key" : "Secrets", secretUses(secrets, unused) ?? muted("none")],
      ["Public keys", public_key_count > 0 && count(public_key_count)],
      ["Options", options.length > 0 && h("code", {}, options.join(", "))],
    ],
    "pairs",
  );
  return card("Credentials", details, has_handshake_key && keyActions(tenant.route, tenant.name));
}

/**
 * Its events may be there all the same: rejected ones, or those from before its removal.
 * @param {string} route @param {string} name
 */
const unknownTenant = (route, name) => [
  heading(
    [muted("Tenant"), name],
    session.canWrite && [
      eraseEventsButton(route, name),
      button("Add tenant…", () => askToAddTenant(route, name), { class: "primary" }),
    ],
  ),
  empty(
    `The route ${route} has no such tenant`,
    "Requests that were rejected for this can be replayed once it is added.",
    [link(eventsWhere({ route, tenant: name }), "See its events"), " · ", link(tenantsPageOf(route), "All tenants")],
  ),
];

/** @param {import("../core/place.js").Visit} visit */
export function tenantPage({ name: routeName, subname: name, signal }) {
  async function load() {
    const route = (await listRoutes()).find((route) => route.name === routeName);
    /** @type {TenantDetail | null} */
    const tenant = await get(tenantPath(routeName, name)).catch((error) => {
      if (route?.config && error instanceof ApiError && error.status === 404) return null;
      throw error;
    });
    if (!tenant) return unknownTenant(routeName, name);
    return [
      heading(
        [muted("Tenant"), name, tenant.problem ? badge("dead", "rejecting") : tenantState(tenant)],
        tenantActions(tenant, route),
      ),
      tenant.problem && problem(tenant.problem, muted("Its requests are rejected until this is corrected.")),
      facts([
        ["Route", [link(pageOf("routes", routeName), routeName), " · ", link(tenantsPageOf(routeName), "all tenants")]],
        ["Last verified event", when(tenant.last_event_at)],
        ["Added", when(tenant.created_at)],
        ["Changed", when(tenant.updated_at)],
      ]),
      urlToCopy(tenant.url),
      h("div", { class: "columns top-aligned", "data-key": "cards" }, credentialsCard(tenant), eventsCard(tenant)),
    ];
  }
  return [live(signal, load, REFRESH_MS)];
}
