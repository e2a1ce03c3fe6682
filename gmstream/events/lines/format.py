"""What every format of lines offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.columns import mask
from gmstream.events.lines.quotes import Guess
from gmstream.events.lines.text import BAD_BYTE, as_utf8, show_line


class BadLine(NamedTuple):
    line: int
    text: str
    detail: str
    is_bad_byte: bool = False


class Cells(NamedTuple):
    """Some columns of a section, and the line of each row. Its first line is 0."""

    columns: list[pa.Array]
    lines: NDArray[np.intp]
    bad: Sequence[BadLine] = ()


class Section(NamedTuple):
    """Whole rows in one format. A line that is not to be read has been made blank."""

    format: "LineFormat"
    text: bytes
    guesses: Sequence[Guess] = ()


class LineFormat(ABC):
    """Immutable and hashable, so that messages can be grouped by their format."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The fields. Empty for a log that has not yet named its own."""

    @abstractmethod
    def cut(self, text: bytes, *, more: bool = False) -> tuple[list[Section], bytes]:
        """Whole lines as sections. The last section's format is that of the lines that follow.

        With `more`, the last row may go on in later lines, and is then returned as bytes.
        """

    @abstractmethod
    def cells(self, text: bytes, places: Sequence[int]) -> Cells:
        """One or more columns of a section, which must be UTF-8. Blank lines are skipped."""

    def read(self, text: bytes, places: Sequence[int]) -> Cells:
        """Some columns of a section. Bytes that are not UTF-8 matter only in those columns."""
        valid = as_utf8(text)
        distinct = list(dict.fromkeys(places))
        found, lines, bad = self.cells(valid, distinct or [0])
        columns = [found[distinct.index(place)] for place in places]
        if valid is text:
            return Cells(columns, lines, bad)
        bad, keep = list(bad), np.ones(len(lines), np.bool_)
        for place, column in zip(places, columns, strict=True):
            marked = keep & mask(pc.match_substring(column.cast(pa.string()), BAD_BYTE))
            keep &= ~marked
            values = column.filter(marked).to_pylist()
            for line, value in zip(lines[marked].tolist(), values, strict=True):
                detail = f"The field {self.names[place]!r} holds {show_line(value)}, not UTF-8."
                bad.append(BadLine(line, value, detail, is_bad_byte=True))
        return Cells([column.filter(keep) for column in columns], lines[keep], sorted(bad))

    def by_line(self) -> "LineFormat":
        """The same format for unrelated lines, in which a row never spans two lines."""
        return self

    def as_messages(self, text: bytes) -> list[bytes] | None:
        """Each row as a message that a worker reads with no setting. None if it would need one."""
        return None


def normalise_name(name: str) -> str:
    """Column names match whatever their case and the spaces around them."""
    return name.strip().casefold()


def places_of(names: Sequence[str], path: str) -> list[int]:
    """The columns with this exact name, or else with the same normalised name."""
    return [place for place, name in enumerate(names) if name == path] or [
        place for place, name in enumerate(names) if normalise_name(name) == normalise_name(path)
    ]
