// Replays one event, and says who gets it.

import { ApiError, call, listUpstreams } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { listed, plural } from "../text/format.js";
import { upstreamChoice } from "./bulk.js";
import { ask, perform, toast } from "./dialog.js";
import { field, problem } from "./widgets.js";

/** @import { StoredEvent } from "../core/types.js" */
/** @typedef {{ upstream?: string | null, status?: string, unless_dropped?: boolean }} ReplayOptions */

/** An option that no upstream can be named like. */
const ONLY_FAILED = " failed";

/** Its upstreams, or those with a delivery of that status. @param {StoredEvent} event @param {string} [status] */
export function upstreamsOf({ deliveries }, status) {
  const chosen = deliveries.filter((delivery) => (status ? delivery.status === status : delivery.status !== "moved"));
  return [...new Set(chosen.map(({ upstream }) => upstream))];
}

/** The status of the deliveries that most need a replay, if any do. @param {StoredEvent} event */
export const failedStatus = (event) => ["dead", "pending"].find((status) => upstreamsOf(event, status).length);

/**
 * Forcing is offered only once the gateway has refused, and says why.
 * @param {StoredEvent} event @param {ReplayOptions} options
 */
export function replay({ id, status, verified }, options = {}) {
  /** @param {boolean} force */
  async function send(force) {
    const { deliveries, upstreams, problem } = await call("POST", `events/${id}/replay`, { force, ...options });
    if (!deliveries) return toast("Nothing was queued: no upstream wants it under today's rules.", "warning");
    const queued = `Queued ${plural(deliveries, "delivery", "deliveries")} to ${listed(upstreams)}`;
    if (problem) toast(`${queued}, but ${problem}`, "warning");
    else toast(`${queued}.`);
  }
  return perform(() =>
    send(false).catch((error) => {
      if (!(error instanceof ApiError && error.status === 409 && ["rejected", "duplicate"].includes(status)))
        throw error;
      const risk = verified
        ? "The upstream may not expect it."
        : "Anyone could have sent it, and it goes out marked as unverified.";
      const content = [problem(error), h("p", {}, `${risk} Forcing it is put on the record.`)];
      ask("It still fails its checks", content, {
        label: "Force it through",
        isDangerous: true,
        confirm: () => send(true),
      });
    }),
  );
}

/** Upstreams that already have the event are spared, unless the operator chooses them. @param {StoredEvent} event */
export async function askWhereTo(event) {
  const choice = upstreamChoice(await listUpstreams(), "The route's upstreams");
  const [all, status] = [upstreamsOf(event), failedStatus(event)];
  const failed = status ? upstreamsOf(event, status) : [];
  if (failed.length && failed.length < all.length) {
    choice.prepend(h("option", { value: ONLY_FAILED }, `Only where it is ${status}`));
    choice.value = ONLY_FAILED;
  }

  function recipients() {
    if (choice.value === ONLY_FAILED) {
      const others = all.filter((name) => !failed.includes(name));
      return `It goes to ${listed(failed)}, and not to ${listed(others)}.`;
    }
    if (choice.value) return `It goes to ${choice.value}, whatever the route's filters say.`;
    const delivered = upstreamsOf(event, "delivered");
    return [
      all.length
        ? `It goes to ${listed(all)}, unless the route's rules have changed.`
        : "It goes to those that want it under today's rules.",
      delivered.length > 0 && ` It has already been delivered to ${listed(delivered)}.`,
    ];
  }
  const summary = h("p", { role: "status" }, recipients());
  choice.onchange = () => fill(summary, recipients());
  const confirm = () => replay(event, choice.value === ONLY_FAILED ? { status } : { upstream: choice.value || null });
  ask("Replay to an upstream", [field("Send to", choice), summary], { label: "Replay", confirm });
}

/** Asks first if more than one upstream could get it. @param {StoredEvent} event */
export const replayOrAsk = (event) =>
  upstreamsOf(event).length > 1 ? perform(() => askWhereTo(event)) : replay(event);
