// The rows of a list of events, which can be ticked and previewed.

import { h, nodes, patch } from "../core/dom.js";
import { pageOf } from "../core/place.js";
import { plural, sum } from "../text/format.js";
import { exactTime } from "../text/time.js";
import { eventPreview } from "./event-preview.js";
import { selectionBar } from "./event-selection.js";
import { badge, button, muted, table, timestamp } from "./widgets.js";

/** @import { StoredEvent } from "../core/types.js" */
/** @typedef {string | null | undefined} Side The upstream whose side of each event is shown, if any. */

/** @param {StoredEvent} event @param {Side} side */
const deliveriesOf = ({ deliveries }, side) => deliveries.filter(({ upstream }) => !side || upstream === side);

/** @param {StoredEvent} event @param {Side} side */
function statusOf(event, side) {
  if (!side) return event.status;
  const statuses = new Set(deliveriesOf(event, side).map(({ status }) => `${status}`));
  return ["pending", "dead", "delivered", "moved"].find((status) => statuses.has(status)) ?? event.status;
}

/** @param {StoredEvent} event @param {Side} side */
const lastAttempt = ({ last_attempt }, side) => (!side || last_attempt?.upstream === side ? last_attempt : null);

/** A broker's attempt has no status. @param {StoredEvent} event @param {Side} side */
function lastAnswer(event, side) {
  const attempt = lastAttempt(event, side);
  if (!attempt?.status) return null;
  const hasFailed = attempt.error || attempt.status >= 300;
  return h("code", { class: hasFailed ? "tally is-dead" : "muted" }, attempt.status);
}

/** @param {StoredEvent} event @param {Side} side */
function detail(event, side) {
  const deliveries = deliveriesOf(event, side);
  const attempts = sum(deliveries.map(({ attempt_count }) => attempt_count));
  const reason = side ? deliveries.find(({ reason }) => reason)?.reason : event.reason;
  const error = lastAttempt(event, side)?.error;
  const notes = [
    error && !reason?.includes(error) && error,
    reason,
    attempts > 0 && statusOf(event, side) === "pending" && `${plural(attempts, "attempt")} so far`,
  ].filter(Boolean);
  return notes.length ? notes.join("; ") : h("span", { class: "muted roomy" }, event.provider_id);
}

/** @param {string} label @param {boolean} checked @param {() => void} onclick */
const checkbox = (label, checked, onclick) => h("input", { type: "checkbox", "aria-label": label, checked, onclick });

/** @param {AbortSignal} signal @param {Side} side */
export function eventTable(signal, side) {
  const element = h("div", { class: "events", "data-key": "events", onkeyup: followKeys });
  const preview = eventPreview(signal, draw);
  /** @type {Set<string>} */
  const ticked = new Set();
  /** @type {StoredEvent[]} */
  let events = [];
  const isPreviewing = () => preview.element.checkVisibility();

  /** @param {StoredEvent[]} chosen @param {boolean} isTicked */
  function tick(chosen, isTicked) {
    for (const { id } of chosen) {
      if (isTicked) ticked.add(id);
      else ticked.delete(id);
    }
    draw();
  }

  /** @param {Event} key */
  function followKeys(key) {
    if (!(key instanceof KeyboardEvent && ["j", "k"].includes(key.key) && isPreviewing())) return;
    const id = document.activeElement?.closest("tr")?.dataset.key;
    if (id) preview.show(id);
  }

  /** While the preview is open, a plain click shows the row there. Enter still opens it. @param {StoredEvent} event */
  function rowLink({ id, received_at }) {
    /** @param {Event} click */
    function onclick(click) {
      if (!(click instanceof MouseEvent && click.detail === 1 && isPreviewing())) return;
      if (click.ctrlKey || click.metaKey || click.shiftKey) return;
      click.preventDefault();
      preview.show(id);
    }
    return h("a", { href: pageOf("events", id), onclick }, timestamp(received_at));
  }

  /** @param {StoredEvent} event */
  function previewButton({ id }) {
    const isShown = preview.shownId() === id;
    const attributes = { id: `preview-${id}`, class: "quiet", "aria-pressed": `${isShown}` };
    return button("Preview", () => preview.show(isShown ? null : id), attributes);
  }

  /** @param {StoredEvent} event */
  function rowCheckbox(event) {
    const isTicked = ticked.has(event.id);
    return checkbox(`Select the event of ${exactTime(event.received_at)}`, isTicked, () => tick([event], !isTicked));
  }

  /** @type {import("./widgets.js").Column<StoredEvent>[]} */
  const columns = [
    ["", rowCheckbox, "tick"],
    ["Received", rowLink, "lead"],
    ["Status", (event) => badge(statusOf(event, side)), "status"],
    ["Route", ({ route, tenant }) => [route, tenant && muted(" / ", tenant)], "clipped route"],
    ["Type", ({ type, bookmark }) => [type && h("code", {}, type), bookmark && muted(` @${bookmark}`)], "clipped type"],
    ["To", (event) => [...new Set(deliveriesOf(event, side).map(({ upstream }) => upstream))].join(", "), "clipped to"],
    ["Answer", (event) => lastAnswer(event, side), "answer"],
    ["Detail", (event) => detail(event, side), "wide clipped"],
    ["", previewButton, "peek"],
  ];

  function draw() {
    // Only what is in view is acted on.
    const chosen = events.filter(({ id }) => ticked.has(id));
    const hasAll = chosen.length === events.length;
    /** @param {number} index */
    function header(index) {
      const [title, , kind] = columns[index];
      const content =
        kind === "tick" ? checkbox("Select all on this page", hasAll, () => tick(events, !hasAll)) : title;
      return h("th", { class: kind, scope: "col" }, content);
    }
    const bar = selectionBar({ events: chosen, upstream: side, untick: (some) => tick(some, false) });
    patch(element, nodes([bar, table(events, columns, ({ id }) => id, header)]));
  }

  return {
    preview: preview.element,
    /** Always returns the same element. @param {StoredEvent[]} fresh */
    show(fresh) {
      events = fresh;
      draw();
      return element;
    },
  };
}
