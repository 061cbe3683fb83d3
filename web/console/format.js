// How values are shown.

import { h } from "./dom.js";

/** @type {Record<string, string>} */
const TONES = {
  open: "good", done: "good", complete: "good", connected: "good",
  opening: "warn", closing: "warn", pending: "warn", running: "warn", unlocking: "warn", unwatched: "warn", partial: "warn", away: "warn",
  failed: "bad", rejecting: "bad",
};

/** @param {string} word */
export function toned(word) {
  return h("span", { className: TONES[word] ?? "dim" }, word);
}

/** @param {import("./api.js").Session} session */
export function state({ state, endCause }) {
  return toned(endCause && endCause !== state ? `${state} (${endCause})` : state);
}

/** @param {number} ms */
export function age(ms) {
  const s = Math.max(0, Math.floor(ms / 1000));
  const [minutes, hours, days] = [60, 3600, 86_400].map((unit) => Math.floor(s / unit));
  if (days) return `${days}d ${hours % 24}h`;
  if (hours) return `${hours}h ${minutes % 60}m`;
  return minutes ? `${minutes}m ${s % 60}s` : `${s}s`;
}

/** @param {number} count */
export function bytes(count) {
  const power = Math.min(3, Math.floor(Math.log10(count || 1) / 3));
  return `${(count / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB"][power]}`;
}

/**
 * In UTC, as the logs and the command line have it.
 * @param {string} at
 */
export function time(at) {
  return `${at.slice(0, 10)} ${at.slice(11, 19)}Z`;
}

/** @param {import("./api.js").Step[]} list */
export function steps(list) {
  const row = (/** @type {import("./api.js").Step} */ step) =>
    h("tr", {}, h("th", { scope: "row" }, step.name), h("td", {}, toned(step.outcome)), h("td", { className: "wrap" }, step.detail));
  return h("table", {}, h("tbody", {}, ...list.map(row)));
}
