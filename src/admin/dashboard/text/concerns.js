// What is wrong right now, in groups of one kind, the gravest first.

import { eventsWhere, pageOf } from "../core/place.js";
import { age, count, naturally, plural, relative, size, span } from "./format.js";
import { isRejecting } from "./health.js";
import { turnedAway, wrongPath } from "./refusals.js";

/** @import { AddressList, GatewayStatus, Route, UnroutedPath, Upstream } from "../core/types.js" */

/**
 * @typedef {object} Concern
 * @property {string} name What it is about.
 * @property {string} text
 * @property {string | null} [detail]
 * @property {string} [href]
 * @property {number} [weight] The heaviest come first in their group.
 */

/**
 * @typedef {object} Group
 * @property {string} state
 * @property {string} [label] For the badge, in place of the state.
 * @property {string} summary What follows the number of its concerns, if they are folded into one row.
 * @property {Concern[]} concerns
 * @property {string} [href] A page that lists them all.
 */

const DAY_MS = 86_400_000;
const CERTIFICATE_NOTICE_MS = 14 * DAY_MS;
const NEARLY_FULL = 0.8;

/** @param {GatewayStatus} status @returns {Concern[]} */
function notReady({ not_ready_reason: detail }) {
  return detail ? [{ name: "journal", text: "New webhooks cannot be stored", detail }] : [];
}

/** @param {GatewayStatus} status @returns {Concern[]} */
function nearlyFull({ journal }) {
  if (!journal || journal.undelivered_size <= NEARLY_FULL * journal.max_size) return [];
  const detail = `undelivered events take ${size(journal.undelivered_size)} of ${size(journal.max_size)}`;
  return [{ name: "journal", text: "The journal is nearly full", detail }];
}

/** @param {GatewayStatus} status @returns {Concern[]} */
const expiring = ({ certificates }) =>
  certificates
    .filter(({ expires_at }) => -age(expires_at) < CERTIFICATE_NOTICE_MS)
    .map(({ name, expires_at }) => ({
      name,
      text: `The certificate for ${name} needs renewing`,
      detail: `expiry: ${relative(expires_at)}`,
      weight: age(expires_at),
    }));

/** @param {AddressList} list @returns {Concern} */
function failedList({ url, select, fetched_at, error }) {
  const list = `The address list from ${url}${select ? ` (${select})` : ""}`;
  if (!fetched_at) return { name: url, text: `${list} has never been fetched`, detail: error };
  const detail = `the one fetched ${relative(fetched_at)} stays in force: ${error}`;
  return { name: url, text: `${list} cannot be refreshed`, detail };
}

/** @param {Upstream} upstream @returns {Concern} */
function backlogOf({ name, health, backlog, oldest_pending_at, last_error }) {
  const oldest = oldest_pending_at ? `, the oldest for ${span(age(oldest_pending_at))}` : "";
  return {
    name,
    text: `${name} has ${count(backlog)} waiting${oldest}`,
    detail: health === "paused" ? null : last_error,
    href: pageOf("upstreams", name),
    weight: backlog,
  };
}

/** @param {Upstream} upstream @returns {Concern} */
const deadOf = ({ name, dead, last_error }) => ({
  name,
  text: `${plural(dead, "delivery", "deliveries")} to ${name} will not be retried`,
  detail: last_error,
  href: pageOf("upstreams", name, { status: "dead" }),
  weight: dead,
});

/** @param {Route} route @returns {Concern} */
const heldOf = ({ name, held }) => ({
  name,
  text: `${count(held)} held until the route ${name}, or an entry of its “to”, returns to the config`,
  href: pageOf("routes", name),
  weight: held,
});

/** @param {Route} route @returns {Concern} */
const rejectedOf = ({ name, events, last_rejection }) => ({
  name,
  text: `${plural(events.rejected, "request")} to ${name} failed the route's checks`,
  detail: last_rejection && `${relative(last_rejection.received_at)}: ${last_rejection.reason}`,
  href: eventsWhere({ route: name, status: "rejected" }),
  weight: events.rejected,
});

/** @param {Route} route @returns {Concern[]} */
const refusalsOf = (route) =>
  turnedAway(route).map(({ text, advice, number }) => ({
    name: route.name,
    text: `${text} since the start`,
    detail: advice,
    href: pageOf("routes", route.name),
    weight: number,
  }));

/** @param {UnroutedPath} unrouted @returns {Concern} */
function wrongPathOf(unrouted) {
  const { path, nearest_route, last_seen_at } = unrouted;
  const { text, advice, number } = wrongPath(unrouted);
  return {
    name: nearest_route ? `${path} (near ${nearest_route})` : path,
    text,
    detail: `${relative(last_seen_at)}. ${advice}`,
    href: nearest_route ? pageOf("routes", nearest_route) : undefined,
    weight: number,
  };
}

/** @param {GatewayStatus} status @param {Upstream[]} upstreams @param {Route[]} routes @returns {Group[]} */
export function findConcerns(status, upstreams, routes) {
  /** An upstream with only dead deliveries is listed for those. @param {string} state @returns {Group} */
  const unwell = (state) => ({
    state,
    summary: `upstreams are ${state}`,
    concerns: upstreams.filter(({ health, backlog, dead }) => health === state && (backlog || !dead)).map(backlogOf),
    href: `#/upstreams?upstreams_filter=${state}`,
  });
  const lists = status.address_lists;
  const rejecting = routes.filter(({ last_rejection }) => last_rejection);
  const paths = status.unrouted_paths.filter(({ last_seen_at }) => age(last_seen_at) < DAY_MS);

  /** @type {Group[]} */
  const groups = [
    { state: "down", summary: "faults of the journal", concerns: notReady(status) },
    unwell("down"),
    {
      state: "down",
      summary: "address lists have never been fetched",
      concerns: lists.filter(({ fetched_at }) => !fetched_at).map(failedList),
    },
    { state: "warning", summary: "faults of the journal", concerns: nearlyFull(status) },
    unwell("failing"),
    {
      state: "dead",
      summary: "upstreams have deliveries that will not be retried",
      concerns: upstreams.filter(({ dead }) => dead).map(deadOf),
      href: "#/upstreams?upstreams_sort=Dead&upstreams_order=descending",
    },
    unwell("paused"),
    unwell("removed"),
    {
      state: "removed",
      label: "held",
      summary: "routes have deliveries that wait for a part of the config to return",
      concerns: routes.filter(({ held }) => held).map(heldOf),
      href: "#/routes",
    },
    { state: "warning", summary: "certificates need renewing", concerns: expiring(status) },
    {
      state: "warning",
      summary: "address lists cannot be refreshed",
      concerns: lists.filter(({ fetched_at, error }) => fetched_at && error).map(failedList),
    },
    // Anyone can cause the rest, so they come last.
    {
      state: "rejected",
      summary: "routes rejected their latest request",
      concerns: rejecting.filter(isRejecting).map(rejectedOf),
      href: "#/routes?routes_filter=rejecting",
    },
    {
      state: "warning",
      label: "refused",
      summary: "kinds of request were turned away",
      concerns: routes.flatMap(refusalsOf),
    },
    {
      state: "warning",
      label: "wrong path",
      summary: "wrong paths got requests, and each is close to a route's",
      concerns: paths.filter(({ nearest_route }) => nearest_route).map(wrongPathOf),
    },
    {
      state: "idle",
      label: "rejected",
      summary: "routes rejected a request in the past day, and have accepted one since",
      concerns: rejecting.filter((route) => !isRejecting(route)).map(rejectedOf),
      href: "#/routes?routes_sort=Rejected&routes_order=descending",
    },
    {
      state: "idle",
      label: "wrong path",
      summary: "unknown paths got requests, perhaps from scanners",
      concerns: paths.filter(({ nearest_route }) => !nearest_route).map(wrongPathOf),
    },
  ];
  for (const { concerns } of groups) {
    concerns.sort((a, b) => (b.weight ?? 0) - (a.weight ?? 0) || naturally(a.name, b.name));
  }
  return groups.filter(({ concerns }) => concerns.length);
}
