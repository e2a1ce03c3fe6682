"""Formats text, numbers and tables for a terminal."""

import re
import unicodedata
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence

_MAX_COLUMN_WIDTH = 60

_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]+")  # all but tabs and line ends
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)(['\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def printable(text: str) -> str:
    """Escape every character that a terminal would interpret or hide."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def width(text: str) -> int:
    """How many terminal cells printable text takes: two if wide, none for a combining mark."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide - sum(unicodedata.combining(char) > 0 for char in text)


def number(value: float, exact: bool) -> str:
    """Format an exact value in full, and round an estimate.

    An exact value whose decimals run on, as a ratio's do, keeps two of them, or four digits.
    """
    if exact:
        runs_on = f"{value:.12g}" != f"{value:.15g}"
        digits = len(f"{abs(value):.0f}") + 2 if runs_on else 15
        return f"{value:,.{min(max(digits, 4), 15)}g}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"


def with_margin(value: float | None, low: float | None, high: float | None) -> str:
    """A measure in a table. An estimate is followed by the longer side of its interval."""
    if value is None:
        return "null"
    if low == high == value:
        return number(value, True)
    margin = "?" if low is None or high is None else number(max(value - low, high - value), False)
    return f"{number(value, False)} ±{margin}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def incomplete(left_out: Mapping[str, int]) -> str:
    """What stands in the place of an interval, for an answer that lacks events."""
    return "incomplete: " + ", ".join(f"{count:,} {cause}" for cause, count in left_out.items())


def column_width(cells: Iterable[str]) -> int:
    """The width of the widest cell, up to a limit. A longer cell overflows, and is not cut."""
    return min(max(map(width, cells)), _MAX_COLUMN_WIDTH)


def table(
    rows: Iterable[Sequence[str]], right: Container[int] = (), widths: Sequence[int] | None = None
) -> Iterator[str]:
    """Yield a line for each row of printable cells. The columns in `right` are right-aligned.

    Given `widths`, it streams. Without them it first reads every row, to measure the columns.
    """
    if widths is None:
        rows = list(rows)
        widths = list(map(column_width, zip(*rows, strict=True)))
    for row in rows:
        cells = []
        for column, (size, cell) in enumerate(zip(widths, row, strict=True)):
            padding = " " * (size - width(cell))
            cells.append(padding + cell if column in right else cell + padding)
        yield "  ".join(cells).rstrip()


def csv_cell(text: str) -> str:
    """A spreadsheet would run text such as =A1 as a formula. An apostrophe makes it text."""
    text = _CONTROLS.sub(lambda controls: printable(controls[0]), text)
    return f"'{text}" if _FORMULA.match(text) else text


def left_out_cell(left_out: Mapping[str, int]) -> str:
    """For CSV and data frames, such as `rejected=3 deletes=1`. Empty if nothing is left out."""
    return " ".join(f"{cause}={count}" for cause, count in left_out.items())
