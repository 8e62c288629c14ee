// How routes, upstreams and jobs are doing. Only what is known to be well is green.

import { count } from "./format.js";

/** @import { Job, Route, Upstream } from "../core/types.js" */
/** @typedef {{ state: string, label: string }} Health `state` chooses the colour. */

const WORST_FIRST = ["down", "failing", "removed", "paused", "warning", "rejected", "pending", "ok", "idle"];

/** Lower is worse. @param {Health} health */
export const rank = ({ state }) => WORST_FIRST.indexOf(state);

/** @param {Upstream[]} upstreams */
export const byName = (upstreams) => new Map(upstreams.map((upstream) => [upstream.name, upstream]));

/** @param {Upstream} upstream @returns {Health} */
export function upstreamHealth({ health, backlog, dead, delivered, consumers }) {
  if (health !== "ok") return { state: health, label: health };
  if (dead) return { state: "warning", label: "undelivered" };
  if (!backlog && !delivered && !consumers.length) return { state: "idle", label: "idle" };
  return { state: "ok", label: "ok" };
}

/**
 * Those that do not take the route's events now, the worst first.
 * @param {Route} route @param {Map<string, Upstream>} upstreams
 */
export function troubledUpstreams({ config }, upstreams) {
  const names = new Set(config?.to.map(({ upstream }) => upstream));
  return [...names]
    .flatMap((name) => upstreams.get(name) ?? [])
    .filter(({ health }) => health !== "ok")
    .sort((a, b) => rank(upstreamHealth(a)) - rank(upstreamHealth(b)));
}

/** Anyone can cause a rejection, so one marks a route only until the next request passes. @param {Route} route */
export function isRejecting({ last_rejection, last_event_at }) {
  if (!last_rejection) return false;
  return !last_event_at || Date.parse(last_rejection.received_at) >= Date.parse(last_event_at);
}

/** @param {Route} route @param {Map<string, Upstream>} upstreams @returns {Health} */
export function routeHealth(route, upstreams) {
  const { config, events, held } = route;
  if (!config) return { state: "removed", label: "removed" };
  const [worst] = troubledUpstreams(route, upstreams);
  if (worst) return { state: worst.health, label: `upstream ${worst.health}` };
  if (held) return { state: "warning", label: "held" };
  if (events.dead) return { state: "warning", label: "undelivered" };
  if (isRejecting(route)) return { state: "rejected", label: "rejecting" };
  if (events.delivered) return { state: "ok", label: "ok" };
  if (events.pending) return { state: "pending", label: "waiting" };
  return { state: "idle", label: events.ignored ? "all ignored" : "idle" };
}

/** @param {Job} job @returns {Health} */
export function jobHealth({ state, problem, processed, changed, skipped, unjudged }) {
  if (problem) return { state: "dead", label: `${state}, with a problem` };
  if (state !== "done") return { state, label: state };
  if (skipped && !changed) return { state: "warning", label: "done, all skipped" };
  if (skipped) return { state: "warning", label: `done, ${count(skipped)} skipped` };
  if (unjudged) return { state: "warning", label: `done, ${count(unjudged)} not judged` };
  if (!changed) return { state: "idle", label: processed ? "done, nothing changed" : "done, nothing matched" };
  return { state: "done", label: "done" };
}
