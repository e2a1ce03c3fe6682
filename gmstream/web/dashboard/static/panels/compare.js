// The range beside another: how each measure has changed, and which ids were kept, new or lost.

import { ask } from "../api.js";
import { $, choice, html, patch } from "../dom.js";
import { incomplete, percent } from "../format.js";
import { rangeForm } from "../range-form.js";
import { covered, isOutside, known, rangeBefore, rangeFeed, timeOf } from "../range.js";
import { comparisonSql } from "../sql.js";
import { eventsVersion, measure, outline, request, shownZone } from "../stream.js";
import { go, link, view } from "../view.js";
import {
  columnHeading,
  drawPanel,
  fillPanel,
  hint,
  keyName,
  rowHeading,
  table,
  warning,
} from "./panel.js";
import { heldSpan, totals } from "./summary.js";
import { estimate, measureName, shares, Writer, writerOf } from "./terms.js";

const BEFORE = "before";
const PARTS = {
  kept: ["Kept", "of the other range is in this one"],
  new: ["New", "of this range is not in the other"],
  lost: ["Lost", "of the other range is not in this one"],
};

/** What the totals cover, which is whole panes. So the range before it shares none of them. */
const ownRange = () => (totals.isBehind ? null : totals.data?.totals[0]);

const beforeOwn = () => ownRange()?.start && rangeBefore(ownRange(), shownZone());

/** In the URL it is `before`, or a start and an end with a slash between them. */
function otherRange() {
  if (view.compare === BEFORE) return beforeOwn();
  const [start, end] = view.compare.split("/");
  return { start: timeOf(start), end: timeOf(end, 1) };
}

function isAsked() {
  const other = view.compare && ownRange() && otherRange();
  return other && (other.start || other.end) && !isOutside(other);
}

const comparison = rangeFeed(null, () => isAsked() && { key: view.key, compare: view.compare }, {
  hasAllMeasures: true,
  version: () => eventsVersion() + JSON.stringify(beforeOwn()),
  load: ({ compare, ...query }, signal) => {
    const { start, end } = otherRange();
    const own = compare === BEFORE && { start: ownRange().start, end: ownRange().end };
    const asked = { ...query, ...own, other_start: start, other_end: end };
    return ask(request("internal/totals", asked), signal);
  },
});

export function drawComparison() {
  const option = (compare, text) => choice(link({ compare }), view.compare === compare, text);
  patch($("#compare nav"), option(null, "Off"), option(BEFORE, "The range before"));
  $("#other summary").setAttribute("aria-current", ![null, BEFORE].includes(view.compare));
  if (!view.compare) return fillPanel("compare", {});
  if (!totals.data) return drawPanel("compare", totals);
  if (ownRange() && !isAsked()) {
    const body = hint(`The stream holds nothing for the other range. It has ${heldSpan()}.`);
    return fillPanel("compare", { body });
  }
  drawPanel("compare", comparison, ({ totals: all, request: { query } }) => {
    const byMeasure = Map.groupBy(all, (total) => total.measure);
    const partsOf = (own) => Object.fromEntries(byMeasure.get(own).map((it) => [it.part, it]));
    const { range, other, ...parts } = partsOf(measure());
    const heading = (text, detail) => columnHeading(text, html("small", {}, detail));
    const headings = [
      html("td", {}),
      heading("This range", covered(range)),
      heading("The other", covered(other)),
      heading("Change"),
    ];
    return {
      caption: keyName(query.key),
      body: [
        table("Both ranges", headings, [...byMeasure.keys()].map(partsOf).map(changeRow)),
        parts.kept && overlap(parts, range, other),
        caveats(range, other),
      ],
      sql: comparisonSql(query, range, other),
    };
  });
}

const cell = (value, interval) => html("td", {}, value, html("small", {}, interval));

function changeRow({ range, other }) {
  const less = (a, b) => (a === null || b === null ? null : a - b);
  const change = {
    value: less(range.value, other.value),
    low: less(range.low, other.high),
    high: less(range.high, other.low),
    exact: range.exact && other.exact,
  };
  const writer = writerOf([range, other, change], range.measure);
  const signed = (write) => (value) => (value > 0 ? "+" : "") + write(value);
  const changes = new Writer(signed(writer.number), signed(writer.numberInFull));
  const share = other.value > 0 && change.value !== null && change.value / other.value;
  return [
    rowHeading(measureName(range.measure)),
    [range, other].map((total) => cell(writer.value(total), writer.bounds(total))),
    cell(
      [changes.value(change), share !== false && ` (${signed(percent)(share)})`],
      changes.bounds(change),
    ),
  ];
}

function overlap(parts, range, other) {
  const figure = ([part, [name, meaning]]) => {
    const [answer, whole] = [parts[part], part === "new" ? range : other];
    const { value, bounds } = estimate(answer);
    const share = {
      value: Math.min(answer.value / whole.value, 1),
      exact: answer.exact && whole.exact,
    };
    const text = whole.value > 0 && `${shares.value(share)} ${meaning}`;
    const details = [value, bounds, text].map((each) => html("dd", {}, each));
    return html("div", { class: part }, html("dt", {}, name), details);
  };
  return [
    html("h3", {}, measureName()),
    html("dl", { class: "figures" }, Object.entries(PARTS).map(figure)),
  ];
}

/** Whatever makes the comparison unfair. */
function caveats(range, other) {
  const [[start, end], [otherStart, otherEnd]] = [range, other].map((it) =>
    [it.start, it.end].map(Date.parse),
  );
  const lacks = (name, { truncated, ...total }, [startMs, endMs]) => [
    incomplete(total) && `${name} is ${incomplete(total)}.`,
    (truncated || startMs < known().startMs || endMs > known().endMs) &&
      `The stream holds only part of ${name.toLowerCase()}.`,
    endMs > (outline.data.reachedMs ?? Infinity) && `${name} is still filling.`,
  ];
  const isOverlap = start < otherEnd && otherStart < end;
  const sentences = [
    ...lacks("This range", range, [start, end]),
    ...lacks("The other range", other, [otherStart, otherEnd]),
    other.widened && "The other range was widened to whole panes.",
    isOverlap && "The ranges overlap, and what is in both counts as kept.",
  ].filter(Boolean);
  return sentences.length > 0 && warning(sentences.join(" "));
}

rangeForm(
  $("#other"),
  () => (view.compare ? otherRange() : beforeOwn()) || {},
  ({ start, end }) => go({ compare: start || end ? `${start ?? ""}/${end ?? ""}` : null }),
);
