// Replays, moves or cancels all events that match a filter. Nothing starts before they are counted.

import { call, gatewayStatus, get, listUpstreams } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { given, go, pageOf } from "../core/place.js";
import { capital, count, naturally, plural } from "../text/format.js";
import { filterInZone, zoneName } from "../text/time.js";
import { ask } from "./dialog.js";
import { field, muted, problem, select } from "./widgets.js";

/** @import { Filter, LeftOut } from "../core/types.js" */

/** An event that is dated further ahead than this did not merely arrive between two calls. */
const AHEAD_MS = 2000;

/** @param {Filter} filter */
export const filterChips = (filter) =>
  h(
    "span",
    { class: "chips" },
    given(filterInZone(filter)).map(([key, value]) => h("code", {}, muted(`${key} `), value)),
  );

/** @param {Filter} filter */
export const zoneNote = ({ since, until }) =>
  (since || until) && muted(`Times are when the events were received, in ${zoneName()}.`);

/** @param {{ matched: number, complete: boolean }} dryRun */
export const countedEvents = ({ matched, complete }) => `${complete ? "" : "at least "}${plural(matched, "event")}`;

/** Why nothing matched. @param {Filter} filter @param {LeftOut[]} leftOut */
export const leftOutNotes = (filter, leftOut = []) =>
  leftOut.map(({ filter: key, matched }) =>
    h("p", {}, "Without ", filterChips({ [key]: filter[key] }), `, ${plural(matched, "event")} would match.`),
  );

/** @param {number} [unjudged] */
export const unjudgedNote = (unjudged) =>
  unjudged
    ? h(
        "p",
        {},
        `The expression could not judge ${plural(unjudged, "event")}: it failed, or the body or route is gone.`,
      )
    : null;

/**
 * The `until` that keeps events which arrive after the count out of the job.
 * Null if the gateway's clock has been put back, since it would then leave out events that are already stored.
 */
export async function cutoff() {
  const { now } = await gatewayStatus();
  const ahead = await get("events", { since: new Date(Date.parse(now) + AHEAD_MS).toISOString(), limit: "1" });
  return ahead.items.length ? null : now;
}

/** @param {number} number */
const wouldPassNote = (number) =>
  h("p", {}, `${count(number)} of them would pass today's checks. The rest stay rejected.`);

/** @param {Filter} filter @param {string} chosen An upstream, or nothing for the usual ones. */
function recipientsNote({ upstream, status }, chosen) {
  if (chosen) return `They go to ${chosen}, whatever the routes' filters say.`;
  if (upstream) return `They go to ${upstream} only.`;
  if (status === "dead" || status === "pending") return `Each goes only to the upstreams for which it is ${status}.`;
  return "Each goes to the upstreams that want it under today's rules.";
}

/** @param {Filter} filter */
export async function askForJob(filter) {
  const [until, upstreams] = await Promise.all([filter.until ?? cutoff(), listUpstreams()]);
  /** @type {[string, string][]} */
  const actions = [["replay", "Replay"]];
  const status = filter.status ?? "pending";
  if (filter.upstream && ["pending", "dead"].includes(status))
    actions.push(["move", `Move ${status} deliveries to another upstream`]);
  if (status === "pending") actions.push(["cancel", "Cancel pending deliveries"]);
  const kind = select(actions, { onchange: recount });
  const to = upstreamChoice(upstreams, filter.upstream ? "The same upstream" : "The route's upstreams");
  to.onchange = recount;
  const rate = h("input", { type: "number", min: 1, placeholder: "No limit" });
  const summary = h("div", { role: "status" });
  const recipients = h("p", { "aria-live": "polite" });

  const request = () => ({
    ...filter,
    until,
    action: kind.value,
    to: (!to.disabled && to.value) || null,
  });
  const confirm = async () =>
    go(pageOf("jobs", (await call("POST", "replays", { ...request(), rate: Number(rate.value) || null })).id));
  let latest = 0;

  async function recount() {
    const turn = ++latest;
    submit.disabled = true;
    to.disabled = kind.value === "cancel";
    fill(recipients, kind.value === "replay" && recipientsNote(filter, to.value));
    fill(summary, muted("Counting…"));
    if (kind.value === "move" && !to.value) return fill(summary, "Choose the upstream to move them to.");
    const [counted] = await Promise.allSettled([call("POST", "replays", { ...request(), dry_run: true })]);
    if (turn !== latest) return;
    if (counted.status === "rejected") return fill(summary, problem(counted.reason));
    const { matched, complete, left_out, would_pass, unjudged } = counted.value;
    const events = countedEvents(counted.value);
    const repeats = kind.value === "replay" && (filter.status ?? "delivered").split(",").includes("delivered");
    fill(summary, [
      h("strong", { class: "figure" }, capital(events)),
      repeats && matched > 0 && h("p", {}, "Those already delivered are sent again."),
      typeof would_pass === "number" && wouldPassNote(would_pass),
      leftOutNotes({ ...request(), status }, left_out),
      unjudgedNote(unjudged),
    ]);
    fill(submit, `${capital(kind.value)} ${events}`);
    submit.disabled = complete && !matched;
  }

  const scope = given(filter).length
    ? filterChips(filter)
    : h("p", {}, "No filter is set: this is every stored event.");
  const zone = zoneNote(filter);
  const options = [field("Action", kind), field("Send to", to), field("Events a second", rate)];
  const submit = ask("All matching events", [summary, scope, zone, options, recipients], { label: "Replay", confirm });
  await recount();
}

/** @param {import("../core/types.js").Upstream[]} upstreams @param {string} usual What choosing none means. */
export function upstreamChoice(upstreams, usual) {
  /** @type {[string, string][]} */
  const named = upstreams.filter(({ config }) => config).map(({ name }) => [name, name]);
  named.sort(([a], [b]) => naturally(a, b));
  return select([["", usual], ...named]);
}
