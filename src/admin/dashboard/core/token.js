// Keeps the admin token in this tab, and hands it to the dashboard's other tabs.
// It is never put in localStorage or a cookie, which would outlast the tabs.

const TOKEN_KEY = "postern.token";
/** When the operator last signed out: in localStorage for all tabs, and in sessionStorage as of this tab's sign-in. */
const SIGN_OUT_KEY = "postern.signed-out";

// A proxy may serve several gateways from one origin.
const otherTabs = new BroadcastChannel(`postern ${location.pathname}`);

const lastSignOut = () => localStorage.getItem(SIGN_OUT_KEY) ?? "never";

/** A tab that was asleep during a sign-out finds out here. */
export function storedToken() {
  if (sessionStorage.getItem(SIGN_OUT_KEY) !== lastSignOut()) forgetToken();
  return sessionStorage.getItem(TOKEN_KEY);
}

/** @param {string} token */
export function storeToken(token) {
  sessionStorage.setItem(TOKEN_KEY, token);
  sessionStorage.setItem(SIGN_OUT_KEY, lastSignOut());
}

export function forgetToken() {
  sessionStorage.removeItem(TOKEN_KEY);
  sessionStorage.removeItem(SIGN_OUT_KEY);
}

export function signOutOtherTabs() {
  localStorage.setItem(SIGN_OUT_KEY, new Date().toISOString());
}

/** @param {() => void} listener */
export function onSignOutElsewhere(listener) {
  addEventListener("storage", ({ key }) => {
    if (key === SIGN_OUT_KEY) listener();
  });
}

export function offerToken() {
  const token = storedToken();
  if (token) otherTabs.postMessage({ kind: "offer", token });
}

/** Listens until `signal` fires. @param {(token: string) => void} onOffer @param {AbortSignal} signal */
export function askOtherTabsForToken(onOffer, signal) {
  /** @param {MessageEvent} message */
  function listen({ data }) {
    if (data.kind === "offer") onOffer(data.token);
  }
  otherTabs.addEventListener("message", listen, { signal });
  otherTabs.postMessage({ kind: "request" });
}

otherTabs.addEventListener("message", ({ data }) => {
  if (data.kind === "request") offerToken();
});
