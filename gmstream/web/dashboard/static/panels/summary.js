// The figures at the top: what the range holds, and how the stream is doing.

import { $, html, patch } from "../dom.js";
import { clock, day, interval, keyName, number, span, toSecond } from "../format.js";
import { ask, bounds, hasWindows, isFile, rangeFeed, status } from "../stream.js";
import { view } from "../view.js";

const totals = rangeFeed(
  () => [view.key],
  async () => {
    const { key } = view;
    const hasDistinct = status().settings.distinct;
    const asked = { key, ...bounds() };
    const total = await ask("cardinality", asked);
    return { key, total, distinct: hasDistinct && (await ask("distinct", asked)) };
  },
);

export function drawSummary() {
  const { accepted, rejected, lag, time, settings } = status();
  const { key, total, distinct } = totals.data ?? {};
  const share =
    rejected && `${number(+((100 * rejected) / (accepted + rejected)).toPrecision(2))}%`;
  patch(
    $("#summary"),
    total
      ? figure(["Cardinality", key !== null && [" of ", keyName(key)]], number(total.value), [
          total.exact ? "exact" : `95% interval ${interval(total)}`,
        ])
      : figure("Cardinality", "–", totals.error?.message),
    distinct && figure("Distinct ids", number(distinct.value), meanWeight(distinct)),
    hasWindows() && windows(settings, total),
    figure("Events", number(accepted), rejected ? `${share} rejected` : "none rejected"),
    !isFile() && figure("Lag", number(lag), lag ? "messages to read" : "up to date"),
    time && figure("Stream time", clock(toSecond(time), true), `${day(toSecond(time))}, UTC`),
  );
}

const meanWeight = ({ mean_weight: mean }) => mean && `mean weight ${number(mean.value)}`;

function windows({ window, hop }, total) {
  const covered = total?.start && span(Date.parse(total.start), Date.parse(total.end));
  return figure(
    "Windows",
    window === hop ? window : `${window} every ${hop}`,
    covered && [covered, total.truncated && "; earlier ones have expired"],
  );
}

const figure = (name, value, detail) =>
  html("div", {}, html("dt", {}, name), html("dd", {}, value), html("dd", {}, detail));
