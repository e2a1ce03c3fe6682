// The range that the view means for the stream that is shown.

import { ask } from "./api.js";
import { Feed } from "./feeds.js";
import { lengthOf, milliseconds, span } from "./format.js";
import {
  eventsVersion,
  hasWindows,
  identity,
  isFile,
  measure,
  outline,
  request,
  shownZone,
  status,
  streamZone,
} from "./stream.js";
import { view } from "./view.js";
import { DAY_MS, addMonths } from "./zone.js";

const PRESETS = ["10s", "1m", "5m", "15m", "1h", "6h", "1d", "7d", "30d", "90d", "1y", "10y"];
const LEAST_WINDOWS = 5;
const USUAL_WINDOWS = 120;
const LONGEST_MS = milliseconds("1000y");

/**
 * A feed of a route's answers about the events in `scope()`. `wanted()` gives its other parameters,
 * or null while it is not shown. Of the options, `load(query, signal)` stands in for the route,
 * and `version` and `meaning` are as in a `Feed`.
 */
export function rangeFeed(route, wanted, options = {}) {
  const { load = (query, signal) => ask(request(route, query), signal) } = options;
  const { version = eventsVersion, meaning = () => null, hasAllMeasures = false } = options;
  const own = () => (hasAllMeasures ? null : measure());
  return new Feed({
    subject: () => {
      const query = status()?.start && outline.data && !isOutside(bounds()) && wanted();
      return query ? [view.range, view.from, view.to, query] : null;
    },
    meaning: () => [identity(), own(), view.filter, view.by, meaning()],
    version,
    load: (signal) => load({ ...scope(), measure: own(), ...wanted() }, signal),
  });
}

/** The lengths of range that suit the stream's windows, up to the longest that it can hold. */
export function presets() {
  const { start, end, settings } = status();
  const { window, hop, retention, history = [] } = settings;
  const least = Math.max(LEAST_WINDOWS * milliseconds(hop), milliseconds(window));
  const most = isFile()
    ? Date.parse(end) - Date.parse(start)
    : milliseconds(history.at(-1)?.split(":")[1] ?? retention);
  return PRESETS.filter((each) => least <= milliseconds(each) && milliseconds(each) <= most);
}

const isLength = (text) => milliseconds(text) > 0 && milliseconds(text) <= LONGEST_MS;

/** "custom", "all", or a length such as "1h". */
export function chosenRange() {
  if (!hasWindows()) return "all";
  if (view.from || view.to) return "custom";
  if (view.range === "all" || isLength(view.range)) return view.range;
  if (isFile()) return "all";
  const { hop, retention } = status().settings;
  const usual = Math.min(USUAL_WINDOWS * milliseconds(hop), milliseconds(retention));
  return presets().findLast((each) => milliseconds(each) <= usual) ?? "all";
}

export const isPreset = () => isLength(chosenRange());

/** The bounds that the user gave. A preset gives a start, and the default range gives neither. */
export function chosenBounds() {
  if (chosenRange() === "custom") return { start: timeOf(view.from), end: timeOf(view.to, 1) };
  const isChosen = isPreset() && chosenRange() === view.range && outline.data;
  return { start: isChosen ? iso(presetStart()) : null, end: null };
}

/** Whether an answer was widened past bounds that the user gave. */
export function exceeds({ widened, start, end }, chosen) {
  // A bound such as "-1h" is known only to the worker, so its word stands.
  const isEarlier = chosen.start !== null && !(Date.parse(start) >= Date.parse(chosen.start));
  const isLater = chosen.end !== null && !(Date.parse(end) <= Date.parse(chosen.end));
  return widened && (isEarlier || isLater);
}

const presetStart = () => goBack(outline.data.endMs, lengthOf(chosenRange()), streamZone());

/** Days and months go back by a zone's calendar, so that 7d is seven of its days. */
function goBack(fromMs, { ms, months }, zone) {
  if (!months && ms % DAY_MS) return fromMs - ms;
  const reading = zone.beginsDay(fromMs) ? midnight(zone.reading(fromMs)) : zone.reading(fromMs);
  return zone.instants(months ? addMonths(reading, -months) : reading - ms)[0];
}

/** A day begins later than its midnight where the clocks skip that. */
const midnight = (reading) => Math.floor(reading / DAY_MS) * DAY_MS;

/** The range that ends where one begins, and has as many months, days, or else milliseconds. */
export function rangeBefore({ start, end }, zone) {
  const [startMs, endMs] = [start, end].map(Date.parse);
  const length = { ms: endMs - startMs };
  if (zone.beginsDay(startMs) && zone.beginsDay(endMs)) {
    const dates = [startMs, endMs].map((ms) => zone.date(ms));
    const [first, last] = dates.map((date) => 12 * date.getUTCFullYear() + date.getUTCMonth());
    length.ms = Math.round(length.ms / DAY_MS) * DAY_MS;
    if (dates.every((date) => date.getUTCDate() === 1)) length.months = last - first;
  }
  return { start: iso(goBack(startMs, length, zone)), end: start };
}

/** The range's `start` and `end` for a query. Null is no bound. */
export function bounds() {
  if (!isPreset()) return chosenBounds();
  return { start: iso(Math.max(known().startMs, presetStart())), end: iso(outline.data.endMs) };
}

/** The parameters that say which events a query is about, and what its keys mean. */
const scope = () => ({ ...bounds(), filter: view.filter, by: view.by });

/** The time of which the stream can tell. Outside it, having no events does not mean 0. */
export function known() {
  const { endMs, reachedMs } = outline.data;
  const lastMs = Math.max(Date.parse(status().end), endMs);
  const startMs = Date.parse(status().start);
  return { startMs, lastMs, endMs: Math.max(lastMs, reachedMs ?? lastMs) };
}

export const isOutside = ({ start, end }) =>
  Date.parse(end) <= known().startMs || Date.parse(start) >= known().endMs;

/** The part of the range of which the stream can tell. A chart shows no more. */
export function knownBounds() {
  const [{ start, end }, { startMs, lastMs, endMs }] = [bounds(), known()];
  const openEndMs = Date.parse(start) >= lastMs ? endMs : lastMs;
  return {
    start: start === null || Date.parse(start) < startMs ? iso(startMs) : start,
    end: end === null ? iso(openEndMs) : Date.parse(end) > endMs ? iso(endMs) : end,
  };
}

/** An answer's range, as people read it. */
export const covered = ({ start, end }) => span(Date.parse(start), Date.parse(end), shownZone());

export const iso = (ms) => new Date(ms).toISOString().replace(".000", "");

/**
 * In the URL, a time with no offset is in UTC, and a bare date is in the stream's zone. As an end it
 * includes its day, by being `days` later.
 */
export function timeOf(text, days = 0) {
  const isDate = /^\d{4}-\d\d-\d\d$/.test(text) && iso(Date.parse(text) || 0).startsWith(text);
  if (isDate) return iso(streamZone().instants(Date.parse(text) + days * DAY_MS)[0]);
  return text ? text.replace(/T[\d:.]+$/, "$&Z") : null;
}
