// Shows an event as a curl command, and copies it.

import { MASK, fetchBody, listRoutes } from "../core/api.js";
import { h } from "../core/dom.js";
import { curlCommand } from "../text/curl.js";
import { relative } from "../text/format.js";
import { download } from "./body.js";
import { askForListenCommand } from "./bookmark.js";
import { copy } from "./clipboard.js";
import { ask, perform } from "./dialog.js";
import { button, field, muted } from "./widgets.js";

/** @import { StoredEvent } from "../core/types.js" */

const MAX_INLINE = 64 << 10;

/** @param {StoredEvent} event */
const staleSignatureWarning = ({ id, bookmark, received_at }) =>
  h(
    "div",
    { class: "notice is-warning" },
    h(
      "p",
      {},
      `The signature covers the time of sending, ${relative(received_at)}. `,
      "A receiver that checks it refuses this request once it is a few minutes old. ",
      h("code", {}, "postern listen"),
      " can sign it afresh.",
    ),
    button("Listen command", () => askForListenCommand(bookmark ? `@${bookmark}` : id)),
  );

/** @param {StoredEvent} event */
export async function askForCurl(event) {
  const { id, method = "", url = "", headers = [], body_size, verified } = event;
  const route = (await listRoutes()).find(({ name }) => name === event.route);
  const isLarge = body_size > MAX_INLINE;
  const body = isLarge ? `${id}.bin` : await fetchBody(id);
  const command = h("textarea", { rows: 12, readonly: true });
  const target = h("input", { value: url, spellcheck: "false" });
  const write = () => (command.value = curlCommand({ method, url: target.value, headers }, body));
  target.oninput = write;
  write();
  const isMasked = url.includes(`=${MASK}`) || headers.some(([, value]) => value === MASK);
  const content = [
    field("Send to", target),
    !verified &&
      h(
        "p",
        { class: "notice is-warning" },
        "This request is unverified, and its sender may have chosen this address. Check it first.",
      ),
    route?.config?.signature_is_timed && staleSignatureWarning(event),
    field("Command", command),
    isMasked && muted(`Credentials are shown as ${MASK}. Put them in before you run it.`),
    isLarge &&
      h(
        "p",
        {},
        `The body is large, so the command reads it from ${body}. `,
        button("Download", () => perform(() => download(id))),
      ),
  ];
  ask("Copy as curl", content, { label: "Copy", confirm: () => copy(command, "command") });
}
