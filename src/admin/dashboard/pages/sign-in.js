// Asks for the admin token, unless another tab hands it over.

import { ApiError, session } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { askOtherTabsForToken, offerToken } from "../core/token.js";
import { brand } from "../parts/masthead.js";
import { field, muted, problem } from "../parts/widgets.js";

/** Null on success, and otherwise what went wrong. @param {string} token @returns {Promise<unknown>} */
async function attempt(token) {
  if (!/^[!-~]+$/.test(token)) return "a token holds no spaces and only ASCII characters";
  return session.begin(token).then(
    () => null,
    (error) => (error instanceof ApiError && error.status === 401 ? "the gateway does not know this token" : error),
  );
}

/**
 * Resolves once there is a session. The address is left alone, so a shared link opens afterwards.
 * @returns {Promise<void>}
 */
export async function signIn() {
  const kept = session.token();
  const fault = kept && (await attempt(kept));
  if (kept && !fault) return;

  const token = h("input", { type: "password", required: true, autocomplete: "current-password" });
  token.value = session.token() ?? "";
  const failure = h("div", { class: "stack" }, fault ? problem(fault) : null);
  const form = h(
    "form",
    { class: "card stack" },
    h("h1", { class: "brand" }, brand()),
    field("Admin token", token),
    failure,
    h("button", { class: "primary" }, "Sign in"),
    muted(
      "The token is set under ",
      h("code", {}, "[admin]"),
      " in gateway.toml, or else kept in ",
      h("code", {}, "admin.token"),
      " in the journal's folder. It is forgotten when the dashboard's last tab closes.",
    ),
  );
  document.title = "Sign in · Postern";
  document.body.replaceChildren(h("main", { class: "sign-in" }, form));
  token.focus();
  const waiting = new AbortController();
  await new Promise((resolve) => {
    askOtherTabsForToken(async (offered) => {
      // Every open tab answers, and one attempt at a time is enough.
      if (!session.token() && !(await attempt(offered))) resolve(null);
    }, waiting.signal);
    form.onsubmit = async (event) => {
      event.preventDefault();
      const fault = await attempt(token.value.trim());
      if (fault) {
        fill(failure, problem(fault));
        token.select();
      } else {
        offerToken();
        resolve(null);
      }
    };
  });
  waiting.abort();
}
