// The two charts over time: each window's measure, and its drift from the window before.

import { $, html, patch } from "../dom.js";
import { fraction, incomplete, interval, lengthInWords, lengthOf, span } from "../format.js";
import {
  chartBounds,
  chosenBounds,
  exceeds,
  isPreset,
  rangeFeed,
  scope,
  timeOf,
} from "../range.js";
import { askInternal, hasWindows, isFile, outline, shownZone, status } from "../stream.js";
import { view } from "../view.js";
import { DAY_MS } from "../zone.js";
import { Chart } from "./chart.js";
import { keyName } from "./panel.js";
import { estimate, totalName, weights } from "./terms.js";

const STRAYS = "Some events lie far in time from the rest: a custom range charts them.";
const ALL_NEW = "No id was seen to recur: each window’s weight is all new.";

// The worker chooses the windows, since it knows which panes it holds.
export const timelines = rangeFeed(
  () => (hasWindows() ? [view.key, shownZone().name] : null),
  async () => {
    const [{ key }, timezone, chosen] = [view, shownZone().name, chosenBounds()];
    const asked = { key, ...scope(), ...chartBounds(), timezone, moving: isPreset() || null };
    const filledMs = isFile() ? Infinity : Date.parse(status().time) || Date.now();
    const chart = await askInternal("chart", asked);
    // A range may reach into the future, whose empty windows would look like a fall to 0.
    const last = chart.windows.findLastIndex(
      ({ start_ms: ms, cardinality }) => ms <= filledMs || cardinality.value,
    );
    const pointsOf = (member) =>
      chart.windows.slice(0, last + 1).map(({ start_ms: ms, end_ms: endMs, [member]: answer }) => {
        const isPartial = answer.truncated || endMs > filledMs;
        const [isIncomplete, isBlank] = [Boolean(incomplete(answer)), answer.value === null];
        return { ...answer, ms, endMs, isPartial, isIncomplete, isBlank };
      });
    const series = pointsOf("cardinality");
    // A preset moves with the stream, so its start is nearly always inside a window.
    const isWidened = !asked.moving && series.some((point) => exceeds(point, chosen));
    const drift = chart.windows[0]?.drift ? withBlanks(pointsOf("drift")) : [];
    return { ...chart, key, series, drift, isWidened };
  },
);

/** The charted window that a time is in. Of several that overlap, the last to begin. */
export function windowAt(timeMs) {
  const point = timelines.data?.series.findLast(({ ms }) => ms <= timeMs);
  return timeMs < point?.endMs ? point : null;
}

export const chosenWindow = () => windowAt(Date.parse(timeOf(view.window)));

/** A similarity of 0 would be a false alarm in the first window, and between two empty ones. */
function withBlanks(points) {
  const isEmpty = (point) => point && !point.value && !point.new.value;
  const isBlank = (point, at) =>
    point.isBlank ||
    point.truncated ||
    point.ms <= outline.data?.startMs ||
    (isEmpty(point) && (at === 0 || isEmpty(points[at - 1])));
  return points.map((point, at) => ({ ...point, isBlank: isBlank(point, at) }));
}

function isAllNew(points) {
  const drawn = points.filter((point) => !point.isBlank);
  return drawn.length > 1 && drawn.every(({ value }) => !value);
}

/** Such as "per hour", or "per 5 minutes, every minute" for windows that overlap. */
const step = ({ window, hop }) =>
  `per ${lengthInWords(window)}${window === hop ? "" : `, every ${lengthInWords(hop)}`}`;

/** Says whose days the windows are, where the panes do not fit those of the zone that is shown. */
function zoneNote({ hop, other_timezone: other }) {
  if (!other) return null;
  const { ms, noun } = lengthOf(hop);
  const whose = ms < DAY_MS ? "Windows follow the clock" : `These are the ${noun}s`;
  return `${whose} of ${other}: the stream’s panes do not fit those of ${shownZone().name}.`;
}

function wideningNote({ series, isWidened }) {
  if (!isWidened) return null;
  const covered = span(Date.parse(series[0].start), Date.parse(series.at(-1).end), shownZone());
  return `Widened to whole windows, the charts cover ${covered}.`;
}

const charts = [
  new Chart("series", timelines, {
    height: 220,
    blank: "No value: it divides by 0",
    chosen: chosenWindow,
    axis: (levels) => weights(levels, { isBrief: true }),
    content: (data) => ({
      caption: [keyName(data.key), ` · ${step(data)}, with its 95% interval`],
      points: data.series,
      notes: [zoneNote(data), wideningNote(data), outline.data?.hasStrays && STRAYS],
    }),
    describe: (point) => [html("b", {}, estimate(point).value), " ", estimate(point).interval],
  }),
  new Chart("drift", timelines, {
    height: 140,
    blank: "Nothing to compare",
    chosen: chosenWindow,
    axis: () => String,
    levels: [0, 0.5, 1],
    content: (data) => ({
      caption: [keyName(data.key), ` · similarity to the window before, ${step(data)}`],
      points: data.drift,
      notes: [isAllNew(data.drift) && ALL_NEW],
    }),
    describe: (point) => [
      html("b", {}, fraction(point.value)),
      [` ${interval(point, fraction)} · `, estimate(point.new).value, " new"],
    ],
  }),
];

export function drawTimelines() {
  patch($("#series-title"), totalName());
  for (const chart of charts) chart.draw();
}
