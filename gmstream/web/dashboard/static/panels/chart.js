// A chart's panel: its plot, and a readout of the window under the pointer or the arrow keys.

import { chartedAlerts } from "./alerts.js";
import { $, html } from "../dom.js";
import { count, milliseconds, span } from "../format.js";
import { drawPanel, hint } from "./panel.js";
import { Plot } from "./plot.js";
import { shownZone, status } from "../stream.js";

const STEPS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -10, PageDown: 10, Home: -1e9, End: 1e9 };

export class Chart {
  #plot = null;
  #cursorMs = null;

  /** `content(feed.data)` gives `{caption, points, notes}`. `describe(point)` reads one out. */
  constructor(id, feed, { height, levels, content, describe }) {
    Object.assign(this, { id, feed, height, levels, content, describe, body: $(`#${id} > .body`) });
    this.body.addEventListener("pointermove", ({ clientX }) =>
      this.#moveTo(this.#plot?.nearest(clientX - this.body.getBoundingClientRect().left)),
    );
    this.body.addEventListener("pointerleave", () => this.#moveTo(null));
    this.body.addEventListener("focusout", () => this.#moveTo(null));
    this.body.addEventListener("keydown", (event) => this.#step(event));
    new ResizeObserver(() => requestAnimationFrame(() => this.#redraw())).observe(this.body);
  }

  draw() {
    drawPanel(this.id, this.feed, (data) => {
      const { caption, points, notes } = this.content(data);
      const note = notes.filter(Boolean).join(" ");
      const body = points.length
        ? [this.#chart(data, points), note && html("p", { class: "note" }, note)].filter(Boolean)
        : hint("No windows in this range.");
      return { caption, body };
    });
  }

  #chart({ key, hop }, points) {
    const { height, levels } = this;
    this.#plot = new Plot(points, {
      width: Math.max(this.body.clientWidth, 200),
      height,
      levels,
      hopMs: milliseconds(hop),
      zone: shownZone(),
    });
    // The chart's windows may be longer than an alert's. Its mark goes on the one that it began in.
    const marks = chartedAlerts(key).map((alert) => {
      const startMs = Date.parse(alert.start);
      const point = points.findLast(({ ms }) => ms <= startMs);
      return { ...alert, ms: startMs < point?.endMs ? point.ms : startMs };
    });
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
        span(point.ms, point.endMs, shownZone()),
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
