// Questions and short confirmations, above the page.

import { fill, h } from "../core/dom.js";
import { refresh } from "./live.js";
import { button, explain, problem } from "./widgets.js";

/** @import { Content } from "../core/dom.js" */

const TOAST_MS = 6000;

/** @param {string} message */
export function toast(message, state = "ok") {
  const note = h("div", { class: `toast is-${state}`, role: "alert" }, message);
  document.querySelector(".toast")?.remove();
  document.body.append(note);
  setTimeout(() => note.remove(), TOAST_MS);
}

/** Does something at once, and says how it went. @param {() => Promise<string | void>} work */
export async function perform(work) {
  try {
    const message = await work();
    if (message) toast(message);
  } catch (error) {
    toast(explain(error), "dead");
  }
  refresh();
}

/**
 * Opens a dialog, which stays open and shows the error if `confirm` fails.
 * @param {string} title
 * @param {Content} content
 * @param {{ label: string, isDangerous?: boolean, confirm: () => Promise<unknown> }} [choice]
 * @returns {HTMLButtonElement} The button that confirms.
 */
export function ask(title, content, choice) {
  const submit = h("button", { class: choice?.isDangerous ? "danger" : "primary" }, choice?.label);
  const failure = h("div", { class: "stack" });
  const close = button("Close", () => dialog.close(), { autofocus: choice?.isDangerous });
  submit.autofocus = !choice?.isDangerous;

  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    submit.disabled = true;
    try {
      await choice?.confirm();
      dialog.close();
      refresh();
    } catch (error) {
      fill(failure, problem(error));
      submit.disabled = false;
    }
  }

  const footer = h("div", { class: "tools" }, close, choice && submit);
  const form = h("form", { class: "stack", onsubmit }, h("h2", {}, title), content, failure, footer);
  const dialog = h("dialog", { "aria-label": title }, form);
  dialog.onclose = () => dialog.remove();
  document.body.append(dialog);
  dialog.showModal();
  return submit;
}
