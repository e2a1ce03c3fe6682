// The range that the view means for the stream that is shown.

import { Feed } from "./feeds.js";
import { lengthOf, milliseconds } from "./format.js";
import { hasWindows, isFile, measure, outline, status, streamZone } from "./stream.js";
import { view } from "./view.js";
import { DAY_MS, addMonths } from "./zone.js";

const PRESETS = ["10s", "1m", "5m", "15m", "1h", "6h", "1d", "7d", "30d", "90d", "1y", "10y"];
const LEAST_WINDOWS = 5;
const USUAL_WINDOWS = 120;
const LONGEST_MS = milliseconds("1000y");

const eventsVersion = () =>
  JSON.stringify([status()?.accepted, status()?.left_out, status()?.start, outline.data?.endMs]);

/** A feed about the events in `scope()`. `subject()` is whatever else it depends on. */
export function rangeFeed(subject, load, version = eventsVersion) {
  return new Feed({
    subject: () => {
      const own = status()?.start && outline.data && !outline.isBehind ? subject() : null;
      const { range, from, to, filter, by } = view;
      return own && [status().name, measure(), range, from, to, filter, by, own];
    },
    version,
    load,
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
  if (chosenRange() === "custom") return { start: timeOf(view.from), end: timeOf(view.to) };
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

/** Days and months go back by the stream's calendar, so that 7d is seven of its days. */
function presetStart() {
  const [{ ms, months }, { endMs }, zone] = [lengthOf(chosenRange()), outline.data, streamZone()];
  if (!months && ms % DAY_MS) return endMs - ms;
  const reading = zone.beginsDay(endMs) ? midnight(zone.reading(endMs)) : zone.reading(endMs);
  return zone.instants(months ? addMonths(reading, -months) : reading - ms)[0];
}

/** A day begins later than its midnight where the clocks skip that. */
const midnight = (reading) => Math.floor(reading / DAY_MS) * DAY_MS;

/** The range's `start` and `end` for a query. Null is no bound. */
function bounds() {
  if (!isPreset()) return chosenBounds();
  const { startMs, endMs } = outline.data;
  return { start: iso(Math.max(startMs, presetStart())), end: iso(endMs) };
}

/** The parameters that say which events a query is about, and what its keys mean. */
export const scope = () => ({ ...bounds(), filter: view.filter, by: view.by, measure: measure() });

/** The bounds for a chart, which leaves out stray timestamps where the range is open. */
export function chartBounds() {
  const { start, end } = bounds();
  const closed = { start: start ?? iso(outline.data.startMs), end: end ?? iso(outline.data.endMs) };
  return Date.parse(closed.start) < Date.parse(closed.end) ? closed : { start, end };
}

export const iso = (ms) => new Date(ms).toISOString().replace(".000", "");

/** In the URL, a bare date is in the stream's zone, and a time with no offset is in UTC. */
export function timeOf(text) {
  const isDate = /^\d{4}-\d\d-\d\d$/.test(text) && iso(Date.parse(text) || 0).startsWith(text);
  if (isDate) return iso(streamZone().instants(Date.parse(text))[0]);
  return text ? text.replace(/T[\d:.]+$/, "$&Z") : null;
}
