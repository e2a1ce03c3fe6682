// The alerts of the stream and of the others, and which events each is about.

import { ask } from "../api.js";
import { isWithin, sliceOf } from "../dimensions.js";
import { Feed } from "../feeds.js";
import { identity, isFile, measure, request, status, streams } from "../stream.js";
import { view } from "../view.js";
import { pageIn } from "./panel.js";

export const ALERTS_PAGE = 50;
const MOST_LOADED = 20 * ALERTS_PAGE; // more than a page, for the marks on the charts

const firstLoaded = () =>
  Math.floor(((pageIn("alertPage") - 1) * ALERTS_PAGE) / MOST_LOADED) * MOST_LOADED;

export const alerts = new Feed({
  subject: () => (status() && !isFile() ? [firstLoaded()] : null),
  meaning: identity,
  load: (signal) => ask(request("alerts", { limit: MOST_LOADED, offset: firstLoaded() }), signal),
  isVital: true,
});

/** Those that have rules, or cannot say. The worker lists only those that the token opens. */
const otherWatched = () =>
  (streams.data ?? []).filter((each) => each !== status() && (each.settings.alerts || each.error));

/** By the name of each other stream, how many of its alerts are firing. Null if it cannot say. */
export const firingElsewhere = new Feed({
  subject: () => (otherWatched().length ? otherWatched().map(({ name }) => name) : null),
  meaning: identity,
  load: async (signal) => {
    const firing = new Map();
    for (const stream of otherWatched()) {
      const reply = await ask(request("alerts", { limit: 1 }, stream), signal).catch(() => null);
      firing.set(stream.name, reply?.firing ?? null);
    }
    return firing;
  },
  isVital: true,
});

export const firingCount = () => alerts.data?.firing ?? 0;

/** The alerts about what is charted: the chosen key itself, or else any part of all keys. */
export function chartedAlerts(key) {
  const charted = sliceOf({ ...view, key });
  return (alerts.data?.alerts ?? []).filter((alert) => {
    const own = alert.measure === measure() && sliceOf(alert);
    return charted && own && isWithin(own, charted) && (key === null || isWithin(charted, own));
  });
}
