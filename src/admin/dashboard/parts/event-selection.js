// Replays, cancels or erases the events that are ticked in a list.

import { call } from "../core/api.js";
import { h } from "../core/dom.js";
import { pageOf } from "../core/place.js";
import { count, plural } from "../text/format.js";
import { ask, toast } from "./dialog.js";
import { failedStatus, upstreamsOf } from "./replay.js";
import { action, button, explain, keyed, timestamp } from "./widgets.js";

/** @import { StoredEvent } from "../core/types.js" */

/**
 * @typedef {object} Selection
 * @property {StoredEvent[]} events
 * @property {string | null | undefined} upstream If the list is of one upstream, the others' deliveries are left alone.
 * @property {(events: StoredEvent[]) => void} untick
 */

/**
 * One failure does not stop the rest. Those that fail stay ticked, and are listed with the reason.
 * @param {Selection} selection @param {string} verb @param {(event: StoredEvent) => Promise<unknown>} change
 */
async function changeEach({ events, untick }, verb, change) {
  const done = [];
  const failures = [];
  for (const event of events) {
    try {
      await change(event);
      done.push(event);
    } catch (error) {
      failures.push({ event, reason: explain(error) });
    }
  }
  untick(done);
  const reasons = [...Map.groupBy(failures, ({ reason }) => reason)].map(([reason, [{ event }, ...others]]) => {
    const name = h("a", { href: pageOf("events", event.id), target: "_blank" }, timestamp(event.received_at));
    return h("p", {}, name, others.length ? ` and ${count(others.length)} more:` : "", ` ${reason}`);
  });
  if (failures.length) ask(`${verb} ${count(done.length)} of ${plural(events.length, "event")}`, reasons);
  else toast(`${verb} ${plural(done.length, "event")}.`);
}

/** @param {Selection} selection */
function askToReplay(selection) {
  const { events, upstream } = selection;
  /** @param {StoredEvent} event */
  const recipients = (event) => (upstream ? [upstream] : upstreamsOf(event, failedStatus(event)));
  /** @param {StoredEvent} event */
  async function send(event) {
    const options = upstream ? { upstream, unless_dropped: true } : { status: failedStatus(event) };
    const { deliveries, problem } = await call("POST", `events/${event.id}/replay`, options);
    if (problem || !deliveries) throw new Error(problem ?? "no upstream wants it under today's rules");
  }
  const shares = Map.groupBy(events.flatMap(recipients), (name) => name);
  const unsent = events.filter((event) => !recipients(event).length).length;
  const content = [
    [...shares].map(([name, { length }]) => h("p", {}, h("strong", {}, name), ` gets ${plural(length, "event")}.`)),
    unsent > 0 && h("p", {}, `${plural(unsent, "event")} that went nowhere will be checked and routed again.`),
    !upstream &&
      h(
        "p",
        {},
        "An event that is dead or pending for some upstreams goes only to those. A delivered one is sent again.",
      ),
  ];
  const confirm = () => changeEach(selection, "Replayed", send);
  ask("Replay the selected events?", content, { label: `Replay ${plural(events.length, "event")}`, confirm });
}

/** @param {Selection} selection Of pending events. */
function askToCancel(selection) {
  const { events, upstream } = selection;
  const confirm = () =>
    changeEach(selection, "Cancelled", ({ id }) => call("POST", `events/${id}/cancel`, { upstream }));
  const content = h(
    "p",
    {},
    `Their pending deliveries${upstream ? ` to ${upstream}` : ""} become dead. You can still replay them.`,
  );
  const label = `Stop retrying ${plural(events.length, "event")}`;
  ask("Stop trying to deliver the selected events?", content, { label, isDangerous: true, confirm });
}

/** @param {Selection} selection */
function askToErase(selection) {
  const { events } = selection;
  const confirm = () => changeEach(selection, "Erased", ({ id }) => call("DELETE", `events/${id}`));
  const bookmarks = events.flatMap(({ bookmark }) => (bookmark ? `@${bookmark}` : []));
  const content = [
    h("p", {}, "Their bodies, deliveries and attempts are removed, for every upstream. This cannot be undone."),
    bookmarks.length > 0 && h("p", {}, `These bookmarks go too: ${bookmarks.join(", ")}.`),
  ];
  ask("Erase the selected events?", content, {
    label: `Erase ${plural(events.length, "event")}`,
    isDangerous: true,
    confirm,
  });
}

/** @param {Selection} selection */
export function selectionBar(selection) {
  const { events, upstream, untick } = selection;
  if (!events.length) return null;
  const pending = events.filter((event) =>
    upstreamsOf(event, "pending").some((name) => !upstream || name === upstream),
  );
  return h(
    "div",
    { class: "selection", role: "group", "aria-label": "Selected events", "data-key": "selection" },
    h("strong", {}, `${count(events.length)} selected`),
    keyed([
      action("Replay…", () => askToReplay(selection), "primary"),
      pending.length > 0 && action("Stop retrying…", () => askToCancel({ ...selection, events: pending })),
      button("Clear", () => untick(events)),
      action("Erase…", () => askToErase(selection), "quiet erase"),
    ]),
  );
}
