import { count, duration, element } from "./view.js";

// A plot starts with the shorter span, and widens as it fills.
const minSpanMs = 20_000;
const maxSpanMs = 300_000;
const size = 100;

/** @param {string} tag @param {string} style */
function shape(tag, style) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  made.setAttribute("class", style);
  return made;
}

/** @param {number} rate */
const perSecond = (rate) => `${rate > 0 && rate < 9.95 ? rate.toFixed(1) : count(rate)}/s`;

/** Plot draws the rate of a counter, from zero up. */
export class Plot {
  /** @type {{time: number, rate: number}[]} */
  #points = [];
  /** @type {{time: number, total: number} | undefined} */
  #last;
  #area = shape("polygon", "area");
  #curve = shape("polyline", "curve");
  #now = element("span", "", "–");
  #span = element("span", "", `last ${duration(minSpanMs)}`);
  #peak = element("span", "");

  /** @param {HTMLElement} figure */
  constructor(figure) {
    const svg = shape("svg", "");
    svg.setAttribute("viewBox", `0 0 ${size} ${size}`);
    svg.setAttribute("preserveAspectRatio", "none");
    svg.setAttribute("aria-hidden", "true");
    svg.append(this.#area, this.#curve);
    figure.querySelector("figcaption")?.append(this.#now);
    figure.append(svg, element("p", "", this.#span, this.#peak));
  }

  /** Forgets the counter, as when the server has restarted. */
  reset() {
    this.#points = [];
    this.#last = undefined;
  }

  /** @param {number} time in milliseconds @param {number} total */
  add(time, total) {
    const last = this.#last;
    this.#last = { time, total };
    if (!last || time <= last.time) return;
    const rate = (1000 * (total - last.total)) / (time - last.time);
    const points = (this.#points = [...this.#points.filter((p) => time - p.time <= maxSpanMs), { time, rate }]);
    const span = Math.max(minSpanMs, time - points[0].time);
    const peak = Math.max(...points.map((p) => p.rate));
    /** @param {number} at */
    const x = (at) => (size * (1 - (time - at) / span)).toFixed(2);
    const curve = points.map((p) => `${x(p.time)},${(size * (1 - p.rate / Math.max(peak, 1))).toFixed(2)}`).join(" ");
    this.#curve.setAttribute("points", curve);
    this.#area.setAttribute("points", `${x(points[0].time)},${size} ${curve} ${size},${size}`);
    this.#now.textContent = perSecond(rate);
    this.#span.textContent = `last ${duration(span)}`;
    this.#peak.textContent = `peak ${perSecond(peak)}`;
  }
}
