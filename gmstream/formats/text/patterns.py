"""Lines whose fields a regular expression finds. RE2 takes linear time for any pattern.

The common and combined log formats of Apache and nginx are one such pattern:

    192.0.2.1 - ann [06/May/2024:10:00:00 +0000] "GET /a HTTP/1.1" 200 512 "referer" "agent"
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.batch import Reason, Rejection
from gmstream.formats.text.format import Cells, LineFormat, Section
from gmstream.formats.text.lines import show_line, split_lines, unescape, without_comments
from gmstream.pipeline.arrays import mask
from gmstream.pipeline.line_settings import capturing, group_names

_TIME = r"\d\d/[A-Za-z]{3}/\d{4}:\d\d:\d\d:\d\d(?:\.\d+)?(?: [+-]\d{4})?"
_TEXT = r'(?:[^"\\]|\\.)*'
# A user's name may hold spaces, but only after the identity `-`. After any other, a space more
# likely means that the line has an extra field.
_COMMON = (
    rf'^(?P<client>[^\s,"]+) (?:- (?P<user>[^"]*?|"")|\S+ (?P<identified>\S+)) '
    rf"\[(?P<time>{_TIME})\] "
    r'"(?:(?P<method>[A-Z][A-Z_-]*) (?P<path>(?:[^"\\]|\\.)+?)'
    rf'(?: (?P<protocol>[A-Z]+/\d(?:\.\d)?))?|{_TEXT})" (?P<status>\d{{3}}|-) (?P<bytes>\d+|-)'
)
_ANY_END = r"(?:\s|$)"
# If other fields come before them, there is no telling which are the referer and the agent.
_COMBINED_END = rf'(?: "(?P<referer>{_TEXT})" "(?P<agent>{_TEXT})"|\s[^"]*$|$)'
_TWO_ENTRIES = rf'\] ".*\[{_TIME}\] "[^"]*" \d{{3}} '
_FIELDS = ("client", "user", "time", "method", "path", "protocol", "status", "bytes")
_NO_ENTRY = "is not one entry in the common or combined log format. For another, set pattern"


@dataclass(frozen=True)
class Pattern(LineFormat):
    pattern: str
    comment: str | None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(group_names(self.pattern))

    def cut(self, text: bytes, *, more: bool = False) -> tuple[list[Section], bytes]:
        return [Section(self, without_comments(text, self.comment))], b""

    def cells(self, text: bytes, places: Sequence[int]) -> Cells:
        names = [self.names[place] for place in places]
        return _extract(split_lines(text), self.pattern, names, "does not match the pattern")


@dataclass(frozen=True)
class AccessLog(LineFormat):
    comment: str | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*_FIELDS, "referer", "agent")

    def cut(self, text: bytes, *, more: bool = False) -> tuple[list[Section], bytes]:
        return [Section(self, without_comments(text, self.comment))], b""

    def cells(self, text: bytes, places: Sequence[int]) -> Cells:
        names, lines = [self.names[place] for place in places], split_lines(text)
        pattern = _COMMON + (_ANY_END if {*names} <= {*_FIELDS} else _COMBINED_END)
        groups = [*names, "identified"] if "user" in names else names
        is_double = mask(pc.match_substring_regex(lines, _TWO_ENTRIES))
        columns, numbers, rejections = _extract(lines, pattern, groups, _NO_ENTRY, is_double)
        by_name = dict(zip(groups, map(unescape, columns), strict=True))
        if "user" in names:
            user = pc.binary_join_element_wise(by_name["user"], by_name["identified"], "")
            by_name["user"] = pc.if_else(pc.equal(user, '""'), "", user)  # Apache's empty name
        if "bytes" in names:  # Apache writes a dash for a reply with no body.
            by_name["bytes"] = pc.if_else(pc.equal(by_name["bytes"], "-"), "0", by_name["bytes"])
        if "time" in names:  # Reading a time in this layout costs more than finding its repeats.
            by_name["time"] = by_name["time"].dictionary_encode()
        return Cells([by_name[name] for name in names], numbers, rejections)

    def as_messages(self, text: bytes) -> list[bytes]:
        return list(filter(bytes.strip, text.split(b"\n")))


def is_access_line(lines: pa.Array) -> NDArray[np.bool_]:
    return mask(pc.match_substring_regex(lines, capturing(_COMMON + _ANY_END, ())))


def _extract(
    lines: pa.StringArray,
    pattern: str,
    names: Sequence[str],
    problem: str,
    is_refused: NDArray[np.bool_] | None = None,
) -> Cells:
    """Some groups of each line that is not blank. One that took no part in the match is empty."""
    groups = pc.extract_regex(lines, capturing(pattern, names))
    matched, filled = mask(groups.is_valid()), mask(pc.match_substring_regex(lines, r"\S"))
    matched = matched if is_refused is None else matched & ~is_refused
    keep, odd = matched & filled, ~matched & filled
    details = (f"The line {show_line(it)} {problem}." for it in lines.filter(odd).to_pylist())
    rejections = map(Rejection, np.flatnonzero(odd).tolist(), repeat(Reason.MALFORMED), details)
    columns = [groups.field(name).filter(keep) for name in names]
    return Cells(columns, np.flatnonzero(keep), list(rejections))
