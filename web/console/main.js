// Signing in, choosing the view by the address (#view/session), and keeping it fresh.

import { events, get, keepToken, post, readStatus } from "./api.js";
import { detail } from "./detail.js";
import { byId, fill, h, messageOf, pause } from "./dom.js";
import * as views from "./views.js";

/** @import { Live } from "./table.js" */

const REFRESH_MS = 2000;
/** In the tab's storage, during a sign-in at the provider. */
const RETURN_TO = "lanekeeper-return-to";

/** @type {{name: string, id: string, view?: Live, session?: Live}} */
const shown = { name: "", id: "" };
let signedIn = false;
/** @type {Element | null} */
let focusBeforeDetail = null;

function route() {
  if (!signedIn) return;
  const [wanted, id = ""] = location.hash.slice(1).split("/");
  const name = /** @type {keyof typeof views} */ (Object.hasOwn(views, wanted) ? wanted : "sessions");
  if (name !== shown.name) {
    shown.view = views[name]();
    byId("view").replaceChildren(shown.view.element);
    document.querySelectorAll("nav a").forEach((link) => (link.ariaCurrent = link.getAttribute("href") === `#${name}` ? "page" : null));
    focusSearch();
  }
  if (id !== shown.id) {
    shown.session = id ? detail(id, `#${name}`) : undefined;
    byId("detail").replaceChildren(shown.session?.element ?? "");
    byId("detail").hidden = !id;
    if (id) focusBeforeDetail = document.activeElement;
    const focus = id ? byId("detail") : focusBeforeDetail;
    if (focus instanceof HTMLElement) focus.focus();
  }
  Object.assign(shown, { name, id });
  void refresh();
}

function focusSearch() {
  /** @type {HTMLElement | null} */ (document.querySelector("input[type=search]"))?.focus();
}

async function refresh() {
  if (!signedIn) return;
  try {
    const [status] = await Promise.all([readStatus(), shown.view?.refresh(), shown.session?.refresh()]);
    const count = (/** @type {number} */ number) => number.toLocaleString("en");
    const pending = status.pendingCuts > 0 && h("span", { className: "warn" }, ` · pending cuts: ${count(status.pendingCuts)}`);
    fill(byId("totals"), `live sessions: ${count(status.sessions)} · sidecars: ${count(status.sidecars)}`, pending);
    fill(byId("operator"), status.operator);
    fill(byId("problem"));
  } catch (error) {
    fill(byId("problem"), `Not up to date. ${messageOf(error)}`);
  }
  byId("view").querySelectorAll("tr").forEach((row) => (row.ariaCurrent = shown.id && row.dataset.key === shown.id ? "true" : null));
}

/** @param {boolean} known */
function showFor(known) {
  signedIn = known;
  [byId("console").hidden, byId("sign-in").hidden] = [!known, known];
  if (known) return route();
  keepToken(null);
  Object.assign(shown, { name: "", id: "", view: undefined, session: undefined });
  byId("detail").hidden = true;
  [byId("view"), byId("detail")].forEach((pane) => pane.replaceChildren());
  document.querySelector("dialog")?.close();
  byId("sign-in").querySelector("input")?.focus();
}

/** @param {boolean} explain Whether the operator has just tried something. */
async function enter(explain) {
  const error = await readStatus().then(() => null, (error) => error);
  const refused = [401, 403].includes(error?.cause);
  fill(byId("sign-in-problem"), explain && refused && messageOf(error));
  // In an outage the console says so and keeps trying, and the token is kept.
  showFor(!refused);
}

byId("by-token").onsubmit = (event) => {
  event.preventDefault();
  const input = /** @type {HTMLInputElement} */ (byId("by-token").querySelector("input"));
  // A header can hold nothing else, and a pasted token often brings a space along.
  keepToken(input.value.replace(/[^!-~]/g, "") || "none");
  input.value = "";
  void enter(true);
};
byId("by-provider").onclick = () => sessionStorage.setItem(RETURN_TO, location.hash);
byId("sign-out").onclick = () =>
  post("/console/logout", {}).then(
    () => showFor(false),
    (error) => fill(byId("problem"), `Not signed out. ${messageOf(error)}`),
  );
events.addEventListener("signed-out", () => {
  if (signedIn) fill(byId("sign-in-problem"), "Your sign-in has ended.");
  showFor(false);
});
addEventListener("hashchange", route);
addEventListener("refresh", refresh);
addEventListener("keydown", (event) => {
  if (!signedIn || document.querySelector("dialog")) return;
  if (event.key === "Escape" && shown.id) location.hash = shown.name;
  if (event.key === "/" && !(event.target instanceof HTMLInputElement && event.target.type === "search")) {
    event.preventDefault();
    focusSearch();
  }
});

void get("/console/options").then((options) => (byId("by-provider").hidden = !options.provider), () => {});
history.replaceState(null, "", location.hash || sessionStorage.getItem(RETURN_TO));
sessionStorage.removeItem(RETURN_TO);
await enter(false);
for (;;) {
  await pause(REFRESH_MS);
  if (!document.hidden) await refresh();
}
