// The panel of alerts: those that are firing, then those that resolved, each with its history.

import { regrouped, sliceOf } from "../dimensions.js";
import { html } from "../dom.js";
import { count, duration, incomplete, milliseconds, moment, number } from "../format.js";
import { iso } from "../range.js";
import { measures, outline, shownZone, status, statusError } from "../stream.js";
import { link } from "../view.js";
import { ALERTS_PAGE, alerts } from "./alerts.js";
import { drawPanel, hint, keyName, pageIn, pager } from "./panel.js";
import { measureName, shares, unitName, Writer, writerOf } from "./terms.js";
import { windowAt } from "./timelines.js";

const MOST_IDS = 3;
const WINDOWS_AROUND = 20;
const ALL = 2 ** 31;

export function drawAlerts() {
  drawPanel("alerts", alerts, ({ alerts: loaded, total, firing, request }) => {
    const rules = status().settings.alerts ?? [];
    const pages = Math.ceil(total / ALERTS_PAGE);
    const page = Math.min(pageIn("alertPage"), loaded.length ? pages : Infinity);
    const first = Math.max(0, (page - 1) * ALERTS_PAGE - request.query.offset);
    const listed = loaded.slice(first, first + ALERTS_PAGE);
    const histories = Map.groupBy(listed, ({ rule, key }) => JSON.stringify([rule, key]));
    const list = html("ul", { class: "entries" }, [...histories.values()].map(entry));
    return {
      caption: rules.length || total ? badge(firing) : "No rules",
      body: total ? [list, pager("alertPage", "alerts", page, pages)] : quiet(rules),
      csv: total > 0 && { ...request, query: { limit: ALL } },
    };
  });
}

/** It is green only while the rules are being judged on the newest events. */
function badge(firing) {
  if (firing) return html("span", { class: "badge firing" }, `${number(firing)} firing`);
  const isWatching = !statusError() && ["live", "idle"].includes(status().state);
  return html("span", { class: isWatching ? "badge resolved" : "badge idle" }, "None firing");
}

function quiet(rules) {
  if (rules.length) return hint(`Watching with ${count(rules.length, "rule")}.`);
  const attach = html("code", {}, "attach()");
  return hint("Nothing is watched. Rules go in the worker’s TOML file, or in ", attach, ".");
}

/** One rule and key: the latest time that it fired, then the earlier ones. */
function entry([latest, ...earlier]) {
  const { rule, key, state, message } = latest;
  const by = latest.by.length > 0 && `by ${latest.by.join(", ")}`;
  const terms = [
    measures().length > 1 && isOfMeasure(latest) && measureName(latest.measure),
    by,
    ...latest.filter,
  ].filter(Boolean);
  const fired = latest.fired ?? latest;
  const named = ({ id, share }) => {
    const figure = shares.value({ value: share, exact: isExact(fired) });
    return html("span", { class: "named" }, html("bdi", { class: "key" }, id), figure);
  };
  return html(
    "li",
    { class: state },
    anchor(
      latest,
      { title: message },
      html("strong", {}, keyName(key), html("bdi", {}, rule)),
      terms.length > 0 && html("p", { class: "note" }, apart(terms)),
      html("p", {}, latest.fired && "Was ", reading(fired)),
      isOfMeasure(latest) && fired.top.slice(0, MOST_IDS).map(named),
      html("small", {}, period(latest)),
    ),
    earlier.map((each) =>
      anchor(
        each,
        { class: "earlier resolved", title: reading(each.fired ?? each) },
        html("small", {}, period(each)),
      ),
    ),
  );
}

const apart = (texts) => texts.map((text, place) => [place > 0 && " · ", html("bdi", {}, text)]);
const isExact = (alert) => alert.low === alert.high && !incomplete(alert);

/** Whether its value is known to be its measure's, and not a similarity. */
const isOfMeasure = ({ rule }) => outline.data?.similarity_rules.includes(rule) === false;

function reading(alert) {
  const { value, threshold, measure } = alert;
  const answer = { value, exact: isExact(alert) };
  const writer = isOfMeasure(alert)
    ? writerOf([answer, { value: threshold }], measure)
    : new Writer(number);
  const unit = isOfMeasure(alert) && unitName(measure) ? ` ${unitName(measure)}` : "";
  const side = value > threshold ? "above" : value < threshold ? "below" : "at";
  const lacks = incomplete(alert) ? ` (${incomplete(alert)})` : "";
  return `${writer.value(answer)}${unit}, ${side} the threshold of ${writer.number(threshold)}${lacks}`;
}

function period({ state, start, fired }) {
  const when = (time) => moment(Date.parse(time), shownZone());
  if (state === "firing") return `Firing since ${when(start)}`;
  if (!fired) return `Resolved ${when(start)}`;
  const lasted = duration((Date.parse(start) - Date.parse(fired.start)) / 1000);
  return `Fired ${when(fired.start)}, for ${lasted}`;
}

/** A link to the alert's key and measure, and the window in which it fired. */
function anchor(alert, attributes, ...children) {
  const { rule, key, start, by, filter } = alert.fired ?? alert;
  const measure = alert.measure === measures()[0] ? null : alert.measure;
  const href =
    outline.data &&
    sliceOf(alert) &&
    link({ ...regrouped(by), filter, key, measure, window: start, ...rangeAround(alert) });
  const identity = JSON.stringify([rule, key, start]);
  return html(
    "a",
    { ...attributes, href, "data-identity": identity, "data-charts": href && "" },
    children,
  );
}

/** From before it fired until after it resolved. The range stays if its chart has both windows. */
function rangeAround(alert) {
  const windows = [alert.fired ?? alert, alert].map((it) => [it.start, it.end].map(Date.parse));
  const isCharted = ([ms, endMs]) => windowAt(ms)?.ms === ms && windowAt(ms).endMs === endMs;
  if (windows.every(isCharted)) return {};
  const [[startMs], [, endMs]] = windows;
  const marginMs = WINDOWS_AROUND * milliseconds(status().settings.hop);
  const isRecent = endMs <= outline.data.endMs && outline.data.endMs <= endMs + marginMs;
  const to = isRecent ? null : iso(endMs + marginMs);
  return { range: null, from: iso(startMs - marginMs), to, step: null };
}
