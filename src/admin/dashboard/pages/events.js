// All events.

import { eventList } from "../parts/event-list.js";
import { heading } from "../parts/widgets.js";

/** @param {import("../core/place.js").Visit} visit */
export const eventsPage = (visit) => [heading("Events"), eventList(visit)];
