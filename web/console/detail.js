// One session, with its audit trail.

import { cut, kill } from "./actions.js";
import { get, may } from "./api.js";
import { fill, h } from "./dom.js";
import { age, bytes, state, time } from "./format.js";
import { checkBox, table } from "./table.js";

/** @import { AuditEvent, Session } from "./api.js" */

/**
 * @param {Session} session
 * @returns {[string, import("./dom.js").Child][]}
 */
function facts(session) {
  return [
    ["State", state(session)],
    ["Id", h("code", {}, session.id)],
    ["Tenant", session.tenant],
    ["From", session.clientAddress],
    ["User agent", session.userAgent],
    ["Origin", session.origin],
    ["Admitted", time(session.admittedAt)],
    ["Age", age(session.durationMs)],
    ["Traffic", `${bytes(session.bytesIn)} in, ${bytes(session.bytesOut)} out`],
    ["Expires", session.state !== "closed" && time(session.expiresAt)],
    ["Held by", { lane: `a lane of ${session.sidecar}`, tether: "a tether" }[session.carrier] ?? "nothing; only a kill closes it"],
    ["Login", session.loginId],
    ["Cut", session.cut && `by ${session.cut.by}, at ${time(session.cut.dueAt)}: ${session.cut.reason}`],
  ];
}

/**
 * @param {string} id
 * @param {string} back The address that closes it.
 * @returns {import("./table.js").Live}
 */
export function detail(id, back) {
  const [title, actions, list] = [h("h2", {}, "Session"), h("div", { className: "row" }), h("dl", {})];
  /** @type {import("./table.js").Column<AuditEvent>[]} */
  const columns = [
    ["Time", (event) => time(event.at).slice(11)],
    ["Event", (event) => (event.outcome.startsWith(event.action) ? event.outcome : `${event.action}: ${event.outcome}`)],
    ["By, and why", (event) => [event.actor, event.reason, event.action !== "admit" && event.detail].filter(Boolean).join(" · "), "wrap"],
  ];
  const frames = checkBox("Include frames");
  const query = () => ({ sessionId: id, withoutFrames: String(!frames.box.checked) });
  const trail = table({ path: "/v1/audit", field: "events", query, key: (event) => String(event.id), columns, empty: "No events." });
  const head = h("div", { className: "row apart" }, title, h("a", { className: "button", href: back }, "Close"));

  async function refresh() {
    /** @type {[Session, void]} */
    const [session] = await Promise.all([get(`/v1/sessions/${encodeURIComponent(id)}`), trail.refresh()]);
    const cuttable = session.state !== "unwatched" && (session.state !== "closed" || session.loginId !== "");
    fill(title, session.user);
    fill(
      actions,
      may("cut") && cuttable && h("button", { className: "danger", onclick: () => cut(session) }, "Cut this session…"),
      may("cut") && h("button", { onclick: () => kill(session.user) }, "Kill this user…"),
    );
    const cells = facts(session).flatMap(([name, value]) => (value ? [h("dt", {}, name), h("dd", {}, value)] : []));
    // One by one, so that the age can tick while an address is being selected.
    if (cells.length !== list.children.length) list.replaceChildren(...cells);
    else cells.forEach((cell, n) => fill(list.children[n], ...cell.childNodes));
  }

  return { element: h("div", {}, head, actions, list, h("div", { className: "row apart" }, h("h3", {}, "Audit trail"), frames.label), trail.element), refresh };
}
