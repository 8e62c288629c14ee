// One upstream: its health, its charts and its events.

import { listUpstreams } from "../core/api.js";
import { h } from "../core/dom.js";
import { loadActivity } from "../parts/activity.js";
import { pauseButton } from "../parts/controls.js";
import { eventList } from "../parts/event-list.js";
import { live } from "../parts/live.js";
import { address } from "../parts/upstream-table.js";
import { card, empty, facts, foldedOnPhones, heading, healthBadge, muted, table, when } from "../parts/widgets.js";
import { age, capital, count, latency, span } from "../text/format.js";
import { upstreamHealth } from "../text/health.js";

/** @import { Upstream, UpstreamSettings } from "../core/types.js" */

const BROKERS = new Map([
  ["nats", "NATS JetStream"],
  ["amqp", "RabbitMQ"],
  ["redis", "Redis Streams"],
  ["sqs", "Amazon SQS"],
  ["kafka", "Kafka"],
]);

/** @param {import("../core/types.js").Consumer[]} consumers */
const consumerTable = (consumers) =>
  table(
    consumers,
    [
      ["Consumer", ({ name }) => name ?? muted("unnamed"), "lead"],
      ["Address", ({ address }) => address],
      ["Pulled", ({ pulled }) => count(pulled), "number"],
      ["Last seen", ({ waiting, last_seen_at }) => (waiting ? "now" : when(last_seen_at))],
    ],
    ({ name, address }) => `${address} ${name}`,
  );

/** @param {Upstream} upstream */
function failureNotice({ health, failing_since, unattended_since, last_error }) {
  const since = ["failing", "down"].includes(health) && (unattended_since ?? failing_since);
  return (
    since &&
    h(
      "div",
      { class: `notice is-${health}` },
      h("strong", {}, `${unattended_since ? "Unattended" : "Failing"} for ${span(age(since))}`),
      capital(last_error ?? ""),
    )
  );
}

/** @param {Upstream} upstream */
const counts = ({ config, backlog, oldest_pending_at, in_flight, dead, delivered, last_delivered_at, breaker }) =>
  facts([
    ["Backlog", count(backlog)],
    ["Oldest waiting", oldest_pending_at && span(age(oldest_pending_at))],
    [config?.kind === "pull" ? "With consumers" : "In flight", count(in_flight)],
    ["Dead", count(dead)],
    ["Delivered", count(delivered)],
    ["Last delivery", last_delivered_at && when(last_delivered_at)],
    ["Circuit breaker", breaker !== "closed" && breaker.replaceAll("_", " ")],
  ]);

/** @param {UpstreamSettings} config */
function settings(config) {
  const broker = BROKERS.get(config.kind);
  const isPushed = config.kind !== "pull";
  return facts([
    ["Broker", broker],
    ["Address", broker ? config.url : address(config)],
    ["Topic", broker && config.path && h("code", {}, config.path)],
    ["Fingerprint of path and query", config.fingerprint && h("code", {}, `#${config.fingerprint}`)],
    ["Timeout", isPushed && latency(config.timeout_ms)],
    ["Concurrency", isPushed && count(config.concurrency)],
    ["Rate limit", config.rate_limit],
    ["Ordered by", config.order_by && h("code", {}, config.order_by)],
    ["Provider's signature", config.provider_signature],
    ["Signed by Postern", config.has_signing_secret && "yes"],
  ]);
}

/** @param {Upstream} upstream */
const consumersCard = ({ consumers }) =>
  card(
    "Consumers",
    consumers.length ? consumerTable(consumers) : empty("No consumer has pulled in the last five minutes"),
  );

/** @param {import("../core/place.js").Visit} visit */
export function upstreamPage(visit) {
  async function load() {
    const upstream = (await listUpstreams()).find(({ name }) => name === visit.name);
    if (!upstream) return empty(`The config has no upstream ${visit.name}`);
    const { name, config } = upstream;
    const details = [
      counts(upstream),
      config && settings(config),
      config?.kind === "pull" && consumersCard(upstream),
      config && (await loadActivity("upstreams", visit)),
    ];
    return [
      heading([muted("Upstream"), name, healthBadge(upstreamHealth(upstream))], pauseButton(upstream)),
      failureNotice(upstream),
      foldedOnPhones("Backlog, settings and charts", details, visit.query.has("range")),
    ];
  }
  return [live(visit.signal, load), eventList(visit, { upstream: visit.name })];
}
