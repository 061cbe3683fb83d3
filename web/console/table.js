// One page of a list, kept up to date.

import { get } from "./api.js";
import { askForRefresh, fill, h } from "./dom.js";

const HOLD_MS = 3000;

/**
 * @template Item
 * @typedef {[heading: string, cell: (item: Item) => import("./dom.js").Child, className?: string]} Column
 */

/** @typedef {{element: HTMLElement, refresh: () => Promise<void>}} Live */

/**
 * @template Item
 * @param {object} list
 * @param {string} list.path
 * @param {string} list.field The reply's array.
 * @param {() => Record<string, string>} [list.query]
 * @param {(item: Item) => string} list.key
 * @param {Column<Item>[]} list.columns
 * @param {string} list.empty
 * @returns {Live}
 */
export function table({ path, field, query = () => ({}), key, columns, empty }) {
  const [body, note] = [h("tbody", { onkeydown: moveFocus }), h("span", { className: "dim", role: "status" })];
  const back = h("button", { disabled: true, onclick: () => turn(pages.slice(0, -1)) }, "Previous page");
  const on = h("button", { disabled: true, onclick: () => turn([...pages, next]) }, "Next page");
  const headings = h("tr", {}, ...columns.map(([heading]) => h("th", { scope: "col" }, heading)));
  const element = h("div", {}, h("table", {}, h("thead", {}, headings), body), h("div", { className: "row" }, back, on, note));

  /** @type {string[]} The tokens that led to this page. */
  let pages = [];
  let [next, filter, shown, latest, holdUntil] = ["", "", "", 0, 0];
  body.onpointermove = () => (holdUntil = performance.now() + HOLD_MS);
  body.onpointerleave = () => (holdUntil = 0);
  /** @type {Map<string, HTMLTableRowElement>} */
  let rows = new Map();

  /** @param {string[]} to */
  function turn(to) {
    pages = to;
    back.disabled = on.disabled = true;
    askForRefresh();
  }

  /** @param {Item} item */
  function rowOf(item) {
    const row = rows.get(key(item)) ?? h("tr", {}, ...columns.map(([, , className = ""]) => h("td", { className })));
    row.dataset.key = key(item);
    columns.forEach(([, cell], n) => fill(row.cells[n], cell(item)));
    return row;
  }

  async function refresh() {
    const [mine, conditions] = [++latest, query()];
    if (filter !== JSON.stringify(conditions)) [filter, pages] = [JSON.stringify(conditions), []];
    const reply = await get(path, { ...conditions, pageToken: pages.at(-1) ?? "" });
    if (mine !== latest) return;
    const fresh = new Map(/** @type {Item[]} */ (reply[field]).map((item) => [key(item), rowOf(item)]));
    // A row must not move between aiming at it and clicking.
    const aiming = performance.now() < holdUntil || body.querySelector("button:hover");
    if (shown === filter + pages && aiming) {
      rows.forEach((row, id) => row.classList.toggle("dim", !fresh.has(id)));
      return;
    }
    rows.forEach((row, id) => fresh.has(id) || row.remove());
    [...fresh.values()].forEach((row, n) => {
      row.classList.remove("dim");
      if (body.rows[n] !== row) body.insertBefore(row, body.rows[n] ?? null);
    });
    [rows, shown, next] = [fresh, filter + pages, reply.nextPageToken];
    [back.disabled, on.disabled] = [pages.length === 0, !next];
    back.hidden = on.hidden = back.disabled && on.disabled;
    fill(note, fresh.size === 0 ? empty : !on.hidden && `Page ${pages.length + 1}`);
  }

  return { element, refresh };
}

/** @param {KeyboardEvent} event */
function moveFocus(event) {
  const row = /** @type {Element} */ (event.target).closest("tr");
  const rows = [.../** @type {Element} */ (event.currentTarget).children].filter((other) => other.querySelector("a, button"));
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  const control = row && step && rows[rows.indexOf(row) + step]?.querySelector("a, button");
  if (!(control instanceof HTMLElement)) return;
  event.preventDefault();
  control.focus();
}

/**
 * For a list's query.
 * @param {string} label
 */
export function checkBox(label) {
  const box = h("input", { type: "checkbox", onchange: askForRefresh });
  return { label: h("label", { className: "inline" }, box, label), box };
}
