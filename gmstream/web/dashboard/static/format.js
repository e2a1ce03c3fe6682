// Numbers and times as people read them. Times are in UTC, as windows are.

const UNITS_MS = { ms: 1, s: 1e3, m: 6e4, h: 36e5, d: 864e5, w: 6048e5 };
export const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

const formatter = (options) => new Intl.NumberFormat("en", options).format;
const whole = formatter({ maximumFractionDigits: 0 });
const fourDigits = formatter({ maximumSignificantDigits: 4 });
const compact = formatter({ notation: "compact", maximumSignificantDigits: 3 });
const scientific = formatter({ notation: "scientific", maximumSignificantDigits: 3 });

/** The length of a duration such as "5m", or NaN. */
export function milliseconds(duration) {
  const [, count, unit] = /^(\d+)(ms|[smhdw])$/.exec(duration) ?? [];
  return count * UNITS_MS[unit];
}

/** In the largest unit of which it has two or more. */
export function duration(seconds) {
  const units = Object.entries({ day: 86_400, hour: 3_600, minute: 60 });
  const [unit, size] = units.find(([, each]) => seconds >= 2 * each) ?? ["second", 1];
  return count(Math.floor(seconds / size), unit);
}

export function number(value) {
  if (value >= 1e15 || (value > 0 && value < 1e-4)) return scientific(value).toLowerCase();
  if (value >= 1e10) return compact(value);
  return value >= 1000 ? whole(value) : fourDigits(value);
}

export const short = (value) => (value >= 1000 && value < 1e15 ? compact(value) : number(value));
export const fraction = (value) => value.toFixed(2);
export const count = (value, noun) => `${whole(value)} ${noun}${value === 1 ? "" : "s"}`;

export const interval = ({ low, high, exact }, format = number) =>
  exact ? "exact" : `${format(low)} to ${format(high)}`;

export function day(ms) {
  const date = new Date(ms);
  return `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]} ${date.getUTCFullYear()}`;
}

/** The time of day, with no more digits than it needs. */
export const clock = (ms, withSeconds = false) =>
  new Date(ms)
    .toISOString()
    .slice(-13, -1)
    .replace(withSeconds ? ".000" : /(:00)?\.000$/, "");

export const moment = (ms) => (ms % UNITS_MS.d ? `${day(ms)}, ${clock(ms)}` : day(ms));
export const toSecond = (time) => Math.floor(Date.parse(time) / 1000) * 1000;

export function span(startMs, endMs) {
  if (startMs % UNITS_MS.d === 0 && endMs - startMs === UNITS_MS.d) return day(startMs);
  if (day(startMs) !== day(endMs)) return `${moment(startMs)} to ${moment(endMs)}`;
  const withSeconds = Boolean(startMs % UNITS_MS.m || endMs % UNITS_MS.m);
  return `${day(startMs)}, ${clock(startMs, withSeconds)} to ${clock(endMs, withSeconds)}`;
}

/** The worker's messages begin in lower case and have no full stop. */
export const sentence = (text) =>
  text.replace(/^[a-z]/, (first) => first.toUpperCase()).replace(/\w$/, "$&.");
