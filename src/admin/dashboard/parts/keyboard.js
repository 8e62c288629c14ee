// Keyboard shortcuts. None of them changes anything at the gateway.

import { h } from "../core/dom.js";
import { go } from "../core/place.js";
import { ask } from "./dialog.js";
import { facts } from "./widgets.js";

export const SECTIONS = [
  { section: "", title: "Overview" },
  { section: "events", title: "Events" },
  { section: "jobs", title: "Jobs" },
  { section: "audit", title: "Audit" },
  { section: "bookmarks", title: "Bookmarks" },
];

/** @param {number} step */
function moveRow(step) {
  const rows = [...document.querySelectorAll("td.lead > a")].filter((row) => row instanceof HTMLElement);
  const current = rows.findIndex((row) => row.closest("tr")?.contains(document.activeElement));
  rows[Math.max(0, current + step)]?.focus();
}

/** Presses a control of the row that has the focus. @param {string} selector */
function pressInRow(selector) {
  const control = document.activeElement?.closest("tr")?.querySelector(selector);
  if (control instanceof HTMLElement && control.checkVisibility()) control.click();
}

/** @type {{ key: string, title: string, run: () => void }[]} */
const SHORTCUTS = [
  { key: "/", title: "Find a webhook", run: () => document.getElementById("find")?.focus() },
  { key: "j", title: "Next row; Enter opens it", run: () => moveRow(1) },
  { key: "k", title: "Previous row", run: () => moveRow(-1) },
  { key: "x", title: "Select the event in this row", run: () => pressInRow(".tick input") },
  { key: "p", title: "Preview the event in this row", run: () => pressInRow(".peek button") },
  ...SECTIONS.map(({ section, title }, index) => ({ key: `${index + 1}`, title, run: () => go(`#/${section}`) })),
  { key: "?", title: "This list", run: showShortcuts },
];

export function showShortcuts() {
  ask(
    "Keyboard shortcuts",
    facts(
      SHORTCUTS.map(({ key, title }) => [title, h("kbd", {}, key)]),
      "pairs",
    ),
  );
}

export function listenForKeys() {
  addEventListener("keydown", (event) => {
    const isBusy =
      document.activeElement?.matches("input:not([type=checkbox]), select, textarea") ||
      document.querySelector("dialog, .sign-in");
    const shortcut = SHORTCUTS.find(({ key }) => key === event.key);
    if (!shortcut || isBusy || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    shortcut.run();
  });
}
