// The figures at the top: every measure's total in the range, and how the stream is doing.

import { $, banner, html, patch } from "../dom.js";
import { clock, day, moment, number, span, toSecond } from "../format.js";
import { bounds, chosenBounds, covered, exceeds, isOutside, known, rangeFeed } from "../range.js";
import { totalsSql } from "../sql.js";
import { hasWindows, isFile, isStatusOld, measure, shownZone, status, streams } from "../stream.js";
import { link, view } from "../view.js";
import { drawPanel, fillPanel, incompleteNote, keyName } from "./panel.js";
import { estimate, measureName } from "./terms.js";

const MAX_TOPICS_NAMED = 3;

export const totals = rangeFeed("internal/totals", () => ({ key: view.key }), {
  hasAllMeasures: true,
});

const distinct = rangeFeed("distinct", () => status().settings.distinct && { key: view.key }, {
  hasAllMeasures: true,
});

export function drawTotals() {
  const { key } = totals.data?.request.query ?? view;
  patch($("#totals-title"), keyName(key));
  drawPanel("totals", totals, ({ totals: all, request: { query } }) => ({
    caption: hasWindows() && all[0].start && [covered(all[0]), cutNote(all[0])],
    body: [html("dl", { class: "figures" }, all.map(measureFigure)), incompleteNote(all[0])],
    sql: totalsSql(query, all[0]),
  }));
  $("#totals").style.setProperty("--figures", status().measures.length);
}

function measureFigure(total, _, all) {
  const own = total.measure;
  const mean = own === "distinct" && !distinct.isBehind && distinct.data?.mean_weight;
  const isChoice = all.length > 1;
  const href = link({ measure: own === all[0].measure ? null : own });
  const attributes = { href, "aria-current": own === measure() && "true", "data-charts": "" };
  return figure(
    isChoice ? html("a", attributes, measureName(own)) : measureName(own),
    estimate(total, own).value,
    [
      precision(total, total.truncated && !all[0].truncated),
      mean && ["; ", estimate(mean, "cardinality").value, " each, on average"],
    ],
  );
}

function precision(total, isAddedLater) {
  const { bounds: interval } = estimate(total, total.measure);
  if (isAddedLater) return html("span", { class: "incomplete" }, "added during this range");
  if (!total.exact) return total.low < total.high ? `95% interval ${interval}` : interval;
  if (total.value || status().settings.measure) return interval;
  return view.filter.length ? "no events in this range match" : "no events in this range";
}

function cutNote({ start, truncated }) {
  const { from } = status().settings;
  if (!truncated) return null;
  if (!(Date.parse(start) <= Date.parse(from))) return "; earlier ones have expired";
  return `; the stream began at ${moment(toSecond(from), shownZone())}`;
}

/** Says where the figures are not about the range that was asked for. */
export function drawCoverage() {
  const total = !totals.isBehind && totals.data?.totals[0];
  const all = html("a", { href: link({ range: "all", from: null, to: null }) }, "Show all of it");
  const widened = () =>
    `The figures cover ${covered(total)}, since the stream holds that time in no finer panes.`;
  patch(
    $("#coverage"),
    isOutside(bounds())
      ? banner("warn", "The stream holds nothing for this range", `It has ${heldSpan()}. `, all)
      : total &&
          exceeds(total, chosenBounds()) &&
          banner("warn", "The range was widened", widened()),
  );
}

export const heldSpan = () => span(known().startMs, known().lastMs, shownZone());

export function drawFacts() {
  const { accepted, rejected, filtered, time, settings, trueAt = streams.trueAt } = status();
  const share =
    rejected && `${number(+((100 * rejected) / (accepted + rejected)).toPrecision(2))}%`;
  const figures = [
    figure("Events", number(accepted), rejected ? `${share} rejected` : "none rejected"),
    (filtered > 0 || settings.where) && figure("Filtered out", number(filtered), kept(settings)),
    !isFile() && lagFigure(),
    time && streamTime(toSecond(time), shownZone()),
  ].filter(Boolean);
  const { window, hop } = settings;
  const caption = window && `windows of ${window}${window === hop ? "" : `, every ${hop}`}`;
  const age = isStatusOld() && { ms: performance.now() - trueAt };
  fillPanel("facts", { caption, body: html("dl", { class: "figures" }, figures) }, { age });
  $("#facts").style.setProperty("--figures", figures.length);
}

const streamTime = (ms, zone) =>
  figure("Stream time", clock(ms, zone, true), `${day(ms, zone)}, ${zone.name}`);

/** What an event must be for the stream to count it. */
const kept = ({ where, from }) => [
  (where || from) && "keeps events",
  from && ` from ${moment(toSecond(from), shownZone())} on`,
  where && [" where ", html("code", { title: where }, html("bdi", {}, where))],
];

function lagFigure() {
  const { lag, lag_known: isKnown } = status();
  if (!isKnown) return figure("Lag", "unknown", "Kafka does not say where the topic ends");
  return figure("Lag", number(lag), lag ? lagDetail() : "up to date");
}

function lagDetail() {
  const lags = Object.entries(status().lag_by_topic ?? {});
  if (lags.length < 2) return "messages to read";
  const behind = lags.filter(([, lag]) => lag).sort(([, a], [, b]) => b - a);
  const named = behind.slice(0, MAX_TOPICS_NAMED).map(([name, lag]) => `${number(lag)} in ${name}`);
  return `messages to read: ${named.join(", ")}${behind.length > named.length ? ", …" : ""}`;
}

const figure = (name, value, detail) =>
  html("div", {}, html("dt", {}, name), html("dd", {}, value), html("dd", {}, detail));
