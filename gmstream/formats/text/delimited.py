"""Delimited text, such as CSV, by RFC 4180. Every cell is text, so that the id 007 stays as typed.

Arrow's reader numbers no lines, and lets a stray quote swallow rows. So `cut` checks the quotes,
and unless each line is one whole row, the rows are found and counted here before Arrow reads them.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from gmstream.events.batch import Reason, Rejection
from gmstream.events.limits import MAX_MESSAGE_BYTES, MAX_TEXT_COLUMNS
from gmstream.formats.text.format import Cells, InvalidLine, LineFormat, Section, places_of
from gmstream.formats.text.lines import (
    LINE_FEED,
    count_lines,
    joined,
    show_line,
    spans,
    split_lines,
    without_comments,
)
from gmstream.pipeline.arrays import byte_lengths, bytes_of, mask
from gmstream.pipeline.columns import all_rows
from gmstream.pipeline.line_settings import MORE_COLUMNS, LineSettings

BRACKETED_TIME = r"\[(\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [+-]\d{4})\]"
"""The time of a web server's log, which has a space and no quotes."""
HEADER, COLUMNS = "the header", "columns"
_PADDING = " \t\u00a0"
_SET_QUOTE = "Set quote to none if quotes are text, or to backslash if one escapes them"


@dataclass(frozen=True)
class Delimited(LineFormat):
    columns: tuple[str, ...]
    named: tuple[int, ...]
    """The columns that have a name."""
    separator: str
    named_by: str
    """Where the names come from: HEADER, the setting COLUMNS, or a log's directive."""
    takes_more: bool
    """Whether a row may have further cells that are not empty."""
    quote: str | None
    comment: str | None
    time_parts: tuple[int, ...]
    """The columns that make the field `time`, if it is no plain column."""
    spans_lines: bool = True
    """Whether a quoted cell may have line breaks."""

    @classmethod
    def of(
        cls, names: Sequence[str], separator: str, settings: LineSettings, named_by: str
    ) -> "Delimited":
        """A name may be empty, and a row need not have the unnamed cells at its end."""
        takes_more = named_by == COLUMNS and names[-1] == MORE_COLUMNS
        names = names[:-1] if takes_more else names
        is_log = named_by == COLUMNS and separator == " "
        return cls(
            tuple(name or f"column {place + 1}" for place, name in enumerate(names)),
            tuple(place for place, name in enumerate(names) if name),
            separator,
            named_by,
            takes_more,
            settings.quote or ("backslash" if is_log else None),
            settings.comment,
            () if named_by == HEADER else _time_parts(names, settings),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.columns, "time") if len(self.time_parts) == 1 else self.columns

    def by_line(self) -> "Delimited":
        return replace(self, spans_lines=False)

    def cut(self, text: bytes, *, more: bool = False) -> tuple[list[Section], bytes]:
        parts, done = [], 0
        for start, end in self._long_rows(text) if self.spans_lines else ():
            parts.append(without_comments(text[done:start], self.comment))
            if end is None and more and len(text) - start <= MAX_MESSAGE_BYTES:
                return [Section(self, b"".join(parts))], text[start:]
            self._check_long_row(text, start, end)
            parts.append(text[start:end])
            done = end or start
        return [Section(self, b"".join([*parts, without_comments(text[done:], self.comment)]))], b""

    def cells(self, text: bytes, places: Sequence[int]) -> Cells:
        time = places_of(self.names, "time")[0] if self.time_parts else None
        if time not in places:
            return self._cells(text, places)
        read = list(
            dict.fromkeys([*self.time_parts, *(place for place in places if place != time)])
        )
        columns, lines, rejections = self._cells(text, read)
        by_place = dict(zip(read, columns, strict=True))
        times = _joined_time(*columns[:2]) if self.time_parts[1:] else columns[0]
        return Cells([times if it == time else by_place[it] for it in places], lines, rejections)

    def rows(self, text: bytes) -> tuple[pa.StringArray, NDArray[np.intp]]:
        """The rows of a section, and the line that each begins on."""
        data = np.frombuffer(text, np.uint8)
        feeds = np.flatnonzero(data == LINE_FEED)
        ends_row = np.ones(len(feeds), np.bool_)
        for start, end in self._long_rows(text) if self.spans_lines else ():
            ends_row[slice(*np.searchsorted(feeds, [start, (end or start + 1) - 1]))] = False
        lines = np.concatenate([[0], np.flatnonzero(ends_row) + 1])[:-1]
        return spans(data, np.concatenate([[0], feeds + 1])[lines], feeds[ends_row]), lines

    @cached_property
    def _patterns(self) -> "_Patterns":
        return _patterns(self.separator, self.quote == "backslash")

    def _has_quotes(self, text: bytes) -> bool:
        return self.quote != "none" and b'"' in text

    def _long_rows(self, text: bytes) -> Iterator[tuple[int, int | None]]:
        """The bounds of each row with a quoted line break. The end is None if a quote is open.

        Raises InvalidLine for a quote that encloses no cell.
        """
        if not self._has_quotes(text):
            return
        lines = split_lines(text)
        starts = np.concatenate([[0], np.cumsum(byte_lengths(lines) + 1)])
        comment, done = self.comment and self.comment.encode(), 0
        for line in np.flatnonzero(~mask(pc.match_substring_regex(lines, self._patterns.line))):
            start = int(starts[line])
            if start < done or (comment and text.startswith(comment, start)):
                continue
            if (row := self._patterns.row.match(text, start)) is None:
                raise InvalidLine(int(line), f"a quote encloses no whole cell. {_SET_QUOTE}")
            yield start, (None if row["open"] else row.end())
            done = row.end()

    def _check_long_row(self, text: bytes, start: int, end: int | None) -> None:
        """Two stray quotes look like one cell, which would swallow the rows between them."""
        if end is None:
            raise InvalidLine(count_lines(text[:start]), f"a quote is never closed. {_SET_QUOTE}")
        lines = list(filter(None, text[start:end].split(b"\n")))
        mark = self.separator.encode()
        if self.quote is None and all(it.count(mark) + 1 == len(self.columns) for it in lines):
            raise InvalidLine(
                count_lines(text[:start]),
                f"quotes make one row of {len(lines):,} lines, which could each be a row. Set "
                "quote to double if they are one, or to none if the quotes are text",
            )

    def _cells(self, text: bytes, places: Sequence[int]) -> Cells:
        """A row that repeats the names is skipped, as files are often joined end to end."""
        cells = self._all_cells(text, places)
        names = {self.columns[place].casefold() for place in self.named}
        first = next(
            (c for c, at in zip(cells.columns, places, strict=True) if at in self.named), None
        )
        if len(self.columns) == 1 or (first is not None and not _has_any(first, names)):
            return cells
        named, lines, _ = self._all_cells(text, self.named)
        named = [pc.utf8_lower(column) for column in named]
        own = (pc.utf8_lower(self.columns[place]) for place in self.named)
        in_place = np.sum(list(map(mask, map(pc.equal, named, own))), axis=0)
        anywhere = np.sum([mask(pc.is_in(it, pa.array(names))) for it in named], axis=0)
        is_header = anywhere > max(len(named) / 2, 1)
        is_repeat = in_place == len(named)
        if self.named_by == COLUMNS:  # which may give some columns other names
            is_repeat |= is_header & (in_place == anywhere)
        is_other = is_header & ~is_repeat
        detail = "This row is a second header, with other columns. Make it a file of its own."
        others = [_malformed(line, detail, is_ambiguous=True) for line in lines[is_other].tolist()]
        keep = ~np.isin(cells.lines, lines[is_repeat | is_other])
        columns = [column.filter(keep) for column in cells.columns]
        return Cells(columns, cells.lines[keep], [*cells.rejections, *others])

    def _all_cells(self, text: bytes, places: Sequence[int]) -> Cells:
        is_spaced = self.separator == " "
        is_tidy = not self._has_quotes(text) or (self.spans_lines and b' "' not in text)
        if is_tidy and not (is_spaced and self.named_by == COLUMNS):
            with suppress(pa.ArrowInvalid):
                columns = self._split(text, len(self.columns), places)
                is_filled = reduce(np.logical_or, map(byte_lengths, columns))
                if len(is_filled) == count_lines(text) and is_filled.all():
                    return Cells(columns, all_rows(len(is_filled)))
        return self._cells_by_row(text, places)

    def _cells_by_row(self, text: bytes, places: Sequence[int]) -> Cells:
        patterns, has_quotes = self._patterns, self.quote != "none"
        rows, lines = self.rows(text)
        if self.named_by == COLUMNS and self.separator == " ":  # Logs pad, as in `May  6`.
            if has_quotes:
                rows = pc.replace_substring_regex(rows, rf"{BRACKETED_TIME}( |$)", r'"\1"\2')
            word = rf"{patterns.quoted}|[^ ]+" if has_quotes else "[^ ]+"
            rows = pc.replace_substring_regex(rows, rf" *({word})( ?)", r"\1\2")
        is_stray = np.zeros(len(rows), np.bool_)
        if self._has_quotes(text):
            rows = pc.replace_substring_regex(rows, patterns.lone, r'\1""\2"\3')
            is_stray = ~mask(pc.match_substring_regex(rows, patterns.line))
            rows = pc.replace_substring_regex(rows, patterns.padded, r"\1\2")
        bare = pc.utf8_rtrim(rows, self.separator + _PADDING)
        cells, filled = self._count(rows), self._count(bare)
        is_blank = mask(pc.match_substring_regex(bare, patterns.blank if has_quotes else "^$"))
        most = MAX_TEXT_COLUMNS if self.takes_more else len(self.columns)
        fits = (cells > max(self.named, default=0)) & (filled <= most) & ~is_stray
        keep, odd = np.flatnonzero(fits & ~is_blank), ~fits & ~is_blank
        details = map(self._describe, bare.filter(odd).to_pylist(), cells[odd], is_stray[odd])
        rejections = list(map(_malformed, lines[odd].tolist(), details))
        groups = [keep[filled[keep] == width] for width in np.unique(filled[keep])]
        pieces = [self._split(joined(bare.take(it)), filled.item(it[0]), places) for it in groups]
        if not pieces:
            return Cells([pa.array([], pa.string())] * len(places), keep, rejections)
        order = np.argsort(np.concatenate(groups))
        columns = [pa.concat_arrays(parts).take(order) for parts in zip(*pieces, strict=True)]
        return Cells(columns, lines[keep], rejections)

    def _count(self, rows: pa.StringArray) -> NDArray[np.int32]:
        """The cells in each row."""
        if self.quote != "none" and (bytes_of(rows)[1] == ord('"')).any():
            rows = pc.replace_substring_regex(rows, self._patterns.padded, r"\1")
        return np.asarray(pc.add(pc.count_substring(rows, self.separator), 1))

    def _split(self, text: bytes, width: int, places: Sequence[int]) -> list[pa.StringArray]:
        """Some columns of rows that all have `width` cells. Raises ArrowInvalid otherwise."""
        escapes = self.quote == "backslash" and b"\\" in text
        if escapes:  # Arrow would drop a backslash before any character.
            text = re.sub(rb'(\\[\\"])|(\\)', rb"\1\2\2", text)
        names = list(map(str, places))
        table = pyarrow.csv.read_csv(
            pa.py_buffer(text),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(text) + 1, column_names=map(str, range(width))
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.separator,
                quote_char=self._has_quotes(text) and '"',
                escape_char=escapes and "\\",
                newlines_in_values=True,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=names,
                include_missing_columns=True,
            ),
        )
        return [_trimmed(column.combine_chunks().fill_null("")) for column in table.columns]

    def _describe(self, row: str, cells: int, is_stray: bool) -> str:
        if is_stray:
            return f"In the row {show_line(row)}, a quote encloses no whole cell. {_SET_QUOTE}."
        width, separator = len(self.columns), self.separator
        if self.named_by == HEADER:
            advice = f"Put quotes around a value that holds {separator!r}"
        else:
            advice = f"They are taken to be separated by {separator!r}"
            if self.named_by == COLUMNS and cells > width:
                advice += f". End columns with {MORE_COLUMNS!r} to ignore the further ones"
        return (
            f"The row {show_line(row)} has {cells} cell{'s' * int(cells > 1)} and {self.named_by} "
            f"has {width}. {advice}."
        )


class _Patterns(NamedTuple):
    """All but `row` are for RE2."""

    quoted: str
    line: str
    """A whole row."""
    padded: str
    """What comes before a quoted cell, and that cell without the spaces around it."""
    lone: str
    """A row around a cell that begins with its only quote, which on one line can only be text."""
    blank: str
    row: re.Pattern[bytes]
    """A row of any number of lines. The group `open` is a quote that the text ends in."""


@cache
def _patterns(separator: str, escapes: bool) -> _Patterns:
    mark, pad = f"\\x{ord(separator):02x}", "" if separator == " " else " *"
    inside = r'[^"\\]|\\(?s:.)|""' if escapes else '[^"]|""'
    quoted, unquoted = f'"(?:{inside})*"', rf'{pad}(?:[^" {mark}\n][^{mark}\n]*)?'
    cell = f"(?:{pad}{quoted}{pad}|{unquoted})"
    # Before Python 3.11.5, a possessive repeat of a group matches wrongly unless it is atomic.
    opened = f'{pad}"(?>{inside.replace("]", "]++", 1)})*+'
    atomic = f'(?>{opened}"{pad}|{unquoted})'
    empty = f'[{_PADDING}\n]*(?:"[{_PADDING}\n]*"[{_PADDING}]*)?'
    return _Patterns(
        quoted,
        f"^{cell}(?:{mark}{cell})*$",
        f"(^|{mark}){pad}({quoted}){pad}",
        f'^((?:[^"]*{mark})?)("[^"{mark}]*)([^"]*)$',
        f"^{empty}(?:{mark}{empty})*$",
        re.compile(rf"(?>{atomic}{mark})*+(?:{atomic}\n|(?P<open>{opened})\Z)".encode()),
    )


def _has_any(column: pa.StringArray, names: set[str]) -> bool:
    """Whether a cell may be one of these names, in any case. Few have their last and first byte."""
    offsets, data = bytes_of(column)
    if not len(data):
        return False
    spellings = [it.encode() for name in names for it in (name, name.upper())]
    lasts, firsts = np.zeros((2, 256), np.bool_)
    lasts[[it[-1] for it in spellings]] = firsts[[it[0] for it in spellings]] = True
    rows = np.flatnonzero(lasts.take(data.take(offsets[1:] - 1, mode="clip")))
    rows = rows[firsts.take(data.take(offsets[rows], mode="clip"))]
    return bool(pc.is_in(pc.utf8_lower(column.take(rows).unique()), pa.array(names)).true_count)


def _malformed(line: int, detail: str, *, is_ambiguous: bool = False) -> Rejection:
    return Rejection(line, Reason.MALFORMED, detail, is_ambiguous=is_ambiguous)


def _time_parts(names: Sequence[str], settings: LineSettings) -> tuple[int, ...]:
    """W3C logs have a date and a time of day, and Zeek's have `ts`."""
    date, time, stamp = (places_of(names, name)[:1] for name in ("date", "time", "ts"))
    if not time:
        return tuple(stamp)
    return (*date, *time) if date and settings.joins_time else ()


def _joined_time(dates: pa.StringArray, times: pa.StringArray) -> pa.StringArray:
    is_clock = pc.match_substring_regex(times, r"^\d\d?:")
    return pc.if_else(is_clock, pc.binary_join_element_wise(dates, times, " "), times)


def _trimmed(cells: pa.StringArray) -> pa.StringArray:
    data = bytes_of(cells)[1]
    # As signed bytes, white space and non-ASCII bytes are all <= 32. With none, skip the trim.
    return pc.utf8_trim(cells, _PADDING) if data.view(np.int8).min(initial=127) <= 32 else cells
