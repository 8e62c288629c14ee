// One event beside the list, so that many can be looked through without leaving it.

import { get } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { currentPlace, pageOf, remember } from "../core/place.js";
import { bodyCard } from "./body.js";
import { deliveriesCard } from "./deliveries.js";
import { live } from "./live.js";
import { replayOrAsk } from "./replay.js";
import { loadVerdict } from "./verdict.js";
import { action, badge, button, facts, link, timestamp } from "./widgets.js";

/** @import { StoredEvent } from "../core/types.js" */

/** @param {string} id @param {AbortSignal} signal */
function details(id, signal) {
  const body = h("div", {});
  let hadBody = false;
  async function load() {
    /** @type {StoredEvent} */
    const event = await get(`events/${encodeURIComponent(id)}`).catch((error) => {
      // An erased event's body must not stay in view.
      fill(body, null);
      throw error;
    });
    if (!body.hasChildNodes() || hadBody !== event.has_body) fill(body, bodyCard(event));
    hadBody = event.has_body;
    return [
      h(
        "div",
        { class: "heading" },
        h("h2", {}, h("bdi", {}, event.type ?? "Event")),
        badge(event.status),
        h("div", { class: "tools" }, event.has_body && action("Replay", () => replayOrAsk(event))),
      ),
      await loadVerdict(event),
      facts([
        ["Received", timestamp(event.received_at)],
        ["Route", [event.route, event.tenant].filter(Boolean).join(" / ")],
      ]),
      deliveriesCard(event, false),
    ];
  }
  return [live(signal, load), body];
}

/** @param {AbortSignal} pageSignal @param {() => void} onChange */
export function eventPreview(pageSignal, onChange) {
  const element = h("aside", { class: "preview stack", "aria-label": "Preview" });
  let closing = new AbortController();
  const shownId = () => currentPlace().query.get("preview");

  function draw() {
    closing.abort();
    closing = new AbortController();
    const id = shownId();
    if (!id) return fill(element, null);
    const close = button("Close preview", () => closeAndReturn(id), { class: "quiet", id: "close-preview" });
    fill(element, [
      h("div", { class: "heading" }, link(pageOf("events", id), "Open the event"), h("div", { class: "tools" }, close)),
      details(id, AbortSignal.any([pageSignal, closing.signal])),
    ]);
  }

  /** @param {string | null} id Null to close it. */
  function show(id) {
    remember({ preview: id });
    draw();
    onChange();
  }

  /** @param {string} id */
  function closeAndReturn(id) {
    show(null);
    document.getElementById(`preview-${id}`)?.focus();
  }

  draw();
  return { element, shownId, show };
}
