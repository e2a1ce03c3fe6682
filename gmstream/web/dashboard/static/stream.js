// The stream that is shown: its status, and the zone in which its times are shown.

import { ApiError, ask, currentToken } from "./api.js";
import { Feed } from "./feeds.js";
import { view } from "./view.js";
import { BROWSER_ZONE, UTC, Zone } from "./zone.js";

const UNREACHABLE_MS = 4_000; // a worker gives up on a silent peer sooner
const NO_STATUS = { settings: {}, dimensions: [], measures: [], failing_receivers: [] };

let outages = 0;

export const streams = new Feed({
  subject: () => true,
  meaning: currentToken,
  load: (signal) =>
    ask({ path: "v1/streams" }, signal).then((reply) => reply.streams, withUnavailable),
  isVital: true,
});

/** A stream that cannot answer has an `error`, and keeps its place and its last status. */
function withUnavailable(failure) {
  outages++;
  if (!failure.reply?.unavailable) throw failure;
  const all = new Map(streams.data?.map((each) => [each.name, each]));
  for (const each of failure.reply.streams) all.set(each.name, each);
  for (const { name, error, stalls } of failure.reply.unavailable) {
    const last = all.get(name) ?? NO_STATUS;
    const trueAt = last.trueAt ?? streams.trueAt;
    all.set(name, { ...last, name, stalls, trueAt, error: new ApiError(503, error) });
  }
  return [...all.values()];
}

/** The status of the stream that the view names, or else of the first. */
export const status = () =>
  streams.data?.find(({ name }) => view.stream === null || name === view.stream);

/** Why the shown stream has no status now, if it has none. */
export function statusError() {
  if (streams.waitedMs > UNREACHABLE_MS) return new ApiError(0, "The worker does not answer.");
  return streams.error ?? status()?.error;
}

export const isStatusOld = () => Boolean(streams.isOld || statusError());

/** What a reply about the stream must be read with. A restart may change it. */
export const identity = () => [currentToken(), status()?.name, status()?.settings];

/** It changes with the events that the stream holds, and whenever it may have been restarted. */
export function eventsVersion() {
  const { accepted, left_out: leftOut, start, end } = status() ?? {};
  const restarts = status()?.state ? null : outages;
  return JSON.stringify([restarts, accepted, leftOut, start, end, outline.data]);
}

export const hasWindows = () => Boolean(status().settings.window);
export const isFile = () => status().settings.retention === null;
export const topics = () => [status().settings.topic ?? []].flat();

/** A request of one of a stream's routes. `internal/chart` is one of the dashboard's own. */
export function request(route, query = {}, { name } = status()) {
  const path = route.replace(/[^/]+$/, (last) => `v1/streams/${encodeURIComponent(name)}/${last}`);
  return { path, query };
}

export const outline = new Feed({
  subject: () => (status()?.start && !status().error ? true : null),
  meaning: identity,
  version: () => (status()?.state ? Symbol() : `${outages} ${status()?.end}`),
  load: async (signal) => {
    const { end } = status();
    const { extent, ...rest } = await ask(request("internal/outline"), signal);
    const reachedMs = extent.reached && Date.parse(extent.reached);
    return {
      ...rest,
      endMs: Date.parse(extent.end ?? end),
      reachedMs,
      generation: extent.generation,
    };
  },
  isVital: true,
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
