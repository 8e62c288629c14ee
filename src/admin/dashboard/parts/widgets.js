// The small pieces that pages are made of.

import { session } from "../core/api.js";
import { h } from "../core/dom.js";
import { here } from "../core/place.js";
import { capital, count, relative } from "../text/format.js";
import { exactTime } from "../text/time.js";

/** @import { Attributes, Content } from "../core/dom.js" */
/** @template T @typedef {[title: string, cell: (item: T) => Content, kind?: string]} Column */

/** @param {string} href @param {Content[]} content */
export const link = (href, ...content) => h("a", { href }, ...content);

/** @param {Content[]} content */
export const muted = (...content) => h("span", { class: "muted" }, ...content);

/** @param {string} state */
export const badge = (state, label = state) => h("span", { class: `badge is-${state}` }, label);

/** @param {import("../text/health.js").Health} health */
export const healthBadge = ({ state, label }) => badge(state, label);

/** How long ago. @param {string | null} time */
export const when = (time) =>
  time ? h("time", { datetime: time, title: exactTime(time) }, relative(time)) : muted("never");

/** The date and the time of day. @param {string} time */
export const timestamp = (time) => h("time", { datetime: time }, exactTime(time));

/** A number that leads to what it counts. @param {number} number @param {string} href */
export const tally = (number, href, state = "plain") =>
  number ? h("a", { href, class: `tally is-${state}` }, count(number)) : muted("0");

/** @param {string} label @param {() => unknown} onclick @param {Attributes} [attributes] */
export const button = (label, onclick, attributes = {}) =>
  h("button", { type: "button", onclick, ...attributes }, label);

/** A button that changes something. @param {string} label @param {() => unknown} onclick */
export const action = (label, onclick, kind = "") =>
  button(label, onclick, {
    class: kind,
    ...(!session.canWrite && { disabled: true, title: "This token is read-only" }),
  });

/**
 * Keeps a button from turning into its neighbour under the operator's finger, as others come and go.
 * @param {Content[]} buttons
 */
export function keyed(buttons) {
  for (const each of buttons) if (each instanceof HTMLElement) each.dataset.key = each.textContent ?? "";
  return buttons;
}

/** @param {Content} title @param {Content[]} tools */
export const heading = (title, ...tools) =>
  h("div", { class: "heading" }, h("h1", {}, title), h("div", { class: "tools" }, ...tools));

/** @param {string} title @param {Content} content @param {Content} [tools] */
export const card = (title, content, tools) =>
  h(
    "section",
    { class: "card", "aria-label": title, "data-key": title },
    h("header", {}, h("h2", {}, title), h("div", { class: "tools" }, tools)),
    content,
  );

/** A card that opens and closes. @param {string} title @param {Content} content @param {Attributes} [attributes] */
export const fold = (title, content, attributes = {}) =>
  h("details", { class: "card fold", "data-key": title, ...attributes }, h("summary", {}, title), content);

/**
 * Leaves a small screen to the events. `isInUse` keeps it open when one of its controls has redrawn the page.
 * @param {string} title @param {Content} content @param {boolean} isInUse
 */
export const foldedOnPhones = (title, content, isInUse) =>
  h(
    "details",
    { class: "phone-fold", open: isInUse || matchMedia("(width >= 900px)").matches },
    h("summary", {}, title),
    h("div", { class: "stack" }, content),
  );

/** @param {string} title @param {Content[]} advice */
export const empty = (title, ...advice) =>
  h(
    "div",
    { class: "empty" },
    h("strong", {}, title),
    advice.map((line) => h("p", {}, line)),
  );

/** @param {unknown} error */
export const explain = (error) => capital(error instanceof Error ? error.message : String(error));

/** @param {unknown} error @param {Content[]} more */
export const problem = (error, ...more) =>
  h("div", { class: "notice is-dead", role: "alert", "data-key": "problem" }, h("p", {}, explain(error)), ...more);

/** Pairs without a value are left out. @param {[string, Content][]} pairs */
export const facts = (pairs, kind = "facts") =>
  h(
    "dl",
    { class: kind },
    pairs.map(([name, value]) => (value || value === "") && h("div", {}, h("dt", {}, name), h("dd", {}, value))),
  );

/** @param {string} label @param {HTMLElement} control */
export const field = (label, control) => h("label", { class: "field" }, h("span", {}, label), control);

/** @param {[value: string, label: string][]} options @param {Attributes} [attributes] */
export const select = (options, attributes = {}) =>
  h(
    "select",
    attributes,
    options.map(([value, label]) => h("option", { value }, label)),
  );

/**
 * Links that set one parameter of the address.
 * @param {string} key @param {[string, string][]} options @param {string} chosen
 */
export function switcher(key, options, chosen) {
  const links = options.map(([value, label]) => {
    const isChosen = chosen.split(",").includes(value);
    return changeLink({ [key]: value }, { id: `${key}-${value}`, "aria-current": isChosen && "true" }, label);
  });
  return h("nav", { class: "switcher", "aria-label": capital(key) }, links);
}

/**
 * A link to this page with some parameters changed. Tables and the preview change the address after it is drawn.
 * @param {import("../core/types.js").Filter} changes @param {Attributes} attributes @param {string} label
 */
function changeLink(changes, attributes, label) {
  /** @param {Event} click */
  function onclick({ currentTarget }) {
    if (currentTarget instanceof HTMLAnchorElement) currentTarget.href = here(changes);
  }
  return h("a", { ...attributes, href: here(changes), onclick }, label);
}

/**
 * A cell with the class `lead` holds the link that the whole row follows.
 * @template T
 * @param {T[]} items
 * @param {Column<T>[]} columns
 * @param {(item: T) => string} [key]
 * @param {(index: number) => Node} [header] Makes a column's header, in place of its plain title.
 */
export function table(items, columns, key, header) {
  const titles = columns.map(
    ([title, , kind], index) => header?.(index) ?? h("th", { class: kind, scope: "col" }, title),
  );
  /** @param {T} item */
  const cells = (item) =>
    columns.map(([title, cell, kind]) => h("td", { class: kind, "data-title": title }, cell(item)));
  const rows = items.map((item) => h("tr", { "data-key": key?.(item) }, cells(item)));
  return h("table", {}, h("thead", {}, h("tr", {}, titles)), h("tbody", {}, rows));
}

/** @param {URLSearchParams} query @param {string | null} next @param {[first: string, next: string]} [labels] */
export const pager = (query, next, labels = ["Newest", "Older"]) =>
  (next || query.has("cursor")) &&
  h(
    "nav",
    { class: "pager", "aria-label": "Pages" },
    query.has("cursor") && changeLink({}, { class: "button" }, labels[0]),
    next && changeLink({ cursor: next }, { class: "button" }, labels[1]),
  );
