// A chart's panel: its plot, and a readout of the window under the pointer or the arrow keys.

import { chartedAlerts } from "./alerts.js";
import { $, html } from "../dom.js";
import { count, milliseconds, span } from "../format.js";
import { drawPanel, hint } from "./panel.js";
import { Plot } from "./plot.js";
import { status } from "../stream.js";

const STEPS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -10, PageDown: 10, Home: -1e9, End: 1e9 };

export class Chart {
  #plot = null;
  #cursorMs = null;

  /** `feed` has `{key, points, note}`, and `describe(point)` says what a point is. */
  constructor(id, feed, { height, levels, caption, describe }) {
    Object.assign(this, { id, feed, height, levels, caption, describe, body: $(`#${id} > .body`) });
    this.body.addEventListener("pointermove", ({ clientX }) =>
      this.#moveTo(this.#plot?.nearest(clientX - this.body.getBoundingClientRect().left)),
    );
    this.body.addEventListener("pointerleave", () => this.#moveTo(null));
    this.body.addEventListener("focusout", () => this.#moveTo(null));
    this.body.addEventListener("keydown", (event) => this.#step(event));
    new ResizeObserver(() => requestAnimationFrame(() => this.#redraw())).observe(this.body);
  }

  draw() {
    drawPanel(this.id, this.feed, ({ key, points, note }) => ({
      caption: this.caption(key),
      body: points.length
        ? [this.#chart(key, points), note && html("p", { class: "note" }, note)]
        : hint("No windows in this range."),
    }));
  }

  #chart(key, points) {
    const { height, levels } = this;
    const hopMs = milliseconds(status().settings.hop);
    this.#plot = new Plot(points, {
      width: Math.max(this.body.clientWidth, 200),
      height,
      levels,
      hopMs,
    });
    const marks = chartedAlerts(key).map((alert) => ({ ...alert, ms: Date.parse(alert.start) }));
    const cursor = points.find(({ ms }) => ms === this.#cursorMs);
    const attributes = {
      class: "chart",
      tabindex: 0,
      role: "application",
      "aria-label": `Chart of ${count(points.length, "window")}. The arrow keys read each.`,
    };
    return html("div", attributes, this.#readout(marks), this.#plot.draw(marks, cursor));
  }

  #readout(marks) {
    const point = this.#current();
    const here = marks.filter(({ ms }) => ms === point.ms);
    const label =
      here.length > 1 ? count(here.length, "alert") : `${here[0]?.rule}: ${here[0]?.state}`;
    return html(
      "p",
      { class: "readout", "aria-live": this.#cursorMs === null ? "off" : "polite" },
      html("span", {}, point.isBlank ? "Nothing to compare" : this.describe(point)),
      html(
        "span",
        {},
        here.length > 0 && html("bdi", { class: `badge ${here[0].state}` }, label),
        span(point.ms, point.endMs),
        point.isPartial && " (partial)",
      ),
    );
  }

  /** The point under the cursor, or else the last that is whole. */
  #current() {
    const { points } = this.#plot;
    return (
      points.find(({ ms }) => ms === this.#cursorMs) ??
      points.findLast(({ isPartial }) => !isPartial) ??
      points.at(-1)
    );
  }

  #step(event) {
    if (!(event.key in STEPS) || event.altKey || event.metaKey || !this.#plot) return;
    event.preventDefault();
    const { points } = this.#plot;
    const index = points.indexOf(this.#current()) + STEPS[event.key];
    this.#moveTo(points[Math.max(0, Math.min(index, points.length - 1))]);
  }

  #moveTo(point) {
    if (this.#cursorMs === (point?.ms ?? null)) return;
    this.#cursorMs = point?.ms ?? null;
    this.#redraw();
  }

  #redraw() {
    if (this.body.clientWidth && status()) this.draw();
  }
}
