// The drawing of a chart: estimates over time, their interval as a band, and marks for alerts.

import { svg } from "../dom.js";
import { timeTicks, valueTicks } from "./ticks.js";

const MARGIN = { top: 14, right: 10, bottom: 22, left: 52 };
const TICK_ROOM = 84;

/**
 * A point has `ms`, `value`, `low`, `high`, and may be `isPartial`, `isIncomplete` or `isBlank`.
 * `axis(levels)` gives a function that writes a level.
 */
export class Plot {
  constructor(points, { width, height, hopMs, levels, axis, zone }) {
    const margin = points.length > 1 ? 0 : hopMs;
    [this.startMs, this.endMs] = [points[0].ms - margin, points.at(-1).ms + margin];
    [this.right, this.bottom] = [width - MARGIN.right, height - MARGIN.bottom];
    const reached = points.flatMap(({ value, low, high }) => [low ?? value, high ?? value]);
    this.levels = levels ?? valueTicks(Math.min(0, ...reached), Math.max(0, ...reached));
    this.label = axis(this.levels);
    Object.assign(this, { points, width, height, hopMs, zone });
  }

  x(ms) {
    const share = (ms - this.startMs) / (this.endMs - this.startMs);
    return round(MARGIN.left + share * (this.right - MARGIN.left));
  }

  y(value) {
    const share = (value - this.levels[0]) / (this.levels.at(-1) - this.levels[0]);
    return round(this.bottom - share * (this.bottom - MARGIN.top));
  }

  nearest(x) {
    const distance = (point) => Math.abs(this.x(point.ms) - x);
    return this.points.reduce((best, point) => (distance(point) < distance(best) ? point : best));
  }

  /** A mark has an `ms` and a `state`, and fires `untilMs`. The others are points, or nothing. */
  draw(marks, cursor, chosen) {
    const { width, height, points } = this;
    const drawn = runs(points, (point) => !point.isBlank);
    const isDotted = (point) => point?.isPartial || point?.isIncomplete;
    const whole = runs(points, (point) => !point.isBlank && !isDotted(point));
    const isNearPartial = (_, at) => [-1, 0, 1].some((step) => isDotted(points[at + step]));
    const partial = runs(points, (point, at) => !point.isBlank && isNearPartial(point, at));
    const lacking = points.filter((point) => point.isIncomplete && !point.isBlank);
    const lone = [...whole, ...drawn].filter((run) => run.length === 1).flat();
    const band = (run) => `M${this.#path(run, "high")}L${this.#path(run.toReversed(), "low")}Z`;
    const line = (run) => `M${this.#path(run, "value")}`;
    return svg(
      "svg",
      { width, height, "aria-hidden": true },
      svg("g", { class: "axes" }, this.#axes()),
      svg("g", {}, this.#marks(marks)),
      svg("path", { class: "lacking", d: lacking.map((point) => this.#underline(point)).join("") }),
      svg("path", { class: "band", d: whole.map(band).join("") }),
      svg("path", { class: "line partial", d: partial.map(line).join("") }),
      svg("path", { class: "line", d: whole.map(line).join("") }),
      svg(
        "g",
        {},
        [...new Set(lone)].map((point) => this.#dot(point, 2)),
      ),
      svg("g", { class: "cursor" }, cursor && this.#pointer(cursor, 4)),
      svg("g", { class: "chosen" }, chosen && this.#pointer(chosen, 5)),
    );
  }

  #underline({ ms }) {
    const [from, to] = [
      Math.max(ms - this.hopMs / 2, this.startMs),
      Math.min(ms + this.hopMs / 2, this.endMs),
    ];
    return `M${this.x(from)} ${this.bottom + 3}H${this.x(to)}`;
  }

  #pointer(point, r) {
    return [this.#upright(point.ms), !point.isBlank && this.#dot(point, r)];
  }

  #path(run, member) {
    const edge = this.levels.at(member === "low" ? 0 : -1); // for an interval with no bound
    return run.map((point) => `${this.x(point.ms)} ${this.y(point[member] ?? edge)}`).join("L");
  }

  #dot({ ms, value }, r) {
    return svg("circle", { cx: this.x(ms), cy: this.y(value), r });
  }

  #upright(ms) {
    return svg("line", { x1: this.x(ms), x2: this.x(ms), y1: MARGIN.top, y2: this.bottom });
  }

  #axes() {
    const room = Math.max(2, (this.right - MARGIN.left) / TICK_ROOM);
    const times = timeTicks(this.startMs, this.endMs, this.zone, room, this.hopMs);
    return [
      this.levels.map((level) => [
        svg("line", { x1: MARGIN.left, x2: this.right, y1: this.y(level), y2: this.y(level) }),
        svg(
          "text",
          { x: MARGIN.left - 8, y: this.y(level) + 4, "text-anchor": "end" },
          this.label(level),
        ),
      ]),
      times
        .filter(([ms]) => this.x(ms) < this.width - 24)
        .map(([ms, label]) =>
          svg("text", { x: this.x(ms), y: this.height - 4, "text-anchor": "middle" }, label),
        ),
    ];
  }

  #marks(marks) {
    const shown = marks.filter(({ ms }) => this.startMs <= ms && ms <= this.endMs);
    const distinct = new Map(shown.map((mark) => [`${mark.state} ${mark.ms}`, mark]));
    const within = (ms) => this.x(Math.min(Math.max(ms, this.startMs), this.endMs));
    const shade = ({ ms, untilMs }) =>
      `M${within(ms)} ${MARGIN.top}H${within(untilMs)}V${this.bottom}H${within(ms)}Z`;
    const shades = marks.filter(({ state }) => state === "firing").map(shade);
    return [
      svg("path", { class: "while-firing", d: [...new Set(shades)].join("") }),
      [...distinct.values()].map(({ ms, state }) => {
        const pin = svg("path", { d: `M${this.x(ms)} ${MARGIN.top}l-5 -8h10z` });
        return svg("g", { class: `mark ${state}` }, this.#upright(ms), pin);
      }),
    ];
  }
}

const round = (pixels) => Math.round(pixels * 10) / 10;

/** The unbroken stretches of `points` that pass a test. */
function runs(points, passes) {
  const found = [[]];
  for (const [at, point] of points.entries()) {
    if (passes(point, at)) found.at(-1).push(point);
    else found.push([]);
  }
  return found.filter((run) => run.length);
}
