// Calls to the admin API, and the session that they are made in.

import { withQuery } from "./place.js";
import { forgetToken, signOutOtherTabs, storeToken, storedToken } from "./token.js";

/** @import { Filter, GatewayStatus, Route, Upstream } from "./types.js" */

/** What the API shows in place of a credential, a search text or a job's `where`. */
export const MASK = "***";
const PATIENCE_MS = 60_000;

export class ApiError extends Error {
  /** @param {number} status 0 if there was no answer. @param {string} detail @param {string[]} errors Of a config. */
  constructor(status, detail, errors = []) {
    super(detail);
    this.status = status;
    this.errors = errors;
  }
}

export const session = {
  name: "",
  canWrite: false,
  /** Ages are told by the gateway's clock, which the browser's may be far from. */
  clockOffset: 0,
  /** @type {(() => void) | null} */
  onEnd: null,
  token: storedToken,
  /** @param {string} token */
  async begin(token) {
    storeToken(token);
    await gatewayStatus();
  },
  end() {
    forgetToken();
    session.onEnd?.();
  },
  endInAllTabs() {
    signOutOtherTabs();
    session.end();
  },
};

/** @param {string} method @param {string} path @param {object} [body] */
async function send(method, path, body) {
  const response = await fetch(`api/v1/${path}`, {
    method,
    headers: { authorization: `Bearer ${session.token()}`, ...(body && { "content-type": "application/json" }) },
    body: body && JSON.stringify(body),
    redirect: "error",
    signal: AbortSignal.timeout(PATIENCE_MS),
  }).catch(() => {
    throw new ApiError(0, "the gateway does not answer; check that it is running and within reach");
  });
  if (response.ok) return response;
  if (response.status === 401) session.end();
  const problem = await response.json().catch(() => null);
  throw new ApiError(response.status, problem?.detail ?? `the gateway answered ${response.status}`, problem?.errors);
}

/** @param {string} method @param {string} path @param {object} [body] @returns {Promise<any>} */
export async function call(method, path, body) {
  const response = await send(method, path, body);
  return response.status === 204 ? null : response.json();
}

/** @param {string} path @param {Filter} [query] */
export const get = (path, query = {}) => call("GET", withQuery(path, query));

/** @returns {Promise<Route[]>} */
export const listRoutes = async () => (await get("routes")).items;

/** @param {string} route */
export const tenantsPath = (route) => `routes/${encodeURIComponent(route)}/tenants`;

/** @param {string} route @param {string} tenant */
export const tenantPath = (route, tenant) => `${tenantsPath(route)}/${encodeURIComponent(tenant)}`;

/** @returns {Promise<Upstream[]>} */
export const listUpstreams = async () => (await get("upstreams")).items;

export async function gatewayStatus() {
  /** @type {GatewayStatus} */
  const status = await get("status");
  session.name = status.token_name;
  session.canWrite = status.access === "full";
  session.clockOffset = Date.parse(status.now) - Date.now();
  return status;
}

/**
 * An event's body. Reading stops soon after `limit` bytes.
 * @param {string} id @param {Filter} [choice] `decoded` or `delivery`.
 */
export async function fetchBody(id, choice = {}, limit = Infinity) {
  const reader = (await send("GET", withQuery(`events/${id}/body`, choice))).body?.getReader();
  const pieces = [];
  for (let size = 0; reader && size <= limit;) {
    const { value } = await reader.read();
    if (!value) break;
    pieces.push(value);
    size += value.length;
  }
  await reader?.cancel();
  return new Uint8Array(await new Blob(pieces).arrayBuffer());
}
