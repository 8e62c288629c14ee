// Erases all events that match a filter, once the operator has seen how many they are.

import { call } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { go, pageOf } from "../core/place.js";
import { capital, plural } from "../text/format.js";
import { countedEvents, cutoff, filterChips, leftOutNotes, unjudgedNote, zoneNote } from "./bulk.js";
import { ask } from "./dialog.js";
import { muted, problem } from "./widgets.js";

/** @param {import("../core/types.js").Filter} filter Not empty: with the cutoff added, the API would take that too. */
export async function askToEraseAll(filter, title = "Erase all matching events?") {
  const request = { ...filter, until: filter.until ?? (await cutoff()), action: "erase" };
  const confirm = async () => go(pageOf("jobs", (await call("POST", "replays", request)).id));
  const summary = h("div", { role: "status" }, muted("Counting…"));
  const warning = h(
    "p",
    {},
    "Their bodies, deliveries and attempts are removed, for every upstream. ",
    "Those that are still pending are never delivered. This cannot be undone.",
  );
  const content = [summary, filterChips(filter), zoneNote(filter), warning];
  const submit = ask(title, content, { label: "Erase", isDangerous: true, confirm });
  submit.disabled = true;

  const [counted] = await Promise.allSettled([call("POST", "replays", { ...request, dry_run: true })]);
  if (counted.status === "rejected") return fill(summary, problem(counted.reason));
  const { matched, complete, left_out, unjudged, bookmarked } = counted.value;
  const events = countedEvents(counted.value);
  fill(summary, [
    h("strong", { class: "figure" }, capital(events)),
    leftOutNotes(request, left_out),
    unjudgedNote(unjudged),
    bookmarked > 0 && h("p", {}, `This also removes ${plural(bookmarked, "bookmark")}.`),
  ]);
  fill(submit, `Erase ${events}`);
  submit.disabled = complete && !matched;
}
