// The status page: it polls the totals, follows the moves and answers searches.

import * as api from "./api.js";
import { Plot } from "./plot.js";
import * as view from "./view.js";

const { byId, count, element, showTable } = view;

const pollMs = 1000;
const sessionRows = 50;
const refusalRows = 5;
const moveRows = 14;

const subjectInput = /** @type {HTMLInputElement} */ (byId("subject"));
const tokenInput = /** @type {HTMLInputElement} */ (byId("token"));

/** @param {number} ms */
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** @param {unknown} error */
const describe = (error) => (error instanceof api.Refused ? error.message : "the server does not answer");

/** @param {string} text @param {"live" | "bad" | ""} style */
function showState(text, style) {
  byId("state").textContent = text;
  byId("state").className = style;
  byId("main").classList.toggle("stale", style !== "live");
}

/** Resolves once a token has been typed. */
async function askForToken() {
  showState("Locked", "");
  byId("login-note").textContent = api.hasToken() ? "The server refused that token." : "This server asks for its admin.token.";
  /** @param {boolean} locked */
  const lock = (locked) => {
    byId("login").hidden = !locked;
    byId("main").hidden = byId("search").hidden = locked;
  };
  lock(true);
  tokenInput.focus();
  await new Promise((resolve) => byId("login").addEventListener("submit", resolve, { once: true }));
  api.setToken(tokenInput.value.trim());
  tokenInput.value = "";
  lock(false);
  void explain();
}

/** @param {api.Status} status */
function showTotals(status) {
  const { prefixes, sessions, subscriptions, moves, conflicts, refused } = status;
  const totals = { prefixes, "session-count": sessions, subscriptions, "move-count": moves, conflicts, refused };
  for (const [id, total] of Object.entries(totals)) byId(id).textContent = count(total);
  showState(`Live, up ${view.duration(Date.parse(status.time) - Date.parse(status.started))}`, "live");
}

/** @template T @param {string} id @param {view.Column<T>[]} columns @param {api.Listing<T>} listing @param {string} empty */
function showListing(id, columns, listing, empty) {
  showTable(byId(id), columns, listing.items, empty);
  byId(`${id}-note`).textContent = listing.next ? `${listing.items.length} of ${count(listing.total)}` : "";
}

/** Feed is the latest moves. It draws at most a few times a second. */
class Feed {
  /** @type {AbortController | undefined} */
  #stream;
  #drawing = false;
  /** @type {api.Change[]} */
  #moves = [];

  /** Opens the stream, unless it is open. */
  follow() {
    if (this.#stream) return;
    this.#stream = new AbortController();
    this.#moves = [];
    byId("feed-note").textContent = "";
    api.followMoves(moveRows, this.#stream.signal, (moves, missed) => this.#add(moves, missed))
      .catch((error) => (byId("feed-note").textContent = error instanceof api.Refused ? error.message : ""))
      .finally(() => (this.#stream = undefined));
  }

  stop() {
    this.#stream?.abort();
  }

  /** @param {api.Change[]} moves @param {number} missed */
  #add(moves, missed) {
    this.#moves = [...moves.reverse(), ...this.#moves].slice(0, moveRows);
    if (missed > 0) byId("feed-note").textContent = `fell behind, and skipped ${count(missed)} changes`;
    if (this.#drawing) return;
    this.#drawing = true;
    setTimeout(() => {
      this.#drawing = false;
      showTable(byId("feed"), view.moveColumns, this.#moves, "No host has moved yet.");
    }, pollMs / 5);
  }
}

async function poll() {
  const plots = /** @type {const} */ (["accepted", "moves", "requests"]).map((name) => ({ name, plot: new Plot(byId(`plot-${name}`)) }));
  const feed = new Feed();
  // A browser has few connections for one server, and a hidden tab must not hold one.
  document.addEventListener("visibilitychange", () => document.hidden && feed.stop());
  for (let started = ""; ; ) {
    try {
      const status = await api.status();
      for (const { name, plot } of plots) {
        if (status.started !== started) plot.reset();
        plot.add(Date.parse(status.time), status[name]);
      }
      started = status.started;
      showTotals(status);
      if (!document.hidden) {
        feed.follow();
        const [sessions, refusals] = await Promise.all([api.sessions(sessionRows), api.refusals(refusalRows)]);
        showListing("sessions", view.sessionColumns(status.time), sessions, "No ETR has a session.");
        showListing("refusals", view.refusalColumns, refusals, "Nothing has been refused.");
      }
    } catch (error) {
      feed.stop();
      if (error instanceof api.Refused && error.status === 401) {
        await askForToken();
        continue;
      }
      showState(`Waiting: ${describe(error)}`, "bad");
    }
    await sleep(pollMs);
  }
}

/** The subject of the search is the URL's fragment, so that it can be shared. */
function subject() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return location.hash.slice(1);
  }
}

/** @template T @param {string} title @param {view.Column<T>[]} columns @param {T[]} items */
function section(title, columns, items) {
  if (items.length === 0) return [];
  const table = element("div", "scroll");
  showTable(table, columns, items, "");
  return [element("h3", "", title), table];
}

async function explain() {
  const asked = (subjectInput.value = subject());
  if (!asked) {
    byId("answer").hidden = true;
    return;
  }
  const answer = await api.explain(asked).catch(describe);
  if (asked !== subject()) return;
  const failed = typeof answer === "string";
  byId("answer-title").textContent = asked;
  byId("summary").replaceChildren(...(failed ? [element("li", "bad", answer)] : answer.summary.map((line) => element("li", "", line))));
  byId("answer-tables").replaceChildren(...(failed ? [] : [
    ...section("History", view.historyColumns, answer.history),
    ...section("Recent refusals", view.refusalColumns, answer.refusals),
    ...section("Subscriptions", view.subscriptionColumns, answer.subscriptions),
  ]));
  byId("answer").hidden = false;
  scrollTo(0, 0);
}

byId("login").addEventListener("submit", (event) => event.preventDefault());
byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  const typed = subjectInput.value.trim();
  if (typed === subject()) void explain();
  else location.hash = encodeURIComponent(typed);
});
byId("answer-close").addEventListener("click", () => (location.hash = ""));
addEventListener("hashchange", explain);
void explain();
void poll();
