// A part of a page that keeps itself up to date.

import { ApiError } from "../core/api.js";
import { h, nodes, patch } from "../core/dom.js";
import { button, muted, problem } from "./widgets.js";

const CHANGED = "postern:changed";
/** A part waits this many times as long as it took to load, so that a large config does not keep the gateway busy. */
const REST_FACTOR = 5;
const MAX_REST_MS = 15_000;

/** Has every live part load again now. */
export const refresh = () => dispatchEvent(new Event(CHANGED));

/**
 * What was last loaded stays in view, under a warning, while the gateway cannot be read.
 * @param {AbortSignal} signal
 * @param {() => Promise<import("../core/dom.js").Content>} load
 * @param {number | null} everyMs Null to load again only after a change.
 */
export function live(signal, load, everyMs = 3000) {
  const [warning, content] = [h("div", { class: "stack" }), h("div", { class: "stack" }, muted("Loading…"))];
  let [timer, latest, hasLoaded] = [0, 0, false];

  async function update() {
    clearTimeout(timer);
    if (signal.aborted || (document.hidden && hasLoaded)) return;
    const turn = ++latest;
    const start = performance.now();
    const [outcome] = await Promise.allSettled([load()]);
    if (turn !== latest) return;
    if (outcome.status === "fulfilled") {
      patch(warning, []);
      patch(content, nodes(outcome.value));
      hasLoaded = true;
    } else {
      const isFinal = outcome.reason instanceof ApiError && [400, 404].includes(outcome.reason.status);
      if (!hasLoaded || isFinal) patch(content, []);
      const stale = hasLoaded && muted("What is shown may be out of date.");
      patch(warning, [problem(outcome.reason, !isFinal && [stale, button("Try again", update)])]);
      if (isFinal) return;
    }
    const rest = Math.min(MAX_REST_MS, REST_FACTOR * (performance.now() - start));
    if (everyMs) timer = setTimeout(update, Math.max(everyMs, rest));
  }

  addEventListener(CHANGED, update, { signal });
  if (everyMs) document.addEventListener("visibilitychange", update, { signal });
  update();
  return h("div", { class: "stack" }, warning, content);
}
