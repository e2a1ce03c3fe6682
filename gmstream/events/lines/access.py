"""The common and combined log formats of Apache and nginx.

    192.0.2.1 - ann [06/May/2024:10:00:00 +0000] "GET /a HTTP/1.1" 200 512 "referer" "agent"

RE2 tells whether a line matches many times faster than it finds the groups. So a line is first
matched against a plain form, in which each field lies between two known spaces. Only the other
lines, such as those with a malformed request, are taken apart by the full pattern.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.columns import mask
from gmstream.events.lines.format import Cells, LineFormat, Section
from gmstream.events.lines.pattern import extract
from gmstream.events.lines.settings import capturing
from gmstream.events.lines.text import LINE_FEED, spans, unescape, without_comments

_CLIENT = r'[^\s,"]+'
_TIME = r"\d\d/[A-Za-z]{3}/\d{4}:\d\d:\d\d:\d\d(?:\.\d+)?"
_METHOD, _PROTOCOL = r"[A-Z][A-Z_-]*", r"[A-Z]+/\d(?:\.\d)?"
_STATUS, _BYTES = r"(?:\d{3}|-)", r"(?:\d+|-)"
_TEXT = r'(?:[^"\\]|\\.)*'
# A user's name may hold spaces, but only after the identity `-`. After any other, a space more
# likely means that the line has an extra field.
PATTERN = (
    rf"^(?P<client>{_CLIENT}) (?:- (?P<user>.*?)|\S+ (?P<identified>\S+)) "
    rf'\[(?P<time>{_TIME}(?: [+-]\d{{4}})?)\] "'
    rf'(?:(?P<method>{_METHOD}) (?P<path>(?:[^"\\]|\\.)+?)(?: (?P<protocol>{_PROTOCOL}))?|{_TEXT})'
    rf'" (?P<status>{_STATUS}) (?P<bytes>{_BYTES})'
    rf'(?: "(?P<referer>{_TEXT})" "(?P<agent>{_TEXT})")?(?:\s|$)'
)
_MATCH = capturing(PATTERN, ())
_WORD = r'[^\s"\\]+'
_PLAIN = (
    rf'^{_CLIENT} - {_WORD} \[{_TIME} [+-]\d{{4}}\] "{_METHOD} {_WORD} {_PROTOCOL}" '
    rf"{_STATUS} {_BYTES}"
)
_PLAIN_COMMON, _PLAIN_COMBINED = _PLAIN + r"[ \n]", _PLAIN + r' "[^\s"\\]*" "[^"\\]*"\s'
# The first and last word of each field in the plain form, and the bytes to drop at either end.
_WORDS = {
    "client": (0, 0, 0, 0),
    "user": (2, 2, 0, 0),
    "time": (3, 4, 1, 1),
    "method": (5, 5, 1, 0),
    "path": (6, 6, 0, 0),
    "protocol": (7, 7, 0, 1),
    "status": (8, 8, 0, 0),
    "bytes": (9, 9, 0, 0),
    "referer": (10, 10, 1, 1),
    "agent": (11, 11, 1, 0),
}
_PROBLEM = "is not in the common or combined log format. For another, set pattern"


@dataclass(frozen=True)
class AccessLog(LineFormat):
    comment: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(_WORDS)

    def cut(self, text: bytes, *, more: bool = False) -> tuple[list[Section], bytes]:
        return [Section(self, without_comments(text, self.comment))], b""

    def cells(self, text: bytes, places: Sequence[int]) -> Cells:
        names = [self.names[place] for place in places]
        data = np.frombuffer(text, np.uint8)
        bounds = np.concatenate([[0], np.flatnonzero(data == LINE_FEED) + 1])
        buffers = [None, pa.py_buffer(bounds.astype(np.int32)), pa.py_buffer(text)]
        with_feeds = pa.Array.from_buffers(pa.string(), len(bounds) - 1, buffers)
        form = _PLAIN_COMBINED if {"referer", "agent"} & {*names} else _PLAIN_COMMON
        is_plain = mask(pc.match_substring_regex(with_feeds, form))
        lines, others = np.flatnonzero(is_plain), np.flatnonzero(~is_plain)

        gaps = np.flatnonzero((data == ord(" ")) | (data == LINE_FEED))
        first_gaps = np.searchsorted(gaps, bounds[lines])
        columns = []
        for name in names:
            first, last, before, after = _WORDS[name]
            starts = (gaps[first_gaps + first - 1] + 1 if first else bounds[lines]) + before
            if name == "agent":  # It may hold spaces, so it ends at the next quote.
                quotes = np.flatnonzero(data == ord('"'))
                ends = quotes[np.searchsorted(quotes, starts)]
            else:
                ends = gaps[first_gaps + last] - after
            columns.append(spans(data, starts, ends))

        bad = []
        if len(others):
            found = _by_pattern(spans(data, bounds[others], bounds[others + 1] - 1), names)
            bad = [each._replace(line=int(others[each.line])) for each in found.bad]
            lines = np.concatenate([lines, others[found.lines]])
            order = np.argsort(lines, kind="stable")
            pairs = zip(columns, found.columns, strict=True)
            columns, lines = [pa.concat_arrays(pair).take(order) for pair in pairs], lines[order]
        return Cells(list(map(_finished, names, columns)), lines, bad)

    def as_messages(self, text: bytes) -> list[bytes]:
        return list(filter(bytes.strip, text.split(b"\n")))


def is_access_line(lines: pa.Array) -> NDArray[np.bool_]:
    return mask(pc.match_substring_regex(lines, _MATCH))


def _by_pattern(lines: pa.StringArray, names: list[str]) -> Cells:
    groups = [*names, "identified"] if "user" in names else names
    columns, numbers, bad = extract(lines, PATTERN, groups, _PROBLEM)
    if "user" in names:
        place = names.index("user")
        user = pc.binary_join_element_wise(columns[place], columns.pop(), "")
        columns[place] = pc.if_else(pc.equal(user, '""'), "", user)  # Apache's empty name
    return Cells(list(map(unescape, columns)), numbers, bad)


def _finished(name: str, column: pa.StringArray) -> pa.Array:
    if name == "bytes" and (is_none := pc.equal(column, "-")).true_count:
        return pc.if_else(is_none, "0", column)  # as Apache writes a reply with no body
    # Reading a time in this layout costs far more than finding its repeats.
    return column.dictionary_encode() if name == "time" else column
