// The operator API. The field names are those of proto/lanekeeper/v1/operator.proto.

/**
 * @typedef {object} Session
 * @property {string} id
 * @property {string} user
 * @property {string} tenant
 * @property {string} state
 * @property {string} endCause
 * @property {string} carrier
 * @property {string} sidecar
 * @property {string} loginId
 * @property {string} clientAddress
 * @property {string} userAgent
 * @property {string} origin
 * @property {string} admittedAt
 * @property {string} expiresAt
 * @property {number} durationMs
 * @property {number} bytesIn
 * @property {number} bytesOut
 * @property {{by: string, reason: string, dueAt: string} | null} cut
 *
 * @typedef {{name: string, outcome: string, detail: string}} Step
 * @typedef {{user: string, state: string, by: string, reason: string, lockedAt: string, expiresAt: string | null, steps: Step[]}} Lock
 * @typedef {{id: string, connected: boolean, since: string, sessions: number, spareLanes: number, envoyVersion: string, address: string, rejection: string}} Sidecar
 * @typedef {{id: number, at: string, action: string, outcome: string, actor: string, user: string, sessionId: string, reason: string, detail: string}} AuditEvent
 * @typedef {{operator: string, roles: string[], sessions: number, pendingCuts: number, sidecars: number}} Status
 */

const TOKEN = "lanekeeper-token";
const READ_TIMEOUT_MS = 10_000;

/** Fires "signed-out" when the service no longer knows the operator. */
export const events = new EventTarget();

/** @type {Status | undefined} */
let status;

/**
 * The token stays in this tab, and goes when the tab does.
 * @param {string | null} token
 */
export function keepToken(token) {
  if (token === null) sessionStorage.removeItem(TOKEN);
  else sessionStorage.setItem(TOKEN, token);
}

/**
 * @param {string} path
 * @param {RequestInit} init
 * @returns {Promise<any>}
 */
async function send(path, init) {
  const token = sessionStorage.getItem(TOKEN);
  // The service takes the cookie only with this header, which another site cannot send.
  const headers = { "x-lanekeeper-console": "1", ...(token && { authorization: `Bearer ${token}` }) };
  const response = await fetch(path, { ...init, headers }).catch(() => {
    throw new Error("The service does not answer.");
  });
  const body = await response.json().catch(() => null);
  if (response.status === 401) events.dispatchEvent(new Event("signed-out"));
  if (!response.ok || !body) throw new Error(body?.error ?? `The service answered ${response.status}.`, { cause: response.status });
  return body;
}

/**
 * @param {string} path
 * @param {Record<string, string>} [query]
 */
export function get(path, query = {}) {
  return send(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(READ_TIMEOUT_MS) });
}

/**
 * @param {string} path
 * @param {object} body
 */
export function post(path, body) {
  return send(path, { method: "POST", body: JSON.stringify(body) });
}

/** @returns {Promise<Status>} */
export async function readStatus() {
  return (status = await get("/v1/status"));
}

/**
 * Only for what to offer; the service decides.
 * @param {string} role
 */
export function may(role) {
  return Boolean(status?.roles.includes(role));
}
