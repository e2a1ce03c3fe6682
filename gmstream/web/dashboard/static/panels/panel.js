// What all panels share: a caption, and how they look while loading, empty or failing.

import { $, html, patch } from "../dom.js";
import { keyName, sentence } from "../format.js";
import { link, view } from "../view.js";

export const hint = (...text) => html("p", { class: "hint" }, ...text);

/** Fill a panel from its feed. `content(data)` gives its `{caption, body}`. */
export function drawPanel(id, feed, content) {
  let shown = { body: html("p", { class: "hint loading" }, "Loading…") };
  if (feed.error) {
    const kind = feed.error.status === 503 ? "problem passing" : "problem";
    shown = { body: html("p", { class: kind }, sentence(feed.error.message)) };
  } else if (feed.data) {
    shown = content(feed.data);
  }
  fillPanel(id, shown, feed.isBehind);
}

export function fillPanel(id, { caption, body }, isBusy = false) {
  $(`#${id}`).setAttribute("aria-busy", isBusy);
  patch($(`#${id} > header > p`), caption);
  patch($(`#${id} > .body`), body);
}

/** A row that chooses a key. `share` is the length of its bar, from 0 to 1. */
export function keyRow(key, figure, share, title) {
  const attributes = {
    class: "row",
    href: link({ key }),
    style: `--share: ${share}`,
    "aria-current": key === view.key && "true",
    "data-identity": JSON.stringify(key),
  };
  return html("li", {}, html("a", attributes, keyName(key), html("span", { title }, figure)));
}
