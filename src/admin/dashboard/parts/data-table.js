// A card with a table that is filtered, sorted and paged in the browser.
// Those choices are kept in the address, so they survive a refresh, a reload and the way back.

import { h, nodes, patch } from "../core/dom.js";
import { currentPlace, remember } from "../core/place.js";
import { count, naturally } from "../text/format.js";
import { button, card, empty, select, table } from "./widgets.js";

/** @import { Content } from "../core/dom.js" */

/**
 * @template T
 * @typedef {object} Column
 * @property {string} title
 * @property {(item: T) => Content} cell
 * @property {string} [kind] Its class. A `number` column sorts the largest first.
 * @property {(item: T) => string | number} [sortBy]
 */

/**
 * @template T
 * @typedef {object} Layout
 * @property {string} title
 * @property {Column<T>[]} columns
 * @property {string} usualSort A column's title.
 * @property {(item: T) => string} words What the filter searches.
 * @property {() => Content} whenEmpty
 * @property {number} pageSize
 * @property {Content} [tools]
 */

/** @param {string | number} a @param {string | number} b */
const compare = (a, b) => (typeof a === "number" && typeof b === "number" ? a - b : naturally(`${a}`, `${b}`));

/** @param {{ kind?: string }} column */
const firstOrder = ({ kind }) => (kind?.includes("number") ? "descending" : "ascending");

/**
 * @template {{ name: string }} T
 * @param {Layout<T>} layout
 * @returns {(items: T[]) => HTMLElement} Shows these items, always in the same card.
 */
export function dataTable({ title, columns, usualSort, words, whenEmpty, pageSize, tools }) {
  const noun = title.toLowerCase();
  const sortable = columns.filter(({ sortBy }) => sortBy);
  /** @type {T[]} */
  let items = [];

  /** @param {string} key */
  const chosen = (key) => currentPlace().query.get(`${noun}_${key}`);

  /** Goes back to the first page, unless `changes` names another. @param {Record<string, string>} changes */
  function choose(changes) {
    const entries = Object.entries({ page: "", ...changes });
    remember(Object.fromEntries(entries.map(([key, value]) => [`${noun}_${key}`, value])));
    draw();
  }

  function sorting() {
    const wanted = chosen("sort") ?? usualSort;
    const column = sortable.find(({ title }) => title === wanted) ?? sortable[0];
    return { column, order: chosen("order") === "descending" ? "descending" : "ascending" };
  }

  /** @param {Column<T>} column */
  function sortOn(column) {
    const now = sorting();
    const reversed = now.order === "ascending" ? "descending" : "ascending";
    choose({ sort: column.title, order: column === now.column ? reversed : firstOrder(column) });
  }

  function matches() {
    const terms = filter.value.toLowerCase().split(/\s+/);
    const { column, order } = sorting();
    const sign = order === "descending" ? -1 : 1;
    return items
      .filter((item) => terms.every((term) => words(item).toLowerCase().includes(term)))
      .map((item) => ({ item, value: column.sortBy?.(item) ?? 0 }))
      .sort((a, b) => sign * compare(a.value, b.value) || naturally(a.item.name, b.item.name))
      .map(({ item }) => item);
  }

  /** @param {number} index */
  function header(index) {
    const column = columns[index];
    const now = sorting();
    return h(
      "th",
      { class: column.kind, scope: "col", "aria-sort": column === now.column && now.order },
      column.sortBy ? button(column.title, () => sortOn(column), { class: "sort" }) : column.title,
    );
  }

  /** @param {number} page @param {number} pages */
  function pageButtons(page, pages) {
    /** A disabled button would drop the focus. @param {string} label @param {number} to */
    function step(label, to) {
      const exists = to >= 1 && to <= pages;
      return button(label, () => exists && choose({ page: `${to}` }), { "aria-disabled": `${!exists}` });
    }
    return h(
      "nav",
      { class: "pager", "aria-label": `Pages of ${noun}` },
      step("Previous", page - 1),
      step("Next", page + 1),
    );
  }

  function draw() {
    const found = matches();
    const pages = Math.ceil(found.length / pageSize);
    const page = Math.max(1, Math.min(pages, Number.parseInt(chosen("page") ?? "") || 1));
    const start = (page - 1) * pageSize;
    const shown = found.slice(start, start + pageSize);
    const range = pages > 1 ? `${count(start + 1)}–${count(start + shown.length)}` : count(found.length);
    patch(
      position,
      nodes(shown.length < items.length && `${range} of ${count(pages > 1 ? found.length : items.length)}`),
    );
    sortChoice.value = sorting().column.title;

    if (!items.length) return patch(body, nodes(whenEmpty()));
    if (!found.length) return patch(body, [empty(`No ${noun} match ${filter.value}`)]);
    const cells = columns.map(
      ({ title, cell, kind }) => /** @type {import("./widgets.js").Column<T>} */ ([title, cell, kind]),
    );
    patch(body, nodes([table(shown, cells, ({ name }) => name, header), pages > 1 && pageButtons(page, pages)]));
  }

  /** @type {HTMLInputElement} */
  const filter = h("input", {
    type: "search",
    value: chosen("filter"),
    placeholder: `Filter ${noun}`,
    "aria-label": `Filter ${noun}`,
    oninput: () => choose({ filter: filter.value }),
  });
  // A narrow screen has no row of headers to press.
  const sortChoice = select(
    sortable.map(({ title }) => [title, `By ${title.toLowerCase()}`]),
    { class: "narrow-only", "aria-label": `Sort ${noun}`, onchange: () => sortOn(sortable[sortChoice.selectedIndex]) },
  );
  const position = h("span", { class: "muted", role: "status" });
  const body = h("div", {});
  const element = card(title, body, [position, tools, h("div", { class: "table-choices" }, filter, sortChoice)]);
  return (fresh) => {
    items = fresh;
    draw();
    return element;
  };
}
