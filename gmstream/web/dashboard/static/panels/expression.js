// The expression box: set algebra over keys, in the range that is shown.

import { post } from "../api.js";
import { $, html } from "../dom.js";
import { listedKeys } from "./keys.js";
import { drawPanel, fillPanel, hint, keyName } from "./panel.js";
import { rangeFeed, scope } from "../range.js";
import { isSketch, status } from "../stream.js";
import { estimate, weights } from "./terms.js";
import { follow, go, link, view } from "../view.js";

const OPERATORS = { "&": "in both", "|": "in either", "-": "only in the first" };

const result = rangeFeed(
  () => (isSketch() && view.expression) || null,
  () => post("v1/query", { expression: view.expression, stream: status().name, ...scope() }),
);

export function drawExpression() {
  if (!view.expression) return fillPanel("expression", { body: examples() });
  drawPanel("expression", result, (answer) => {
    const operands = Object.entries(answer.operands);
    const most = Math.max(answer.value, ...operands.map(([, { value }]) => value));
    const write = weights(operands.map(([, { value }]) => value));
    const { value: total, interval } = estimate(answer);
    const row = ([name, { value, exact }]) =>
      html(
        "li",
        { class: "row", style: `--share: ${value / most || 0}` },
        keyName(name),
        html("span", {}, value || !exact ? write(value) : "no events"),
      );
    return {
      body: [
        html("p", { class: "result" }, html("b", {}, total), " ", interval),
        html("ul", { class: "rows" }, operands.map(row)),
      ],
    };
  });
}

function examples() {
  const [a, b] = listedKeys().map((key) => (/^[\w.:]+$/.test(key) ? key : JSON.stringify(key)));
  if (b === undefined) return hint("Combine keys with &, | and -.");
  const example = ([operator, meaning]) => {
    const expression = `${a} ${operator} ${b}`;
    const code = [html("bdi", {}, a), ` ${operator} `, html("bdi", {}, b)];
    const parts = [html("code", { class: "key" }, code), html("span", {}, meaning)];
    return html("li", {}, html("a", { class: "row", href: link({ expression }) }, parts));
  };
  return html(
    "ul",
    { class: "rows", "aria-label": "Examples" },
    Object.entries(OPERATORS).map(example),
  );
}

const input = $("#expression input");

$("#expression form").addEventListener("submit", (event) => {
  event.preventDefault();
  go({ expression: input.value.trim() || null });
});
follow("expression", (expression) => (input.value = expression ?? ""));
