// Cutting, killing and unlocking, each in a dialog that shows what comes of it.

import { get, post } from "./api.js";
import { askForRefresh, fill, h, messageOf, pause } from "./dom.js";
import { steps } from "./format.js";

/** @import { Lock, Session } from "./api.js" */
/** @import { Child } from "./dom.js" */

const LOOK_EVERY_MS = 400;
/** Ends that the service may have concluded with no word from the proxy. */
const UNCONFIRMED = ["lost", "max_age", "pod_gone", "service_stopped"];

/**
 * @typedef {object} Progress
 * @property {string} reason
 * @property {(...content: Child[]) => void} show
 * @property {() => boolean} watched Whether the dialog is still open.
 */

/**
 * @param {string} title
 * @param {string} verb
 * @param {{before: Child[], after?: Child[]}} content What stands around the reason.
 * @param {(progress: Progress) => Promise<"unfinished" | void>} act
 */
function ask(title, verb, { before, after = [] }, act) {
  const reason = h("input", { required: true, maxLength: 1000, pattern: ".*\\S.*", autocomplete: "off" });
  const fields = h("fieldset", {}, ...before, h("label", {}, "Reason, for the audit log", reason), ...after);
  const [outcome, confirm] = [h("output", { ariaLive: "polite" }), h("button", { className: "danger" }, verb)];
  const close = h("button", { type: /** @type {const} */ ("button"), onclick: () => dialog.close() }, "Cancel");
  const form = h("form", {}, h("h2", {}, title), fields, outcome, h("div", { className: "row" }, confirm, close));
  const dialog = h("dialog", { ariaLabel: title, onclose: () => dialog.remove() }, form);
  form.onsubmit = async (event) => {
    event.preventDefault();
    fill(close, "Close");
    close.focus();
    fields.disabled = confirm.hidden = true;
    try {
      const result = await act({ reason: reason.value, show: (...content) => fill(outcome, ...content), watched: () => dialog.open });
      // A new dialog would forget the choices, and might delete a pod that was to be kept.
      fields.disabled = confirm.hidden = result !== "unfinished";
    } catch (error) {
      fill(outcome, say("bad", messageOf(error)), say("dim", "It is safe to try again."));
      // A failure must be seen, even by someone who has moved on.
      if (!dialog.open) document.body.appendChild(dialog).showModal();
      fields.disabled = confirm.hidden = false;
    }
    askForRefresh();
  };
  document.body.append(dialog);
  dialog.showModal();
}

/**
 * @param {string} tone
 * @param {string} text
 */
function say(tone, text) {
  return h("p", { className: tone }, text);
}

/** @param {Session} session */
export function cut(session) {
  const revoke = h("input", { type: "checkbox" });
  const before = [
    h("p", {}, `${session.user}, from ${session.clientAddress}. Other sessions go on.`),
    say("dim", `${session.id} · ${session.userAgent}`),
  ];
  const after = [session.loginId && h("label", { className: "inline" }, revoke, "Also sign this browser out, so that it cannot reconnect")];
  ask("Cut this session?", "Cut", { before, after }, async ({ reason, show, watched }) => {
    show(say("warn", "Waiting for the proxy to confirm…"));
    const reply = await post(`/v1/sessions/${session.id}/cut`, { reason, revokeLogin: revoke.checked });
    const isOrdered = (/** @type {Session} */ other) => other.id === session.id || (revoke.checked && other.loginId === session.loginId);
    let pending = reply.state !== "closed";
    while (pending && watched()) {
      show(say("warn", `The cut is stored, and not confirmed yet: ${reply.cause}.`));
      await pause(LOOK_EVERY_MS);
      const live = await get("/v1/sessions", revoke.checked ? { user: session.user, pageSize: "1000" } : { search: session.id }).catch(() => null);
      pending = !live || live.nextPageToken !== "" || live.sessions.some(isOrdered);
    }
    if (pending) return;
    /** @type {Session} */
    const { endCause } = await get(`/v1/sessions/${session.id}`);
    show(
      UNCONFIRMED.includes(endCause)
        ? say("warn", `It has ended as ${endCause}, which the proxy has not confirmed.`)
        : say("good", reply.alreadyClosed ? "It was already closed." : "Closed. The proxy has confirmed it."),
      reply.login === "live" && say("warn", "Its browser is still signed in, and can reconnect."),
      reply.login === "ended" && say("", `Its login has ended. Other sessions cut with it: ${reply.otherSessionsCut}.`),
    );
  });
}

/** @param {string} user Empty if the operator is to name one. */
export function kill(user) {
  const named = h("input", { required: true, autocomplete: "off", spellcheck: false });
  named.oninput = () => named.setCustomValidity(!user || named.value.trim().toLowerCase() === user.toLowerCase() ? "" : `Type ${user}`);
  const choices = [["", "As the settings say"], ["delete", "Delete"], ["quarantine", "Quarantine"], ["scale", "Scale to zero"], ["none", "Leave it"]];
  const pod = h("select", {}, ...choices.map(([value, label]) => h("option", { value }, label)));
  const lockFor = h("input", { placeholder: "until unlocked", autocomplete: "off" });
  const sure = h("input", { type: "checkbox", required: true });
  const before = [
    h("p", {}, "This locks the user out, closes all their sessions, revokes their devices and cuts their pod. Only an admin can unlock."),
    h("label", {}, user ? `To confirm, type ${user}` : "Email address, or tenant", named),
  ];
  const after = [
    h("div", { className: "row" }, h("label", {}, "The pod", pod), h("label", {}, "Lock for, such as 2h", lockFor)),
    !user && h("label", { className: "inline" }, sure, "I have checked that this is the right user"),
  ];
  ask(user ? `Kill ${user}?` : "Kill a user?", "Kill", { before, after }, async ({ reason, show }) => {
    const [target, order] = [user || named.value.trim(), { reason, pod: pod.value, lockFor: lockFor.value }];
    show(say("warn", "Killing…"));
    const killing = post(`/v1/users/${encodeURIComponent(target)}/kill`, order);
    // The reply comes when the last step is over. Until then the lock has the earlier ones.
    const look = () => pause(LOOK_EVERY_MS).then(() => get("/v1/locks", { user: target })).catch(() => ({ locks: [] }));
    for (;;) {
      const reply = await Promise.race([killing, look()]);
      if (reply.steps) {
        const complete = reply.state === "complete";
        show(steps(reply.steps), complete ? say("good", `${reply.user} is killed.`) : say("warn", "The kill is partial. The lock stands; deal with the steps above, and repeat it here."));
        return complete ? undefined : "unfinished";
      }
      const running = /** @type {Lock[]} */ (reply.locks).find((lock) => lock.state === "running");
      if (running) show(steps(running.steps), say("warn", "Killing…"));
    }
  });
}

/** @param {string} user */
export function unlock(user) {
  const before = [h("p", {}, "Reset their account at the identity provider first. Logins from before the kill stay dead.")];
  ask(`Unlock ${user}?`, "Unlock", { before }, async ({ reason, show }) => {
    show(say("warn", "Unlocking…"));
    const reply = await post(`/v1/users/${encodeURIComponent(user)}/unlock`, { reason });
    show(steps(reply.steps), reply.state === "complete" ? say("good", `${user} is unlocked.`) : say("warn", "Unlocked, but the pod is not restored yet. The service keeps trying."));
  });
}
