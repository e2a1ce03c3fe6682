// Taking a panel's numbers away: as a CSV file that the worker writes, or as an SQL statement.

import { askForCsv } from "../api.js";
import { $, html, patch } from "../dom.js";
import { sentence } from "../format.js";
import { status } from "../stream.js";

const BYTE_ORDER_MARK = "\ufeff"; // without which Excel does not read UTF-8
const SQL_ADVICE =
  "Run it with gmstream query --sql or a MySQL client, on a worker that has --sql-port. " +
  "For a measure’s interval, add its columns NAME_low and NAME_high.";

const offers = new Map();
const dialog = $("#dialog");
const statement = dialog.querySelector("textarea");

/** The buttons for what a panel offers: a request `csv`, and a statement `sql`. */
export function tools(id, offer) {
  offers.set(id, offer);
  const button = (value, title) =>
    offer[value] && html("button", { value, title, "data-panel": id }, value.toUpperCase());
  return [button("csv", "Download as CSV"), button("sql", "Show the SQL statement")];
}

async function download(id) {
  const name = `${status().name}-${id}.csv`;
  try {
    const file = new Blob([BYTE_ORDER_MARK, await askForCsv(offers.get(id).csv)]);
    const href = URL.createObjectURL(file);
    html("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  } catch (error) {
    tell("The download failed", sentence(error.message));
  }
}

function tell(title, text, sql = "") {
  patch($("#dialog h2"), title);
  patch($("#dialog p"), text);
  statement.value = sql;
  statement.hidden = $("#copy").hidden = !sql;
  dialog.showModal();
}

addEventListener("click", ({ target: { value, dataset } }) => {
  if (!dataset?.panel) return;
  if (value === "csv") return download(dataset.panel);
  tell("The same numbers in SQL", SQL_ADVICE, offers.get(dataset.panel).sql);
});

// The newer `navigator.clipboard` is missing on a page that is served without TLS.
$("#copy").addEventListener("click", () => {
  statement.select();
  document.execCommand("copy");
});
$("#close").addEventListener("click", () => dialog.close());
