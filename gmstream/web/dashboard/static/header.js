// The bar at the top: the choice of stream, range and time zone.

import { queryString } from "./api.js";
import { dimensionOf } from "./dimensions.js";
import { $, choice, html, patch } from "./dom.js";
import { rangeForm } from "./range-form.js";
import { chosenBounds, chosenRange, knownBounds, presets } from "./range.js";
import { hasWindows, outline, status, streams, zones } from "./stream.js";
import { go, link, view } from "./view.js";

/** Of the view, another stream keeps the zone, and the grouping and filters that it can. */
export function streamLink({ name, dimensions }) {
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
  if ($("#range").hidden) return;
  const preset = (range) =>
    choice(
      link({ range, from: null, to: null, window: null }),
      range === chosenRange(),
      range === "all" ? "All" : range,
    );
  patch($("#presets"), [...presets(), "all"].map(preset));
  $("#custom summary").setAttribute("aria-current", chosenRange() === "custom");
}

function drawZones() {
  const option = ([value, { name }]) =>
    html("option", { value }, value === "utc" ? name : `${name} (${value})`);
  patch($("#zone"), [...zones()].map(option));
  $("#zone").value = zones().has(view.zone) ? view.zone : "stream";
}

$("#zone").addEventListener("change", ({ target: { value } }) =>
  go({ zone: value === "stream" ? null : value }),
);

rangeForm(
  $("#custom"),
  () => (chosenRange() === "custom" || !outline.data ? chosenBounds() : knownBounds()),
  ({ start, end }) => go({ range: null, from: start, to: end, window: null }),
);
