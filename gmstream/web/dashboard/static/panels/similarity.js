// How alike keys are: the nearest to the chosen one, and a heat map of those that are listed.

import { html } from "../dom.js";
import { rangeFeed } from "../range.js";
import { hasSimilarity } from "../stream.js";
import { view } from "../view.js";
import { listedKeys, ranking } from "./keys.js";
import { drawPanel, fillPanel, hint, incompleteNote, keyName, keyRow, table } from "./panel.js";
import { similarities } from "./terms.js";

const NEAREST = 8;
const MOST_KEYS = 1000; // that a ranking gives
const LEVEL_LETTERS = 52; // what fits across the map's top
const byName = new Intl.Collator("en", { numeric: true }).compare;

/** In the order of their names, so that the map holds still when ranks change. */
function comparedKeys() {
  const keys = new Set([...listedKeys(), ...(view.key === null ? [] : [view.key])]);
  return keys.size > 1 && hasSimilarity() ? [...keys].sort(byName) : null;
}

const matrix = rangeFeed("similarities", () => comparedKeys() && { key: comparedKeys() });

const nearest = rangeFeed(
  "similar",
  () => view.key !== null && hasSimilarity() && { key: view.key, limit: NEAREST },
);

export function drawSimilar() {
  if (view.key === null) {
    return fillPanel("similar", { body: hint("Choose a key to see which others share its ids.") });
  }
  drawPanel("similar", nearest, ({ keys, request }) => {
    const alike = keys.filter(({ value }) => value > 0);
    const listed = alike.map(({ key }) => key);
    const row = (each) =>
      keyRow(each.key, similarities.figure(each), { share: each.value, listed });
    return {
      caption: ["to ", keyName(request.query.key)],
      body: [
        alike.length
          ? html("ul", { class: "rows" }, alike.map(row))
          : hint("No other key was found to share its ids."),
        incompleteNote(keys[0]),
      ],
      csv: { ...request, query: { ...request.query, limit: MOST_KEYS } },
    };
  });
}

export function drawHeatMap() {
  if (!comparedKeys() && (ranking.data || ranking.error)) {
    return fillPanel("heat", { body: hint("The heat map needs two keys to compare.") });
  }
  drawPanel("heat", matrix, ({ keys, rows }) => {
    // Keys that do not fit across the top are numbered, and named beside their rows.
    const isNumbered = keys.some((key) => (key.length || 8) * keys.length > LEVEL_LETTERS);
    const heading = (scope, key, ...text) =>
      html("th", { scope, title: key, class: key === view.key && "chosen" }, text);
    const line = (answers, row) => [
      heading("row", keys[row], keyName(keys[row], keys)),
      isNumbered && heading("row", keys[row], row + 1),
      answers.map((answer, column) =>
        row === column ? html("td", {}) : cell(answer, keys[row], keys[column]),
      ),
    ];
    const headings = [
      html("td", { colspan: isNumbered ? 2 : 1 }),
      keys.map((key, column) => heading("col", key, isNumbered ? column + 1 : keyName(key))),
    ];
    return {
      caption: "Of the listed keys: 0 is disjoint, 1 the same",
      body: [table("Heat map", headings, rows.map(line)), incompleteNote(rows[0][0])],
    };
  });
}

function cell(answer, a, b) {
  const text = similarities.value(answer);
  const attributes = {
    style: `--share: ${answer.value}`,
    class: answer.value < 0.005 ? "heat faint" : "heat",
    title: `${a} and ${b}: ${text} (${similarities.interval(answer)})`,
  };
  return html("td", attributes, text.replace("0.", "."));
}
