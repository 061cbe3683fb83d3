// The four lists.

import { cut, kill, unlock } from "./actions.js";
import { may } from "./api.js";
import { askForRefresh, h, printable } from "./dom.js";
import { age, bytes, state, steps, time, toned } from "./format.js";
import { checkBox, table } from "./table.js";

/** @import { AuditEvent, Lock, Session, Sidecar } from "./api.js" */
/** @import { Column, Live } from "./table.js" */

const TYPING_MS = 150;

/**
 * With `asTyped` it searches on each key, and otherwise on Enter. The arrow key leads to the results.
 * @param {string} label
 * @param {boolean} asTyped
 */
function searchBox(label, asTyped) {
  let timer = 0;
  const box = h("input", { type: "search", ariaLabel: label, placeholder: `${label}  ( / )`, spellcheck: false });
  const search = () => {
    box.dataset.asked = box.value;
    askForRefresh();
  };
  box.onchange = search;
  box.oninput = () => {
    clearTimeout(timer);
    if (asTyped || !box.value) timer = setTimeout(search, TYPING_MS);
  };
  box.onkeydown = (event) => {
    const first = document.querySelector("#view tbody a");
    if (event.key === "ArrowDown" && first instanceof HTMLElement) first.focus();
  };
  return { box, asked: () => box.dataset.asked?.trim() ?? "" };
}

/**
 * @param {Live} list
 * @param {...import("./dom.js").Child} controls
 * @returns {Live}
 */
function view(list, ...controls) {
  return { ...list, element: h("div", {}, h("div", { className: "row" }, ...controls), list.element) };
}

/**
 * @param {string} name The view that stays open beside the session.
 * @param {string} id
 */
function sessionLink(name, id) {
  return id && h("a", { className: "id", href: `#${name}/${id}` }, id.slice(0, 8));
}

export function sessions() {
  const [search, closed] = [searchBox("Search by user, tenant, address or id", true), checkBox("Include closed")];
  const cuttable = (/** @type {Session} */ session) => may("cut") && !["closed", "unwatched"].includes(session.state);
  /** @type {Column<Session>[]} */
  const columns = [
    ["Session", (session) => sessionLink("sessions", session.id)],
    ["User", (session) => session.user],
    ["Tenant", (session) => session.tenant],
    ["State", state],
    ["From", (session) => session.clientAddress],
    ["Age", (session) => age(session.durationMs)],
    ["In", (session) => bytes(session.bytesIn)],
    ["Out", (session) => bytes(session.bytesOut)],
    ["User agent", (session) => h("span", { title: printable(session.userAgent) }, session.userAgent), "wide"],
    ["Action", (session) => cuttable(session) && h("button", { onclick: () => cut(session) }, "Cut…")],
  ];
  const query = () => ({ search: search.asked(), state: closed.box.checked ? "all" : "live" });
  const list = table({ path: "/v1/sessions", field: "sessions", query, key: (session) => session.id, columns, empty: "No session matches." });
  return view(list, search.box, closed.label);
}

export function locks() {
  /** @type {Column<Lock>[]} */
  const columns = [
    ["User", (lock) => lock.user],
    ["Kill", (lock) => toned(lock.state)],
    ["Since", (lock) => time(lock.lockedAt)],
    ["Until", (lock) => (lock.expiresAt ? time(lock.expiresAt) : "no expiry")],
    ["By", (lock) => lock.by],
    ["Reason and steps", (lock) => h("div", {}, lock.reason, steps(lock.steps)), "wrap"],
    ["Action", (lock) => may("admin") && h("button", { onclick: () => unlock(lock.user) }, "Unlock…")],
  ];
  const list = table({ path: "/v1/locks", field: "locks", key: (lock) => lock.user, columns, empty: "Nobody is locked." });
  return view(list, may("cut") && h("button", { onclick: () => kill("") }, "Kill a user…"));
}

export function sidecars() {
  const search = searchBox("A tenant's name, then Enter", false);
  const health = (/** @type {Sidecar} */ { connected, rejection }) => (connected ? (rejection ? "rejecting" : "connected") : "away");
  /** @type {Column<Sidecar>[]} */
  const columns = [
    ["Sidecar", (sidecar) => sidecar.id],
    ["State", (sidecar) => toned(health(sidecar))],
    ["Since", (sidecar) => time(sidecar.since)],
    ["Sessions", (sidecar) => String(sidecar.sessions)],
    ["Spare lanes", (sidecar) => String(sidecar.spareLanes)],
    ["Envoy", (sidecar) => sidecar.envoyVersion],
    ["Address", (sidecar) => sidecar.address],
    ["Rejected update", (sidecar) => sidecar.rejection, "wrap"],
  ];
  const troubled = checkBox("Only those that are away or rejecting");
  const query = () => ({ tenant: search.asked(), troubled: String(troubled.box.checked) });
  const list = table({ path: "/v1/sidecars", field: "sidecars", query, key: (sidecar) => sidecar.id, columns, empty: "No sidecar matches." });
  return view(list, search.box, troubled.label);
}

export function audit() {
  const [search, frames] = [searchBox("An email address or a tenant's name, then Enter", false), checkBox("Include frames")];
  /** @type {Column<AuditEvent>[]} */
  const columns = [
    ["Time", (event) => time(event.at)],
    ["Action", (event) => event.action],
    ["Outcome", (event) => event.outcome],
    ["Actor", (event) => event.actor],
    ["User", (event) => event.user],
    ["Session", (event) => (event.action === "mint" ? "" : sessionLink("audit", event.sessionId))],
    ["Reason", (event) => event.reason, "wrap"],
    ["Detail", (event) => event.detail, "wrap"],
  ];
  const query = () => ({ [search.asked().includes("@") ? "user" : "tenant"]: search.asked(), withoutFrames: String(!frames.box.checked) });
  const list = table({ path: "/v1/audit", field: "events", query, key: (event) => String(event.id), columns, empty: "No event matches." });
  return view(list, search.box, frames.label);
}
