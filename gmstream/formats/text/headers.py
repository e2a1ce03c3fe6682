"""Finds the separator and the header of delimited text, which may have a title above it."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from gmstream.errors import InputError
from gmstream.formats.text.format import normalise_name
from gmstream.pipeline.line_settings import LineSettings

SEPARATORS = ",\t;| "

_MAX_HEADER_LINE = 2000
_SAMPLED_ROWS = 200
_MIN_SPACED_CELLS = 3


class Row(NamedTuple):
    cells: list[str]
    first_line: int
    last_line: int
    """Both count from 1. They differ if a cell holds a line break."""

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def has_numbers(self) -> bool:
        return any(cell[:1].isdigit() for cell in self.cells)


def find_header(head: bytes, wanted: Collection[str], settings: LineSettings) -> tuple[str, Row]:
    """Tries each separator, preferring more wanted names, then rows of one width."""
    names = set(map(normalise_name, wanted))
    comment = re.escape(settings.comment.encode()) + b".*|" if settings.comment else b""
    above = re.match(rb"(?>(?:%b[ \t]*+)\n)*+" % comment, head)
    assert above is not None
    lines = head[above.end() :].decode().split("\n", _MAX_HEADER_LINE)[:-1]
    readings = []
    # The separators that do not occur all give one reading, so only the first of them is tried.
    absent = [mark for mark in SEPARATORS if mark.encode() not in head]
    for mark in settings.separator or (mark for mark in SEPARATORS if mark not in absent[1:]):
        rows = list(islice(_rows(lines, above[0].count(b"\n"), mark, settings), _SAMPLED_ROWS))
        if not rows:
            continue
        header = _header(rows, names)
        width = len(header.cells)
        even = sum(len(row.cells) == width for row in rows)
        if mark != " " or settings.separator or _is_spaced(header, names, even, len(rows)):
            score = (_matches(header, names), width > 1, mark != " ", even, width)
            readings.append((score, mark, header, rows))
    if not readings:
        raise InputError(
            "there is no header as far as one is looked for, which is "
            f"{_MAX_HEADER_LINE:,} lines or about 4 MiB. Those lines are blank or comments"
        )
    _, separator, header, rows = max(readings, key=lambda reading: reading[0])
    _check_title(rows[: rows.index(header)], header, names)
    return separator, header


def _check_title(title: list[Row], header: Row, wanted: set[str]) -> None:
    """What stands above the header may be another table, whose rows must not be skipped."""
    names = set(map(normalise_name, header.cells)) - {""}
    for row in title[:-1]:
        is_header = _matches(row, names) > max(row.filled / 2, 1)
        if is_header or (_matches(row, wanted) == row.filled and row.filled == len(row.cells)):
            raise InputError(
                f"lines {row.first_line} and {header.first_line} are two headers, with other "
                "columns. Make each table a file of its own"
            )


def _rows(lines: list[str], above: int, separator: str, settings: LineSettings) -> Iterator[Row]:
    """The rows that are not blank. `above` is the number of lines above these."""
    comment, last_line = settings.comment, above
    reader = csv.reader(
        ("" if comment and it.startswith(comment) else it + "\n" for it in lines),
        delimiter=separator,
        quoting=csv.QUOTE_NONE if settings.quote == "none" else csv.QUOTE_MINIMAL,
        skipinitialspace=separator != " ",
    )
    with suppress(csv.Error):  # a cell is longer than it reads
        for cells in reader:
            first_line, last_line = last_line + 1, above + reader.line_num
            if (row := Row([cell.strip() for cell in cells], first_line, last_line)).filled:
                yield row


def _is_spaced(header: Row, names: set[str], even: int, rows: int) -> bool:
    """Names and values often hold spaces, so it takes more to show that spaces separate them."""
    return (
        len(header.cells) >= _MIN_SPACED_CELLS
        and not header.has_numbers
        and all(header.cells[:-1])  # Padding would be read as empty cells.
        and not any(mark in "".join(header.cells) for mark in SEPARATORS.strip(" "))
        and even >= (2 if _matches(header, names) else max(2, 0.9 * rows))
    )


def _matches(row: Row, names: set[str]) -> int:
    return len(names.intersection(map(normalise_name, row.cells)))


def _header(rows: list[Row], names: set[str]) -> Row:
    """The first row that is about as full as the table, unless a later one has more `names`."""
    usual = Counter(len(row.cells) for row in rows[len(rows) // 2 :]).most_common(1)[0][0]
    fullest = max(row.filled for row in rows if len(row.cells) == usual)

    def is_full(row: Row) -> bool:
        # Data frames are written with no name above their index.
        return row.filled + (not row.cells[0] and all(row.cells[1:])) >= fullest

    first, *below = rows
    # Gaps in the first row are unnamed columns, unless the second row looks more like names.
    outdone = len(below) > 1 and not below[0].has_numbers and below[1].has_numbers
    if outdone or len(first.cells) != usual or first.filled <= max(usual / 2, 2):
        first = next(filter(is_full, rows))
    named = max(rows, key=lambda row: (_matches(row, names), len(row.cells) == usual))
    # A later row with one match may just hold the value `time` or `id`, so it needs two. One is
    # enough if a blank line precedes it and the first candidate has no match.
    apart = all(row.last_line + 1 != named.first_line for row in rows) and not _matches(
        first, names
    )
    enough = (
        1 if apart or named.first_line < first.first_line else max(2, _matches(first, names) + 1)
    )
    return named if _matches(named, names) >= enough else first
