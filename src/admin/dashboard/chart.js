// Requests a second over the last five minutes. A click or the arrow keys pick a moment.

import { h, svg, update } from "./dom.js";
import { clock, number } from "./widgets.js";

/** @typedef {[time: number, allowed: number, refused: number, wouldRefuse: number]} Second */

const SECONDS = 300;
/** A picked moment stands for this many milliseconds on each side of it. */
export const REACH = 5000;

/** @param {(time: number | null) => void} pick */
export function chart(pick) {
  const plot = svg("svg", { viewBox: `0 0 ${SECONDS} 100`, preserveAspectRatio: "none", "aria-hidden": "true" });
  const [scale, times, legend] = ["scale", "times", "legend"].map((name) => h("div", { class: name }));
  const area = h("div", { class: "plot", tabindex: 0, role: "slider", "aria-label": "Moment to look at" }, plot);
  /** @type {Second[]} */
  let seconds = [];
  /** @type {number | null} */
  let picked = null;
  /** @type {number | null} */
  let hovered = null;

  /** @param {MouseEvent} event */
  function indexAt(event) {
    const { left, width } = area.getBoundingClientRect();
    return Math.max(0, Math.min(SECONDS - 1, Math.floor(((event.clientX - left) / width) * SECONDS)));
  }

  area.onclick = (event) => pick(seconds[indexAt(event)]?.[0] ?? null);
  area.onpointermove = area.onpointerleave = (event) => {
    hovered = event.type === "pointermove" ? indexAt(event) : null;
    draw();
  };
  area.onkeydown = (event) => {
    const step = { ArrowLeft: -REACH, ArrowRight: REACH }[event.key];
    if (event.key === "Escape") pick(null);
    if (!step || seconds.length === 0) return;
    event.preventDefault();
    const [first, last] = [seconds[0][0], seconds[SECONDS - 1][0]];
    picked = Math.max(first, Math.min(last, (picked ?? last) + step));
    pick(picked);
  };

  function draw() {
    if (seconds.length === 0) return;
    const top = roundUp(Math.max(4, ...seconds.map(([, allowed, refused]) => allowed + refused)));
    /** @param {string} name @param {(second: Second) => number} height */
    const steps = (name, height) => {
      const edge = seconds.map((second) => `V${100 - (100 * height(second)) / top}h1`).join("");
      return svg("path", { class: name, d: `M0 100${edge}V100z` });
    };
    const pickedAt = picked === null ? null : (picked - REACH - seconds[0][0]) / 1000;
    update(
      plot,
      svg("path", { class: "grid", d: `M0 0H${SECONDS}M0 50H${SECONDS}M0 100H${SECONDS}` }),
      steps("refused", ([, allowed, refused]) => allowed + refused),
      steps("allowed", ([, allowed]) => allowed),
      steps("shadow", ([, , , wouldRefuse]) => wouldRefuse),
      pickedAt !== null && svg("rect", { class: "picked", x: pickedAt, width: (2 * REACH) / 1000 + 1, height: 100 }),
      hovered !== null && svg("path", { class: "cursor", d: `M${hovered + 0.5} 0V100` }),
    );
    const label = (/** @type {string} */ text) => h("span", {}, text);
    update(scale, [top, top / 2, 0].map(number).map(label));
    update(times, [0, SECONDS / 2, SECONDS - 1].map((index) => clock(seconds[index][0])).map(label));
    const [time, allowed, refused, wouldRefuse] = seconds[hovered ?? SECONDS - 1];
    update(
      legend,
      h("span", { class: "allowed" }, `${number(allowed)} allowed`),
      h("span", { class: "refused" }, `${number(refused)} refused`),
      h("span", { class: "shadow" }, `${number(wouldRefuse)} that shadow policies would refuse`),
      label(`at ${clock(time)}`),
    );
    area.ariaValueMin = String(seconds[0][0]);
    area.ariaValueMax = String(seconds[SECONDS - 1][0]);
    area.ariaValueNow = String(picked ?? time);
    area.ariaValueText = picked === null ? "the last minute" : clock(picked);
  }

  return {
    element: h("div", { class: "chart" }, scale, area, times, legend),
    /** @param {Second[]} series @param {number} now @param {number | null} moment */
    show(series, now, moment) {
      // The current second is still filling, and would look like a drop.
      const first = (Math.floor(now / 1000) - SECONDS) * 1000;
      const known = new Map(series.map((second) => [second[0], second]));
      const at = (/** @type {number} */ time) => known.get(time) ?? /** @type {Second} */ ([time, 0, 0, 0]);
      seconds = Array.from({ length: SECONDS }, (_, index) => at(first + index * 1000));
      picked = moment;
      draw();
    },
  };
}

/** To a number whose half is round too. @param {number} value */
export function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 2, 4, 6, 8].find((factor) => factor * unit >= value) ?? 10);
}
