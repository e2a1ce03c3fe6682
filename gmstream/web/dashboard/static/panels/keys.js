// The keys, ranked by the measure, with a search by prefix.

import { drilledInto, keyDimensions } from "../dimensions.js";
import { $, afterTyping, html, patch, svg } from "../dom.js";
import { count, interval, number } from "../format.js";
import { drawPanel, hint, incompleteNote, keyRow } from "./panel.js";
import { rangeFeed, scope } from "../range.js";
import { ask, status } from "../stream.js";
import { unitName, weights } from "./terms.js";
import { follow, go, link, view } from "../view.js";

const PAGE = 12;

export const ranking = rangeFeed(
  () => [view.prefix, view.page],
  async () => {
    const { prefix } = view;
    const page = /^[1-9]\d{0,8}$/.test(view.page) ? Number(view.page) : 1;
    const paging = { prefix, limit: PAGE, offset: (page - 1) * PAGE };
    return { prefix, page, ...(await ask("keys", { ...paging, ...scope() })) };
  },
);

export const listedKeys = () => ranking.data?.keys.map(({ key }) => key) ?? [];

/** Whether the events have no keys, so that there is nothing to rank or compare. */
export const isOneTotal = () =>
  !view.prefix && !ranking.data?.prefix && ranking.data?.total === 1 && listedKeys()[0] === "";

export function drawKeys() {
  patch($("#keys-title"), status().settings.key ? `By ${keyDimensions().join(" : ")}` : "Keys");
  drawPanel("keys", ranking, ({ keys, total, page, prefix }) => {
    const write = weights(keys.map(({ value }) => value));
    const most = Math.max(...keys.map(({ value }) => Math.abs(value)));
    const share = ({ value }) => Math.abs(value) / most || 0;
    const rows = keys.map((it) => row(it.key, write(it.value), share(it), interval(it, write)));
    const isUnlisted = view.key !== null && !listedKeys().includes(view.key);
    const pinned = [keyRow(null, unitName(), 0), isUnlisted && row(view.key, "chosen", 0)];
    return {
      caption: prefix ? `${number(total)} found` : count(total, "key"),
      body: [
        html("ul", { class: "rows" }, pinned, rows),
        incompleteNote(keys[0]),
        total ? (total > PAGE || page > 1) && pager(page, Math.ceil(total / PAGE)) : none(prefix),
      ],
    };
  });
}

function none(prefix) {
  const tests = [view.filter.length && "matches the filter", prefix && "begins with that"];
  const failed = tests.filter(Boolean).join(" and ");
  return hint(failed ? `No key in this range ${failed}.` : "No keys in this range.");
}

const row = (key, figure, share, title) => keyRow(key, figure, share, title, drillLink(key));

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

function pager(page, pages) {
  const step = (to, label, arrow) => {
    const target = Math.max(1, Math.min(to, pages));
    const href = link({ page: target > 1 ? target : null });
    return html("a", { href, "aria-label": label, "aria-disabled": target === page }, arrow);
  };
  return html(
    "nav",
    { class: "pager", "aria-label": "Pages of keys" },
    step(page - 1, "Previous page", "‹"),
    `Page ${number(page)} of ${number(pages)}`,
    step(page + 1, "Next page", "›"),
  );
}

// Drilling down replaces every row, and would leave the focus nowhere.
$("#keys").addEventListener("click", ({ target }) => {
  if (target.closest(".drill")) $("#keys-title").focus({ preventScroll: true });
});

const search = $("#keys input");
const isTyping = afterTyping(search, () =>
  go({ prefix: search.value || null, page: null }, { replace: true }),
);
follow("prefix", (prefix) => {
  if (!isTyping()) search.value = prefix ?? "";
});
