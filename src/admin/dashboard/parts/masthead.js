// The bar at the top of every page.

import { session } from "../core/api.js";
import { h } from "../core/dom.js";
import { eventsWhere, go } from "../core/place.js";
import { zoneName } from "../text/time.js";
import { SECTIONS, showShortcuts } from "./keyboard.js";
import { badge, button } from "./widgets.js";

const THEME_KEY = "postern.theme";

export function applyTheme() {
  document.documentElement.dataset.theme = localStorage.getItem(THEME_KEY) ?? "system";
}

/** Switching back to the system's theme follows the system again. */
function switchTheme() {
  if (localStorage.getItem(THEME_KEY)) localStorage.removeItem(THEME_KEY);
  else localStorage.setItem(THEME_KEY, matchMedia("(prefers-color-scheme: dark)").matches ? "light" : "dark");
  applyTheme();
}

export const brand = () => [h("img", { src: "assets/icon.svg", alt: "", width: 26, height: 26 }), "Postern"];

/** @param {string} current The section that is shown. */
export function masthead(current) {
  const search = h("input", {
    id: "find",
    type: "search",
    placeholder: "Find a webhook by ID or any text",
    "aria-label": "Find a webhook",
  });
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    go(eventsWhere({ q: search.value.trim() }));
  };
  const links = SECTIONS.map(({ section, title }) =>
    h("a", { href: `#/${section}`, "aria-current": section === current && "page" }, title),
  );
  return h(
    "header",
    { class: "masthead" },
    h("a", { class: "brand", href: "#/" }, brand()),
    h("nav", { "aria-label": "Sections" }, links),
    h("form", { role: "search", onsubmit }, search, h("kbd", { "aria-hidden": "true" }, "/")),
    h(
      "div",
      { class: "tools" },
      h("span", { class: "muted zone" }, `Times in ${zoneName()}`),
      !session.canWrite && badge("paused", "read-only"),
      button("?", showShortcuts, {
        class: "quiet roomy",
        "aria-label": "Keyboard shortcuts",
        title: "Keyboard shortcuts",
      }),
      button("◐", switchTheme, { class: "quiet", "aria-label": "Switch theme", title: "Light or dark" }),
      button("Sign out", session.endInAllTabs, { class: "quiet", title: `Signed in as ${session.name}` }),
    ),
  );
}
