// A chart's panel: its plot, a readout of the window under the pointer or the arrow keys, and
// the choice of a window.

import { chartedAlerts } from "./alerts.js";
import { $, html } from "../dom.js";
import { count, milliseconds, number, span } from "../format.js";
import { drawPanel, hint, note, warning } from "./panel.js";
import { Plot } from "./plot.js";
import { iso } from "../range.js";
import { outline, shownZone } from "../stream.js";
import { go } from "../view.js";

const CAUSES = { lost: "lost messages", rejected: "rejected events" };
const STEPS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -10, PageDown: 10, Home: -1e9, End: 1e9 };

/** How many windows are incomplete, and how many of them for each cause. */
function incompleteWindows(points) {
  const lacking = points.filter(({ isIncomplete, isBlank }) => isIncomplete && !isBlank);
  const causes = lacking.flatMap((point) => Object.keys(point.left_out));
  const counts = [...Map.groupBy(causes, String)].map(
    ([cause, { length }]) => `${CAUSES[cause] ?? cause} in ${number(length)}`,
  );
  const subject = `${count(lacking.length, "window")} ${lacking.length > 1 ? "are" : "is"}`;
  const text = `${subject} incomplete, and underlined${counts.length ? ": " : ""}${counts.join(", ")}.`;
  return lacking.length > 0 && warning(text);
}

export class Chart {
  #plot = null;
  #cursorMs = null;

  /**
   * Of the `options`, `content(feed.data)` gives `{points, notes}` and what any panel has but a body.
   * `describe(point)` reads one out, `blank(point)` one with no value, and `chosen()` is the chosen
   * window. The rest are the plot's.
   */
  constructor(id, feed, options) {
    Object.assign(this, { id, feed, ...options, body: $(`#${id} > .body`) });
    const under = ({ clientX }) =>
      this.#plot?.nearest(clientX - this.body.getBoundingClientRect().left);
    this.body.addEventListener("pointermove", (event) => this.#moveTo(under(event)));
    // Not "click", which is lost if the plot is redrawn while the button is down.
    this.body.addEventListener("pointerup", (event) => {
      if (!event.button && event.target.closest("svg")) this.#choose(under(event));
    });
    this.body.addEventListener("pointerleave", () => this.#moveTo(null));
    this.body.addEventListener("focusout", () => this.#moveTo(null));
    this.body.addEventListener("keydown", (event) => this.#press(event));
    new ResizeObserver(() => requestAnimationFrame(() => this.#redraw())).observe(this.body);
  }

  draw() {
    drawPanel(this.id, this.feed, (data) => {
      const { points = [], notes, ...rest } = data.windows.length ? this.content(data) : {};
      if (!points.length) return { body: hint("No windows in this range."), csv: null };
      const body = [this.#chart(data, points), note(...notes), incompleteWindows(points)];
      return { ...rest, body };
    });
  }

  #chart({ step, request }, points) {
    const { height, levels, axis } = this;
    this.#plot = new Plot(points, {
      width: Math.max(this.body.clientWidth, 200),
      height,
      levels,
      axis,
      hopMs: milliseconds(step.hop),
      zone: shownZone(),
    });
    // The chart's windows may be longer than an alert's. Its mark goes on the one that it began in.
    const place = ({ start }) => {
      const startMs = Date.parse(start);
      const point = points.findLast(({ ms }) => ms <= startMs);
      return startMs < point?.endMs ? point.ms : startMs;
    };
    const marks = chartedAlerts(request.query.key).flatMap(({ fired, ...alert }) => [
      { ...alert, ms: place(alert), untilMs: Infinity },
      ...(fired ? [{ ...fired, ms: place(fired), untilMs: place(alert) }] : []),
    ]);
    const cursor = points.find(({ ms }) => ms === this.#cursorMs);
    const attributes = {
      class: "chart",
      tabindex: 0,
      role: "application",
      "aria-label": `Chart of ${count(points.length, "window")}. Arrow keys read, Enter chooses.`,
    };
    const plot = this.#plot.draw(marks, cursor, this.#chosenPoint());
    return html("div", attributes, this.#readout(marks), plot);
  }

  #readout(marks) {
    const point = this.#current();
    const here = marks.filter(({ ms }) => ms === point.ms);
    const label =
      here.length > 1 ? count(here.length, "alert") : `${here[0]?.rule}: ${here[0]?.state}`;
    return html(
      "p",
      { class: "readout", "aria-live": this.#cursorMs === null ? "off" : "polite" },
      html("span", {}, point.isBlank ? this.blank(point) : this.describe(point)),
      html(
        "span",
        {},
        here.length > 0 && html("bdi", { class: `badge ${here[0].state}` }, label),
        span(point.ms, point.endMs, shownZone()),
        point.isPartial && " (partial)",
      ),
    );
  }

  #chosenPoint() {
    const chosenMs = this.chosen()?.ms;
    return this.#plot.points.find(({ ms }) => ms === chosenMs);
  }

  /** The point under the cursor, or else the chosen one, or else the last that is whole. */
  #current() {
    const { points } = this.#plot;
    return (
      points.find(({ ms }) => ms === this.#cursorMs) ??
      this.#chosenPoint() ??
      points.findLast(({ isPartial }) => !isPartial) ??
      points.at(-1)
    );
  }

  /** Choosing the chosen window lets it go. */
  #choose(point) {
    go({ window: point === this.#chosenPoint() ? null : iso(point.ms) });
  }

  #press(event) {
    if (event.altKey || event.metaKey || !this.#plot) return;
    if (event.key === "Enter") this.#choose(this.#current());
    if (!(event.key in STEPS)) return;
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
    if (this.body.clientWidth && outline.data) this.draw();
  }
}
