// What an operator can do to one tenant.

import { call, session, tenantPath } from "../core/api.js";
import { h } from "../core/dom.js";
import { go, tenantsPageOf } from "../core/place.js";
import { testButton } from "./controls.js";
import { ask, perform } from "./dialog.js";
import { askToEraseAll } from "./erase.js";
import { askForSettings } from "./tenant-form.js";
import { button, keyed } from "./widgets.js";

/** @import { Route, Tenant } from "../core/types.js" */

/** @param {Tenant} tenant */
async function toggle({ route, name, enabled }) {
  await call("PUT", tenantPath(route, name), { enabled: !enabled });
  return enabled ? `Disabled ${name}. Its requests are rejected until you enable it.` : `Enabled ${name}.`;
}

/** @param {Tenant} tenant */
function askToRemove({ route, name }) {
  const confirm = () => call("DELETE", tenantPath(route, name)).then(() => go(tenantsPageOf(route)));
  const content = h(
    "p",
    {},
    "Its secrets are removed for good, and its requests are rejected from now on. ",
    "Its events stay until they are erased.",
  );
  ask(`Remove the tenant ${name}?`, content, { label: "Remove", isDangerous: true, confirm });
}

/** It also serves a tenant that has been removed. @param {string} route @param {string} tenant */
export const eraseEventsButton = (route, tenant) =>
  button("Erase its events…", () => perform(() => askToEraseAll({ route, tenant }, `Erase the events of ${tenant}?`)), {
    class: "quiet",
  });

/** @param {Tenant} tenant @param {Route | undefined} route */
export const tenantActions = (tenant, route) =>
  session.canWrite &&
  keyed([
    button("Remove…", () => askToRemove(tenant), { class: "quiet" }),
    eraseEventsButton(tenant.route, tenant.name),
    button(tenant.enabled ? "Disable" : "Enable", () => perform(() => toggle(tenant))),
    route && tenant.enabled && testButton(route, tenant.name),
    button("Set credentials…", () => askForSettings(tenant), { class: "primary" }),
  ]);
