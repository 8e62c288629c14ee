// The form that filters a list of events.

import { listRoutes, listUpstreams } from "../core/api.js";
import { h } from "../core/dom.js";
import { go, here } from "../core/place.js";
import { naturally } from "../text/format.js";
import { filterInUtc } from "../text/time.js";
import { field, select } from "./widgets.js";

/** @import { Filter } from "../core/types.js" */

/**
 * A filter with a mistaken time stays as it was typed, so that it can be corrected.
 * @param {Filter} typed @returns {{ chosen: Filter, mistake?: RangeError }}
 */
export function readFilter(typed) {
  try {
    return { chosen: filterInUtc(typed) };
  } catch (error) {
    if (error instanceof RangeError) return { chosen: typed, mistake: error };
    throw error;
  }
}

/** @param {Filter} filter @param {Filter} fixed */
export function filterForm(filter, fixed) {
  /** @param {Event} event */
  function apply(event) {
    event.preventDefault();
    const typed = Object.fromEntries([...new FormData(form)].map(([key, value]) => [key, String(value).trim()]));
    go(here(readFilter(typed).chosen));
  }
  /** @param {string} label @param {string} name @param {string} placeholder */
  const text = (label, name, placeholder) =>
    field(label, h("input", { id: `filter-${name}`, name, placeholder, value: filter[name], autocomplete: "off" }));
  /** @param {string} label @param {string} name @param {() => Promise<{ name: string }[]>} list */
  function choice(label, name, list) {
    const control = select([["", "Any"]], { id: `filter-${name}`, name, onchange: apply });
    /** @param {string[]} names */
    const offer = (names) => {
      const options = [...new Set([...names, filter[name] ?? ""])].filter(Boolean);
      control.replaceChildren(
        control.options[0],
        ...options.map((value) => h("option", { value, selected: value === filter[name] }, value)),
      );
    };
    offer([]);
    // The list of events reports it if the gateway cannot be read.
    list().then(
      (items) => offer(items.map((item) => item.name).sort(naturally)),
      () => {},
    );
    return field(label, control);
  }
  const form = h(
    "form",
    { class: "filters", onsubmit: apply },
    text("Text", "q", "ID, or text in the body or headers"),
    !fixed.route && choice("Route", "route", listRoutes),
    text("Tenant", "tenant", "Any"),
    !fixed.upstream && choice("Upstream", "upstream", listUpstreams),
    text("Type", "type", "invoice.*"),
    text("Provider's ID", "provider_id", "Any"),
    text("Received since", "since", "2h, 09:30 or 2026-01-31"),
    text("Received until", "until", "now"),
    text("Where", "where", 'jq, such as .customer.id == "cus_42"'),
    h("button", { id: "filter-apply" }, "Filter"),
  );
  return form;
}
