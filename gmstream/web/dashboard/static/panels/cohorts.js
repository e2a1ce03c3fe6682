// Retention: for each window's ids, how much of them came back in each later window.

import { html } from "../dom.js";
import { clock, day, incomplete, moment } from "../format.js";
import { covered } from "../range.js";
import { isSketch, shownZone } from "../stream.js";
import {
  columnHeading,
  drawPanel,
  hint,
  keyName,
  note,
  rowHeading,
  table,
  warning,
} from "./panel.js";
import { shares, writerOf } from "./terms.js";
import { stepName, windowsFeed, zoneNote } from "./timelines.js";

const cohorts = windowsFeed("cohorts", { isWanted: isSketch });

/** A day, month or year by its name, and any other window by its start. */
function cohortName({ start, end }, first) {
  const [ms, zone, whole] = [Date.parse(start), shownZone(), covered({ start, end })];
  if (!whole.includes(" to ")) return whole;
  const isSameDay = start !== first.start && day(ms, zone) === day(Date.parse(first.start), zone);
  return isSameDay ? clock(ms, zone) : moment(ms, zone);
}

export function drawCohorts() {
  drawPanel("cohorts", cohorts, ({ cohorts: all, step, filledMs, request: { query } }) => {
    const rows = [...Map.groupBy(all, (answer) => answer.cohort_start).values()];
    if (rows.length < 2) return { body: hint("Cohorts need a range of two windows or more.") };
    const writer = writerOf(rows.map(([size]) => size));
    const isPartial = ({ end, truncated }) => truncated || Date.parse(end) > filledMs;
    const cell = (answer) => {
      const share = answer.share && { ...answer, ...answer.share };
      if (!share) return html("td", {});
      const title = `${shares.interval(share)}: ${writer.value(answer)} came back`;
      const attributes = { class: isPartial(answer) ? "heat partial" : "heat", title };
      return html("td", { ...attributes, style: `--share: ${share.value}` }, shares.value(share));
    };
    const line = ([size, ...later]) => {
      const own = html("td", { class: isPartial(size) && "partial" }, writer.figure(size));
      return [rowHeading(cohortName(size, rows[0][0])), own, later.map(cell)];
    };
    const headings = ["Cohort", "Size", ...rows[0].slice(1).map((_, nth) => `+${nth + 1}`)];
    const columns = headings.map((text) => columnHeading(text));
    const isOtherStep = query.every && query.every !== step.window;
    return {
      caption: [keyName(query.key), ` · the share that came back, ${stepName(step)}`],
      body: [
        table("Cohorts", columns, rows.map(line)),
        note(
          all.some(isPartial) && "Figures in italics are of windows that are partial.",
          isOtherStep && `A step of ${query.every} does not suit this table.`,
          !query.moving &&
            all.some(({ widened }) => widened) &&
            "The range was widened to whole windows.",
          zoneNote(step),
        ),
        all.some(incomplete) && warning("Some windows are incomplete, as the chart shows."),
      ],
    };
  });
}
