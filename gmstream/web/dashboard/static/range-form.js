// A form for a range, by the clock of the zone that is shown. A date with no time is the whole day.

import { html, patch } from "./dom.js";
import { popover } from "./popover.js";
import { iso } from "./range.js";
import { shownZone, status } from "./stream.js";
import { DAY_MS } from "./zone.js";

/** The fields of one bound. A whole day ends a day after its date begins, which is `shiftMs`. */
class Bound {
  #filled = {};

  constructor(name, shiftMs) {
    this.shiftMs = shiftMs;
    this.date = html("input", { type: "date", max: "9999-12-30", "aria-label": `${name} date` });
    this.time = html("input", { type: "time", step: 1, "aria-label": `${name} time` });
    this.element = html("div", { class: "bound" }, html("span", {}, name), this.date, this.time);
    // A time that was filled in for another date would cut that day short unnoticed.
    this.date.addEventListener("input", () => {
      if (this.time.value === this.#filled.clock) this.time.value = "";
    });
  }

  fill(time) {
    const [ms, zone] = [Date.parse(time), shownZone()];
    const isWhole = Number.isNaN(ms) || zone.beginsDay(ms);
    const text = Number.isNaN(ms) ? "" : iso(zone.reading(ms) - (isWhole ? this.shiftMs : 0));
    this.date.value = text.slice(0, 10);
    this.time.value = isWhole ? "" : text.slice(11, 19);
    this.#filled = { day: this.date.value, clock: this.time.value, time };
  }

  /** A reading that comes twice means the first, unless the fields were filled with the second. */
  get value() {
    const [{ date, time }, { day, clock }] = [this, this.#filled];
    if (!date.value) return null;
    if (date.value === day && time.value === clock) return this.#filled.time;
    const reading = date.valueAsNumber + (time.value ? time.valueAsNumber : this.shiftMs);
    return iso(shownZone().instants(reading)[0]);
  }
}

/** Put one in a `<details>`. It opens with the bounds `current()`, and gives new ones to `apply`. */
export function rangeForm(details, current, apply) {
  const [from, to] = [new Bound("From", 0), new Bound("To", DAY_MS)];
  const [note, close] = [html("p", { class: "note" }), popover(details)];
  const button = html("button", {}, "Apply");
  details.append(html("form", { class: "card range" }, from.element, to.element, note, button));

  function fill() {
    const { start, end } = current();
    from.fill(start);
    to.fill(end);
    patch(note, `In ${shownZone().name}. With no time, the whole day is included.`);
  }
  details.querySelector("summary").addEventListener("click", fill);
  addEventListener("hashchange", () => details.open && status() && fill());
  details.addEventListener("submit", (event) => {
    event.preventDefault();
    apply({ start: from.value, end: to.value });
    close();
  });
}
