// Building the page. Text only ever becomes a text node.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * Writes out the characters that would hide or reorder what stands around them.
 * @param {string} text
 */
export function printable(text) {
  return text.replace(/[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu, (character) => `\\u{${character.charCodeAt(0).toString(16)}}`);
}

/**
 * @param {Child[]} children
 * @returns {(Node | string)[]}
 */
function nodes(children) {
  return children.flatMap((child) => (child ? [typeof child === "string" ? printable(child) : child] : []));
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...nodes(children));
  return element;
}

/**
 * Leaves the element alone if it would look the same, so that focus and selection survive a refresh.
 * @param {Element} element
 * @param {...Child} children
 */
export function fill(element, ...children) {
  const fresh = h("div", {}, ...children).childNodes;
  const same = fresh.length === element.childNodes.length && [...fresh].every((node, n) => node.isEqualNode(element.childNodes[n]));
  if (!same) element.replaceChildren(...fresh);
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/** @param {number} ms */
export function pause(ms) {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/** Has the page read everything that it shows again. */
export function askForRefresh() {
  dispatchEvent(new Event("refresh"));
}
