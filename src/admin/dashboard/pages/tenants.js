// A route's tenants, a page at a time.

import { get, session, tenantsPath } from "../core/api.js";
import { h } from "../core/dom.js";
import { go, here, pageOf, tenantPageOf } from "../core/place.js";
import { live } from "../parts/live.js";
import { askToAddTenant } from "../parts/tenant-form.js";
import { badge, button, empty, field, heading, link, muted, pager, table, when } from "../parts/widgets.js";
import { plural } from "../text/format.js";

/** @import { Paged, Tenant } from "../core/types.js" */

/** Not green, since a list does not say whether a tenant's settings fit its route. @param {Tenant} tenant */
export const tenantState = ({ enabled }) => (enabled ? badge("idle", "enabled") : badge("paused", "disabled"));

/** @param {Tenant} tenant */
const credentials = ({ secret_count, public_key_count, has_handshake_key }) =>
  [
    secret_count && plural(secret_count, "secret"),
    public_key_count && plural(public_key_count, "public key"),
    has_handshake_key && "handshake key",
  ]
    .filter(Boolean)
    .join(", ") || muted("none of its own");

/** @param {Tenant[]} tenants */
const tenantTable = (tenants) =>
  table(
    tenants,
    [
      ["Tenant", ({ route, name }) => link(tenantPageOf(route, name), name), "lead clipped"],
      ["State", tenantState],
      ["Credentials", credentials],
      ["URL", ({ url }) => muted(url), "wide clipped"],
      ["Changed", ({ updated_at }) => when(updated_at), "number"],
    ],
    ({ name }) => name,
  );

/** @param {string | null} prefix */
function searchForm(prefix) {
  const typed = h("input", { id: "filter-prefix", value: prefix, autocomplete: "off", autocapitalize: "off" });
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    go(here({ prefix: typed.value.trim() }));
  };
  return h(
    "form",
    { class: "filters", onsubmit },
    field("Name starts with", typed),
    h("button", { id: "filter-apply" }, "Search"),
  );
}

/** @param {import("../core/place.js").Visit} visit */
export function tenantsPage({ name: route, path, query, signal }) {
  const prefix = query.get("prefix");
  async function load() {
    /** @type {Paged<Tenant>} */
    const { items, next } = await get(tenantsPath(route), { prefix, cursor: query.get("cursor") });
    const pages = pager(query, next, ["First", "Next"]);
    if (items.length) return [tenantTable(items), pages];
    if (query.has("cursor")) return [empty("No more tenants"), pages];
    return prefix
      ? empty(`No tenant's name starts with ${prefix}`, "Letter case counts.", link(path, "Show all tenants"))
      : empty("No tenants yet", "Each tenant has a URL and secrets of its own.");
  }
  return [
    heading(
      [muted("Tenants of"), link(pageOf("routes", route), route)],
      session.canWrite && button("Add tenant…", () => askToAddTenant(route), { class: "primary" }),
    ),
    h("section", { class: "card", "aria-label": "Tenants" }, searchForm(prefix), live(signal, load, 5000)),
  ];
}
