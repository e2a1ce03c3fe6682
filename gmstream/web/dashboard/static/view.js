// What the user is looking at. It lives in the URL's fragment, so a link or Back restores it.

import { queryString } from "./api.js";

const NAMES = "stream measure range from to window zone key prefix page expression".split(" ");
const LISTS = ["by", "filter"];

/** Where the URL has none, a list is empty and the rest are null. So "" is a key, and null all. */
export const view = {};

/** A link to this view with some changes. */
export function link(changes) {
  return `#${queryString({ ...view, ...changes })}`;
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
  for (const name of NAMES) view[name] = given.get(name);
  for (const name of LISTS) view[name] = [...new Set(given.getAll(name))];
}

read();
addEventListener("hashchange", read);
