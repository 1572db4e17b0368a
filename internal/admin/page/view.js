// Tables and formats. Text reaches the page only as text nodes.

/** @import {Change, Locator, Refusal, Session, Subscription} from "./api.js" */
/**
 * @template T
 * @typedef {[title: string, cell: (item: T) => string | Node, style?: string]} Column
 */

/** @param {string} id */
export function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/** @param {string} tag @param {string} style @param {...(string | Node)} children */
export function element(tag, style, ...children) {
  const made = document.createElement(tag);
  if (style) made.className = style;
  made.append(...children);
  return made;
}

/** @param {number} n */
export const count = (n) => Math.round(n).toLocaleString("en-US");

/** @param {number} ms */
export function duration(ms) {
  const s = Math.max(0, Math.floor(ms / 1000));
  if (s < 60) return `${s} s`;
  if (s < 3600) return `${Math.floor(s / 60)} min`;
  return s < 172800 ? `${Math.floor(s / 3600)} h` : `${Math.floor(s / 86400)} d`;
}

/** @param {string} time */
function clock(time) {
  const date = new Date(time);
  const day = date.toDateString() === new Date().toDateString() ? "" : `${date.toLocaleDateString("sv")} `;
  return day + date.toLocaleTimeString("en-GB");
}

/** A link that explains subject. @param {string | undefined} subject @param {string} [label] */
function link(subject, label = subject) {
  if (!subject || !label) return "–";
  const a = element("a", "code", label);
  a.setAttribute("href", `#${encodeURIComponent(subject)}`);
  a.title = subject;
  return a;
}

/** @param {Locator[]} locators */
const addresses = (locators) => element("span", "code", locators.map((l) => l.address).join(", ") || "–");

/**
 * Rows that have not changed stay, with any selection or focus in them.
 * @template T
 * @param {HTMLElement} parent @param {Column<T>[]} columns @param {T[]} items @param {string} empty
 */
export function showTable(parent, columns, items, empty) {
  if (items.length === 0) return parent.replaceChildren(element("p", "quiet", empty));
  const head = element("tr", "", ...columns.map(([title, , style]) => element("th", style ?? "", title)));
  const rows = items.map((item) => element("tr", "", ...columns.map(([, cell, style]) => element("td", style ?? "", cell(item)))));
  const body = parent.querySelector("tbody");
  if (body?.rows.length !== rows.length) {
    return parent.replaceChildren(element("table", "", element("thead", "", head), element("tbody", "", ...rows)));
  }
  rows.forEach((row, r) => [...row.children].forEach((cell, c) => {
    const old = body.rows[r].cells[c];
    if (!old.isEqualNode(cell)) old.replaceWith(cell);
  }));
}

/** @param {string} now the server's time @returns {Column<Session>[]} */
export const sessionColumns = (now) => [
  ["Peer", (s) => link(s.peer)],
  ["xTR-ID", (s) => link(s.xtr_id, s.xtr_id && `…${s.xtr_id.slice(-8)}`)],
  ["Transport", (s) => s.transport.toUpperCase()],
  ["Up", (s) => duration(Date.parse(now) - Date.parse(s.since)), "number"],
  ["Prefixes", (s) => count(s.prefixes), "number"],
  ["In / out", (s) => `${count(s.messages_in)} / ${count(s.messages_out)}`, "number"],
  ["Backlog", (s) => `${count(s.backlog_bytes)} B`, "number"],
  ["RTT", (s) => (s.rtt_seconds ? `${(1000 * s.rtt_seconds).toFixed(2)} ms` : "–"), "number"],
];

/** @type {Column<Refusal>[]} */
export const refusalColumns = [
  ["Last", (r) => clock(r.last), "quiet"],
  ["Peer", (r) => link(r.peer)],
  ["EID", (r) => link(r.eid)],
  ["Why", (r) => r.explanation, "prose"],
  ["Times", (r) => count(r.count), "number"],
];

/** @type {Column<Change>[]} */
export const moveColumns = [
  ["Time", (c) => clock(c.time), "quiet"],
  ["Host", (c) => element("span", "", link(c.eid), c.conflict ? element("span", "bad", " conflict") : "")],
  ["From", (c) => addresses(c.previous_locators), "quiet"],
  ["To", (c) => addresses(c.locators)],
];

/** @type {Column<Change>[]} */
export const historyColumns = [
  ["Time", (c) => clock(c.time), "quiet"],
  ["Event", (c) => (c.conflict ? element("span", "bad", "conflict") : c.kind)],
  ["EID", (c) => link(c.eid)],
  ["Was at", (c) => addresses(c.previous_locators), "quiet"],
  ["Now at", (c) => addresses(c.locators)],
  ["ETR", (c) => link(c.peer)],
  ["Site", (c) => c.site ?? "–"],
];

/** @type {Column<Subscription>[]} */
export const subscriptionColumns = [
  ["xTR-ID", (s) => link(s.xtr_id)],
  ["Peer", (s) => link(s.peer)],
  ["EID", (s) => link(s.eid)],
  ["State", (s) => s.state],
  ["Last ack", (s) => (s.last_ack ? clock(s.last_ack) : "–")],
];
