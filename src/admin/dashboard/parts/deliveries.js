// An event's deliveries, each with its attempts.

import { h } from "../core/dom.js";
import { pageOf } from "../core/place.js";
import { capital, latency, plural } from "../text/format.js";
import { bodyCard } from "./body.js";
import { ask } from "./dialog.js";
import { replay } from "./replay.js";
import { action, badge, button, card, link, muted, table, timestamp } from "./widgets.js";

/** @import { Attempt, Delivery, StoredEvent } from "../core/types.js" */

/** A split batch can have thousands. */
const MAX_SHOWN = 20;

/** A broker or a consumer gives no status. @param {Attempt} attempt */
const result = ({ status, error }) =>
  badge(!error && (status ?? 0) < 300 ? "delivered" : "dead", `${status ?? (error ? "failed" : "accepted")}`);

/** @param {Attempt[]} attempts */
const attemptTable = (attempts) =>
  table(
    attempts.toReversed(),
    [
      ["Attempt", ({ number, trigger, resent }) => [`${number} `, muted(resent ? `${trigger}, sent twice` : trigger)]],
      ["Started", ({ started_at }) => timestamp(started_at)],
      ["Result", result],
      ["Took", ({ duration_ms }) => latency(duration_ms), "number"],
      [
        "Reply",
        ({ error, reply }) => [error && h("p", {}, capital(error)), reply && h("pre", { class: "reply" }, reply)],
        "wide",
      ],
    ],
    ({ number }) => `${number}`,
  );

/** @param {StoredEvent} event @param {Delivery} delivery @param {number} index */
function deliveryBlock(event, { upstream, part, status, reason, rewritten, attempt_count, attempts = [] }, index) {
  const isSplit = event.deliveries.some((other) => other.upstream === upstream && other.part > 0);
  const summary = [isSplit && `part ${part + 1}`, plural(attempt_count, "attempt"), reason].filter(Boolean).join(" · ");
  const tools = event.has_body && [
    rewritten && button("Body sent", () => ask(`As sent to ${upstream}`, bodyCard(event, `${index}`))),
    action(`Replay to ${upstream}`, () => replay(event, { upstream, unless_dropped: true })),
  ];
  return h(
    "div",
    { class: "delivery", "data-key": index },
    h(
      "header",
      {},
      h("h3", {}, link(pageOf("upstreams", upstream), upstream)),
      badge(status),
      muted(summary),
      h("div", { class: "tools" }, tools),
    ),
    attempts.length > 0 && attemptTable(attempts),
  );
}

/** @param {StoredEvent} event @param {boolean} showsAll */
export function deliveriesCard(event, showsAll) {
  /** @param {Delivery} delivery */
  const rank = ({ status }) => Number(status === "delivered");
  const all = [...event.deliveries.entries()];
  const shown =
    showsAll || all.length <= MAX_SHOWN ? all : all.sort(([, a], [, b]) => rank(a) - rank(b)).slice(0, MAX_SHOWN);
  const more = shown.length < all.length && link(pageOf("events", event.id, { all: "1" }), `Show all ${all.length}`);
  return (
    all.length > 0 &&
    card(
      "Deliveries",
      shown.map(([index, delivery]) => deliveryBlock(event, delivery, index)),
      more,
    )
  );
}
