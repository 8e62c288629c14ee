// A route's URL, and how to set it up at its provider.

import { session } from "../core/api.js";
import { h } from "../core/dom.js";
import { tenantsPageOf } from "../core/place.js";
import { urlToCopy } from "./clipboard.js";
import { keyActions } from "./handshake-key.js";
import { fold, link, muted } from "./widgets.js";

/** @import { Route, RouteSettings } from "../core/types.js" */

/** @param {string} text Which has code between backticks. */
const withCode = (text) => text.split("`").map((piece, index) => (index % 2 ? h("code", {}, piece) : piece));

/** The gateway can sign for it without a secret in the config. @param {Route} route @param {RouteSettings} config */
const mayHaveHandshakeKey = ({ secrets, tenants }, { provider, can_test }) =>
  can_test && !secrets.length && tenants === null && provider !== "none";

/** @param {Route} route @param {RouteSettings} config */
function steps({ name, tenants, secrets }, { url, provider, provider_title, methods, can_test }) {
  const sender = provider === "none" ? "the sender" : provider_title;
  const names = url.match(/\{[^}]+\}/g);
  return [
    tenants !== null && [link(tenantsPageOf(name), "Add a tenant"), " for each customer. Its page has its own URL."],
    [
      `In the webhook settings of ${sender}, enter the URL above. It takes ${methods.join(" and ")}.`,
      names && [" Put a value in place of ", h("code", {}, names.join(", ")), "."],
    ],
    secrets.length > 0 && withCode(`Make sure that ${sender} and the route's \`secret\` have the same secret.`),
    tenants !== null && "Set the tenant's credentials to those that the provider shows.",
    `Have ${sender} send an event${can_test ? ", or choose “Send test”" : ""}. It appears in the list below.`,
  ].filter(Boolean);
}

/** @param {Route} route @param {RouteSettings} config */
export function routeSetup(route, config) {
  const items = steps(route, config).map((step) => h("li", {}, step));
  const key =
    session.canWrite &&
    mayHaveHandshakeKey(route, config) &&
    h("div", { class: "tools note" }, muted("If a handshake sets its key:"), keyActions(route.name));
  const notes = config.provider_notes && h("p", { class: "note" }, withCode(config.provider_notes));
  const title = config.provider === "none" ? "Set up the sender" : `Set up at ${config.provider_title}`;
  return [
    urlToCopy(config.url),
    !config.has_public_url &&
      muted(withCode("This is the listener's own address. If providers use another, set `server.public_url`.")),
    fold(title, [h("ol", { class: "steps" }, items), notes, key], { open: !route.last_event_at }),
  ];
}
