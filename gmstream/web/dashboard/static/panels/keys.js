// The keys, ranked by the measure, with a search.

import { drilledInto, keyDimensions } from "../dimensions.js";
import { $, afterTyping, html, patch, svg } from "../dom.js";
import { count, number } from "../format.js";
import { rangeFeed } from "../range.js";
import { tableSql } from "../sql.js";
import { request, status } from "../stream.js";
import { follow, go, link, view } from "../view.js";
import { drawPanel, hint, incompleteNote, keyRow, pageIn, pager } from "./panel.js";
import { unitName, writerOf } from "./terms.js";

const PAGE = 12;

export const ranking = rangeFeed("keys", () => ({
  search: view.search,
  limit: PAGE,
  offset: (pageIn("page") - 1) * PAGE,
}));

export const listedKeys = () => ranking.data?.keys.map(({ key }) => key) ?? [];

/** How many keys the range has, or null if that is not known. */
export const keyCount = () =>
  ranking.data && !ranking.data.request.query.search ? ranking.data.total : null;

/** Whether the events have no keys, so that there is nothing to rank or compare. */
export const isOneTotal = () => !view.search && keyCount() === 1 && listedKeys()[0] === "";

export function drawKeys() {
  patch($("#keys-title"), status().settings.key ? `By ${keyDimensions().join(" : ")}` : "Keys");
  drawPanel("keys", ranking, ({ keys, total, request: { query } }) => {
    const writer = writerOf(keys);
    const most = Math.max(...keys.map(({ value }) => Math.abs(value)));
    const rows = keys.map((it) => row(it.key, writer.figure(it), Math.abs(it.value) / most || 0));
    const isUnlisted = view.key !== null && !listedKeys().includes(view.key);
    const pinned = [keyRow(null, unitName()), isUnlisted && row(view.key, "chosen", 0)];
    const all = { ...query, limit: null, offset: null, by: keyDimensions(), order: query.measure };
    return {
      caption: query.search ? `${number(total)} found` : count(total, "key"),
      body: [
        html("ul", { class: "rows" }, pinned, rows),
        incompleteNote(keys[0]),
        total
          ? pager("page", "keys", query.offset / PAGE + 1, Math.ceil(total / PAGE))
          : noKeys(query.search),
      ],
      csv: request("table", all), // a ranking has a limit, and a table has none
      sql: tableSql(all, keys[0]),
    };
  });
}

export function noKeys(search) {
  const tests = [view.filter.length && "matches the filter", search && "has that text"];
  const failed = tests.filter(Boolean).join(" and ");
  return hint(failed ? `No key in this range ${failed}.` : "No keys in this range.");
}

const row = (key, figure, share) =>
  keyRow(key, figure, { share, listed: listedKeys(), beside: drillLink(key) });

function drillLink(key) {
  const changes = drilledInto(key);
  if (!changes) return null;
  const label = `Filter to ${key}, and group by ${changes.by[0]}`;
  const funnel = svg("path", { d: "M2 3h12L9.5 8.5V13l-3-1.5v-3z" });
  return html(
    "a",
    {
      class: "drill",
      href: link(changes),
      title: label,
      "aria-label": label,
      "data-identity": `drill ${key}`,
    },
    svg("svg", { viewBox: "0 0 16 16", "aria-hidden": true }, funnel),
  );
}

// Drilling down replaces every row, and would leave the focus nowhere.
$("#keys").addEventListener("click", ({ target }) => {
  if (target.closest(".drill")) $("#keys-title").focus({ preventScroll: true });
});

const search = $("#keys input");
let searchedAt = null;

// A search is one step for Back, however many pauses there are in typing it.
const isTyping = afterTyping(search, () => {
  const changes = { search: search.value || null };
  go(changes, { replace: Boolean(search.value && view.search) && location.hash === searchedAt });
  searchedAt = location.hash;
});
follow("search", (text) => {
  if (!isTyping()) search.value = text ?? "";
});
