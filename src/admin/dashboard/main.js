// Signs the operator in, then shows the page that the address names.

import { session } from "./core/api.js";
import { h } from "./core/dom.js";
import { currentPlace } from "./core/place.js";
import { onSignOutElsewhere } from "./core/token.js";
import { auditPage } from "./pages/audit.js";
import { bookmarksPage } from "./pages/bookmarks.js";
import { eventPage } from "./pages/event.js";
import { eventsPage } from "./pages/events.js";
import { jobPage, jobsPage } from "./pages/jobs.js";
import { overviewPage } from "./pages/overview.js";
import { routePage } from "./pages/route.js";
import { routesPage } from "./pages/routes.js";
import { signIn } from "./pages/sign-in.js";
import { tenantPage } from "./pages/tenant.js";
import { tenantsPage } from "./pages/tenants.js";
import { upstreamPage } from "./pages/upstream.js";
import { upstreamsPage } from "./pages/upstreams.js";
import { listenForKeys } from "./parts/keyboard.js";
import { applyTheme, masthead } from "./parts/masthead.js";
import { empty, link } from "./parts/widgets.js";

/** @type {Map<string, (visit: import("./core/place.js").Visit) => Node[]>} */
const PAGES = new Map([
  ["", overviewPage],
  ["events", eventsPage],
  ["events/*", eventPage],
  ["routes", routesPage],
  ["routes/*", routePage],
  ["routes/*/tenants", tenantsPage],
  ["routes/*/tenants/*", tenantPage],
  ["upstreams", upstreamsPage],
  ["upstreams/*", upstreamPage],
  ["jobs", jobsPage],
  ["jobs/*", jobPage],
  ["audit", auditPage],
  ["bookmarks", bookmarksPage],
]);

const missingPage = () => [empty("There is no such page", link("#/", "Go to the overview"))];

function showPage() {
  leaving.abort();
  leaving = new AbortController();
  const place = currentPlace();
  const page = PAGES.get(place.pattern) ?? missingPage;
  const focused = document.activeElement?.id ?? "";
  const main = h("main", { tabindex: -1 }, page({ ...place, signal: leaving.signal }));
  document.title = `${place.subname || place.name || place.section || "overview"} · Postern`;
  document.body.replaceChildren(masthead(place.section), main);
  // A change of filter leaves the operator where they were.
  const isSamePage = shownPath === place.path;
  ((isSamePage && document.getElementById(focused)) || main).focus({ preventScroll: true });
  if (!isSamePage || place.query.has("cursor")) scrollTo(0, 0);
  shownPath = place.path;
}

async function enter() {
  leaving.abort();
  onhashchange = session.onEnd = null;
  await signIn();
  onhashchange = showPage;
  session.onEnd = enter;
  showPage();
}

let leaving = new AbortController();
let shownPath = "";
applyTheme();
listenForKeys();
onSignOutElsewhere(session.end);
enter();
