// What an operator can do to one event.

import { call } from "../core/api.js";
import { h } from "../core/dom.js";
import { go } from "../core/place.js";
import { plural } from "../text/format.js";
import { askToBookmark } from "./bookmark.js";
import { askForCurl } from "./copy-curl.js";
import { ask, perform, toast } from "./dialog.js";
import { askWhereTo, replayOrAsk } from "./replay.js";
import { action, button, keyed } from "./widgets.js";

/** @import { StoredEvent } from "../core/types.js" */

/** @param {number} number */
const deliveries = (number) => plural(number, "delivery", "deliveries");

/** @param {StoredEvent} event */
function askToCancel({ id }) {
  const confirm = async () => toast(`Cancelled ${deliveries((await call("POST", `events/${id}/cancel`)).deliveries)}.`);
  const content = h("p", {}, "Its pending deliveries become dead. You can still replay them.");
  ask("Stop trying to deliver this event?", content, { label: "Stop retrying", isDangerous: true, confirm });
}

/** @param {StoredEvent} event */
function askToErase({ id, bookmark }) {
  const confirm = () => call("DELETE", `events/${id}`).then(() => go("#/events"));
  const content = h(
    "p",
    {},
    "Its body, deliveries and attempts are removed. ",
    bookmark && `So is its bookmark @${bookmark}. `,
    "This cannot be undone.",
  );
  ask("Erase this event?", content, { label: "Erase", isDangerous: true, confirm });
}

/** Erase is at the far end from Replay. @param {StoredEvent} event */
export const eventActions = (event) =>
  keyed([
    event.has_body && action("Replay", () => replayOrAsk(event), "primary"),
    event.has_body && action("Replay to…", () => perform(() => askWhereTo(event))),
    event.has_body && event.url && button("Copy as curl", () => perform(() => askForCurl(event))),
    event.has_body && action(event.bookmark ? "Rename bookmark…" : "Bookmark…", () => askToBookmark(event)),
    event.status === "pending" && action("Stop retrying…", () => askToCancel(event)),
    action("Erase…", () => askToErase(event), "quiet erase"),
  ]);
