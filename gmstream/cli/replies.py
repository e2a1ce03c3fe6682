"""Prints a worker's replies, as tables, JSON Lines or CSV."""

import json
import re
import sys
from collections.abc import Container, Sequence
from dataclasses import dataclass
from datetime import datetime

import click

from gmstream.cli.logs import note
from gmstream.terminal import incomplete, number, printable, table, with_margin
from gmstream.web.csv_rows import JsonObject, records_of, to_csv

_BOUNDS = ("", "_low", "_high")
_TOP_HEADINGS = ("id", "weight", "share", "new")
_TIME_NUMBER = re.compile(r"\b(year|yearweek|unix_timestamp)\b", re.IGNORECASE)
"""In the name of a column whose numbers are not amounts, and so get no separators."""


@dataclass
class Printer:
    output: str
    confidence: float
    zone: str | None = None
    """In which tables show times. JSON has them as the worker gave them, in UTC."""
    has_times: bool = True
    """False for a file with no times, whose one pane has bounds that mean nothing."""

    @property
    def is_for_people(self) -> bool:
        return self.output == "table"

    def answers(
        self,
        heading: str,
        answers: Sequence[tuple[str, JsonObject]],
        measure: str = "value",
        *,
        beside: str = "",
        rounded: bool = False,
    ) -> None:
        """A table of labelled answers. With no `heading` the labels are left out.

        `beside` names a second estimate in each answer, which gets two more columns.
        `rounded` is for similarities, whose digits run on even when they are exact.
        """
        if not self.is_for_people:
            self._replies(*(answer for _, answer in answers))
            return
        interval = f"{100 * self.confidence:g}% interval"
        rows = [[heading, "start", "end", measure, interval]]
        for label, answer in answers:
            covered = _range(answer, self.zone) if self.has_times else ("-", "-")
            rows.append([_label(label), *covered, *_estimate(answer, answer, rounded)])
        if beside:
            rows[0] += [beside.replace("_", " "), interval]
            for row, (_, answer) in zip(rows[1:], answers, strict=True):
                row += _estimate(answer[beside], answer)
        first = 0 if heading else 1
        _print_table([row[first:] for row in rows], numeric=(3 - first, 5 - first))
        self._note_coverage([answer for _, answer in answers])

    def top(self, label: str, reply: JsonObject) -> None:
        """The total, and under it the heaviest ids."""
        if not self.is_for_people:
            self._replies(reply)
            return
        self.answers("expression", [(label, reply)])
        click.echo()
        _print_table([_TOP_HEADINGS, *map(_top_id, reply["ids"])], numeric=(1, 2))

    def matrix(self, reply: JsonObject) -> None:
        """A table of each key's similarity to each. It has no room for the intervals."""
        if not self.is_for_people:
            self._replies(reply)
            return
        labels = list(map(_label, reply["keys"]))
        cells = [
            [label, *(f"{answer['value']:.3f}" for answer in answers)]
            for label, answers in zip(labels, reply["rows"], strict=True)
        ]
        _print_table([["", *labels], *cells], numeric=range(1, len(labels) + 1))
        if left_out := reply["rows"][0][0].get("left_out"):
            click.echo(printable(incomplete(left_out)))
        self._note_coverage(reply["rows"][0])

    def rows(self, rows: Sequence[JsonObject]) -> None:
        """Those of `--table`. An estimate has its margin beside it."""
        if not (self.is_for_people and rows):
            self.records(rows)
            return
        names = list(rows[0])
        dimensions, measures = names[: names.index("start")], names[names.index("end") + 1 : -3 : 3]
        notes = ["notes"] if any(row["left_out"] or row["truncated"] for row in rows) else []
        lines = [[*dimensions, "start", "end", *measures, *notes]]
        for row in rows:
            covered = _range(row, self.zone) if self.has_times else ("-", "-")
            lines.append([*(_label(row[name]) for name in dimensions), *covered])
            lines[-1] += (with_margin(*(row[name + end] for end in _BOUNDS)) for name in measures)
            lacks = (
                incomplete(row["left_out"]) if row["left_out"] else "truncated" * row["truncated"]
            )
            lines[-1] += [lacks] * len(notes)
        _print_table(lines, numeric=range(len(dimensions) + 2, len(lines[0]) - len(notes)))
        self._note_coverage(sorted(rows, key=lambda row: row["start"] or ""))

    def sql_rows(self, rows: Sequence[JsonObject]) -> None:
        if not (self.is_for_people and rows):
            self.records(rows)
            return
        lines = [list(rows[0]), *([_sql_cell(*cell) for cell in row.items()] for row in rows)]
        numeric = {
            n for row in rows for n, it in enumerate(row.values()) if type(it) in (int, float)
        }
        _print_table(lines, numeric)

    def cohorts(self, answers: Sequence[JsonObject]) -> None:
        if not self.is_for_people:
            self.records(answers)
            return
        interval = f"{100 * self.confidence:g}% interval"
        rows = [["cohort", "start", "end", "value", interval, "share", interval]]
        for answer in answers:
            share, cohort = answer["share"], _time(answer["cohort_start"], self.zone)
            rows.append([cohort, *_range(answer, self.zone), *_estimate(answer, answer)])
            rows[-1] += _estimate(share, answer, rounded=True)
        _print_table(rows, numeric=(3, 5))
        self._note_coverage(answers)

    def caveats(self, answer: JsonObject) -> None:
        """Notes on the range of an answer, beside output that has no place for them."""
        if left_out := answer.get("left_out"):
            note(printable(f"this range is {incomplete(left_out)}"))
        self._note_coverage([answer])

    def listing(self, records: Sequence[JsonObject], members: Sequence[str]) -> None:
        if not self.is_for_people:
            self.records(records)
            return
        _print_table(
            [members, *([_label(str(row.get(name, "-"))) for name in members] for row in records)]
        )

    def alerts(self, alerts: Sequence[JsonObject]) -> None:
        """The alerts, and under them the heaviest ids of each that is firing and names some."""
        self.listing(alerts, ("state", "rule", "key", "start", "end", "message"))
        rows = [
            (alert["rule"], _label(alert["key"]), *_top_id(top_id))
            for alert in alerts
            for top_id in alert.get("top", ())
        ]
        if rows and self.is_for_people:
            click.echo()
            _print_table([("rule", "key", *_TOP_HEADINGS), *rows], numeric=(3, 4))

    def streams(self, statuses: Sequence[JsonObject]) -> None:
        if not self.is_for_people:
            self.records(statuses)
            return
        settings = ("window", "retention")
        counts = ("accepted", "rejected", "skipped", "lag", "filtered", "lost")
        rows: list[tuple[str, ...]] = [("stream", *settings, "start", "end", *counts, "dimensions")]
        for status in statuses:
            described = (status["settings"].get(name) or "-" for name in settings)
            counted = (f"{status.get(name, 0):,}" for name in counts)
            dimensions = ", ".join(status.get("dimensions", ())) or "-"
            covered = _range(status, status["settings"].get("window_timezone"))
            rows.append((status["name"], *described, *covered, *counted, dimensions))
        _print_table(rows, numeric=range(5, 11))
        for status in statuses:
            if left_out := status.get("left_out"):
                note(printable(f"{status['name']} is {incomplete(left_out)}"))
            if unseen := status.get("unseen_fields"):
                note(printable(f"no event of {status['name']} has had {', '.join(unseen)}"))

    def records(self, records: Sequence[JsonObject]) -> None:
        """As JSON Lines, or as CSV."""
        if self.output == "csv":
            click.echo(to_csv(records), nl=False)
            return
        for record in records:
            click.echo(json.dumps(record))  # ASCII only, so a key cannot control the terminal

    def _replies(self, *replies: JsonObject) -> None:
        """JSON has each as it is, and CSV a row for each of its items."""
        is_csv = self.output == "csv"
        self.records([it for reply in replies for it in records_of(reply)] if is_csv else replies)

    def _note_coverage(self, answers: Sequence[JsonObject]) -> None:
        if any(answer["truncated"] for answer in answers):
            note(self._truncation(answers[0]))
        if any(answer.get("widened") for answer in answers):
            start, end = _range(answers[0], self.zone)[0], _range(answers[-1], self.zone)[1]
            note(
                f"this covers more than was asked for, {start} to {end}, because the stream "
                "holds only whole panes"
            )

    def _truncation(self, answer: JsonObject) -> str:
        if "ids" not in answer:
            return "part of the range has expired, or is from before the stream began"
        if answer["start"] == answer["end"]:
            return "this range has no names: it has expired, or is from before top was set"
        start = _time(answer["start"], self.zone)
        return f"names are held only from {start}, so the total and the ids are from then on"


def _label(text: str) -> str:
    return text or '""'


def _sql_cell(column: str, value: object) -> str:
    if type(value) is int and not _TIME_NUMBER.search(column):
        return f"{value:,}"
    if isinstance(value, float):
        return number(value, value.is_integer())
    return _label(value) if isinstance(value, str) else json.dumps(value)


def _top_id(top_id: JsonObject) -> tuple[str, str, str, str]:
    mark = {True: "new", False: "", None: "-"}[top_id["new"]]
    return top_id["id"], number(top_id["weight"], True), f"{top_id['share']:.1%}", mark


def _estimate(
    estimate: JsonObject | None, answer: JsonObject, rounded: bool = False
) -> tuple[str, str]:
    """The cells of a value and its interval. `estimate` is the answer, or a second one in it."""
    if estimate is None or estimate["value"] is None:
        return "-", "-"
    if None in (estimate["low"], estimate["high"]):
        return number(estimate["value"], False), "unbounded"
    is_unsampled = estimate["low"] == estimate["high"]
    in_full = is_unsampled and not rounded
    value, low, high = (number(estimate[name], in_full) for name in ("value", "low", "high"))
    if left_out := estimate.get("left_out"):
        return value, incomplete(left_out)
    if estimate["exact"]:
        return value, "exact"
    # With no `left_out`, a range lacks events if its topic was trimmed before the stream began.
    lacks_events = answer.get("left_out") or (answer["truncated"] and is_unsampled)
    return value, "incomplete" if lacks_events else f"{low} to {high}"


def _range(record: JsonObject, zone: str | None) -> tuple[str, str]:
    return _time(record["start"], zone), _time(record["end"], zone)


def _time(text: str | None, zone: str | None) -> str:
    if text is None or zone is None:
        return text or "-"
    from gmstream.events.times import find_zone
    from gmstream.windows import format_time

    return format_time(round(datetime.fromisoformat(text).timestamp() * 1000), find_zone(zone))


def _print_table(rows: Sequence[Sequence[str]], numeric: Container[int] = ()) -> None:
    # Escape what the terminal cannot encode first, so that columns are measured as they print.
    encoding = sys.stdout.encoding or "utf-8"
    shown = [
        [printable(cell).encode(encoding, "backslashreplace").decode(encoding) for cell in row]
        for row in rows
    ]
    for line in table(shown, right=numeric):
        click.echo(line)
