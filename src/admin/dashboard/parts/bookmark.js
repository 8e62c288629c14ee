// Keeps an event under a name, and what can be done with such a bookmark.

import { call } from "../core/api.js";
import { h } from "../core/dom.js";
import { listenCommand } from "../text/curl.js";
import { copy } from "./clipboard.js";
import { ask, toast } from "./dialog.js";
import { field, muted } from "./widgets.js";

/** As last typed, since one service gets many bookmarks. */
let forwardTo = "http://localhost:3000/webhooks";

/** @param {string} name */
const pathOf = (name) => `bookmarks/${encodeURIComponent(name)}`;

/** @param {import("../core/types.js").StoredEvent} event */
export function askToBookmark({ id, bookmark }) {
  const input = h("input", {
    value: bookmark,
    required: true,
    maxlength: 64,
    // The browser would resolve `.` and `..` in the request's path, before the gateway could refuse them.
    pattern: "(?!\\.\\.?$)[\\w.\\-]+",
    title: "Up to 64 letters, digits, -, _ and .",
    placeholder: "refund-with-tax",
    autofocus: true,
    autocomplete: "off",
    spellcheck: "false",
  });
  async function confirm() {
    await call("PUT", pathOf(input.value), { event_id: id });
    toast(`Kept as @${input.value}.`);
  }
  const content = [field("Name", input), muted("A bookmarked event outlives retention. An erase still removes it.")];
  ask(bookmark ? "Rename the bookmark" : "Bookmark this event", content, { label: "Keep", confirm });
}

/** @param {string} name */
export function askToRemoveBookmark(name) {
  const confirm = () => call("DELETE", pathOf(name)).then(() => toast(`Removed @${name}.`));
  const content = h("p", {}, "The event then expires like any other. If its retention has passed, it is deleted soon.");
  ask(`Remove the bookmark @${name}?`, content, { label: "Remove", isDangerous: true, confirm });
}

/** @param {string} event Its ID, or `@` and its bookmark. */
export function askForListenCommand(event) {
  const target = h("input", { value: forwardTo, required: true, spellcheck: "false" });
  const command = h("textarea", { rows: 3, readonly: true });
  function write() {
    forwardTo = target.value.trim();
    command.value = listenCommand(event, forwardTo);
  }
  target.oninput = write;
  write();
  const content = [
    field("Forward to", target),
    field("Command", command),
    muted("It sends a copy to your service, signed afresh where the provider's scheme allows. No upstream gets it."),
  ];
  ask(`Send ${event} to your own service`, content, { label: "Copy", confirm: () => copy(command, "command") });
}
