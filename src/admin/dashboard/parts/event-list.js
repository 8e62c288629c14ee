// Events with their filters, paging and live tail.

import { gatewayStatus, get, listRoutes, session } from "../core/api.js";
import { h } from "../core/dom.js";
import { given, go, here } from "../core/place.js";
import { turnedAway, unrouted, wrongPath } from "../text/refusals.js";
import { filterInZone } from "../text/time.js";
import { askForJob } from "./bulk.js";
import { perform } from "./dialog.js";
import { askToEraseAll } from "./erase.js";
import { filterForm, readFilter } from "./event-filters.js";
import { eventTable } from "./event-table.js";
import { live } from "./live.js";
import { action, button, empty, foldedOnPhones, link, pager, problem, switcher } from "./widgets.js";

/** @import { Filter, Paged, Status, StoredEvent } from "../core/types.js" */

const KEYS = ["q", "route", "tenant", "upstream", "status", "type", "provider_id", "since", "until", "where"];
/** @type {Status[]} */
export const STATUSES = ["pending", "delivered", "dead", "rejected", "duplicate", "ignored"];
const PAGE_SIZE = 50;
const MAX_SEARCH_STEPS = 12;
const MAX_HINTS = 5;
const TAIL_MS = 1500;
const NEVER_STORED =
  "A request is not stored if its path, method, address, size or rate is refused. " +
  "The provider's own delivery log shows the answer that it got.";

/**
 * A search gives up its turn after a while, so a short or empty page is not always the last.
 * @param {Filter} filter @param {import("../core/place.js").Visit} visit
 */
async function findEvents(filter, { query, signal }) {
  /** @type {Paged<StoredEvent>} */
  const found = { items: [], next: query.get("cursor") };
  for (let step = 0; step < MAX_SEARCH_STEPS && !signal.aborted; step++) {
    const page = await get("events", { ...filter, cursor: found.next, limit: `${PAGE_SIZE - found.items.length}` });
    found.items.push(...page.items);
    found.next = page.next;
    if (found.items.length === PAGE_SIZE || !found.next) break;
  }
  return found;
}

/** Why a search may have found nothing. @param {Filter} filter */
async function unstoredHints({ route }) {
  const [status, routes] = await Promise.all([gatewayStatus(), listRoutes()]);
  const refusals = routes.filter(({ name }) => !route || name === route).flatMap(turnedAway);
  const commonest = refusals.sort((a, b) => b.number - a.number).slice(0, MAX_HINTS);
  const nearMisses = status.unrouted_paths.filter(
    ({ nearest_route }) => nearest_route && (!route || nearest_route === route),
  );
  return [
    ...[...commonest, ...unrouted(status.unrouted)].map(({ text, advice }) => `${text} since the start. ${advice}`),
    ...nearMisses
      .slice(0, MAX_HINTS)
      .map(wrongPath)
      .map(({ text, advice }) => `${text}. ${advice}`),
  ];
}

/** @param {import("../core/place.js").Visit} visit @param {Filter} [fixed] Filters that the page itself stands for. */
export function eventList(visit, fixed = {}) {
  const { query, path, signal } = visit;
  const inAddress = Object.fromEntries(given(Object.fromEntries(KEYS.map((key) => [key, query.get(key)]))));
  const { chosen, mistake } = readFilter(inAddress);
  const [filter, isTailing] = [{ ...chosen, ...fixed }, query.has("live")];
  const rows = eventTable(signal, filter.upstream);

  async function load() {
    const { items, next } = await findEvents(filter, visit);
    if (items.length) return [rows.show(items), pager(query, next)];
    if (next) return empty("No match among the newer events", link(here({ cursor: next }), "Search older events"));
    if (query.has("cursor")) return [empty("No older events match"), pager(query, null)];
    const hints = [NEVER_STORED, ...(await unstoredHints(filter))];
    return given(chosen).length
      ? empty("No events match", ...hints, link(path, "Clear the filters"))
      : empty(
          "No events yet",
          ["Point a provider at a route, or send a test event from the ", link("#/", "overview"), "."],
          ...hints,
        );
  }

  const statuses = fixed.upstream ? STATUSES.slice(0, 3) : STATUSES;
  const canErase = session.canWrite && !mistake && given(filter).length > 0;
  const toolbar = h(
    "header",
    {},
    switcher(
      "status",
      ["", ...statuses].map((status) => [status, status || "all"]),
      chosen.status ?? "",
    ),
    h(
      "div",
      { class: "tools" },
      !mistake && action("Replay all…", () => perform(() => askForJob(filter))),
      button("Live tail", () => go(here({ live: isTailing ? null : "1" })), {
        id: "tail",
        "aria-pressed": `${isTailing}`,
      }),
      canErase && button("Erase all…", () => perform(() => askToEraseAll(filter)), { class: "quiet erase" }),
    ),
  );
  const inForce = given({ ...chosen, status: null }).length;
  const filters = foldedOnPhones(
    inForce ? `Filters (${inForce})` : "Filters",
    filterForm(mistake ? filter : filterInZone(filter), fixed),
    Boolean(mistake || document.activeElement?.closest(".filters")),
  );
  const list = mistake ? problem(mistake) : live(signal, load, isTailing ? TAIL_MS : null);
  const card = h("section", { class: "card", "aria-label": "Events" }, toolbar, filters, list);
  return h("div", { class: "event-list" }, card, rows.preview);
}
