// The two charts over time: each window's cardinality, and its drift from the window before.

import { html } from "../dom.js";
import { fraction, interval, milliseconds, number } from "../format.js";
import {
  MOST_WINDOWS,
  ask,
  chartBounds,
  hasWindows,
  isFile,
  outline,
  rangeFeed,
  scope,
  status,
} from "../stream.js";
import { view } from "../view.js";
import { Chart } from "./chart.js";
import { keyName } from "./panel.js";

function windowFeed(route, refine) {
  return rangeFeed(
    () => (hasWindows() ? [view.key] : null),
    async () => {
      const { key } = view;
      const { isCut, ...bounds } = chartBounds();
      const filledMs = isFile() ? Infinity : Date.parse(status().time) || Date.now();
      const { windows } = await ask(route, { key, ...scope(), ...bounds });
      const lengthMs = milliseconds(status().settings.window);
      const points = windows.map((window) => {
        const endMs = Date.parse(window.end);
        // A window's own `start` moves up if part of it has expired, or is before `from`.
        const ms = endMs - lengthMs;
        return { ...window, ms, endMs, isPartial: window.truncated || endMs > filledMs };
      });
      return { key, ...refine(points, isCut) };
    },
  );
}

const CUT = `The charts show the last ${number(MOST_WINDOWS)} windows of the range. `;
const STRAYS = "Some events lie far in time from the rest: a custom range charts them.";

const series = windowFeed("series", (points, isCut) => ({
  points,
  note: (isCut ? CUT : "") + (outline.data?.hasStrays ? STRAYS : "") || null,
}));

// A similarity of 0 would be a false alarm in the first window, and between two empty ones.
const drift = windowFeed("drift", (points) => {
  const isEmpty = (point) => point && !point.value && !point.new.value;
  const isBlank = (point, at) =>
    point.truncated ||
    point.ms <= outline.data?.startMs ||
    (isEmpty(point) && (at === 0 || isEmpty(points[at - 1])));
  const marked = points.map((point, at) => ({ ...point, isBlank: isBlank(point, at) }));
  const drawn = marked.filter((point) => !point.isBlank);
  const isAllNew = drawn.length > 1 && drawn.every(({ value }) => !value);
  return {
    points: marked,
    note: isAllNew && "No id was seen to recur: each window’s weight is all new.",
  };
});

const charts = [
  new Chart("series", series, {
    height: 220,
    caption: (key) => [keyName(key), " · distinct weight in each window, with its 95% interval"],
    describe: (point) => [html("b", {}, number(point.value)), " ", interval(point)],
  }),
  new Chart("drift", drift, {
    height: 140,
    levels: [0, 0.5, 1],
    caption: (key) => [keyName(key), " · similarity to the window before"],
    describe: (point) => [
      html("b", {}, fraction(point.value)),
      ` ${interval(point, fraction)} · ${number(point.new.value)} new`,
    ],
  }),
];

export const drawTimelines = () => charts.forEach((chart) => chart.draw());
