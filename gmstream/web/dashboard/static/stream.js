// The stream that is shown: its status, and the range that the view means for it.

import { ApiError, currentToken, get } from "./api.js";
import { Feed } from "./feeds.js";
import { milliseconds } from "./format.js";
import { view } from "./view.js";

export const MOST_WINDOWS = 1_500;
const PRESETS = ["10s", "1m", "5m", "15m", "1h", "6h", "1d", "7d", "30d", "90d", "365d", "3650d"];
const USUAL_WINDOWS = 120;

export const streams = new Feed({
  subject: () => [currentToken()],
  load: () => get("v1/streams").then((reply) => reply.streams, withUnavailable),
  isCheap: true, // it is slow only while it waits for a stream that is recovering
});

/** A stream that cannot answer has an `error`, and keeps its place and its last status. */
function withUnavailable(failure) {
  if (!failure.reply?.unavailable) throw failure;
  const all = new Map(streams.data?.map((each) => [each.name, each]));
  for (const each of failure.reply.streams) all.set(each.name, each);
  for (const { name, error, stalls } of failure.reply.unavailable) {
    const last = all.get(name) ?? { name, dimensions: [] };
    all.set(name, { ...last, stalls, error: new ApiError(503, error) });
  }
  return [...all.values()];
}

/** The status of the stream that the view names, or else of the first. */
export const status = () =>
  streams.data?.find(({ name }) => view.stream === null || name === view.stream);

/** Why the shown stream has no status now, if it has none. */
export const statusError = () => streams.error ?? status()?.error;

export const hasWindows = () => Boolean(status().settings.window);
export const isFile = () => !status().settings.retention;
export const topics = () => [status().settings.topic ?? []].flat();
export const ask = (route, parameters) =>
  get(`v1/streams/${encodeURIComponent(status().name)}/${route}`, parameters);

// Ranges end where the events do. The wall clock would miss a replay of old events, and the
// status's own `end` reaches as far as the strayest timestamp.
export const outline = new Feed({
  subject: () => (status()?.start ? status().name : null),
  version: () => `${status()?.start} ${status()?.end} ${status()?.time}`,
  load: async () => {
    const { name, start, end } = status();
    const { extent, rules } = await get(`internal/v1/streams/${encodeURIComponent(name)}/outline`);
    const [startMs, endMs] = [Date.parse(extent.start ?? start), Date.parse(extent.end ?? end)];
    const hasStrays = endMs < Date.parse(end) || (isFile() && startMs > Date.parse(start));
    return { startMs, endMs, hasStrays, rules };
  },
});

const eventsVersion = () => `${status()?.accepted} ${status()?.start} ${outline.data?.endMs}`;

/** A feed about the events in `scope()`. `subject()` is whatever else it depends on. */
export function rangeFeed(subject, load, version = eventsVersion) {
  return new Feed({
    subject: () => {
      const own = status()?.start && outline.data && !outline.isBehind ? subject() : null;
      return own && [status().name, view.range, view.from, view.to, view.filter, view.by, own];
    },
    version,
    load,
  });
}

/** The lengths of range that suit the stream's windows. */
export function presets() {
  const { window, hop, retention } = status().settings;
  const least = Math.max(5 * milliseconds(hop), milliseconds(window));
  const most = Math.min(MOST_WINDOWS * milliseconds(hop), milliseconds(retention) || Infinity);
  return PRESETS.filter((each) => least <= milliseconds(each) && milliseconds(each) <= most);
}

/** "custom", "all", or a length such as "1h". */
export function chosenRange() {
  if (!hasWindows()) return "all";
  if (view.from || view.to) return "custom";
  if (view.range === "all" || milliseconds(view.range)) return view.range;
  const usual = USUAL_WINDOWS * milliseconds(status().settings.hop);
  return isFile() ? "all" : (presets().findLast((each) => milliseconds(each) <= usual) ?? "all");
}

/** The range's `start` and `end` for a query. Null is no bound. */
function bounds() {
  const chosen = chosenRange();
  if (chosen === "all") return { start: null, end: null };
  if (chosen === "custom") return { start: inUtc(view.from), end: inUtc(view.to) };
  const { startMs, endMs } = outline.data;
  return { start: iso(Math.max(startMs, endMs - milliseconds(chosen))), end: iso(endMs) };
}

/** The parameters that say which events a query is about, and what its keys mean. */
export const scope = () => ({ ...bounds(), filter: view.filter, by: view.by });

/** The bounds for a chart, which has room for only the last windows of a long range. */
export function chartBounds() {
  const { start, end } = bounds();
  const endMs = end ? Date.parse(end) : outline.data.endMs;
  const startMs = start ? Date.parse(start) : outline.data.startMs;
  if (!(startMs < endMs)) return { start, end }; // the worker says what is wrong with it
  const earliestMs = endMs - MOST_WINDOWS * milliseconds(status().settings.hop);
  return {
    start: iso(Math.max(startMs, earliestMs)),
    end: iso(endMs),
    isCut: earliestMs > startMs,
  };
}

const iso = (ms) => new Date(ms).toISOString();
const inUtc = (text) => (text ? text.replace(/T[\d:.]+$/, "$&Z") : null);
