// The bar at the top: the choice of stream, range and time zone.

import { queryString } from "./api.js";
import { dimensionOf } from "./dimensions.js";
import { $, html, patch } from "./dom.js";
import { popover } from "./popover.js";
import { chartBounds, chosenBounds, chosenRange, iso, presets } from "./range.js";
import {
  hasWindows,
  measure,
  measures,
  outline,
  shownZone,
  status,
  streams,
  zones,
} from "./stream.js";
import { go, link, view } from "./view.js";

const choice = (href, isChosen, text) =>
  html("a", { href, "aria-current": isChosen && "true" }, text);

/** Of the view, another stream keeps the zone, and the grouping and filters that it can. */
function streamLink({ name, dimensions }) {
  const by = view.by.filter((dimension) => dimensions.includes(dimension));
  const filter = view.filter.filter((term) => dimensionOf(term, dimensions) !== undefined);
  return `#${queryString({ stream: name, zone: view.zone, by, filter })}`;
}

export function drawHeader(hasRange) {
  patch(
    $("#streams"),
    streams.data?.map((each) => choice(streamLink(each), each === status(), each.name)),
  );
  $("#range").hidden = !(hasRange && hasWindows());
  $("#zone").hidden = !(hasRange || status()?.rejected);
  drawZones();
  drawMeasures(hasRange);
  if ($("#range").hidden) return;
  const preset = (range) =>
    choice(
      link({ range, from: null, to: null, window: null, page: null }),
      range === chosenRange(),
      range === "all" ? "All" : range,
    );
  patch($("#presets"), [...presets(), "all"].map(preset));
  $("#custom summary").setAttribute("aria-current", chosenRange() === "custom");
}

function drawMeasures(hasRange) {
  const option = (value) => html("option", { value }, value);
  $("#measure").hidden = !(hasRange && measures().length > 1);
  patch($("#measure"), measures().map(option));
  $("#measure").value = measure();
}

$("#measure").addEventListener("change", ({ target }) => go({ measure: target.value, page: null }));

function drawZones() {
  const option = ([value, { name }]) =>
    html("option", { value }, value === "utc" ? name : `${name} (${value})`);
  patch($("#zone"), [...zones()].map(option));
  $("#zone").value = zones().has(view.zone) ? view.zone : "stream";
}

$("#zone").addEventListener("change", ({ target: { value } }) =>
  go({ zone: value === "stream" ? null : value }),
);

const custom = $("#custom");
const { from, to } = custom.querySelector("form").elements;
const closeCustom = popover(custom);
const filled = new Map();

/** Show a time in a field, by the clock of the zone that is shown. */
function fill(input, time) {
  const ms = Date.parse(time);
  input.value = Number.isNaN(ms) ? "" : iso(shownZone().reading(ms)).slice(0, 19);
  filled.set(input, { text: input.value, time });
}

/** A reading that comes twice means the first, unless the field was filled with the second. */
function timeIn(input) {
  if (!input.value) return null;
  if (input.value === filled.get(input).text) return filled.get(input).time;
  return iso(shownZone().instants(input.valueAsNumber)[0]);
}

function fillForm() {
  const isCustom = chosenRange() === "custom";
  const { start, end } = isCustom || !outline.data ? chosenBounds() : chartBounds();
  fill(from, start);
  fill(to, end);
  for (const name of custom.querySelectorAll("bdi")) patch(name, shownZone().name);
}

$("#custom summary").addEventListener("click", fillForm);
addEventListener("hashchange", () => custom.open && status() && fillForm());
custom.addEventListener("submit", (event) => {
  event.preventDefault();
  go({ range: null, from: timeIn(from), to: timeIn(to), window: null, page: null });
  closeCustom();
});
