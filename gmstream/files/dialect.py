"""Finds a delimited file's separator and its header, which may follow a title or notes."""

import contextlib
import csv
import io
from collections import Counter
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

from gmstream.files.table import normalise_name

_SEPARATORS = ",\t;|"
_SAMPLED_ROWS = 200


class Dialect(NamedTuple):
    separator: str
    names: list[str]
    first_line: int
    last_line: int
    """The lines of the header, whose names may hold line breaks."""


class _Row(NamedTuple):
    cells: list[str]
    first_line: int
    last_line: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def has_numbers(self) -> bool:
        return any(cell[:1].isdigit() for cell in self.cells)


def find_dialect(head: str, wanted: Collection[str], separator: str | None) -> Dialect | None:
    """Tries each separator, preferring more wanted names, then rows of one width. None if blank."""
    names = set(map(normalise_name, wanted))
    readings = []
    for mark in separator or _SEPARATORS:
        rows = _rows(head, mark)
        if not rows:
            return None
        header = _header(rows, names)
        width = len(header.cells)
        even = sum(len(row.cells) == width for row in rows)
        score = (_found(header, names), width > 1, even, width)
        readings.append((score, Dialect(mark, *header)))
    return max(readings, key=lambda reading: reading[0])[1]


def _rows(head: str, separator: str) -> list[_Row]:
    reader = csv.reader(io.StringIO(head), delimiter=separator, skipinitialspace=separator != " ")
    rows, line = [], 0
    with contextlib.suppress(csv.Error):  # a cell beyond the module's limit ends the sample
        for cells in islice(reader, _SAMPLED_ROWS):
            rows.append(_Row([cell.strip() for cell in cells], line + 1, reader.line_num))
            line = reader.line_num
    return [row for row in rows if row.filled]


def _found(row: _Row, names: set[str]) -> int:
    return len(names.intersection(map(normalise_name, row.cells)))


def _header(rows: list[_Row], names: set[str]) -> _Row:
    """The first row that is about as full as the table, unless a later one names more."""
    usual = Counter(len(row.cells) for row in rows[len(rows) // 2 :]).most_common(1)[0][0]
    fullest = max(row.filled for row in rows if len(row.cells) == usual)

    def is_full(row: _Row) -> bool:
        # Data frames are written with no name above their index.
        return row.filled + (not row.cells[0] and all(row.cells[1:])) >= fullest

    first, *below = rows
    # Gaps in the first row are unnamed columns, unless the second row looks more like names.
    outdone = len(below) > 1 and not below[0].has_numbers and below[1].has_numbers
    if outdone or len(first.cells) != usual or first.filled <= max(usual / 2, 2):
        first = next(filter(is_full, rows))
    named = max(rows, key=lambda row: (_found(row, names), len(row.cells) == usual))
    # A later row with one match may just hold the value `time` or `id`, so it needs two. One is
    # enough if a blank line precedes it and the first candidate has no match.
    apart = all(row.last_line + 1 != named.first_line for row in rows) and not _found(first, names)
    enough = 1 if apart or named.first_line < first.first_line else max(2, _found(first, names) + 1)
    return named if _found(named, names) >= enough else first
