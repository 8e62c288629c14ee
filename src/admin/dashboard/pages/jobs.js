// Bulk jobs and their progress.

import { MASK, call, get } from "../core/api.js";
import { h } from "../core/dom.js";
import { eventsWhere, pageOf } from "../core/place.js";
import { filterChips, leftOutNotes, unjudgedNote } from "../parts/bulk.js";
import { perform } from "../parts/dialog.js";
import { live } from "../parts/live.js";
import {
  action,
  card,
  empty,
  facts,
  heading,
  healthBadge,
  link,
  muted,
  pager,
  problem,
  table,
  timestamp,
  when,
} from "../parts/widgets.js";
import { capital, count } from "../text/format.js";
import { jobHealth } from "../text/health.js";

/** @import { Filter, Job, Paged } from "../core/types.js" */
/** @import { Visit } from "../core/place.js" */

/** What each action has done to the events that it counts as changed. */
const CHANGED = { replay: "Queued", move: "Queued", cancel: "Cancelled", erase: "Erased", encrypt: "Encrypted" };

/** @param {Job} job */
const stateBadge = (job) => healthBadge(jobHealth(job));

/** @param {Job} job @param {Filter} [more] */
const scope = (job, more = {}) =>
  job.action === "encrypt" ? muted("the whole journal") : filterChips({ ...job.filter, ...more });

/** @param {Job} job */
function progress(job) {
  const { state, processed, matched } = job;
  const bar = state === "done" ? { max: 1, value: 1 } : { max: matched, value: matched === null ? null : processed };
  const text = matched === null ? count(processed) : `${count(processed)} of ${count(matched)}`;
  return h(
    "span",
    { class: `progress is-${jobHealth(job).state}` },
    h("progress", { ...bar, "aria-label": "Progress" }),
    text,
  );
}

/** @param {Job} job */
function shortfall({ problem, last_skip_reason }) {
  if (problem) return h("p", {}, capital(problem));
  return last_skip_reason && h("p", {}, muted(`Last skipped: ${last_skip_reason}`));
}

/** @param {Job} job */
function stopButton(job) {
  const remains = ["replay", "move"].includes(job.action)
    ? "What it had queued still goes out."
    : "What it had done stays done.";
  const stop = () => call("DELETE", `replays/${job.id}`).then(() => `Stopped the job. ${remains}`);
  return job.state === "running" && action("Stop job", () => perform(stop));
}

/**
 * A job does not keep its search text or its `where`, and the mask in their place would find nothing.
 * @param {Job} job
 */
function eventsLink({ action, filter }) {
  const [q, where] = [filter.q, filter.where].map((text) => (text === MASK ? null : text));
  const masked = [filter.q === MASK && "the search text", filter.where === MASK && "“where”"].filter(Boolean);
  // A list that is wider than the erasure would look as if it had failed, and invite erasing the rest.
  if (action === "erase") return !masked.length && link(eventsWhere(filter), "See what is left");
  const label = masked.length ? `Watch the events, without ${masked.join(" and ")}` : "Watch the events";
  return action !== "encrypt" && link(eventsWhere({ ...filter, q, where, status: null, live: "1" }), label);
}

/** @param {Visit} visit */
export function jobsPage({ query, signal }) {
  async function load() {
    /** @type {Paged<Job>} */
    const { items, next } = await get("replays", { cursor: query.get("cursor") });
    if (!items.length)
      return empty("No jobs yet", ["Filter the ", link("#/events", "events"), ", then choose “Replay all”."]);
    const jobs = table(
      items,
      [
        ["Job", (job) => link(pageOf("jobs", job.id), capital(job.action)), "lead"],
        ["State", stateBadge],
        ["Events", (job) => [scope(job, { to: job.to }), shortfall(job)], "wide"],
        ["Progress", progress],
        ["By", ({ actor }) => actor],
        ["Started", ({ created_at }) => when(created_at)],
        ["", stopButton, "number"],
      ],
      ({ id }) => id,
    );
    return [jobs, pager(query, next)];
  }
  return [heading("Jobs"), h("div", { class: "card" }, live(signal, load, 2000))];
}

/** @param {Visit} visit */
export function jobPage({ name, signal }) {
  async function load() {
    /** @type {Job} */
    const job = await get(`replays/${encodeURIComponent(name)}`);
    const details = facts(
      [
        ["Progress", progress(job)],
        [CHANGED[job.action], count(job.changed)],
        ["Skipped", count(job.skipped)],
        ["Last reason to skip", job.last_skip_reason],
        ["Not judged", unjudgedNote(job.unjudged)],
        ["Events", scope(job)],
        ["Left out", job.left_out?.length ? leftOutNotes(job.filter, job.left_out) : null],
        ["Sent to", job.to],
        ["Rate", job.rate],
        ["Started", [timestamp(job.created_at), ` by ${job.actor}`]],
      ],
      "pairs",
    );
    return [
      heading([`Bulk ${job.action}`, stateBadge(job)], stopButton(job)),
      job.problem && problem(job.problem),
      card("Job", details, eventsLink(job)),
    ];
  }
  return [live(signal, load, 1000)];
}
