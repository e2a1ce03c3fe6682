// The bar at the top: the choice of stream, and of range.

import { queryString } from "./api.js";
import { dimensionOf } from "./dimensions.js";
import { $, html, patch } from "./dom.js";
import { popover } from "./popover.js";
import {
  chartBounds,
  chosenRange,
  hasWindows,
  outline,
  presets,
  status,
  streams,
} from "./stream.js";
import { follow, go, link, view } from "./view.js";

const choice = (href, isChosen, text) =>
  html("a", { href, "aria-current": isChosen && "true" }, text);

/** Of the view, another stream keeps only the grouping and filters whose dimensions it has. */
function streamLink({ name, dimensions }) {
  const by = view.by.filter((dimension) => dimensions.includes(dimension));
  const filter = view.filter.filter((term) => dimensionOf(term, dimensions) !== undefined);
  return `#${queryString({ stream: name, by, filter })}`;
}

export function drawHeader(hasRange) {
  patch(
    $("#streams"),
    streams.data?.map((each) => choice(streamLink(each), each === status(), each.name)),
  );
  $("#range").hidden = !(hasRange && hasWindows());
  if ($("#range").hidden) return;
  const preset = (range) =>
    choice(
      link({ range, from: null, to: null, page: null }),
      range === chosenRange(),
      range === "all" ? "All" : range,
    );
  patch($("#presets"), [...presets(), "all"].map(preset));
  $("#custom summary").setAttribute("aria-current", chosenRange() === "custom");
}

const custom = $("#custom");
const { from, to } = custom.querySelector("form").elements;
const closeCustom = popover(custom);

custom.addEventListener("submit", (event) => {
  event.preventDefault();
  go({ range: null, from: from.value || null, to: to.value || null, page: null });
  closeCustom();
});
$("#custom summary").addEventListener("click", () => {
  if (custom.open || chosenRange() === "custom" || !outline.data) return;
  const { start, end } = chartBounds();
  [from.value, to.value] = [start.slice(0, 19), end.slice(0, 19)];
});
for (const input of [from, to]) follow(input.name, (value) => (input.value = value ?? ""));
