// The two charts over time: each window's measure, and its drift from the window before.

import { ask } from "../api.js";
import { $, html, patch } from "../dom.js";
import { incomplete, lengthInWords, lengthOf } from "../format.js";
import {
  chosenBounds,
  covered,
  exceeds,
  iso,
  isPreset,
  known,
  knownBounds,
  rangeFeed,
  timeOf,
} from "../range.js";
import { seriesSql } from "../sql.js";
import { hasWindows, outline, request, shownZone } from "../stream.js";
import { go, link, view } from "../view.js";
import { DAY_MS } from "../zone.js";
import { Chart } from "./chart.js";
import { keyName } from "./panel.js";
import { estimate, levels, measureName, similarities } from "./terms.js";

const ALL_NEW = "No id was seen to recur: each window’s weight is all new.";
const ZOOM = 6;
const LEAST_ZOOMED = 5; // windows on each side

/**
 * A feed of windows, which the worker chooses since it knows which panes it holds. Those that end
 * after the data's `filledMs` are still filling. `read` may add to the data.
 */
export function windowsFeed(route, { isWanted = () => true, read = () => ({}) }) {
  const wanted = () => ({ key: view.key, every: view.step, timezone: shownZone().name });
  return rangeFeed(null, () => hasWindows() && isWanted() && wanted(), {
    load: async (query, signal) => {
      const asked = { ...query, ...knownBounds(), moving: isPreset() || null };
      const context = { filledMs: outline.data.reachedMs ?? Date.now(), chosen: chosenBounds() };
      const data = { ...context, ...(await ask(request(`internal/${route}`, asked), signal)) };
      return { ...data, ...read(data) };
    },
  });
}

export const timelines = windowsFeed("chart", { read: withPoints });

function withPoints({ bounds, windows, drift, filledMs }) {
  const point = (answer, at) => {
    const [ms, endMs] = bounds[at];
    const isPartial = answer.truncated || endMs > filledMs;
    const isToCome = ms >= filledMs && !windows[at].value; // not a fall to 0
    const isBlank = answer.value === null || isToCome;
    return { ...answer, ms, endMs, isPartial, isIncomplete: Boolean(incomplete(answer)), isBlank };
  };
  return { series: windows.map(point), drift: withBlanks(drift.map(point)) };
}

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
    (at === 0 && outline.data && point.ms <= known().startMs) ||
    (isEmpty(point) && (at === 0 || isEmpty(points[at - 1])));
  return points.map((point, at) => ({ ...point, isBlank: isBlank(point, at) }));
}

function isAllNew(points) {
  const drawn = points.filter((point) => !point.isBlank);
  return drawn.length > 1 && drawn.every(({ value }) => !value);
}

/** Such as "per hour", or "per 5 minutes, every minute" for windows that overlap. */
export const stepName = ({ window, hop }) =>
  `per ${lengthInWords(window)}${window === hop ? "" : `, every ${lengthInWords(hop)}`}`;

/** Says whose days the windows are, where the panes do not fit those of the zone that is shown. */
export function zoneNote({ hop, timezone, is_other_zone: isOther }) {
  if (!isOther) return null;
  const { ms, noun } = lengthOf(hop);
  const whose = ms < DAY_MS ? "Windows follow the clock" : `These are the ${noun}s`;
  return `${whose} of ${timezone}: the stream’s panes do not fit those of ${shownZone().name}.`;
}

/** Says where the charts cover more or less than the range that the user gave. */
function coverageNote({ series, chosen, request: { query } }) {
  if (query.moving) return null; // its start is nearly always inside a window
  const charted = covered({ start: series[0].start, end: series.at(-1).end });
  const isCut = ["start", "end"].some((bound) => chosen[bound] && chosen[bound] !== query[bound]);
  if (isCut) return `The charts cover ${charted}, since the stream holds no more of the range.`;
  const isWidened = series.some((point) => exceeds(point, chosen));
  return isWidened && `Widened to whole windows, the charts cover ${charted}.`;
}

const stepNote = ({ step, request: { query } }) =>
  query.every &&
  query.every !== step.window &&
  `A step of ${query.every} does not suit this range, or the panes that are held for it.`;

const charts = [
  new Chart("series", timelines, {
    height: 220,
    blank: ({ value }) => (value === null ? "No value: it divides by 0" : "No events yet"),
    chosen: chosenWindow,
    axis: levels,
    content: (data) => ({
      caption: [
        keyName(data.request.query.key),
        ` · ${stepName(data.step)}`,
        data.series.some(({ low, high }) => low < high) ? ", with its 95% interval" : "",
      ],
      points: data.series,
      notes: [zoneNote(data.step), coverageNote(data), stepNote(data)],
      sql: seriesSql(data.request.query, data.step, data.series),
    }),
    describe: (point) => [html("b", {}, estimate(point).value), " ", estimate(point).interval],
  }),
  new Chart("drift", timelines, {
    height: 140,
    blank: () => "Nothing to compare",
    chosen: chosenWindow,
    axis: () => String,
    levels: [0, 0.5, 1],
    content: (data) => ({
      caption: [keyName(data.request.query.key), " · similarity to the window before"],
      points: data.drift,
      notes: [isAllNew(data.drift) && ALL_NEW],
      csv: request("internal/drift", data.request.query),
    }),
    describe: (point) => [
      html("b", {}, similarities.value(point)),
      [` ${similarities.interval(point)} · `, estimate(point.new).value, " new"],
    ],
  }),
];

export function drawTimelines() {
  patch($("#series-title"), measureName());
  for (const chart of charts) chart.draw();
  drawControls(timelines.data ?? { series: [] });
}

/** The step, and the means to reach one window where a finger covers dozens. */
function drawControls({ step, series }) {
  const choices = step?.choices ?? [];
  const option = (value) => html("option", { value }, `Step: ${lengthInWords(value)}`);
  patch($("#step"), html("option", { value: "" }, "Step: auto"), choices.map(option));
  $("#step").value = choices.includes(view.step) ? view.step : "";

  const chosen = series.indexOf(chosenWindow());
  const at = chosen < 0 ? series.length - 1 : chosen;
  const control = (changes, label, text) => {
    const attributes = { href: link(changes || {}), "aria-label": label, title: label };
    return html("a", { ...attributes, "aria-disabled": !changes }, text);
  };
  const choose = (point) => point && { window: iso(point.ms) };
  const reach = Math.max(LEAST_ZOOMED, Math.round(series.length / ZOOM / 2));
  const around = series.slice(Math.max(0, at - reach), at + reach + 1);
  const zoomed = around.length < series.length && {
    range: null,
    from: iso(around[0].ms),
    to: iso(around.at(-1).endMs),
    step: null,
  };
  patch(
    $("#series nav"),
    control(choose(series[chosen < 0 ? at : at - 1]), "Choose the window before", "‹"),
    control(chosen >= 0 && choose(series[at + 1]), "Choose the window after", "›"),
    control(zoomed, "Zoom in around the chosen window", "Zoom in"),
  );
}

$("#step").addEventListener("change", ({ target }) => go({ step: target.value || null }));
