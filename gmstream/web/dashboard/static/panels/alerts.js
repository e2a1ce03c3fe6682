// The alerts that are firing, and those that resolved lately.

import { html } from "../dom.js";
import { Feed } from "../feeds.js";
import { keyName, moment, number } from "../format.js";
import { drawPanel, hint } from "./panel.js";
import { ask, isFile, status } from "../stream.js";
import { link } from "../view.js";

const MOST_LISTED = 50;

export const alerts = new Feed({
  subject: () => (status() && !isFile() ? status().name : null),
  load: async () => (await ask("alerts")).alerts,
});

export const firing = () => alerts.data?.filter(({ state }) => state === "firing") ?? [];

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
  return html(
    "li",
    { class: state },
    html(
      "a",
      { href: link({ key }), title: message, "data-identity": identity },
      html("strong", {}, keyName(key), html("bdi", {}, rule)),
      html("p", {}, `${number(value)}, ${side} the threshold of ${number(threshold)}`),
      html(
        "small",
        {},
        state === "firing" ? "Firing since " : "Resolved ",
        moment(Date.parse(start)),
      ),
    ),
  );
}
