// Why events were rejected: a count and the latest example for each reason.

import { ask } from "../api.js";
import { html } from "../dom.js";
import { Feed } from "../feeds.js";
import { count, moment, number, toSecond } from "../format.js";
import { identity, outline, request, shownZone, status, topics } from "../stream.js";
import { bar, drawPanel, hint, note } from "./panel.js";

const rejections = new Feed({
  subject: () => (status()?.rejected === undefined ? null : true),
  meaning: identity,
  version: () => `${status()?.rejected} ${outline.data?.generation ?? 0}`,
  load: (signal) => ask(request("rejections"), signal),
});

export function drawRejections() {
  drawPanel("rejections", rejections, ({ rejections: latest, request: own }) => {
    const { rejected, rejected_by_reason: byReason, dead_letter_topic: topic } = status();
    if (!rejected) return { body: hint("No event has been rejected."), csv: null };
    const entry = ([reason, events]) => {
      const parts = [html("code", {}, reason), html("span", {}, number(events))];
      const last = latest.find((each) => each.reason === reason);
      return html("li", {}, html("p", bar(events, rejected), parts), example(last));
    };
    const reasons = Object.entries(byReason).sort(([, a], [, b]) => b - a);
    return {
      caption: count(rejected, "event"),
      body: [
        html("ul", { class: "reasons" }, reasons.map(entry)),
        note(topic && ["Their messages are in the topic ", html("code", {}, topic), "."]),
      ],
      csv: latest.length > 0 && own,
    };
  });
}

function example(rejection) {
  if (!rejection) return null;
  const { at, topic, partition, offset, detail } = rejection;
  return [
    html("p", {}, detail),
    html(
      "small",
      {},
      `${moment(toSecond(at), shownZone())} · `,
      topics().length > 1 && topic && `${topic}, `,
      `partition ${partition}, offset ${offset}`,
    ),
  ];
}
