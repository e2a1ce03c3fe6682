// The keys, ranked by cardinality, with a search by prefix.

import { $, html } from "../dom.js";
import { count, interval, number } from "../format.js";
import { drawPanel, hint, keyRow } from "./panel.js";
import { ask, bounds, rangeFeed } from "../stream.js";
import { follow, go, link, view } from "../view.js";

const PAGE = 12;
const TYPING_PAUSE_MS = 250;

export const ranking = rangeFeed(
  () => [view.prefix, view.page],
  async () => {
    const { prefix } = view;
    const page = /^[1-9]\d{0,8}$/.test(view.page) ? Number(view.page) : 1;
    const paging = { prefix, limit: PAGE, offset: (page - 1) * PAGE };
    return { prefix, page, ...(await ask("keys", { ...paging, ...bounds() })) };
  },
);

export const listedKeys = () => ranking.data?.keys.map(({ key }) => key) ?? [];

/** Whether the events have no keys, so that there is nothing to rank or compare. */
export const isOneTotal = () =>
  !view.prefix && !ranking.data?.prefix && ranking.data?.total === 1 && listedKeys()[0] === "";

export function drawKeys() {
  drawPanel("keys", ranking, ({ keys, total, page, prefix }) => {
    const rows = keys.map((each) =>
      keyRow(each.key, number(each.value), each.value / keys[0].value || 0, interval(each)),
    );
    const isUnlisted = view.key !== null && !listedKeys().includes(view.key);
    const pinned = [keyRow(null, "", 0), isUnlisted && keyRow(view.key, "chosen", 0)];
    const none = prefix ? "No key in this range begins with that." : "No keys in this range.";
    return {
      caption: prefix ? `${number(total)} found` : count(total, "key"),
      body: [
        html("ul", { class: "rows" }, pinned, rows),
        total ? (total > PAGE || page > 1) && pager(page, Math.ceil(total / PAGE)) : hint(none),
      ],
    };
  });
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

const search = $("#keys input");
let typing = null;

search.addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(() => {
    typing = null;
    go({ prefix: search.value || null, page: null }, { replace: true });
  }, TYPING_PAUSE_MS);
});
follow("prefix", (prefix) => {
  if (typing === null) search.value = prefix ?? "";
});
