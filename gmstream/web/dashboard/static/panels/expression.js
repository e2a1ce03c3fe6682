// The expression box: set algebra over keys, in the range that is shown.

import { ask } from "../api.js";
import { $, html } from "../dom.js";
import { rangeFeed } from "../range.js";
import { isSketch, status } from "../stream.js";
import { follow, go, link, view } from "../view.js";
import { listedKeys } from "./keys.js";
import { bar, drawPanel, fillPanel, hint, keyName, problem } from "./panel.js";
import { estimate, writerOf } from "./terms.js";

const OPERATORS = { "&": "in both", "|": "in either", "-": "only in the first" };

const result = rangeFeed(
  null,
  () => isSketch() && view.expression && { expression: view.expression, stream: status().name },
  { load: (body, signal) => ask({ path: "v1/query", body }, signal) },
);

export function drawExpression() {
  if (!view.expression) return fillPanel("expression", { body: examples() });
  drawPanel("expression", result, (answer) => {
    if (answer.unknown.length) return { body: unknown(answer.unknown), csv: null };
    const operands = Object.values(answer.operands);
    const most = Math.max(answer.value, ...operands.map(({ value }) => value));
    const [writer, { value: total, interval }] = [writerOf(operands), estimate(answer)];
    const row = ([name, own]) =>
      html(
        "li",
        bar(own.value, most),
        keyName(name),
        own.value || !own.exact ? writer.figure(own) : html("span", {}, "none in this range"),
      );
    return {
      body: [
        html("p", { class: "result" }, html("b", {}, total), " ", interval),
        html("ul", { class: "rows" }, Object.entries(answer.operands).map(row)),
      ],
    };
  });
}

function unknown(names) {
  const quoted = names.map((name) => `“${name}”`).join(" or ");
  const keys = view.filter.length ? "key that matches the filter" : "key";
  const advice = "Capitals matter, and a key with a hyphen or a space needs double quotes.";
  return problem({ message: `The stream has no ${keys} named ${quoted}. ${advice}` });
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
