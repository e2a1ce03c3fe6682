// How alike keys are: the nearest to the chosen one, and a heat map of those that are listed.

import { html } from "../dom.js";
import { fraction, interval } from "../format.js";
import { listedKeys, ranking } from "./keys.js";
import { drawPanel, fillPanel, hint, incompleteNote, keyName, keyRow } from "./panel.js";
import { rangeFeed, scope } from "../range.js";
import { ask, hasSimilarity } from "../stream.js";
import { view } from "../view.js";

const NEAREST = 8;
const LEVEL_LETTERS = 52; // what fits across the map's top, before headings must stand upright
const byName = new Intl.Collator("en", { numeric: true }).compare;

/** In the order of their names, so that the map holds still when ranks change. */
function comparedKeys() {
  const keys = new Set([...listedKeys(), ...(view.key === null ? [] : [view.key])]);
  return keys.size > 1 && hasSimilarity() ? [...keys].sort(byName) : null;
}

const matrix = rangeFeed(comparedKeys, () =>
  ask("similarities", { key: comparedKeys(), ...scope() }),
);

const nearest = rangeFeed(
  () => (view.key === null || !hasSimilarity() ? null : [view.key]),
  async () => ({
    key: view.key,
    ...(await ask("similar", { key: view.key, limit: NEAREST, ...scope() })),
  }),
);

export function drawSimilar() {
  if (view.key === null) {
    return fillPanel("similar", { body: hint("Choose a key to see which others share its ids.") });
  }
  drawPanel("similar", nearest, ({ key, keys }) => {
    const alike = keys.filter(({ value }) => value > 0);
    const row = (each) =>
      keyRow(each.key, fraction(each.value), each.value, interval(each, fraction));
    return {
      caption: ["to ", keyName(key)],
      body: [
        alike.length
          ? html("ul", { class: "rows" }, alike.map(row))
          : hint("No other key was found to share its ids."),
        incompleteNote(keys[0]),
      ],
    };
  });
}

export function drawHeatMap() {
  if (!comparedKeys() && (ranking.data || ranking.error)) {
    return fillPanel("heat", { body: hint("The heat map needs two keys to compare.") });
  }
  drawPanel("heat", matrix, ({ keys, rows }) => {
    const heading = (key, scope) =>
      html("th", { scope, class: key === view.key && "chosen" }, keyName(key));
    const line = (answers, row) =>
      html(
        "tr",
        {},
        heading(keys[row], "row"),
        answers.map((answer, column) =>
          row === column ? html("td", { class: "same" }) : cell(answer, keys[row], keys[column]),
        ),
      );
    const hasLongKeys = keys.some(
      (key) => Math.min(key.length || 8, 16) * keys.length > LEVEL_LETTERS,
    );
    const table = html(
      "table",
      { class: hasLongKeys && "long-keys", style: `--columns: ${keys.length}` },
      html(
        "thead",
        {},
        html(
          "tr",
          {},
          html("td", {}),
          keys.map((key) => heading(key, "col")),
        ),
      ),
      html("tbody", {}, rows.map(line)),
    );
    const region = { class: "scrolls", tabindex: 0, role: "group", "aria-label": "Heat map" };
    return {
      caption: "Of the listed keys: 0 is disjoint, 1 the same",
      body: [html("div", region, table), incompleteNote(rows[0][0])],
    };
  });
}

function cell(answer, a, b) {
  const attributes = {
    style: `--share: ${answer.value}`,
    class: answer.value < 0.005 && "faint",
    title: `${a} and ${b}: ${fraction(answer.value)} (${interval(answer, fraction)})`,
  };
  return html("td", attributes, fraction(answer.value).replace(/^0/, ""));
}
