// Calls to the server. openapi.yaml describes these types in full.

/**
 * @typedef {{address: string, reachable: boolean}} Locator
 * @typedef {{time: string, started: string, prefixes: number, sessions: number, subscriptions: number,
 *   accepted: number, refused: number, moves: number, conflicts: number, requests: number}} Status
 * @typedef {{peer: string, xtr_id?: string, transport: string, since: string, messages_in: number,
 *   messages_out: number, prefixes: number, backlog_bytes: number, rtt_seconds?: number}} Session
 * @typedef {{peer?: string, xtr_id: string, eid: string, state: string, last_ack?: string}} Subscription
 * @typedef {{peer: string, eid?: string, explanation: string, count: number, last: string}} Refusal
 * @typedef {{seq: number, time: string, kind: string, eid: string, site?: string, peer?: string,
 *   locators: Locator[], previous_locators: Locator[], conflict: boolean}} Change
 * @typedef {{summary: string[], subscriptions: Subscription[], refusals: Refusal[], history: Change[]}} Explanation
 */
/**
 * @template T
 * @typedef {{items: T[], total: number, next: string}} Listing
 */

/** Refused is an answer other than success. */
export class Refused extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

const tokenKey = "lispms-token";
const timeoutMs = 30_000;

/** The token lasts as long as the tab. @param {string} token */
export const setToken = (token) => sessionStorage.setItem(tokenKey, token);
export const hasToken = () => sessionStorage.getItem(tokenKey) !== null;

/** @param {string} path @param {AbortSignal} signal */
async function request(path, signal) {
  const token = sessionStorage.getItem(tokenKey);
  const response = await fetch(`api/v1/${path}`, { signal, headers: token ? { Authorization: `Bearer ${token}` } : {} });
  if (!response.ok) {
    /** @type {{error: string}} */
    const body = await response.json().catch(() => ({ error: response.statusText }));
    throw new Refused(response.status, body.error);
  }
  return response;
}

/** @template T @param {string} path @returns {Promise<T>} */
const get = async (path) => (await request(path, AbortSignal.timeout(timeoutMs))).json();

/** @returns {Promise<Status>} */
export const status = () => get("status");
/** @param {number} limit @returns {Promise<Listing<Session>>} */
export const sessions = (limit) => get(`sessions?limit=${limit}`);
/** @param {number} limit @returns {Promise<Listing<Refusal>>} */
export const refusals = (limit) => get(`refusals?limit=${limit}`);
/** @param {string} subject @returns {Promise<Explanation>} */
export const explain = (subject) => get(`explain?q=${encodeURIComponent(subject)}`);

/**
 * Passes on the latest moves and then each new one, until the stream ends. Of a
 * burst it reads only the last ones. EventSource would not send the token.
 * @param {number} keep @param {AbortSignal} signal
 * @param {(moves: Change[], missed: number) => void} onMoves
 */
export async function followMoves(keep, signal, onMoves) {
  const { body } = await request(`events?kind=moved&recent=${keep}`, signal);
  if (!body) return;
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const events = (rest + chunk.value).split("\n\n");
    rest = events.pop() ?? "";
    /** @param {string} event */
    const data = (event) => event.slice(event.indexOf("\ndata: ") + "\ndata: ".length);
    const missed = events.filter((e) => e.startsWith("event: gap")).reduce((n, e) => n + Number(JSON.parse(data(e)).missed), 0);
    onMoves(events.filter((e) => e.startsWith("id: ")).slice(-keep).map((e) => JSON.parse(data(e))), missed);
  }
}
