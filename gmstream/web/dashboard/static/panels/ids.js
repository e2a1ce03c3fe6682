// The heaviest ids by name, in the chosen window or else in the range, and which of them are new.

import { $, html, patch } from "../dom.js";
import { incomplete } from "../format.js";
import { covered, iso, rangeFeed } from "../range.js";
import { settingOf } from "../stream.js";
import { link, view } from "../view.js";
import { bar, drawPanel, fillPanel, hint, incompleteNote, keyName, note } from "./panel.js";
import { idName, shares, unitName, writerOf } from "./terms.js";
import { chosenWindow, timelines } from "./timelines.js";

const MOST_LISTED = 20;

const keptIds = () => settingOf("top");
const limit = () => Math.min(keptIds(), MOST_LISTED);

/** No bounds for the range, and null while the chosen window is not among those charted. */
function windowBounds() {
  if (view.window === null) return {};
  const point = chosenWindow();
  return point ? { start: iso(point.ms), end: iso(point.endMs) } : null;
}

const heaviest = rangeFeed(
  "top",
  () => keptIds() && windowBounds() && { key: view.key, limit: limit(), ...windowBounds() },
);

export const hasIds = () => Boolean(keptIds()) || view.window !== null;

export function drawIds() {
  patch($("#ids-title"), `Heaviest ${idName()}`);
  const back = html("a", { href: link({ window: null }) }, "Show the whole range");
  const choosing = view.window === null ? "Click a window in a chart to see its ids." : back;
  if (!keptIds()) {
    const setting = html("code", {}, "top = 20");
    const body = hint("This stream keeps no ids by name. Set ", setting, " to see them here.");
    return fillPanel("ids", { body });
  }
  if (!windowBounds()) {
    return drawPanel("ids", timelines, () => ({
      body: hint("The chosen window is outside this range, or has expired. ", back),
      csv: null,
    }));
  }
  drawPanel("ids", heaviest, (answer) => {
    const { ids, request } = answer;
    const when = answer.start && covered(answer);
    const notes = [
      answer.truncated && "Names are held for no earlier time.",
      ids.some((each) => each.new) && "A new id was not seen at that weight in the period before.",
      !$("#series").hidden && choosing,
    ];
    return {
      caption: [keyName(request.query.key), when && ` · ${when}`, unitName() && ` · ${unitName()}`],
      body: [
        ids.length ? list(answer) : hint("No id is held by name for this time."),
        incompleteNote(answer),
        note(...notes),
      ],
      csv: { ...request, query: { ...request.query, limit: null } },
    };
  });
}

/** The weights are known, unless events are missing. The total may be an estimate even so. */
function list(total) {
  const { ids, exact } = total;
  const isWhole = !incomplete(total);
  const weightOf = ({ weight }) => ({ value: weight, low: weight, high: weight, exact: isWhole });
  const writer = writerOf(ids.map(weightOf));
  const row = (each) =>
    html(
      "li",
      bar(each.weight, ids[0].weight),
      html("bdi", { class: "key", title: each.id }, each.id),
      each.new && html("span", { class: "badge new" }, "new"),
      html("span", { class: "weight" }, writer.figure(weightOf(each))),
      html(
        "span",
        { class: "share", title: "Its share of the total" },
        shares.value({ value: each.share, exact }),
      ),
    );
  return html("ol", { class: "rows" }, ids.map(row));
}
