// The stream that is shown: its status, and the zone in which its times are shown.

import { ApiError, currentToken, get } from "./api.js";
import { Feed } from "./feeds.js";
import { view } from "./view.js";
import { BROWSER_ZONE, UTC, Zone } from "./zone.js";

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
export const askInternal = (route, parameters) =>
  get(`internal/v1/streams/${encodeURIComponent(status().name)}/${route}`, parameters);

// Ranges end where the events do. The wall clock would miss a replay of old events, and the
// status's own `end` reaches as far as the strayest timestamp.
export const outline = new Feed({
  subject: () => (status()?.start ? status().name : null),
  version: () => `${status()?.start} ${status()?.end} ${status()?.time}`,
  load: async () => {
    const { start, end } = status();
    const { extent, rules, sketches, comparable } = await askInternal("outline");
    const [startMs, endMs] = [Date.parse(extent.start ?? start), Date.parse(extent.end ?? end)];
    const hasStrays = endMs < Date.parse(end) || (isFile() && startMs > Date.parse(start));
    return { startMs, endMs, hasStrays, rules, sketches, comparable };
  },
});

export const measures = () => status()?.measures ?? [];

/** The measure that the view names, or else the stream's first. */
export const measure = () => (measures().includes(view.measure) ? view.measure : measures()[0]);

/** Whether it counts distinct ids. A counter or a formula has none to compare or name. */
export const isSketch = () =>
  outline.data?.sketches.includes(measure()) ?? !status()?.settings?.measure;

/** Compact sketches of unequal weights have no similarity. */
export const hasSimilarity = () =>
  outline.data?.comparable.includes(measure()) ?? (isSketch() && !status()?.settings?.compact);

/** A measure's `unit` or `top`. One that is not given by name is the first measure's. */
export function settingOf(name, own = measure()) {
  const value = status().settings[name];
  return typeof value === "object" ? value[own] : own === measures()[0] ? value : undefined;
}

/** The zone whose clock the stream's windows follow. UTC stands in for one unknown here. */
export const streamZone = () => Zone.named(status()?.settings?.window_timezone) ?? UTC;

/** The zones to choose from, by their value in the URL. */
export const zones = () =>
  new Map(Object.entries({ stream: streamZone(), browser: BROWSER_ZONE, utc: UTC }));

export const shownZone = () => zones().get(view.zone) ?? streamZone();
