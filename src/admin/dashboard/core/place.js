// The address: `#/section/name/subsection/subname?filters`. It holds all that a link needs to show the same view.

/** @import { Filter } from "./types.js" */
/** @typedef {ReturnType<typeof currentPlace> & { signal: AbortSignal }} Visit `signal` fires on leaving the page. */

export function currentPlace() {
  const [path, ...query] = (location.hash || "#/").split("?");
  const [, section = "", name = "", subsection = "", subname = ""] = path.split("/");
  return {
    path,
    pattern: [section, name && "*", subsection, subname && "*"].filter(Boolean).join("/"),
    section,
    name: decode(name),
    subname: decode(subname),
    query: new URLSearchParams(query.join("?")),
  };
}

/** @param {string} text */
function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** @param {Filter} filter @returns {[string, string][]} */
export const given = (filter) => Object.entries(filter).flatMap(([key, value]) => (value ? [[key, value]] : []));

/** @param {string} path @param {Filter} query */
export function withQuery(path, query) {
  const text = new URLSearchParams(given(query)).toString();
  return text ? `${path}?${text}` : path;
}

/** @param {string} section @param {string} name @param {Filter} [query] */
export const pageOf = (section, name, query = {}) => withQuery(`#/${section}/${encodeURIComponent(name)}`, query);

/** @param {string} route */
export const tenantsPageOf = (route) => `${pageOf("routes", route)}/tenants`;

/** @param {string} route @param {string} tenant */
export const tenantPageOf = (route, tenant) => `${tenantsPageOf(route)}/${encodeURIComponent(tenant)}`;

/** @param {Filter} filter */
export const eventsWhere = (filter) => withQuery("#/events", filter);

/** This page's address with some parameters changed, back on its first page. @param {Filter} changes */
export function here(changes) {
  const { path, query } = currentPlace();
  return withQuery(path, { ...Object.fromEntries(query), cursor: null, ...changes });
}

/** @param {string} address */
export function go(address) {
  if (location.hash === address) dispatchEvent(new HashChangeEvent("hashchange"));
  else location.hash = address;
}

/** Changes parameters of the address without drawing the page again. @param {Filter} changes */
export function remember(changes) {
  const { path, query } = currentPlace();
  history.replaceState(null, "", withQuery(path, { ...Object.fromEntries(query), ...changes }));
}
