// Every measure of each key, in a table that any of them can sort.

import { keyDimensions, keyOf } from "../dimensions.js";
import { html } from "../dom.js";
import { count } from "../format.js";
import { rangeFeed } from "../range.js";
import { tableSql } from "../sql.js";
import { measure, measures } from "../stream.js";
import { link, view } from "../view.js";
import { noKeys, ranking } from "./keys.js";
import {
  drawPanel,
  incompleteNote,
  keyLink,
  keyName,
  pageIn,
  pager,
  rowHeading,
  table,
} from "./panel.js";
import { measureName, unitName, writerOf } from "./terms.js";

const PAGE = 10;
const ASCENDING = ":asc";

export const hasTable = () => measures().length > 1 && keyDimensions().length > 0;

const order = () =>
  measures().includes(view.sort?.replace(ASCENDING, "")) ? view.sort : measure();

// The route has no offset, so a page is the end of all the rows up to it.
const groups = rangeFeed(
  "table",
  () =>
    hasTable() && {
      by: keyDimensions(),
      search: view.search,
      order: order(),
      limit: PAGE * pageIn("tablePage"),
    },
  { hasAllMeasures: true },
);

export function drawTable() {
  drawPanel("table", groups, ({ rows: all, request }) => {
    const { by, limit, search } = request.query;
    const [rows, total] = [all.slice(limit - PAGE), ranking.data?.total ?? all.length];
    const columns = measures().map((own) => column(rows, own));
    const named = (row, name, nth) => {
      const attributes = { ...keyLink(keyOf(by.map((each) => row[each]))), tabindex: nth && -1 };
      const listed = rows.map((each) => each[name]);
      return rowHeading(html("a", attributes, keyName(row[name], listed)));
    };
    const line = (row, place) => [
      by.map((name, nth) => named(row, name, nth)),
      columns.map((cells) => cells[place]),
    ];
    const headings = [
      by.map((name) => html("th", { scope: "col", class: "name" }, html("bdi", {}, name))),
      measures().map((own) => heading(own, request.query.order)),
    ];
    const whole = { ...request.query, limit: null };
    return {
      caption: count(total, "row"),
      body: [
        all.length ? table("Measures by key", headings, rows.map(line)) : noKeys(search),
        incompleteNote(rows[0]),
        pager("tablePage", "rows", limit / PAGE, Math.ceil(total / PAGE)),
      ],
      csv: { ...request, query: whole },
      sql: tableSql(whole, rows[0]),
    };
  });
}

function column(rows, own) {
  const answers = rows.map(
    ({ [own]: value, [`${own}_low`]: low, [`${own}_high`]: high, ...row }) => {
      const exact = low === high && low !== null && !Object.keys(row.left_out).length;
      return { value, low, high, exact, left_out: row.left_out };
    },
  );
  const writer = writerOf(answers, own);
  return answers.map((answer) => html("td", {}, writer.figure(answer)));
}

/** Choosing the column that sorts the table turns its order round. */
function heading(own, sorted) {
  const direction = { [own]: "descending", [own + ASCENDING]: "ascending" }[sorted];
  const href = link({ sort: sorted === own ? own + ASCENDING : own });
  const unit = unitName(own) && ` (${unitName(own)})`;
  return html(
    "th",
    { scope: "col", "aria-sort": direction },
    html("a", { href }, measureName(own), unit),
  );
}
