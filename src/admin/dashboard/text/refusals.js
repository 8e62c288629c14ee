// Requests that were turned away without being stored, so that no search finds them.

import { plural } from "./format.js";

/** @import { Route, UnroutedPath } from "../core/types.js" */
/** @typedef {{ text: string, advice: string, number: number }} Refusal */

/** What the sender was told, and what to change. @type {Record<string, [string, string]>} */
const OUTCOMES = {
  forbidden: ["from an address that is not allowed", "Check allow_ips, deny_ips and server.trusted_proxies."],
  challenged: ["to ask for credentials", "Normal if each is followed by an event. If not, give the sender the secret."],
  method_not_allowed: ["for the method used", "Often a browser. If it is the provider, add the method to methods."],
  bad_request: ["as cut short or malformed", "The sender or a proxy broke off, or sent broken gzip."],
  timeout: ["as too slow", "Raise server.body_timeout, or server.max_buffered if uploads crowd."],
  too_large: ["as too large", "The body is probably over the route's limit. Raise max_body."],
  unsupported_encoding: ["for the content encoding", "Have the sender use gzip or no compression."],
  rate_limited: ["as over a rate limit", "Raise the route's rate_limit, or server.rate_limit."],
  unavailable: ["with 503", "The log says why. Check journal.max_size, the disk and any key server."],
};

/** @param {Route} route @returns {Refusal[]} */
export const turnedAway = ({ name, turned_away }) =>
  Object.entries(turned_away).map(([outcome, number]) => {
    const [cause, advice] = OUTCOMES[outcome] ?? [`as ${outcome}`, "The log says why."];
    return { text: `${plural(number, "request")} to ${name} turned away ${cause}`, advice, number };
  });

/** @param {number} number @returns {Refusal[]} */
export function unrouted(number) {
  const advice = "A scanner, or a wrong URL at a provider. Compare that URL with the route's path.";
  return number ? [{ text: `${plural(number, "request")} to a path that is no route's`, advice, number }] : [];
}

/** @param {UnroutedPath} unrouted @returns {Refusal} */
export const wrongPath = ({ path, count, nearest_route }) => ({
  text: `${plural(count, "request")} to ${path}, which is no route's path`,
  advice: nearest_route
    ? `The nearest route is ${nearest_route}. Compare its URL with the one at the provider.`
    : "No route is like it, so it may be a scanner's.",
  number: count,
});
