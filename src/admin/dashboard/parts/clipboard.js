// Copies text for the operator.

import { h } from "../core/dom.js";
import { perform, toast } from "./dialog.js";
import { button, field } from "./widgets.js";

/**
 * Browsers offer the clipboard API only over HTTPS and on loopback.
 * @param {HTMLInputElement | HTMLTextAreaElement} source @param {string} what
 */
export async function copy(source, what) {
  source.select();
  if (navigator.clipboard) await navigator.clipboard.writeText(source.value);
  else if (!document.execCommand("copy"))
    throw new Error("the browser would not copy it; copy the selected text by hand");
  toast(`Copied the ${what}.`);
}

/** A page has at most one. @param {string} url */
export function urlToCopy(url) {
  function copyShown() {
    // A refresh keeps the input that is on the page, not the one that is made here.
    const shown = document.getElementById("url-to-copy");
    if (shown instanceof HTMLInputElement) perform(() => copy(shown, "URL"));
  }
  const input = h("input", { id: "url-to-copy", value: url, readonly: true });
  return h("div", { class: "copyable", "data-key": "url" }, field("URL", input), button("Copy URL", copyShown));
}
