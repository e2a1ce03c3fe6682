// Adding a filter: a dimension, and a value that is typed or picked from the heaviest.

import { dimensionOf, dimensions, refiltered, termsWithout } from "../dimensions.js";
import { $, afterTyping, html, patch } from "../dom.js";
import { nudge } from "../feeds.js";
import { count, number } from "../format.js";
import { popover } from "../popover.js";
import { rangeFeed } from "../range.js";
import { go, view } from "../view.js";
import { bar, drawPanel, hint, keyName } from "./panel.js";
import { writerOf } from "./terms.js";

const SUGGESTED = 8;

const details = $("#filter-form");
const { dimension, value } = $("#filter-form form").elements;
const close = popover(details);
let search = "";
let openings = 0;

// Values of one dimension are alternatives, so its own filter must not hide the others.
const suggestions = rangeFeed(
  "values",
  () =>
    details.open && {
      dimension: dimension.value,
      search,
      limit: SUGGESTED,
      filter: termsWithout(dimension.value),
      by: null,
    },
  { version: () => null, meaning: () => openings }, // so that the list holds still
);

export function drawFilterForm() {
  patch(
    dimension,
    dimensions().map((name) => html("option", { value: name }, name)),
  );
  details.hidden = !dimensions().length;
  drawPanel("suggestions", suggestions, ({ keys, total }) => {
    const writer = writerOf(keys);
    const row = (each) => {
      const attributes = {
        ...bar(Math.max(each.value, 0), Math.abs(keys[0].value)),
        value: each.key,
      };
      const parts = [keyName(each.key), writer.figure(each)];
      return html("li", {}, html("button", attributes, parts));
    };
    const none = search ? "No value has that text." : "No value was found.";
    return {
      caption: total > keys.length ? `${keys.length} of ${number(total)}` : count(total, "value"),
      body: total ? html("ul", { class: "rows" }, keys.map(row)) : hint(none),
      csv: null,
    };
  });
}

function add(text) {
  go(refiltered([...view.filter, `${dimension.value}=${text}`]));
  close();
}

function startOver() {
  search = value.value = "";
  openings++;
  drawFilterForm();
  nudge();
}

$("#filter-form summary").addEventListener("click", () => {
  if (details.open) return;
  const isFiltered = (name) => view.filter.some((term) => dimensionOf(term) === name);
  dimension.value = dimensions().find((name) => !isFiltered(name)) ?? dimension.value;
  startOver();
});
details.addEventListener("toggle", nudge);
dimension.addEventListener("change", startOver);
afterTyping(value, () => {
  search = value.value;
  nudge();
});
details.addEventListener("submit", (event) => {
  event.preventDefault();
  add(value.value);
});
$("#suggestions").addEventListener("click", ({ target }) => {
  const row = target.closest("button");
  if (row) add(row.value);
});
