// The panel of alerts: those that are firing, then those that resolved, each with its history.

import { regrouped } from "../dimensions.js";
import { html } from "../dom.js";
import { count, duration, incomplete, milliseconds, moment, number, percent } from "../format.js";
import { iso } from "../range.js";
import { measures, outline, shownZone, status } from "../stream.js";
import { link } from "../view.js";
import { alerts, firingCount, ruleOf } from "./alerts.js";
import { drawPanel, hint, keyName } from "./panel.js";
import { unitName, weights } from "./terms.js";
import { windowAt } from "./timelines.js";

const MOST_LISTED = 50;
const MOST_EARLIER = 5;
const MOST_IDS = 3;
const WINDOWS_AROUND = 20;

export function drawAlerts() {
  drawPanel("alerts", alerts, ({ alerts: all, total }) => {
    const rules = status().settings.alerts ?? [];
    const grouped = Map.groupBy(all, ({ rule, key }) => JSON.stringify([rule, key]));
    const histories = [...grouped.values()];
    const unlisted = histories.length - MOST_LISTED + total - all.length;
    const entries = [
      histories.slice(0, MOST_LISTED).map(entry),
      unlisted > 0 && html("li", {}, `And ${number(unlisted)} more.`),
    ];
    return {
      caption: firingCount()
        ? html("span", { class: "badge firing" }, `${number(firingCount())} firing`)
        : rules.length
          ? html("span", { class: "badge resolved" }, "None firing")
          : "No rules",
      body: all.length ? html("ul", { class: "entries" }, entries) : quiet(rules),
    };
  });
}

function quiet(rules) {
  if (rules.length) return hint(`Watching with ${count(rules.length, "rule")}.`);
  const attach = html("code", {}, "attach()");
  return hint("Nothing is watched. Rules go in the worker’s TOML file, or in ", attach, ".");
}

/** One rule and key: the latest time that it fired, then the earlier ones. */
function entry([latest, ...earlier]) {
  const { rule, key, state, message } = latest;
  const own = ruleOf(latest);
  const by = own?.by.length && `by ${own.by.join(", ")}`;
  const terms = [measures().length > 1 && latest.measure, by, own?.filter].flat().filter(Boolean);
  const ids = (latest.fired ?? latest).top ?? [];
  const unlisted = earlier.length - MOST_EARLIER;
  return html(
    "li",
    { class: state },
    anchor(
      latest,
      { title: message },
      html("strong", {}, keyName(key), html("bdi", {}, rule)),
      terms.length > 0 && html("p", { class: "note" }, apart(terms)),
      html("p", {}, latest.fired && "Was ", reading(latest.fired ?? latest)),
      !own?.is_similarity && ids.slice(0, MOST_IDS).map(named),
      html("small", {}, period(latest)),
    ),
    earlier
      .slice(0, MOST_EARLIER)
      .map((each) =>
        anchor(
          each,
          { class: "earlier resolved", title: reading(each.fired ?? each) },
          html("small", {}, period(each)),
        ),
      ),
    unlisted > 0 && html("small", {}, `And ${count(unlisted, "time")} before.`),
  );
}

const apart = (texts) => texts.map((text, place) => [place > 0 && " · ", html("bdi", {}, text)]);
const named = ({ id, share }) =>
  html("span", { class: "named" }, html("bdi", { class: "key" }, id), percent(share));

function reading(alert) {
  const { value, threshold, measure } = alert;
  const isWeight = ruleOf(alert)?.is_similarity === false;
  const write = isWeight ? weights([value, threshold], { measure }) : number;
  const unit = isWeight && unitName(measure) ? ` ${unitName(measure)}` : "";
  const side = value > threshold ? "above" : value < threshold ? "below" : "at";
  const lacks = incomplete(alert) ? ` (${incomplete(alert)})` : "";
  return `${write(value)}${unit}, ${side} the threshold of ${write(threshold)}${lacks}`;
}

function period({ state, start, fired }) {
  const when = (time) => moment(Date.parse(time), shownZone());
  if (state === "firing") return `Firing since ${when(start)}`;
  if (!fired) return `Resolved ${when(start)}`;
  const lasted = duration((Date.parse(start) - Date.parse(fired.start)) / 1000);
  return `Fired ${when(fired.start)}, for ${lasted}`;
}

/** A link to the alert's key and measure, and the window in which it fired. */
function anchor(alert, attributes, ...children) {
  const { rule, key, start, end } = alert.fired ?? alert;
  const own = ruleOf(alert);
  const keys = own && { ...regrouped(own.by), filter: own.filter, key, page: null };
  const measure = alert.measure === measures()[0] ? null : alert.measure;
  const href = own && link({ ...keys, measure, window: start, ...rangeAround(start, end) });
  const identity = JSON.stringify([rule, key, start]);
  return html("a", { ...attributes, href, "data-identity": identity }, children);
}

/** The range stays if its chart has this very window. */
function rangeAround(start, end) {
  const [startMs, endMs] = [Date.parse(start), Date.parse(end)];
  const point = windowAt(startMs);
  if (point?.ms === startMs && point.endMs === endMs) return {};
  const marginMs = WINDOWS_AROUND * milliseconds(status().settings.hop);
  const to = endMs + marginMs < outline.data.endMs ? iso(endMs + marginMs) : null;
  return { range: null, from: iso(startMs - marginMs), to };
}
