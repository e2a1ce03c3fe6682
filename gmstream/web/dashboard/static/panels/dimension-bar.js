// The bar that groups and filters the keys of every panel.

import {
  dimensionOf,
  dimensions,
  hasUnknownDimension,
  refiltered,
  regrouped,
} from "../dimensions.js";
import { $, html, patch } from "../dom.js";
import { go, view } from "../view.js";
import { drawFilterForm } from "./filter-form.js";
import { keyCount, ranking } from "./keys.js";
import { keyName, problem } from "./panel.js";

/** With one dimension there is nothing to group, and to filter is to choose a key. */
export const needsDimensionBar = () =>
  dimensions().length > 1 || view.filter.length > 0 || hasUnknownDimension();

export function drawDimensionBar() {
  const names = [...new Set([...dimensions(), ...view.by])];
  $("#grouping").hidden = names.length < 2 && !view.by.length;
  patch($("#grouping > div"), toggle("Whole key", !view.by.length), names.map(dimensionToggle));
  const terms = Map.groupBy(view.filter, (term) => dimensionOf(term) ?? null);
  patch($("#chips"), [...terms].map(chip));
  patch($("#dimensions > [role=status]"), trouble());
  drawFilterForm();
}

const toggle = (text, isOn, attributes = {}) =>
  html("button", { "aria-pressed": String(isOn), ...attributes }, text);

const dimensionToggle = (name) =>
  toggle(html("bdi", {}, name), view.by.includes(name), {
    value: name,
    class: !dimensions().includes(name) && "bad",
  });

/** The terms of one dimension, or with a null `name`, those that name none of the stream's. */
function chip([name, terms]) {
  const value = (term, place) => [
    place > 0 && name !== null && html("span", {}, "or"),
    keyName(name === null ? term : term.slice(name.length + 1)),
    html("button", { value: term, "aria-label": `Remove the filter ${term}` }, "×"),
  ];
  return html(
    "li",
    { class: name === null && "bad" },
    name !== null && html("span", {}, html("bdi", {}, name), " is"),
    terms.map(value),
  );
}

function trouble() {
  if (hasUnknownDimension()) return ranking.error && problem(ranking.error);
  const isEmpty = view.filter.length > 0 && keyCount() === 0;
  const text = "Nothing in this range matches the filter.";
  return isEmpty && html("p", { class: "problem passing" }, text);
}

$("#grouping").addEventListener("click", ({ target }) => {
  const button = target.closest("button");
  if (!button) return;
  const name = button.getAttribute("value");
  const others = view.by.filter((each) => each !== name);
  if (button.matches(".bad")) $("#grouping button").focus(); // it is about to be removed
  go(regrouped(name === null ? [] : view.by.includes(name) ? others : [...others, name]));
});

$("#chips").addEventListener("click", ({ target }) => {
  if (!target.matches("button")) return;
  $("#filter-form summary").focus();
  go(refiltered(view.filter.filter((term) => term !== target.value)));
});
