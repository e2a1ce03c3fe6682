// The alerts that are firing, and those that resolved lately.

import { isWithin, regrouped, sliceOf } from "../dimensions.js";
import { html } from "../dom.js";
import { Feed } from "../feeds.js";
import { moment, number } from "../format.js";
import { drawPanel, hint, keyName } from "./panel.js";
import { ask, isFile, outline, shownZone, status } from "../stream.js";
import { link, view } from "../view.js";

const MOST_LISTED = 50;

export const alerts = new Feed({
  subject: () => (status() && !isFile() ? status().name : null),
  load: async () => (await ask("alerts")).alerts,
});

export const firing = () => alerts.data?.filter(({ state }) => state === "firing") ?? [];

/** The alerts about what is charted: the chosen key itself, or else any part of all keys. */
export function chartedAlerts(key) {
  const charted = sliceOf({ ...view, key });
  return (alerts.data ?? []).filter((alert) => {
    const own = viewOf(alert)?.slice;
    return charted && own && isWithin(own, charted) && (key === null || isWithin(charted, own));
  });
}

/** What an alert is about. Null if its rule is not this worker's, or has since been regrouped. */
function viewOf({ rule, key }) {
  const found = outline.data?.rules.find(({ name }) => name === rule);
  const slice = found && sliceOf({ ...found, key });
  return slice ? { filter: found.filter, by: found.by, slice } : null;
}

export function drawAlerts() {
  drawPanel("alerts", alerts, (all) => ({
    caption: firing().length > 0 && badge("firing", `${number(firing().length)} firing`),
    body: all.length
      ? html(
          "ul",
          { class: "entries" },
          all.slice(0, MOST_LISTED).map(entry),
          all.length > MOST_LISTED &&
            html("li", {}, `And ${number(all.length - MOST_LISTED)} more.`),
        )
      : hint(
          "No alerts. Rules go in the worker’s TOML file, or in ",
          html("code", {}, "attach()"),
          ".",
        ),
  }));
}

const badge = (state, text) => html("span", { class: `badge ${state}` }, text);

function entry({ rule, key, state, start, value, threshold, message }) {
  const side = value > threshold ? "above" : value < threshold ? "below" : "at";
  const identity = JSON.stringify([rule, key, state, start]);
  const own = viewOf({ rule, key });
  const href = own && link({ ...regrouped(own.by), filter: own.filter, key, page: null });
  const terms = [own?.by.length && `by ${own.by.join(", ")}`, own?.filter].flat().filter(Boolean);
  return html(
    "li",
    { class: state },
    html(
      "a",
      { href, title: message, "data-identity": identity },
      html("strong", {}, keyName(key), html("bdi", {}, rule)),
      terms.length > 0 &&
        html(
          "p",
          { class: "note" },
          terms.map((term, place) => [place > 0 && " · ", html("bdi", {}, term)]),
        ),
      html("p", {}, `${number(value)}, ${side} the threshold of ${number(threshold)}`),
      html(
        "small",
        {},
        state === "firing" ? "Firing since " : "Resolved ",
        moment(Date.parse(start), shownZone()),
      ),
    ),
  );
}
