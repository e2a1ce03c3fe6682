"""What only a whole file shows: its decimal mark, and the order of its days and months.

`1,234` and `03/04/2013` can each be read in two ways. `12,5` and `13/04/2013` can be read in one,
and so settle the matter for the rest of their column.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.events.batch import Batch
from gmstream.events.columns import Column, Read
from gmstream.events.details import show
from gmstream.events.times import TimeReader
from gmstream.events.times.layouts import DAY_FIRST, MONTH_FIRST
from gmstream.events.weights import read_weights
from gmstream.files.table import Table, bytes_of

# A spreadsheet's numbers for the days of 1954 to 2119, when taken for seconds.
_FIRST_DAY_MS, _LAST_DAY_MS = 20_000_000, 80_000_000


class Example(NamedTuple):
    row: int
    text: str


@dataclass
class Convention:
    """The evidence in one column for either of two values of a setting."""

    table: Table
    path: str
    proofs: dict[str, Example] = field(default_factory=dict)
    """For each value, the first text that no other value can read."""
    doubt: Example | None = None
    """The first text whose meaning depends on the value."""
    needed: bool = False
    """Whether some text cannot be read without the setting."""

    setting = ""
    choices = ("", "")
    shape = ""
    """A pattern that every text which bears on the setting matches."""

    @property
    def waiting(self) -> bool:
        return self.doubt is not None and not self.proofs

    @property
    def flags(self) -> str:
        """What to type for each value that is still possible."""
        flag = "--" + self.setting.replace("_", "-")
        possible = self.proofs or (self.choices if self.doubt else self.choices[:1])
        return " or ".join(f"{flag} '{choice}'" for choice in possible)

    def see(self, column: Column, rows: NDArray[np.int64]) -> None:
        texts = _texts(column)
        if texts is None or not self._has_evidence(texts):
            return
        distinct = texts.filter(pc.match_substring_regex(texts, self.shape)).unique()
        if not len(distinct):
            return

        def first(among: NDArray[np.bool_]) -> Example:
            text = distinct[int(among.argmax())]
            return Example(int(rows[pc.index(texts, text).as_py()]), text.as_py())

        one, other = (self._reader(choice)(distinct) for choice in self.choices)
        by_one, by_other = one.faults == 0, other.faults == 0
        for choice, only in zip(self.choices, (by_one > by_other, by_other > by_one), strict=True):
            if choice not in self.proofs and only.any():
                self.proofs[choice] = first(only)
        if not self.doubt and (differ := by_one & by_other & (one.values != other.values)).any():
            self.doubt = first(differ)
        if not self.needed:
            unread = self._reader(None)(distinct).faults != 0
            self.needed = bool((unread & (by_one | by_other)).any())

    def value(self) -> str | None:
        """The setting for all that has been seen, taking that to be all there is."""
        file = self.table.source.name
        if len(self.proofs) > 1:
            one, other = (self._place(example) for example in sorted(self.proofs.values()))
            raise InputError(
                f"{file}: {self.path!r} is written in two ways, {one} and {other}. Give "
                f"{self.flags}, and the rows of the other kind will be rejected"
            )
        if self.doubt and self.waiting and not self.is_usual():
            raise InputError(
                f"{file}: {self.path!r} has {self._place(self.doubt)}, which can be read in two "
                f"ways, and no other row settles it. Give {self.flags}"
            )
        return next(iter(self.proofs), self.choices[0]) if self.needed else None

    def is_usual(self) -> bool:
        """Whether the column may be read without the setting, for all its doubt."""
        return False

    def _place(self, example: Example) -> str:
        return f"{show(example.text)} in {self.table.unit} {example.row}"

    def _has_evidence(self, texts: pa.StringArray) -> bool:
        """A look at the bytes, which spares most files any more work."""
        raise NotImplementedError

    def _reader(self, choice: str | None) -> Callable[[pa.Array], Read]:
        raise NotImplementedError


class DecimalMark(Convention):
    setting = "decimal"
    choices = (".", ",")
    shape = r"^[\d\s.,'+\-eE\x{a0}\x{202f}\x{2019}]+$"

    def is_usual(self) -> bool:
        return not self.needed and self.table.usual_decimal == "."

    def _has_evidence(self, texts: pa.StringArray) -> bool:
        data = bytes_of(texts)[1].tobytes()
        if self.needed and self.proofs:
            return any(mark.encode() in data for mark in self.choices if mark not in self.proofs)
        if not data.isascii() or any(mark in data for mark in b", '"):
            return True
        return b"." in data and "." not in self.proofs

    def _reader(self, choice: str | None) -> Callable[[pa.Array], Read]:
        return lambda texts: read_weights(texts, choice)


class DateOrder(Convention):
    setting = "time_format"
    choices = (DAY_FIRST, MONTH_FIRST)
    shape = r"^\d\d?[-/.]\d\d?[-/.]\d\d"

    def _has_evidence(self, texts: pa.StringArray) -> bool:
        # Such a date has a mark after its first or second digit. All three sort before "0".
        offsets, data = bytes_of(texts)
        starts = offsets[:-1][np.diff(offsets) > 5]
        marks = np.concatenate([data[starts + 1], data[starts + 2]])
        return bool(((marks >= ord("-")) & (marks <= ord("/"))).any())

    def _reader(self, choice: str | None) -> Callable[[pa.Array], Read]:
        return TimeReader(choice)


def without_day_numbers(table: Table, batches: Iterable[Batch]) -> Iterator[Batch]:
    """The same batches, and then an error if all their times may be a spreadsheet's dates."""
    verdicts = set()
    for batch in batches:
        if len(times_ms := batch.events.times_ms):
            verdicts.add(_FIRST_DAY_MS <= times_ms.min() <= times_ms.max() <= _LAST_DAY_MS)
        yield batch
    if verdicts == {True}:
        raise InputError(
            f"{table.source.name}: every time is a number such as 41459, which is how a "
            "spreadsheet counts days. Format that column as dates and save it again, or give "
            "--time-unit s if they are seconds"
        )


def _texts(column: Column) -> "pa.StringArray | None":
    """The column's texts in their places, if it has any."""
    if isinstance(column, list):
        kinds = set(map(type, column))
        if str not in kinds:
            return None
        if kinds != {str}:
            column = [value if type(value) is str else None for value in column]
        return pa.array(column, pa.string())
    if column is None or column.null_count == len(column):
        return None
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    is_text = kind in (pa.string(), pa.large_string(), pa.string_view())
    return column.cast(pa.string()) if is_text else None
