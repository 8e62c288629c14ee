// Who changed what.

import { get } from "../core/api.js";
import { h } from "../core/dom.js";
import { pageOf, tenantPageOf } from "../core/place.js";
import { live } from "../parts/live.js";
import { empty, heading, link, pager, table, timestamp } from "../parts/widgets.js";
import { withLocalTimes } from "../text/time.js";

/** @import { AuditEntry, Paged } from "../core/types.js" */

/** The section that shows each action's target. */
const SECTIONS = Object.entries({
  events: /^(replay|force|cancel|bookmark|remove_bookmark)$/,
  jobs: /^bulk_|_job$|^encrypt$/,
  upstreams: /^(pause|resume)$/,
  routes: /^test$|_key$/,
});

/** @param {AuditEntry} entry */
function target({ action, target }) {
  const [route, tenant] = target.split("/");
  if (tenant && /_(tenant|key)$/.test(action)) return h("code", {}, link(tenantPageOf(route, tenant), target));
  const section = SECTIONS.find(([, actions]) => actions.test(action))?.[0];
  return h("code", {}, section ? link(pageOf(section, target), target) : target);
}

/** @param {import("../core/place.js").Visit} visit */
export function auditPage({ query, signal }) {
  async function load() {
    /** @type {Paged<AuditEntry>} */
    const { items, next } = await get("audit", { cursor: query.get("cursor") });
    if (!items.length)
      return empty(
        "Nothing has been changed yet",
        "Replays, pauses, reloads and erasures are listed here, with the token that made them.",
      );
    const entries = table(items, [
      ["Time", ({ at }) => timestamp(at)],
      ["Token", ({ actor }) => actor],
      ["Action", ({ action }) => action.replaceAll("_", " ")],
      ["Target", target],
      ["Detail", ({ detail }) => detail && withLocalTimes(detail), "wide"],
    ]);
    return [entries, pager(query, next)];
  }
  return [heading("Audit"), h("div", { class: "card" }, live(signal, load, 5000))];
}
