// The gateway itself: its journal, certificates and address lists, and reloading its config.

import { ApiError, call } from "../core/api.js";
import { h } from "../core/dom.js";
import { go, pageOf } from "../core/place.js";
import { plural, size } from "../text/format.js";
import { ask, toast } from "./dialog.js";
import { action, facts, fold, muted, when } from "./widgets.js";

/** @import { AddressList, GatewayStatus, Journal } from "../core/types.js" */

/** @param {string[]} messages */
const verbatim = (messages) => messages.map((message) => h("pre", {}, message));

async function reload() {
  try {
    const { needs_restart, warnings } = await call("POST", "reload");
    if (!needs_restart.length && !warnings.length) return toast("Reloaded the config.");
    const restart = needs_restart.length > 0 && h("p", {}, `These need a restart: ${needs_restart.join(", ")}.`);
    ask("Reloaded the config", [restart, verbatim(warnings)]);
  } catch (error) {
    if (!(error instanceof ApiError && error.errors.length)) throw error;
    ask("The config has errors", [h("p", {}, "The previous config stays in force."), verbatim(error.errors)]);
  }
}

export function reloadButton() {
  const note = () => h("p", {}, "The node that serves this page reads its config file again.");
  return action(
    "Reload config…",
    () => ask("Reload the config?", note(), { label: "Reload", confirm: reload }),
    "quiet",
  );
}

function askToEncrypt() {
  const confirm = async () => go(pageOf("jobs", (await call("POST", "replays", { action: "encrypt" })).id));
  const note = h("p", {}, "A job encrypts every older record with today's key. It runs beside live traffic.");
  ask("Encrypt the whole journal?", note, { label: "Encrypt", confirm });
}

/** @param {Journal} journal */
function encryptionState({ encryption }) {
  if (!encryption) return " · not encrypted";
  const { key, old_keys, has_unencrypted } = encryption;
  const leftovers = [
    has_unencrypted && "be unencrypted",
    old_keys.length > 0 && `need the old ${old_keys.length > 1 ? "keys" : "key"} ${old_keys.join(", ")}`,
  ].filter(Boolean);
  return [
    " · encrypted with the key ",
    h("code", {}, key),
    leftovers.length > 0 && [`; older records may ${leftovers.join(" or ")} `, action("Encrypt them…", askToEncrypt)],
  ];
}

/** @param {AddressList} list @returns {[string, import("../core/dom.js").Content]} */
const listFact = ({ url, select, ranges, fetched_at, error }) => [
  `Addresses from ${url} ${select ?? ""}`,
  [plural(ranges, "range"), ", fetched ", when(fetched_at), error && `; ${error}`],
];

/** @param {GatewayStatus} status */
export function certificatesAndLists({ certificates, address_lists }) {
  if (!certificates.length && !address_lists.length) return null;
  /** @type {[string, import("../core/dom.js").Content][]} */
  const expiries = certificates.map(({ name, expires_at }) => [
    `Certificate for ${name}`,
    ["expiry: ", when(expires_at)],
  ]);
  return fold("Certificates and address lists", facts([...expiries, ...address_lists.map(listFact)], "pairs"));
}

/** @param {GatewayStatus} status */
export const footer = ({ version, journal }) =>
  h(
    "footer",
    {},
    muted(
      `Postern ${version}`,
      journal && ` · ${journal.kind} journal, ${size(journal.size)} of ${size(journal.max_size)}`,
      journal && encryptionState(journal),
    ),
  );
