// The stream's alerts, and which events each is about.

import { isWithin, sliceOf } from "../dimensions.js";
import { Feed } from "../feeds.js";
import { ask, isFile, measure, outline, status } from "../stream.js";
import { view } from "../view.js";

const MOST_LOADED = 1000;

export const alerts = new Feed({
  subject: () => (status() && !isFile() ? status().name : null),
  load: () => ask("alerts", { limit: MOST_LOADED }),
});

export const firingCount = () => alerts.data?.firing ?? 0;

/** The alerts about what is charted: the chosen key itself, or else any part of all keys. */
export function chartedAlerts(key) {
  const charted = sliceOf({ ...view, key });
  return (alerts.data?.alerts ?? []).filter((alert) => {
    const own = alert.measure === measure() && ruleOf(alert)?.slice;
    return charted && own && isWithin(own, charted) && (key === null || isWithin(charted, own));
  });
}

/** With the alert's `slice`. Null if the rule is not this worker's, or has since been regrouped. */
export function ruleOf({ rule, key }) {
  const found = outline.data?.rules.find(({ name }) => name === rule);
  const slice = found && sliceOf({ ...found, key });
  return slice ? { ...found, slice } : null;
}
