"""Tells the format of some text from the settings and from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.formats.text.delimited import BRACKETED_TIME, COLUMNS, HEADER, Delimited
from gmstream.formats.text.directives import DirectiveLog
from gmstream.formats.text.format import LineFormat, normalise_name, places_of
from gmstream.formats.text.lines import as_utf8, split_lines, without_comments
from gmstream.formats.text.patterns import AccessLog, Pattern, is_access_line
from gmstream.pipeline.arrays import byte_lengths
from gmstream.pipeline.line_settings import MORE_COLUMNS, LineSettings

_SAMPLED_LINES = 200
TWO_SEPARATORS = "two separators would each give a row the cells that columns names: set separator"


class Detected(NamedTuple):
    format: LineFormat
    header: range = range(0)
    """The lines of the header, from 0. No line before its end is a row."""


def detect(head: bytes, settings: LineSettings, wanted: Collection[str]) -> Detected:
    """`head` is whole lines, and the `wanted` names help to find a header.

    Raises InputError with a phrase to put after the name of the file.
    """
    if settings.pattern:
        return Detected(Pattern(settings.pattern, settings.comment))
    if log := DirectiveLog.detect(head, settings, wanted):
        return Detected(log)
    head = as_utf8(head)
    lines = split_lines(without_comments(head, settings.comment))
    lines = lines.filter(byte_lengths(lines) > 0)[:_SAMPLED_LINES]
    if settings.columns:
        if settings.separator or not len(lines):
            return Detected(with_columns(settings, settings.separator or SEPARATORS[0]))
        chosen = choose_separators(lines, settings.columns)
        if (chosen == UNDECIDED).all():
            raise InputError(TWO_SEPARATORS)
        commonest = np.bincount(chosen[chosen != UNDECIDED]).argmax()
        return Detected(with_columns(settings, SEPARATORS[commonest]))
    is_access = is_access_line(lines)
    if is_access[:1].any():
        return Detected(AccessLog(settings.comment))
    dialect = find_dialect(head, wanted, settings)
    if dialect is None:
        raise InputError(
            "there is no header as far as one is looked for, which is "
            f"{MAX_HEADER_LINE:,} lines or about 2 MiB. Those lines are blank or comments"
        )
    separator, header = dialect
    # A log that was cut from a longer one begins in the middle of a line.
    if is_access.any() and not any(places_of(header.cells, name) for name in wanted):
        return Detected(AccessLog(settings.comment))
    table = Delimited.of(header.cells, separator, settings, HEADER)
    return Detected(table, range(header.first_line - 1, header.last_line))


def with_columns(settings: LineSettings, separator: str) -> Delimited:
    assert settings.columns
    return Delimited.of(settings.columns, separator, settings, COLUMNS)


SEPARATORS = ",\t;| "
UNDECIDED = -1
MAX_HEADER_LINE = 2000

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


class Dialect(NamedTuple):
    separator: str
    header: Row


def find_dialect(head: bytes, wanted: Collection[str], settings: LineSettings) -> Dialect | None:
    """Tries each separator, preferring more wanted names, then rows of one width. None if blank."""
    names = set(map(normalise_name, wanted))
    comment = re.escape(settings.comment.encode()) + b".*|" if settings.comment else b""
    above = re.match(rb"(?>(?:%b[ \t]*+)\n)*+" % comment, head)
    assert above is not None
    lines = head[above.end() :].decode().split("\n", MAX_HEADER_LINE)[:-1]
    readings = []
    # The separators that do not occur all give one reading, so only the first of them is tried.
    absent = [mark for mark in SEPARATORS if mark.encode() not in head]
    for mark in settings.separator or (each for each in SEPARATORS if each not in absent[1:]):
        rows = list(islice(_rows(lines, above[0].count(b"\n"), mark, settings), _SAMPLED_ROWS))
        if not rows:
            continue
        header = _header(rows, names)
        width = len(header.cells)
        even = sum(len(row.cells) == width for row in rows)
        if mark != " " or settings.separator or _is_spaced(header, names, even, len(rows)):
            score = (_found(header, names), width > 1, mark != " ", even, width)
            readings.append((score, Dialect(mark, header), rows))
    if not readings:
        return None
    _, dialect, rows = max(readings, key=lambda reading: reading[0])
    _check_title(rows[: rows.index(dialect.header)], dialect.header, names)
    return dialect


def _check_title(title: list[Row], header: Row, wanted: set[str]) -> None:
    """What stands above the header may be another table, whose rows must not be skipped."""
    names = set(map(normalise_name, header.cells)) - {""}
    for row in title[:-1]:
        is_header = _found(row, names) > max(row.filled / 2, 1)
        if is_header or (_found(row, wanted) == row.filled and row.filled == len(row.cells)):
            raise InputError(
                f"lines {row.first_line} and {header.first_line} are two headers, with other "
                "columns. Make each table a file of its own"
            )


def choose_separators(lines: pa.StringArray, columns: tuple[str, ...]) -> NDArray[np.intp]:
    """For each line, the place in SEPARATORS of the one that gives it these columns.

    UNDECIDED where two do. Where none does it is the likeliest, by which the line is then rejected.
    """
    takes_more = columns[-1] == MORE_COLUMNS
    needed = len(columns) - takes_more - 1
    bare = pc.replace_substring_regex(lines, rf'"(?:[^"\\]|\\.)*"|{BRACKETED_TIME}', "_")
    bare = pc.replace_substring_regex(pc.utf8_trim(bare, " "), "  +", " ")
    counts = np.stack([pc.count_substring(bare, mark).to_numpy() for mark in SEPARATORS])
    # A row with a cell too few must not be read by the spaces in its values.
    counts[-1, 2 * counts[:-1].max(axis=0) >= needed] = -1
    fits = (counts >= needed) if takes_more else (counts == needed)
    chosen = np.where(fits.any(axis=0), fits.argmax(axis=0), counts.argmax(axis=0))
    if needed:
        chosen[fits.sum(axis=0) > 1] = UNDECIDED
        chosen[fits[SEPARATORS.index("\t")]] = SEPARATORS.index("\t")
    return np.asarray(chosen)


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
        and even >= (2 if _found(header, names) else max(2, 0.9 * rows))
    )


def _found(row: Row, names: set[str]) -> int:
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
    named = max(rows, key=lambda row: (_found(row, names), len(row.cells) == usual))
    # A later row with one match may just hold the value `time` or `id`, so it needs two. One is
    # enough if a blank line precedes it and the first candidate has no match.
    apart = all(row.last_line + 1 != named.first_line for row in rows) and not _found(first, names)
    enough = 1 if apart or named.first_line < first.first_line else max(2, _found(first, names) + 1)
    return named if _found(named, names) >= enough else first
