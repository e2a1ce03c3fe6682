// What the user is looking at. It lives in the URL's fragment, so a link or Back restores it.

import { queryString } from "./api.js";

const RANKED_BY = ["stream", "measure", "range", "from", "to", "search", "sort"];
const PAGES = ["page", "tablePage"];
const OTHERS = ["key", "window", "step", "zone", "compare", "expression", "alertPage"];
const LISTS = ["by", "filter"];

/** Where the URL has none, a list is empty and the rest are null. So "" is a key, and null all. */
export const view = {};

/** A link to this view with some changes. Keys that are ranked anew begin at their first page. */
export function link(changes) {
  const isReranked = [...RANKED_BY, ...LISTS].some((name) => name in changes);
  const pages = isReranked && Object.fromEntries(PAGES.map((name) => [name, null]));
  return `#${queryString({ ...view, ...pages, ...changes })}`;
}

export function go(changes, { replace = false } = {}) {
  if (replace) location.replace(link(changes));
  else location.assign(link(changes));
}

/** Call `show` with one member's value, now and whenever it changes. */
export function follow(name, show) {
  let shown = view[name];
  show(shown);
  addEventListener("hashchange", () => {
    if (view[name] === shown) return;
    shown = view[name];
    show(shown);
  });
}

function read() {
  const given = new URLSearchParams(location.hash.slice(1));
  for (const name of [...RANKED_BY, ...PAGES, ...OTHERS]) view[name] = given.get(name);
  for (const name of LISTS) view[name] = [...new Set(given.getAll(name))];
}

read();
addEventListener("hashchange", read);
