"""Messages that are lines of text: CSV or a log. They are read as files are.

Each message is read with no help from any other. A header in an earlier message could be in
another partition, or before the offset that a worker restarts from, so it is not remembered.
"""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.events.batch import Reason, Rejection
from gmstream.events.limits import MAX_MESSAGE_EVENTS, MAX_TEXT_COLUMNS, MAX_TEXT_SEPARATORS
from gmstream.events.measures import CARDINALITY
from gmstream.formats.errors import InvalidMessage, check_limit
from gmstream.formats.text.delimited import Delimited
from gmstream.formats.text.detection import (
    TWO_SEPARATORS,
    UNDECIDED,
    Detected,
    choose_separators,
    detect,
    with_columns,
)
from gmstream.formats.text.directives import DIRECTIVE
from gmstream.formats.text.format import InvalidLine, LineFormat, Section, normalise_name, places_of
from gmstream.formats.text.headers import SEPARATORS
from gmstream.formats.text.lines import (
    as_utf8,
    count_lines,
    joined,
    show_line,
    split_lines,
    with_line_feeds,
)
from gmstream.formats.text.patterns import AccessLog, Pattern, is_access_line
from gmstream.pipeline.arrays import byte_lengths, mask
from gmstream.pipeline.details import listed
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import path_of
from gmstream.pipeline.table import Table, splits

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
        if CARDINALITY not in fields.measures:  # Any other named field must be in a header too.
            inputs = (field for named in fields.named() for field in fields.inputs(*named))
            self._id_paths = list(filter(None, map(path_of, inputs)))[:1]
        self._id_paths = [fields.unnest] if fields.unnest else self._id_paths
        self._wanted = wanted
        self._describes_lines = bool(fields.columns or fields.pattern)
        # Looking for a header is slow, so other text, such as a stack trace, is ruled out first.
        first_step = self._id_paths[0].partition(".")[0] if self._id_paths else ""
        name = re.escape(normalise_name(first_step))
        self._signs = re.compile(rf'(?<!\w){name}(?!\w)|#fields|\] "')
        self._by_first_line = lru_cache(maxsize=64)(self._detect)

    def tables(
        self, values: pa.Array, rows: NDArray[np.int64], rejections: list[Rejection]
    ) -> Iterator[Table]:
        """The events of these messages. The unreadable go to `rejections`."""
        values = values.cast(pa.binary())
        if values.nbytes > MAX_TEXT_SEPARATORS:
            values, rows = self._within_limit(values, rows, rejections)
        # Most messages are one line of data, and those are read together with no Python for each.
        is_single = mask(pc.match_substring_regex(values, r"^[^#\xef\r\n][^\r\n]*\r?\n?$"))
        singles = self._single_lines(values.filter(is_single), rows[is_single], rejections)
        others = self._others(values.filter(~is_single), rows[~is_single], rejections)
        for format, text, row_of in (*singles, *others):
            named = dict(_column_for(format.names, path) for path in self._wanted)
            places = {path: at[0] for path, at in named.items() if at}
            if twice := [path for path, at in named.items() if len(at) > 1]:
                detail = f"The message has two columns named {twice[0]!r}. Rename one of them."
                rejections += _malformed(np.unique(row_of), detail)
                continue
            yield format.table(text, places, row_of.take, rejections)

    def _within_limit(
        self, values: pa.BinaryArray, rows: NDArray[np.int64], rejections: list[Rejection]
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
                rejections.append(error.rejection(rows.item(place)))
        return values.filter(keep), rows[keep]

    def _single_lines(
        self, values: pa.BinaryArray, rows: NDArray[np.int64], rejections: list[Rejection]
    ) -> Iterator[_Group]:
        if not len(rows):
            return
        settings = self._settings
        values = pc.ascii_rtrim(values.view(pa.string()), "\r\n").view(pa.binary())
        formats: list[LineFormat]
        if settings.pattern:
            formats, chosen = [Pattern(settings.pattern, settings.comment)], np.zeros_like(rows)
        elif settings.columns and settings.separator:
            formats, chosen = [with_columns(settings, settings.separator)], np.zeros_like(rows)
        elif settings.columns:
            formats = [with_columns(settings, separator) for separator in SEPARATORS]
            chosen = choose_separators(split_lines(as_utf8(joined(values))), settings.columns)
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
                (section,), _ = format.by_line().cut(joined(values.filter(among)))
                yield section.format, section.text, rows[among]

    def _others(
        self, values: pa.BinaryArray, rows: NDArray[np.int64], rejections: list[Rejection]
    ) -> Iterator[_Group]:
        if not len(rows):
            return
        groups: dict[LineFormat, list[tuple[bytes, int, int]]] = {}
        are_logs = is_access_line(values) & (not self._describes_lines)
        for value, row, is_log in zip(values.to_pylist(), rows.tolist(), are_logs, strict=True):
            try:
                for format, text in self._sections(value, is_log):
                    if text and not text.isspace():
                        groups.setdefault(format, []).append((text, row, text.count(b"\n")))
            except InvalidMessage as error:
                rejections.append(error.rejection(row))
        for format, sections in groups.items():
            texts, messages, lines = zip(*sections, strict=True)
            yield format, b"".join(texts), np.repeat(messages, lines)

    def _sections(self, value: bytes, is_access_log: bool) -> list[Section]:
        """Raises InvalidMessage."""
        text = with_line_feeds(value).strip(b"\n") + b"\n"
        if len(text) > MAX_MESSAGE_EVENTS:
            check_limit(count_lines(text), MAX_MESSAGE_EVENTS, "lines")
        if is_access_log:
            return AccessLog(self._settings.comment).cut(text)[0]
        if self._has_no_row(text):
            return []
        # A first line that tells the format is often the same in every message.
        first = text[: text.index(b"\n") + 1]
        detected = None
        if len(first) <= _MAX_CACHED_HEADER_BYTES and self._may_be_header(first):
            detected = self._by_first_line(first)
        if detected is None:
            end = text.find(b"\n", _MAX_HEAD_BYTES, _MAX_HEAD_BYTES + _MAX_CACHED_HEADER_BYTES)
            detected = self._detect(text[: max(end, _MAX_HEAD_BYTES)].removesuffix(b"\n") + b"\n")
        if detected is None:
            raise InvalidMessage(Reason.MALFORMED, self._describe_unknown(text))
        try:
            sections, _ = detected.format.cut(text.split(b"\n", detected.header.stop)[-1])
        except InvalidLine as error:
            raise InvalidMessage(Reason.MALFORMED, _sentence(str(error))) from None
        if len(text) > MAX_TEXT_COLUMNS:
            formats = {section.format for section in sections}
            check_limit(len(formats), MAX_TEXT_COLUMNS, "headers")
            check_limit(sum(len(format.names) for format in formats), MAX_TEXT_COLUMNS, "columns")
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
            detected = detect(head, self._settings, self._paths)
        except InputError as error:
            raise InvalidMessage(Reason.MALFORMED, _sentence(str(error))) from None
        if detected.header and isinstance(detected.format, Delimited):
            names = detected.format.names
            names_id = all(_column_for(names, path)[1] for path in self._id_paths)
            if not names_id or (not self._id_paths and len(names) < 2):
                return None
        return detected

    def _describe_unknown(self, text: bytes) -> str:
        line = as_utf8(text.partition(b"\n")[0][:1000]).decode()
        header = f" that names {listed(self._id_paths)}" if self._id_paths else ""
        return (
            f"The message {show_line(line)} is not JSON, a web server's log, or CSV with a "
            f"header{header}. For other text, set columns or pattern."
        )


def _column_for(names: Sequence[str], path: str) -> tuple[str, list[int]]:
    """The path, or its beginning if the rest may be in a cell's JSON, and the columns so named."""
    named = ((name, places_of(names, name)) for name, _ in splits(path))
    return next((pair for pair in named if pair[1]), (path, []))


def _sentence(phrase: str) -> str:
    return f"The message cannot be read, as {phrase}."


def _malformed(rows: NDArray[np.int64], detail: str) -> list[Rejection]:
    return [_malformed_row(row, detail) for row in rows.tolist()]


def _malformed_row(row: int, detail: str) -> Rejection:
    return Rejection(row, Reason.MALFORMED, detail)
