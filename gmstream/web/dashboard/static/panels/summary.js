// The figures at the top: what the range holds, and how the stream is doing.

import { $, html, patch } from "../dom.js";
import { clock, day, incomplete, moment, number, span, toSecond } from "../format.js";
import { chosenBounds, exceeds, rangeFeed, scope } from "../range.js";
import { ask, hasWindows, isFile, measure, shownZone, status } from "../stream.js";
import { view } from "../view.js";
import { keyName } from "./panel.js";
import { estimate, idName, totalName } from "./terms.js";

const MAX_TOPICS_NAMED = 3;

const totals = rangeFeed(
  () => [view.key],
  async () => {
    const { key } = view;
    const hasDistinct = status().settings.distinct && measure() === "cardinality";
    const asked = { key, ...scope() };
    const chosen = chosenBounds();
    const total = await ask("cardinality", asked);
    const isWidened = exceeds(total, chosen);
    return { key, total, isWidened, distinct: hasDistinct && (await ask("distinct", asked)) };
  },
);

export function drawSummary() {
  const { accepted, rejected, filtered, time, settings } = status();
  const { key, total, isWidened, distinct } = totals.data ?? {};
  const share =
    rejected && `${number(+((100 * rejected) / (accepted + rejected)).toPrecision(2))}%`;
  patch(
    $("#summary"),
    total
      ? figure([totalName(), key !== null && [" in ", keyName(key)]], estimate(total).value, [
          warning(total) ?? precision(total),
        ])
      : figure(totalName(), "–", totals.error?.message),
    distinct &&
      figure(`Distinct ${idName()}`, number(distinct.value), [
        meanWeight(distinct),
        warning(distinct),
      ]),
    hasWindows() && windows(settings, total),
    figure("Events", number(accepted), [
      view.filter.length > 0 && "in the whole stream; ",
      rejected ? `${share} rejected` : "none rejected",
    ]),
    (filtered > 0 || settings.where) && figure("Filtered out", number(filtered), kept(settings)),
    !isFile() && lagFigure(),
    time && streamTime(toSecond(time), shownZone()),
  );
  patch($("#widened"), isWidened && !totals.isBehind && widening(total));
}

const covered = ({ start, end }) => span(Date.parse(start), Date.parse(end), shownZone());

const widening = (total) =>
  html(
    "p",
    { class: "banner warn" },
    html("strong", {}, "The range was widened. "),
    `The figures cover ${covered(total)}, since the stream holds that time in no finer panes.`,
  );

const streamTime = (ms, zone) =>
  figure("Stream time", clock(ms, zone, true), `${day(ms, zone)}, ${zone.name}`);

const warning = (answer) =>
  incomplete(answer) && html("p", { class: "incomplete" }, incomplete(answer));

function precision(total) {
  if (total.value === null) return estimate(total).interval;
  if (!total.exact) return `95% interval ${estimate(total).interval}`;
  if (total.value || status().settings.measure) return "exact";
  return view.filter.length ? "no events in this range match" : "no events in this range";
}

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

const meanWeight = ({ mean_weight: mean }) => mean && [estimate(mean).value, " each, on average"];

function windows({ window, hop, from }, total) {
  const hasExpired = !(Date.parse(total?.start) <= Date.parse(from));
  const cut = hasExpired
    ? "earlier ones have expired"
    : `the stream began at ${moment(toSecond(from), shownZone())}`;
  return figure(
    "Windows",
    window === hop ? window : `${window} every ${hop}`,
    total?.start && [covered(total), total.truncated && `; ${cut}`],
  );
}

const figure = (name, value, detail) =>
  html("div", {}, html("dt", {}, name), html("dd", {}, value), html("dd", {}, detail));
