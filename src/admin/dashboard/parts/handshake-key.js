// Shows or forgets the key that a provider's handshake gave to a route or a tenant.

import { call, get, session, tenantPath } from "../core/api.js";
import { h } from "../core/dom.js";
import { copy } from "./clipboard.js";
import { ask, perform, toast } from "./dialog.js";
import { button, field, muted } from "./widgets.js";

/** @param {string} path @param {string} owner */
async function showKey(path, owner) {
  const key = h("input", { readonly: true, autocomplete: "off", spellcheck: "false" });
  key.value = (await get(path)).key;
  const content = [field("Key", key), muted("Showing it is put on the record.")];
  ask(`Handshake key of ${owner}`, content, { label: "Copy", confirm: () => copy(key, "key") });
}

/** @param {string} path @param {string} owner */
function askToForgetKey(path, owner) {
  const confirm = () => call("DELETE", path).then(() => toast("Forgot the key."));
  const content = h("p", {}, "Its requests are rejected until the next handshake, from anyone, sets a new key.");
  ask(`Forget the handshake key of ${owner}?`, content, { label: "Forget", isDangerous: true, confirm });
}

/** Showing the key takes a token that may write, too. @param {string} route @param {string} [tenant] */
export function keyActions(route, tenant) {
  const path = tenant ? `${tenantPath(route, tenant)}/key` : `routes/${encodeURIComponent(route)}/key`;
  return (
    session.canWrite && [
      button("Show key", () => perform(() => showKey(path, tenant ?? route))),
      button("Forget key…", () => askToForgetKey(path, tenant ?? route)),
    ]
  );
}
