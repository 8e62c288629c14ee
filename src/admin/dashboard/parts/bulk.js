// Replays, moves or cancels all events that match a filter. Nothing starts before they are counted.

import { call, gatewayStatus, listUpstreams } from "../core/api.js";
import { fill, h } from "../core/dom.js";
import { given, go, pageOf } from "../core/place.js";
import { capital, plural } from "../text/format.js";
import { ask } from "./dialog.js";
import { field, muted, problem, select } from "./widgets.js";

/** @import { Filter } from "../core/types.js" */

/** @param {Filter} filter */
export const filterChips = (filter) =>
  h(
    "span",
    { class: "chips" },
    given(filter).map(([key, value]) => h("code", {}, muted(`${key} `), value)),
  );

/** @param {Filter} filter */
export async function askForJob(filter) {
  const [{ now }, upstreams] = await Promise.all([gatewayStatus(), listUpstreams()]);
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

  // Events that arrive after the count stay out of the job.
  const request = () => ({
    ...filter,
    until: filter.until ?? now,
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
    fill(summary, muted("Counting…"));
    if (kind.value === "move" && !to.value) return fill(summary, "Choose the upstream to move them to.");
    const [counted] = await Promise.allSettled([call("POST", "replays", { ...request(), dry_run: true })]);
    if (turn !== latest) return;
    if (counted.status === "rejected") return fill(summary, problem(counted.reason));
    const { matched, complete } = counted.value;
    const events = `${complete ? "" : "at least "}${plural(matched, "event")}`;
    const repeats = kind.value === "replay" && (filter.status ?? "delivered") === "delivered";
    fill(summary, [
      h("strong", { class: "figure" }, capital(events)),
      repeats && h("p", {}, "Those already delivered are sent again."),
    ]);
    fill(submit, `${capital(kind.value)} ${events}`);
    submit.disabled = complete && !matched;
  }

  const scope = given(filter).length
    ? filterChips(filter)
    : h("p", {}, "No filter is set: this is every stored event.");
  const options = [field("Action", kind), field("Send to", to), field("Events a second", rate)];
  const submit = ask("All matching events", [summary, scope, options], { label: "Replay", confirm });
  await recount();
}

/** @param {import("../core/types.js").Upstream[]} upstreams @param {string} usual What choosing none means. */
export function upstreamChoice(upstreams, usual) {
  /** @type {[string, string][]} */
  const named = upstreams.filter(({ config }) => config).map(({ name }) => [name, name]);
  return select([["", usual], ...named]);
}
