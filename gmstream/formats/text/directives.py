"""Logs that name their own columns, in lines that begin with `#`: W3C (IIS, CloudFront) and Zeek.

A server writes the names again when it restarts, and they may have changed.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import pyarrow as pa
import pyarrow.compute as pc

from gmstream.formats.text.delimited import Delimited
from gmstream.formats.text.format import Cells, LineFormat, Section, places_of
from gmstream.formats.text.lines import as_utf8, unescape, unescape_bytes, without_comments
from gmstream.pipeline.line_settings import LineSettings

DIRECTIVE = re.compile(
    rb"#(?:(?:Version|Fields|Software|Date|Start-Date|End-Date|Remark|Time Format):"
    rb"|(?:separator|set_separator|empty_field|unset_field|path|open|close|fields|types)[ \t])"
)
_DIRECTIVES = re.compile(rb"\n(?>#.*+\n)++")
_HEAD = re.compile(rb"(?>(?:#.*+|[ \t]*+)\n)*+")
_CLOCK = r"(^| )\d\d?:\d\d(:\d\d(\.\d+)?)?$"
_LOCAL = "#Time Format: Local"
_SAMPLED_LINES = 10
_SAMPLED_BYTES = 1 << 14


@dataclass(frozen=True)
class DirectiveLog(LineFormat):
    settings: LineSettings
    columns: tuple[str, ...] = ()
    is_zeek: bool = False
    separator: str = "\t"
    unset: str = "-"
    empty: str = "(empty)"
    is_local: bool = False
    """W3C times are in GMT, unless a directive says otherwise, as Windows Firewall's does."""

    @classmethod
    def detect(
        cls, head: bytes, settings: LineSettings, wanted: Collection[str]
    ) -> "DirectiveLog | None":
        """The log's format before its first line, if it names its columns above its first row."""
        above = _HEAD.match(head)
        assert above is not None
        if not (log := _after(cls(settings), above[0])).columns:
            return None
        # A CSV file may have such a line as a comment, and its rows then have other separators.
        rows = head[above.end() :].split(b"\n", _SAMPLED_LINES)[:-1]
        header = re.split(r"[,;|]", as_utf8(rows[0]).decode().replace('"', "")) if rows else []
        if not log.is_zeek and header[1:] and any(places_of(header, name) for name in wanted):
            return None
        marks = {mark.encode() for mark in (settings.separator or log.separator, " ")}
        counts = [row.count(mark) for row in rows for mark in marks]
        is_log = log.is_zeek or not rows or 2 * max(counts) >= len(log.columns) - 1
        return cls(settings) if is_log else None

    @property
    def names(self) -> tuple[str, ...]:
        return self._table.names

    def cut(self, text: bytes, *, more: bool = False) -> tuple[list[Section], bytes]:
        sections, log, start = [], self, 0
        # With a line feed put before the text, a match starts at the directive's own offset.
        for directives in _DIRECTIVES.finditer(b"\n" + text) if b"#" in text else ():
            sections.append(log._section(text[start : directives.start()]))
            log, start = _after(log, directives[0]), directives.end() - 1
            sections.append(Section(log, b"\n" * (directives[0].count(b"\n") - 1)))
        return [*sections, log._section(text[start:])], b""

    def cells(self, text: bytes, places: Sequence[int]) -> Cells:
        columns, lines, rejections = self._table.cells(text, places)
        if self.is_zeek:
            columns = list(map(self._zeek_values, columns))
        elif self.settings.states_gmt and not self.is_local:
            times = places_of(self.names, "time")
            for index in (index for index, place in enumerate(places) if place in times):
                columns[index] = pc.replace_substring_regex(columns[index], _CLOCK, r"\0 GMT")
        return Cells(columns, lines, rejections)

    def as_messages(self, text: bytes) -> list[bytes]:
        """Each line goes below the directives that say how to read it."""
        header = f"#Fields: {(',' if self.separator == ',' else ' ').join(self.columns)}\n"
        header = f"{_LOCAL}\n" * self.is_local + header
        if self.is_zeek:
            lines = [["#unset_field", self.unset], ["#empty_field", self.empty]]
            header = f"#separator \\x{ord(self.separator):02x}\n" + "".join(
                self.separator.join(line) + "\n" for line in [*lines, ["#fields", *self.columns]]
            )
        return list(map(header.encode().__add__, filter(bytes.strip, text.split(b"\n"))))

    @cached_property
    def _table(self) -> Delimited:
        settings = self.settings._replace(quote="none") if self.is_zeek else self.settings
        named_by = "#fields" if self.is_zeek else "#Fields"
        return Delimited.of(self.columns, self.separator, settings, named_by).by_line()

    def _zeek_values(self, cells: pa.StringArray) -> pa.StringArray:
        return unescape(pc.if_else(pc.is_in(cells, pa.array([self.unset, self.empty])), "", cells))

    def _section(self, text: bytes) -> Section:
        text, log = without_comments(text, self.settings.comment), self
        # IIS separates by spaces. CloudFront has tabs below spaced names.
        if not self.is_zeek and self.separator != ",":
            rows = text[:_SAMPLED_BYTES].split(b"\n")
            has_tabs = 2 * sum(b"\t" in row for row in rows) >= sum(map(bool, rows))
            separator = self.settings.separator or ("\t" if has_tabs else " ")
            log = self if separator == self.separator else replace(self, separator=separator)
        return Section(log, text)


def _after(log: DirectiveLog, directives: bytes) -> DirectiveLog:
    """Every message may have the same directives, so short ones are read once."""
    read = _read_short if len(directives) <= _SAMPLED_BYTES else _read
    return read(log, directives)


def _read(log: DirectiveLog, directives: bytes) -> DirectiveLog:
    for line in as_utf8(directives).decode().split("\n"):
        if line.startswith("#Fields:") and (names := line.removeprefix("#Fields:").split()):
            log = DirectiveLog(log.settings, tuple(names), is_local=log.is_local)
            if all(name.endswith(",") for name in names[:-1]) and "," in names[0]:  # as in Exchange
                log = replace(log, columns=tuple("".join(names).split(",")), separator=",")
        elif line.startswith("#Time Format:"):
            log = replace(log, is_local=line.startswith(_LOCAL))
        elif line.startswith("#separator "):
            separator = unescape_bytes(line.removeprefix("#separator ").encode())
            if len(separator) == 1 and separator.isascii() and separator not in '"\r\n\0':
                log = replace(log, is_zeek=True, separator=separator)
        else:
            separator = log.separator if log.is_zeek else "\t"
            match line.rstrip().split(separator):
                case ["#fields", *names] if names:
                    log = replace(log, columns=tuple(names), is_zeek=True, separator=separator)
                case ["#unset_field", value]:
                    log = replace(log, unset=value)
                case ["#empty_field", value]:
                    log = replace(log, empty=value)
    return log


_read_short = lru_cache(maxsize=64)(_read)
