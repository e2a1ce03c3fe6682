// Why events were rejected: a count for each reason, and the latest examples.

import { html } from "../dom.js";
import { Feed } from "../feeds.js";
import { count, moment, number, toSecond } from "../format.js";
import { drawPanel, hint } from "./panel.js";
import { ask, shownZone, status, topics } from "../stream.js";

const MOST_LISTED = 20;

export const rejections = new Feed({
  subject: () => status()?.name ?? null,
  version: () => status()?.rejected,
  load: async () => (await ask("rejections")).rejections,
});

export function drawRejections() {
  drawPanel("rejections", rejections, (latest) => {
    const { rejected, rejected_by_reason: byReason } = status();
    if (!rejected) return { body: hint("No event has been rejected.") };
    const reasons = Object.entries(byReason).sort(([, a], [, b]) => b - a);
    const list = { class: "entries", tabindex: 0, "aria-label": "The latest rejections" };
    return {
      caption: count(rejected, "event"),
      body: [
        html(
          "ul",
          { class: "rows" },
          reasons.map(([reason, n]) => row(reason, n, n / rejected)),
        ),
        latest.length > 0 && html("ul", list, latest.slice(0, MOST_LISTED).map(entry)),
      ],
    };
  });
}

const row = (reason, events, share) =>
  html(
    "li",
    { class: "row", style: `--share: ${share}` },
    html("code", {}, reason),
    html("span", {}, number(events)),
  );

const entry = ({ at, topic, partition, offset, reason, detail }) =>
  html(
    "li",
    {},
    html("strong", {}, html("code", {}, reason)),
    html("p", {}, detail),
    html(
      "small",
      {},
      `${moment(toSecond(at), shownZone())} · `,
      topics().length > 1 && topic && `${topic}, `,
      `partition ${partition}, offset ${offset}`,
    ),
  );
