// Numbers, lengths and times as people read them.

import { DAY_MS, UTC } from "./zone.js";

const UNITS = {
  ms: ["millisecond", 1],
  s: ["second", 1e3],
  m: ["minute", 6e4],
  h: ["hour", 36e5],
  d: ["day", DAY_MS],
  w: ["week", 7 * DAY_MS],
  mo: ["month", (365 * DAY_MS) / 12, 1],
  y: ["year", 365 * DAY_MS, 12],
};
export const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

const formatter = (options) => new Intl.NumberFormat("en", options).format;
const whole = formatter({ maximumFractionDigits: 0 });
const tenths = formatter({ minimumFractionDigits: 1, maximumFractionDigits: 1 });
const fourDigits = formatter({ maximumSignificantDigits: 4 });

/** A length such as "5m" or "3mo". For months, `ms` is an average. It is NaN for other text. */
export function lengthOf(text) {
  const written = text === "7d" ? "1w" : text; // the worker writes a week in days
  const [, digits, unit] = /^(\d+)(ms|mo|[smhdwy])$/.exec(written) ?? [];
  const [noun, unitMs, unitMonths = 0] = UNITS[unit] ?? [];
  return { units: Number(digits), noun, ms: digits * unitMs, months: digits * unitMonths };
}

export const milliseconds = (text) => lengthOf(text).ms;

/** "hour" for "1h", and "3 months" for "3mo". */
export function lengthInWords(text) {
  const { units, noun } = lengthOf(text);
  return units === 1 ? noun : count(units, noun);
}

/** In the largest unit of which it has two or more. */
export function duration(seconds) {
  const units = Object.entries({ day: 86_400, hour: 3_600, minute: 60 });
  const [unit, size] = units.find(([, each]) => seconds >= 2 * each) ?? ["second", 1];
  return count(Math.floor(seconds / size), unit);
}

/** A count or a ratio. Weights have a unit, and notation.js writes them. */
export const number = (value) => (value >= 1000 ? whole(value) : fourDigits(value));
export function percent(share) {
  if (share > 0 && share < 0.0005) return "<0.1%";
  return `${share < 0 ? "−" : ""}${tenths(100 * Math.abs(share))}%`;
}
export const fraction = (value) => value.toFixed(2);
export const count = (value, noun) => `${whole(value)} ${noun}${value === 1 ? "" : "s"}`;

/** Such as "incomplete: 90 rejected", or null if the answer lacks no events. */
export function incomplete({ left_out: leftOut = {}, exact, truncated, low, high }) {
  const counts = Object.entries(leftOut).map(([cause, n]) => `${whole(n)} ${cause}`);
  if (counts.length) return `incomplete: ${counts.join(", ")}`;
  // Its topic was trimmed before the stream began.
  return truncated && !exact && low === high ? "incomplete" : null;
}

export function day(ms, zone) {
  const date = zone.date(ms);
  return `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]} ${date.getUTCFullYear()}`;
}

/** The time of day, with no more digits than it needs. */
export const clock = (ms, zone, withSeconds = false) =>
  zone
    .date(ms)
    .toISOString()
    .slice(-13, -1)
    .replace(withSeconds ? ".000" : /(:00)?\.000$/, "");

/** A time of day that comes twice, as the clocks go back, says its offset. */
function uniqueClock(ms, zone, withSeconds) {
  const isRepeated = zone.instants(zone.reading(ms)).length > 1;
  return clock(ms, zone, withSeconds) + (isRepeated ? ` (${zone.offsetName(ms)})` : "");
}

export const moment = (ms, zone = UTC) =>
  zone.beginsDay(ms) ? day(ms, zone) : `${day(ms, zone)}, ${uniqueClock(ms, zone)}`;

export const toSecond = (time) => Math.floor(Date.parse(time) / 1000) * 1000;

/** A date with no time stands for its whole day, also as the end: July is "1 Jul to 31 Jul". */
export function span(startMs, endMs, zone) {
  const name = periodName(startMs, endMs, zone);
  if (name) return name;
  const endsDay = startMs < endMs && zone.beginsDay(endMs);
  const lastDay = day(endsDay ? endMs - 1 : endMs, zone);
  if (day(startMs, zone) !== lastDay) {
    return `${moment(startMs, zone)} to ${endsDay ? lastDay : moment(endMs, zone)}`;
  }
  const withSeconds = Boolean(startMs % 60_000 || endMs % 60_000);
  const clocks = [startMs, endMs].map((ms) => uniqueClock(ms, zone, withSeconds));
  if (endsDay) clocks[1] = withSeconds ? "24:00:00" : "24:00";
  return `${day(startMs, zone)}, ${clocks.join(" to ")}`;
}

/** "4 Jul 2013", "Jul 2013" or "2013", if a span is exactly one day, month or year. */
function periodName(startMs, endMs, zone) {
  if (!(startMs < endMs && zone.beginsDay(startMs) && zone.beginsDay(endMs))) return null;
  const days = [startMs - 1, startMs, endMs - 1, endMs].map((ms) => day(ms, zone).split(" "));
  for (const dropped of [0, 1, 2]) {
    const [before, first, last, after] = days.map((words) => words.slice(dropped).join(" "));
    if (before !== first && first === last && last !== after) return first;
  }
  return null;
}

/** The worker's messages begin in lower case and have no full stop. */
export const sentence = (text) =>
  text.replace(/^[a-z]/, (first) => first.toUpperCase()).replace(/\w$/, "$&.");
