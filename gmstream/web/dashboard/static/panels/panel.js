// What all panels share: a caption, and how they look while loading, empty or failing.

import { $, html, patch } from "../dom.js";
import { incomplete, sentence } from "../format.js";
import { link, view } from "../view.js";

export const hint = (...text) => html("p", { class: "hint" }, ...text);

/** A note on figures from one range, if that lacks events. `answer` is any one of them. */
export function incompleteNote(answer) {
  const text = answer && incomplete(answer);
  return text && html("p", { class: "note incomplete" }, `These figures are ${text}.`);
}

export const problem = ({ status, message }) =>
  html("p", { class: status === 503 ? "problem passing" : "problem" }, sentence(message));

/** Fill a panel from its feed. `content(data)` gives its `{caption, body}`. */
export function drawPanel(id, feed, content) {
  let shown = { body: html("p", { class: "hint loading" }, "Loading…") };
  if (feed.error) shown = { body: problem(feed.error) };
  else if (feed.data) shown = content(feed.data);
  fillPanel(id, shown, feed.isBehind);
}

export function fillPanel(id, { caption, body }, isBusy = false) {
  $(`#${id}`).setAttribute("aria-busy", isBusy);
  patch($(`#${id} > header > p`), caption);
  patch($(`#${id} > .body`), body);
}

/** A key, set apart so that its writing direction cannot reorder the text around it. */
export function keyName(key) {
  const all = view.filter.length ? "All matching keys" : "All keys";
  if (key === null) return html("span", { class: "key" }, all);
  if (key === "") return html("span", { class: "key unnamed" }, "(no key)");
  return html("bdi", { class: "key", title: key }, key);
}

/** A row that chooses a key. `share` is the length of its bar, from 0 to 1. */
export function keyRow(key, figure, share, title, beside = null) {
  const attributes = {
    class: "row",
    href: link({ key }),
    style: `--share: ${share}`,
    "aria-current": key === view.key && "true",
    "data-identity": JSON.stringify(key),
  };
  const row = html("a", attributes, keyName(key), html("span", { title }, figure));
  return html("li", {}, row, beside);
}
