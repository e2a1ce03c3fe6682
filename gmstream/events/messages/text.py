"""Messages that are lines of text: CSV or a log. `lines/` reads them, as it does files.

Each message is read with no help from any other. A header in an earlier message could be in
another partition, or before the offset that a worker restarts from, so it is not remembered.
"""

import re
from codecs import BOM_UTF8
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.events.batch import Reason, RejectedRow
from gmstream.events.columns import byte_lengths, mask
from gmstream.events.details import listed
from gmstream.events.fields import Fields
from gmstream.events.limits import MAX_MESSAGE_EVENTS, MAX_TEXT_COLUMNS, MAX_TEXT_SEPARATORS
from gmstream.events.lines.access import AccessLog, is_access_line
from gmstream.events.lines.delimited import Delimited
from gmstream.events.lines.detection import TWO_SEPARATORS, Detected, detect, with_columns
from gmstream.events.lines.dialect import SEPARATORS, UNDECIDED, choose_separators
from gmstream.events.lines.directives import DIRECTIVE
from gmstream.events.lines.format import LineFormat, Section, normalise_name, places_of
from gmstream.events.lines.pattern import Pattern
from gmstream.events.lines.text import (
    as_utf8,
    bytes_of,
    count_lines,
    show_line,
    split_lines,
    with_line_feeds,
)
from gmstream.events.messages.errors import InvalidMessage, check_limit
from gmstream.events.names import path_of
from gmstream.events.raw import RawTable, splits

_MAX_HEAD_BYTES = 1 << 20
_MAX_CACHED_HEADER_BYTES = 1 << 14

_Group = tuple[LineFormat, bytes, NDArray[np.int64]]
"""Sections in one format, and the message of each of their lines."""


class TextReader:
    def __init__(self, fields: Fields, wanted: Sequence[str]) -> None:
        self._settings = fields.lines
        self._paths = fields.paths()
        inputs = (field for name in fields.id_names for field in fields.inputs("id", name))
        self._id_paths = [path for path in map(path_of, inputs) if path in self._paths]
        self._id_paths = [fields.unnest] if fields.unnest else self._id_paths
        self._wanted = wanted
        self._describes_lines = bool(fields.columns or fields.pattern)
        # Looking for a header is slow, so other text, such as a stack trace, is ruled out first.
        first_step = self._id_paths[0].partition(".")[0] if self._id_paths else ""
        name = re.escape(normalise_name(first_step))
        self._signs = re.compile(rf'(?<!\w){name}(?!\w)|#fields|\] "')
        self._by_first_line = lru_cache(maxsize=64)(self._detect)

    def tables(
        self, values: pa.Array, rows: NDArray[np.int64], rejections: list[RejectedRow]
    ) -> Iterator[tuple[RawTable, NDArray[np.int64]]]:
        """The events of these messages, and their rows. The unreadable go to `rejections`."""
        values = values.cast(pa.binary())
        if values.nbytes > MAX_TEXT_SEPARATORS:
            values, rows = self._within_limit(values, rows, rejections)
        # Most messages are one line of data, and those are read together with no Python for each.
        is_single = mask(pc.match_substring_regex(values, r"^[^#\xef\r\n][^\r\n]*\r?\n?$"))
        singles = self._single_lines(values.filter(is_single), rows[is_single], rejections)
        others = self._others(values.filter(~is_single), rows[~is_single], rejections)
        for format, text, row_of in (*singles, *others):
            found = dict(_column_for(format.names, path) for path in self._wanted)
            places = {path: each[0] for path, each in found.items() if each}
            if twice := [path for path, each in found.items() if len(each) > 1]:
                detail = f"The message has two columns named {twice[0]!r}. Rename one of them."
                rejections += _malformed(np.unique(row_of), detail)
                continue
            columns, lines, bad = format.read(text, list(places.values()))
            rejections += (
                RejectedRow(row_of.item(each.line), Reason.MALFORMED, each.detail) for each in bad
            )
            table = pa.RecordBatch.from_arrays(columns, list(places))
            yield RawTable(table, format.names), row_of[lines]

    def _within_limit(
        self, values: pa.BinaryArray, rows: NDArray[np.int64], rejections: list[RejectedRow]
    ) -> tuple[pa.BinaryArray, NDArray[np.int64]]:
        marks = "".join([*SEPARATORS, self._settings.separator or "", '"']).encode()
        keep = byte_lengths(values) <= MAX_TEXT_SEPARATORS
        for place in np.flatnonzero(~keep).tolist():
            text = values[place].as_py()
            try:
                count = len(text) - len(text.translate(None, marks))
                check_limit(count, MAX_TEXT_SEPARATORS, "separators, spaces and quotes")
                keep[place] = True
            except InvalidMessage as error:
                rejections.append(RejectedRow(rows.item(place), error.reason, str(error)))
        return values.filter(keep), rows[keep]

    def _single_lines(
        self, values: pa.BinaryArray, rows: NDArray[np.int64], rejections: list[RejectedRow]
    ) -> Iterator[_Group]:
        if not len(rows):
            return
        settings = self._settings
        values = pc.ascii_rtrim(values.view(pa.string()), "\r\n").view(pa.binary())
        values = pc.binary_join_element_wise(values, b"\n", b"")
        formats: list[LineFormat]
        if settings.pattern:
            formats, chosen = [Pattern(settings.pattern, settings.comment)], np.zeros_like(rows)
        elif settings.columns and settings.separator:
            formats, chosen = [with_columns(settings, settings.separator)], np.zeros_like(rows)
        elif settings.columns:
            formats = [with_columns(settings, separator) for separator in SEPARATORS]
            chosen = choose_separators(split_lines(as_utf8(_joined(values))), settings.columns)
            rejections += _malformed(rows[chosen == UNDECIDED], _sentence(TWO_SEPARATORS))
        else:
            formats, known = [AccessLog(settings.comment)], is_access_line(values)
            if settings.comment:
                known |= mask(pc.starts_with(values, settings.comment))
            chosen = np.where(known, 0, UNDECIDED)
            details = map(self._describe_unknown, values.filter(~known).to_pylist())
            rejections += map(_malformed_row, rows[~known].tolist(), details)
        for place, format in enumerate(formats):
            if (among := chosen == place).any():
                (section,), _ = format.by_line().cut(_joined(values.filter(among)))
                yield section.format, section.text, rows[among]

    def _others(
        self, values: pa.BinaryArray, rows: NDArray[np.int64], rejections: list[RejectedRow]
    ) -> Iterator[_Group]:
        if not len(rows):
            return
        groups: dict[LineFormat, list[tuple[bytes, int, int]]] = {}
        are_logs = is_access_line(values) & (not self._describes_lines)
        for value, row, is_log in zip(values.to_pylist(), rows.tolist(), are_logs, strict=True):
            try:
                for format, text, _ in self._sections(value, is_log):
                    if text and not text.isspace():
                        groups.setdefault(format, []).append((text, row, text.count(b"\n")))
            except InvalidMessage as error:
                rejections.append(RejectedRow(row, error.reason, str(error)))
        for format, sections in groups.items():
            texts, messages, lines = zip(*sections, strict=True)
            yield format, b"".join(texts), np.repeat(messages, lines)

    def _sections(self, value: bytes, is_access_log: bool) -> list[Section]:
        """Raises InvalidMessage."""
        text = with_line_feeds(value.removeprefix(BOM_UTF8)).strip(b"\n") + b"\n"
        if len(text) > MAX_MESSAGE_EVENTS:
            check_limit(count_lines(text), MAX_MESSAGE_EVENTS, "lines")
        if is_access_log:
            return AccessLog(self._settings.comment).cut(text)[0]
        if self._has_no_row(text):
            return []
        # A first line that tells the format is often the same in every message.
        first = text[: text.index(b"\n") + 1]
        found = None
        if len(first) <= _MAX_CACHED_HEADER_BYTES and self._may_be_header(first):
            found = self._by_first_line(first)
        if found is None:
            end = text.find(b"\n", _MAX_HEAD_BYTES, _MAX_HEAD_BYTES + _MAX_CACHED_HEADER_BYTES)
            found = self._detect(text[: max(end, _MAX_HEAD_BYTES)].removesuffix(b"\n") + b"\n")
        if found is None:
            raise InvalidMessage(Reason.MALFORMED, self._describe_unknown(text))
        sections, _ = found.format.cut(text.split(b"\n", found.header.stop)[-1])
        if len(text) > MAX_TEXT_COLUMNS:
            formats = {section.format for section in sections}
            check_limit(len(formats), MAX_TEXT_COLUMNS, "headers")
            check_limit(sum(len(each.names) for each in formats), MAX_TEXT_COLUMNS, "columns")
        for section in sections:
            if unsure := [guess for guess in section.guesses if not guess.as_rows]:
                raise InvalidMessage(
                    Reason.MALFORMED,
                    f"Quotes make one row of {unsure[0].lines:,} lines, which could each be a "
                    "row. Set quote to none if the quotes are text, or to double if not.",
                )
        return sections

    def _may_be_header(self, line: bytes) -> bool:
        return not (self._settings.columns or line[:1] == b"#" or line.count(b'"') % 2)

    def _has_no_row(self, text: bytes) -> bool:
        """A shipper that sends each line as a message sends a log's directives too."""
        comment = self._settings.comment
        return all(
            not line.strip()
            or DIRECTIVE.match(line)
            or (comment and line.startswith(comment.encode()))
            for line in reversed(text.split(b"\n"))
        )

    def _detect(self, head: bytes) -> Detected | None:
        """Any text has a first row, so it is a header only if it names the id."""
        if not (self._describes_lines or self._signs.search(as_utf8(head).decode().casefold())):
            return None
        try:
            found = detect(head, self._settings, self._paths)
        except InputError as error:
            raise InvalidMessage(Reason.MALFORMED, _sentence(str(error))) from None
        if found.header and isinstance(found.format, Delimited):
            names = found.format.names
            names_id = all(_column_for(names, path)[1] for path in self._id_paths)
            if not names_id or (not self._id_paths and len(names) < 2):
                return None
        return found

    def _describe_unknown(self, text: bytes) -> str:
        line = as_utf8(text[: text.index(b"\n")][:1000]).decode()
        header = f" that names {listed(self._id_paths)}" if self._id_paths else ""
        return (
            f"The message {show_line(line)} is not JSON, a web server's log, or CSV with a "
            f"header{header}. For other text, set columns or pattern."
        )


def _column_for(names: Sequence[str], path: str) -> tuple[str, list[int]]:
    """The path, or its beginning if the rest may be in a cell's JSON, and the columns so named."""
    found = ((name, places_of(names, name)) for name, _ in splits(path))
    return next((each for each in found if each[1]), (path, []))


def _joined(lines: pa.BinaryArray) -> bytes:
    offsets, data = bytes_of(lines)
    return data[offsets[0] :].tobytes()


def _sentence(phrase: str) -> str:
    return f"The message cannot be read, as {phrase}."


def _malformed(rows: NDArray[np.int64], detail: str) -> list[RejectedRow]:
    return [_malformed_row(row, detail) for row in rows.tolist()]


def _malformed_row(row: int, detail: str) -> RejectedRow:
    return RejectedRow(row, Reason.MALFORMED, detail)
