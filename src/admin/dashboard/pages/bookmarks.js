// The events that are kept under a name.

import { get } from "../core/api.js";
import { h } from "../core/dom.js";
import { pageOf } from "../core/place.js";
import { askForListenCommand, askToRemoveBookmark } from "../parts/bookmark.js";
import { dataTable } from "../parts/data-table.js";
import { perform } from "../parts/dialog.js";
import { live } from "../parts/live.js";
import { askWhereTo } from "../parts/replay.js";
import { action, badge, button, empty, heading, link, muted, when } from "../parts/widgets.js";

/** @import { Bookmark } from "../core/types.js" */

/** @param {Bookmark} bookmark */
const tools = ({ name, event_id }) =>
  h(
    "div",
    { class: "row-tools" },
    action("Replay…", () => perform(async () => askWhereTo(await get(`events/${event_id}`)))),
    button("Listen command", () => askForListenCommand(`@${name}`)),
    action("Remove…", () => askToRemoveBookmark(name), "quiet"),
  );

/** @type {import("../parts/data-table.js").Column<Bookmark>[]} */
const COLUMNS = [
  {
    title: "Name",
    kind: "lead clipped",
    cell: ({ name, event_id }) => link(pageOf("events", event_id), `@${name}`),
    sortBy: ({ name }) => name,
  },
  { title: "Status", cell: ({ status }) => badge(status), sortBy: ({ status }) => status },
  {
    title: "Route",
    kind: "clipped",
    cell: ({ route, tenant }) => [route, tenant && muted(" / ", tenant)],
    sortBy: ({ route }) => route,
  },
  {
    title: "Type",
    kind: "wide clipped",
    cell: ({ type }) => type && h("code", {}, type),
    sortBy: ({ type }) => type ?? "",
  },
  {
    title: "Received",
    kind: "number",
    cell: ({ received_at }) => when(received_at),
    sortBy: ({ received_at }) => Date.parse(received_at),
  },
  { title: "", cell: tools },
];

/** @param {import("../core/place.js").Visit} visit */
export function bookmarksPage({ signal }) {
  const show = dataTable({
    title: "Bookmarks",
    columns: COLUMNS,
    usualSort: "Name",
    words: ({ name, route, tenant, type, status }) => [`@${name}`, route, tenant, type, status].join(" "),
    whenEmpty: () =>
      empty("No bookmarks yet", [
        "Open one of the ",
        link("#/events", "events"),
        " and choose “Bookmark” to keep it beyond retention, as a test case.",
      ]),
    pageSize: 50,
  });
  const load = async () => show((await get("bookmarks")).items);
  return [heading("Bookmarks"), live(signal, load, 5000)];
}
