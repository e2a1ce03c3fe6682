"""Lines whose fields a regular expression finds. RE2 takes linear time for any pattern."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.events.columns import mask
from gmstream.events.lines.format import BadLine, Cells, LineFormat, Section
from gmstream.events.lines.settings import capturing, group_names
from gmstream.events.lines.text import show_line, split_lines, without_comments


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
        names = list(map(self.names.__getitem__, places))
        return extract(split_lines(text), self.pattern, names, "does not match the pattern")


def extract(lines: pa.StringArray, pattern: str, names: Sequence[str], problem: str) -> Cells:
    """Some groups of each line that is not blank. One that took no part in the match is empty."""
    found = pc.extract_regex(lines, capturing(pattern, names))
    matched, filled = mask(found.is_valid()), mask(pc.match_substring_regex(lines, r"\S"))
    keep, odd = matched & filled, ~matched & filled
    texts = lines.filter(odd).to_pylist()
    details = (f"The line {show_line(text)} {problem}." for text in texts)
    return Cells(
        [found.field(name).filter(keep) for name in names],
        np.flatnonzero(keep),
        list(map(BadLine, np.flatnonzero(odd).tolist(), texts, details)),
    )
