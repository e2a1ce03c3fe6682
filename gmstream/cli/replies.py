"""A worker's replies, as tables for people and JSON Lines for scripts."""

import json
import sys
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import click

from gmstream.cli.files import note
from gmstream.terminal import number, printable, table

Record = dict[str, Any]


@dataclass(frozen=True)
class Printer:
    as_json: bool
    confidence: float

    def answers(
        self,
        heading: str,
        answers: Sequence[tuple[str, Record]],
        measure: str = "value",
        *,
        beside: str = "",
    ) -> None:
        """A table of labelled answers. With no `heading` the labels are left out.

        `beside` names a member of each answer that is a second estimate.
        """
        if self.as_json:
            self.records(answer for _, answer in answers)
            return
        interval = f"{100 * self.confidence:g}% interval"
        rows = [[heading, "start", "end", measure, interval]]
        rows += [[_label(label), *_range(each), *_estimate(each)] for label, each in answers]
        if beside:
            rows[0] += [beside.replace("_", " "), interval]
            for row, (_, answer) in zip(rows[1:], answers, strict=True):
                row += _estimate(answer[beside])
        left_out = 0 if heading else 1
        _print_table([row[left_out:] for row in rows], numeric=(3 - left_out, 5 - left_out))
        _note_expiry(answer for _, answer in answers)

    def matrix(self, reply: Record) -> None:
        """Similarities, without the intervals, for which a table has no room."""
        if self.as_json:
            self.records([reply])
            return
        labels = list(map(_label, reply["keys"]))
        rows = [
            [label, *(f"{answer['value']:.3f}" for answer in answers)]
            for label, answers in zip(labels, reply["rows"], strict=True)
        ]
        _print_table([["", *labels], *rows], numeric=range(1, len(labels) + 1))
        _note_expiry(reply["rows"][0])

    def listing(self, records: Sequence[Record], members: Sequence[str]) -> None:
        if self.as_json:
            self.records(records)
            return
        _print_table(
            [members, *([_label(str(each[name])) for name in members] for each in records)]
        )

    def streams(self, statuses: Sequence[Record]) -> None:
        if self.as_json:
            self.records(statuses)
            return
        settings, counts = ("window", "retention"), ("accepted", "rejected", "skipped", "lag")
        rows: list[tuple[str, ...]] = [("stream", *settings, "start", "end", *counts)]
        for status in statuses:
            described = (status["settings"].get(name) or "-" for name in settings)
            counted = (f"{status[name]:,}" for name in counts)
            rows.append((status["name"], *described, *_range(status), *counted))
        _print_table(rows, numeric=range(5, 9))

    def records(self, records: Iterable[Record]) -> None:
        for record in records:
            click.echo(json.dumps(record))  # ASCII, so no key can reach a terminal as a command


def _label(text: str) -> str:
    return text or '""'


def _estimate(estimate: Record | None) -> tuple[str, str]:
    """The cells of a value and its interval."""
    if estimate is None:
        return "-", "-"
    exact = estimate["exact"]
    value, low, high = (number(estimate[name], exact) for name in ("value", "low", "high"))
    return value, "exact" if exact else f"{low} to {high}"


def _note_expiry(answers: Iterable[Record]) -> None:
    if any(answer["truncated"] for answer in answers):
        note("part of the range has expired, so start is later than was asked for")


def _range(record: Record) -> tuple[str, str]:
    return record["start"] or "-", record["end"] or "-"


def _print_table(rows: Sequence[Sequence[str]], numeric: Container[int] = ()) -> None:
    # Escape what the terminal cannot encode first, so that columns are measured as they print.
    encoding = sys.stdout.encoding or "utf-8"
    shown = [
        [printable(cell).encode(encoding, "backslashreplace").decode(encoding) for cell in row]
        for row in rows
    ]
    for line in table(shown, right=numeric):
        click.echo(line)
