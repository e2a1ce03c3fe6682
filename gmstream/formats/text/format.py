"""What every format of lines offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from itertools import repeat
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.batch import Reason, Rejection
from gmstream.formats.text.lines import BAD_BYTE, as_utf8, show_line
from gmstream.pipeline.arrays import mask
from gmstream.pipeline.table import Table


class InvalidLine(Exception):
    """From this line on, counted from 0, the rows of a text cannot be told apart."""

    def __init__(self, line: int, phrase: str) -> None:
        super().__init__(phrase)
        self.line = line


class Cells(NamedTuple):
    """Some columns of a section, and the line of each row. Its first line is 0."""

    columns: list[pa.Array]
    lines: NDArray[np.intp]
    rejections: Sequence[Rejection] = ()


class Section(NamedTuple):
    """Whole rows in one format. A line that is not to be read has been made blank."""

    format: "LineFormat"
    text: bytes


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
        Raises InvalidLine.
        """

    @abstractmethod
    def cells(self, text: bytes, places: Sequence[int]) -> Cells:
        """One or more distinct columns of a section, in UTF-8. Blank lines are skipped."""

    def table(
        self,
        text: bytes,
        places: Mapping[str, int],
        row_of: Callable[[NDArray[np.intp]], NDArray[np.int64]],
        rejections: list[Rejection],
    ) -> Table:
        """A section's columns at these places, by name. `row_of` numbers its lines."""
        valid, distinct = as_utf8(text), list(dict.fromkeys(places.values())) or [0]
        columns, lines, unreadable = self.cells(valid, distinct)
        unreadable = list(unreadable)
        if valid is not text:  # Bytes that are no text matter only in the columns that are read.
            keep = np.ones(len(lines), np.bool_)
            for place, column in zip(distinct, columns, strict=True):
                is_bad = keep & mask(pc.match_substring(column.cast(pa.string()), BAD_BYTE))
                keep &= ~is_bad
                values = map(show_line, column.filter(is_bad).to_pylist())
                details = (
                    f"The field {self.names[place]!r} holds {it}, not UTF-8." for it in values
                )
                unreadable += map(
                    Rejection, lines[is_bad].tolist(), repeat(Reason.MALFORMED), details
                )
            columns, lines = [column.filter(keep) for column in columns], lines[keep]
        rows = row_of(np.array([rejection.row for rejection in unreadable], np.intp)).tolist()
        for rejection, row in zip(unreadable, rows, strict=True):
            rejections.append(msgspec.structs.replace(rejection, row=row))
        fields = {name: columns[distinct.index(place)] for name, place in places.items()}
        return Table.of(row_of(lines), fields, self.names)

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
