// One route: its URL, where its events go, its charts, and the events themselves.

import { listRoutes, listUpstreams } from "../core/api.js";
import { h } from "../core/dom.js";
import { pageOf, tenantsPageOf } from "../core/place.js";
import { loadActivity } from "../parts/activity.js";
import { testButton } from "../parts/controls.js";
import { eventList } from "../parts/event-list.js";
import { live } from "../parts/live.js";
import { routeSetup } from "../parts/route-setup.js";
import { secretUses } from "../parts/secrets.js";
import { empty, facts, foldedOnPhones, heading, healthBadge, link, muted, when } from "../parts/widgets.js";
import { capital, count, latency, plural, size } from "../text/format.js";
import { byName, isRejecting, routeHealth, troubledUpstreams } from "../text/health.js";
import { turnedAway } from "../text/refusals.js";

/** @import { Content } from "../core/dom.js" */
/** @import { Route, Target, Upstream } from "../core/types.js" */

const BODIES_KEPT = { retention: "as long as their events", until_delivered: "until delivered" };

/** @param {Target} target */
const target = ({ upstream, name, events, when, split, transform, path, respond_within_ms }) =>
  h(
    "p",
    {},
    link(pageOf("upstreams", upstream), upstream),
    muted(
      path && [" at ", h("code", {}, path)],
      name && ` as ${name}`,
      events.length > 0 && ` for ${events.join(", ")}`,
      split && [" split by ", h("code", {}, split)],
      when && [" when ", h("code", {}, when)],
      transform && [" transformed by ", h("code", {}, transform)],
      respond_within_ms !== null && `; the sender gets its reply, if that comes within ${latency(respond_within_ms)}`,
    ),
  );

/** @param {string} state @param {Content} title @param {Content} detail */
const notice = (state, title, detail) => h("div", { class: `notice is-${state}` }, h("strong", {}, title), detail);

/** Why the route is not well. @param {Route} route @param {Map<string, Upstream>} upstreams */
function notices(route, upstreams) {
  const { last_rejection, held } = route;
  return [
    troubledUpstreams(route, upstreams).map(({ name, health, last_error }) =>
      notice(
        health,
        link(pageOf("upstreams", name), `The upstream ${name} is ${health}`),
        health !== "paused" && capital(last_error ?? ""),
      ),
    ),
    held > 0 &&
      notice("warning", `${count(held)} held`, "They wait for the route, or an entry of its “to”, to return."),
    last_rejection &&
      isRejecting(route) &&
      notice(
        "rejected",
        link(pageOf("events", last_rejection.id), "The latest request was rejected"),
        capital(last_rejection.reason ?? ""),
      ),
  ];
}

/** @param {Route} route */
function settings(route) {
  const { name, config, last_event_at, secrets, tenants } = route;
  const refusals = turnedAway(route).map(({ text, advice }) => h("p", {}, `${text}. `, muted(advice)));
  return facts([
    ["Provider", config?.provider],
    ["Tenants", tenants !== null && link(tenantsPageOf(name), plural(tenants, "tenant"))],
    ["Secrets", secretUses(secrets)],
    ["Largest body", config && size(config.max_body)],
    ["Rate limit", config?.rate_limit],
    ["Schema", config?.has_schema && "checked"],
    ["Bodies are kept", config && BODIES_KEPT[config.keep_body]],
    ["Last verified event", when(last_event_at)],
    ["Sends to", config?.to.map(target)],
    ["Not stored, since the start", refusals.length > 0 && refusals],
  ]);
}

/** @param {import("../core/place.js").Visit} visit */
export function routePage(visit) {
  async function load() {
    const [routes, upstreams] = await Promise.all([listRoutes(), listUpstreams().then(byName)]);
    const route = routes.find(({ name }) => name === visit.name);
    if (!route) return empty(`The config has no route ${visit.name}`);
    const { name, config } = route;
    const charts = config && (await loadActivity("routes", visit));
    return [
      heading([muted("Route"), name, healthBadge(routeHealth(route, upstreams))], testButton(route)),
      notices(route, upstreams),
      foldedOnPhones(
        "URL, settings and charts",
        [settings(route), config && routeSetup(route, config), charts],
        visit.query.has("range"),
      ),
    ];
  }
  return [live(visit.signal, load), eventList(visit, { route: visit.name })];
}
