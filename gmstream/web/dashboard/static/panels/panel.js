// What all panels share: a caption, tools, and how they look while loading, old, empty or failing.

import { $, html, patch } from "../dom.js";
import { duration, incomplete, number, sentence } from "../format.js";
import { link, view } from "../view.js";
import { tools } from "./tools.js";

export const hint = (...text) => html("p", { class: "hint" }, ...text);

/** Those of some sentences that are there, as one note. */
export function note(...sentences) {
  const present = sentences.filter(Boolean).map((each) => [each, " "]);
  return present.length > 0 && html("p", { class: "note" }, present);
}

/** A note that figures may mislead. */
export const warning = (text) => html("p", { class: "note incomplete" }, text);

/** A note on figures from one range, if that lacks events. `answer` is any one of them. */
export function incompleteNote(answer) {
  const text = answer && incomplete(answer);
  return text && warning(`These figures are ${text}.`);
}

/** The attributes of a row whose bar has the length `part / whole`. */
export const bar = (part, whole = 1) => ({ class: "row", style: `--share: ${part / whole || 0}` });

export const problem = ({ mayPass, message }) =>
  html("p", { class: mayPass ? "problem passing" : "problem" }, sentence(message));

/**
 * Fill a panel from its feed. `content(data)` gives its `{caption, body}`, the statement `sql` that
 * gives the same numbers if one does, and the request `csv` if that is not the feed's own.
 */
export function drawPanel(id, feed, content) {
  const { data, error } = feed;
  const waiting = error ? problem(error) : html("p", { class: "hint loading" }, "Loading…");
  const shown = data ? { csv: data.request, ...content(data) } : { body: waiting };
  const age = feed.isOld && { ms: feed.ageMs, cause: error?.message };
  fillPanel(id, shown, { isBusy: feed.isBehind, age });
}

/** A panel that has an `age` is old: it is greyed, and says so. */
export function fillPanel(id, { caption, body, csv, sql }, { isBusy = false, age = false } = {}) {
  const panel = $(`#${id}`);
  panel.setAttribute("aria-busy", isBusy);
  panel.classList.toggle("old", Boolean(age));
  const badge = { class: "badge warn age", title: age?.cause };
  patch(panel.querySelector(".age-slot"), age && html("span", badge, ageText(age)));
  patch(panel.querySelector("header > p"), caption);
  patch(panel.querySelector(".tools"), tools(id, { csv, sql }));
  patch(panel.querySelector(".body"), body);
}

const ageText = ({ ms }) => `${duration(Math.max(1, ms / 1000))} old`;

for (const header of document.querySelectorAll("section > header")) {
  header.firstElementChild.after(html("div", { class: "age-slot" }));
  header.append(html("div", { class: "tools" }));
}

/**
 * A key, set apart so that its writing direction cannot reorder the text around it. A long one loses
 * its middle, if that leaves it unlike the others that are `listed`.
 */
export function keyName(key, listed = null) {
  const all = view.filter.length ? "All matching keys" : "All keys";
  if (key === null) return html("span", { class: "key" }, all);
  if (key === "") return html("span", { class: "key unnamed" }, "(no key)");
  const short = shortened(key);
  const isClear = listed?.every((other) => other === key || shortened(other) !== short);
  return html("bdi", { class: "key", title: key }, isClear ? short : key);
}

const shortened = (key) => key.replace(/^(.{10}).{3,}(.{20})$/su, "$1…$2");

/** The attributes of a link that chooses a key. */
export const keyLink = (key) => ({
  href: link({ key }),
  "aria-current": key === view.key && "true",
  "data-identity": JSON.stringify(key),
  "data-charts": "",
});

/** A row that chooses one of the `listed` keys. `share` is the length of its bar, from 0 to 1. */
export function keyRow(key, figure, { share = 0, listed = [], beside = null } = {}) {
  const parts = [keyName(key, listed), html("span", {}, figure)];
  return html("li", {}, html("a", { ...bar(share), ...keyLink(key) }, parts), beside);
}

// What a link charts may be screens away.
addEventListener("click", ({ target }) => {
  if (!target.closest("[data-charts]")) return;
  const result = $($("#series").hidden ? "#totals" : "#series");
  const { top } = result.getBoundingClientRect();
  if (top < 0 || top > innerHeight - 200) result.scrollIntoView();
});

export const columnHeading = (...text) => html("th", { scope: "col" }, text);
export const rowHeading = (...text) => html("th", { scope: "row" }, text);

/** A table that may be wider than its panel. `rows` are lists of cells. */
export function table(label, headings, rows, attributes = {}) {
  const region = { class: "scrolls", tabindex: 0, role: "group", "aria-label": label };
  const lines = rows.map((cells) => html("tr", {}, cells));
  const parts = [html("thead", {}, html("tr", {}, headings)), html("tbody", {}, lines)];
  return html("div", region, html("table", attributes, parts));
}

/** The page that a member of the view names. */
export const pageIn = (name) => (/^[1-9]\d{0,6}$/.test(view[name]) ? Number(view[name]) : 1);

/** Links that turn the page in the view's member `name`. Nothing if there is only one. */
export function pager(name, noun, page, pages) {
  if (pages < 2 && page < 2) return null;
  const step = (to, label, arrow) => {
    const target = Math.max(1, Math.min(to, pages));
    const href = link({ [name]: target > 1 ? target : null });
    const attributes = { href, "aria-label": `${label} page of ${noun}` };
    return html("a", { ...attributes, "aria-disabled": target === page }, arrow);
  };
  return html(
    "nav",
    { class: "pager", "aria-label": `Pages of ${noun}` },
    step(page - 1, "Previous", "‹"),
    `Page ${number(page)} of ${number(Math.max(pages, 1))}`,
    step(page + 1, "Next", "›"),
  );
}
