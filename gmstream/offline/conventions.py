"""Detects a job's decimal mark, and the order of day and month in its dates.

`1,234` and `03/04/2013` can each be read in two ways. `12,5` and `13/04/2013` can be read in one,
and so settle the matter for the rest of that file and for later ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.formats.files.input_file import Options
from gmstream.formats.files.source import Source
from gmstream.pipeline.arrays import bytes_of
from gmstream.pipeline.columns import ReadResult
from gmstream.pipeline.details import show
from gmstream.pipeline.names import path_of
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.table import Table
from gmstream.pipeline.times.layouts import DAY_FIRST, MONTH_FIRST
from gmstream.pipeline.times.reader import TimeReader
from gmstream.pipeline.values import read_weights

_TEXTS = pa.string(), pa.large_string(), pa.string_view()


class Example(NamedTuple):
    place: str
    text: str
    path: str


@dataclass
class Convention:
    """The evidence in some columns for either of two values of a setting."""

    options: Options
    paths: Sequence[str]
    evidence: dict[str, Example] = field(default_factory=dict)
    """For each value, the first text that no other value can read."""
    ambiguous: Example | None = None
    """The first text whose meaning depends on the value."""
    needed: bool = False
    """Whether some text cannot be read without the setting."""
    is_assumed: bool = False
    """Whether an ambiguous text has been read by the first choice, as usual in its kind of file."""

    setting = ""
    choices = ("", "")
    pattern = ""
    """A pattern that every text affected by the setting matches."""

    @property
    def undecided(self) -> bool:
        return self.ambiguous is not None and not self.evidence

    @property
    def flags(self) -> str:
        """What to type for each value that is still possible."""
        possible = self.evidence or (self.choices if self.ambiguous else self.choices[:1])
        return " or ".join(self.options.spell(self.setting, choice) for choice in possible)

    def observe(self, source: Source, table: Table) -> None:
        for path in self.paths:
            for part in table.column(path).parts:
                kind = getattr(part.array.type, "value_type", part.array.type)
                if kind in _TEXTS and not pa.types.is_nested(part.array.type):
                    place = f"{source.name}, {source.unit}"
                    self._observe(path, part.array.cast(pa.string()), place, table.rows[part.rows])

    def _observe(
        self, path: str, texts: pa.StringArray, place: str, rows: NDArray[np.int64]
    ) -> None:
        if texts.null_count == len(texts) or not self._has_evidence(texts):
            return
        distinct = texts.filter(pc.match_substring_regex(texts, self.pattern)).unique()
        if not len(distinct):
            return

        def first(among: NDArray[np.bool_]) -> Example:
            text = distinct[int(among.argmax())]
            return Example(f"{place} {rows[pc.index(texts, text).as_py()]}", text.as_py(), path)

        one, other = (self._reader(choice)(distinct) for choice in self.choices)
        by_one, by_other = one.errors == 0, other.errors == 0
        for choice, only in zip(self.choices, (by_one > by_other, by_other > by_one), strict=True):
            if choice not in self.evidence and only.any():
                self.evidence[choice] = first(only)
        if (
            not self.ambiguous
            and (differ := by_one & by_other & (one.values != other.values)).any()
        ):
            self.ambiguous = first(differ)
        if not self.needed:
            unread = self._reader(None)(distinct).errors != 0
            self.needed = bool((unread & (by_one | by_other)).any())

    def value(self, source: Source) -> str | None:
        """The setting that the rows so far call for. Raises if they conflict or are ambiguous."""
        evidence = self.evidence
        if self.ambiguous and self.is_assumed:
            evidence = {self.choices[0]: self.ambiguous} | evidence
        if len(evidence) > 1:
            one, other = (f"{show(it.text)} in {it.place}" for it in evidence.values())
            paths = dict.fromkeys(repr(example.path) for example in evidence.values())
            flags = " or ".join(self.options.spell(self.setting, choice) for choice in evidence)
            raise InputError(
                f"{' and '.join(paths)} {'is' if len(paths) == 1 else 'are'} written in two ways, "
                f"{one} and {other}. Give {flags}, and the rows that do not fit will be rejected"
            )
        if self.ambiguous and self.undecided:
            if not self.is_usual(source):
                place, text, path = self.ambiguous
                raise InputError(
                    f"{place}: {path!r} has {show(text)}, which can be read in two ways, and no "
                    f"other row settles it. Give {self.flags}"
                )
            self.is_assumed = True
        return next(iter(evidence), self.choices[0]) if self.needed else None

    def is_usual(self, source: Source) -> bool:
        """Whether the column may be read without the setting, though it has an ambiguous text."""
        return False

    def _has_evidence(self, texts: pa.StringArray) -> bool:
        """A cheap check of the raw bytes, which rules out most columns."""
        raise NotImplementedError

    def _reader(self, choice: str | None) -> Callable[[pa.Array], ReadResult]:
        raise NotImplementedError


@dataclass
class DecimalMark(Convention):
    signed: bool = False
    """Whether negative numbers count, and so are evidence too."""

    setting = "decimal"
    choices = (".", ",")
    pattern = r"^[\d\s.,'+\-()eE\x{a0}\x{2212}\x{202f}\x{2019}\p{Sc}]+$"

    def is_usual(self, source: Source) -> bool:
        return not self.needed and source.usual_decimal == "."

    def _has_evidence(self, texts: pa.StringArray) -> bool:
        data = bytes_of(texts)[1].tobytes()
        if self.needed and self.evidence:
            return any(mark.encode() in data for mark in self.choices if mark not in self.evidence)
        if not data.isascii() or any(mark in data for mark in b", '"):
            return True
        return b"." in data and "." not in self.evidence

    def _reader(self, choice: str | None) -> Callable[[pa.Array], ReadResult]:
        return lambda texts: read_weights(texts, choice, self.signed)


class DateOrder(Convention):
    setting = "time_format"
    choices = (DAY_FIRST, MONTH_FIRST)
    pattern = r"^\d\d?[-/.]\d\d?[-/.]\d{4}"  # With two digits, the year could come first.

    def _has_evidence(self, texts: pa.StringArray) -> bool:
        # Such a date has a mark after its first or second digit. All three sort before "0".
        offsets, data = bytes_of(texts)
        starts = offsets[:-1][np.diff(offsets) > 5]
        marks = np.concatenate([data[starts + 1], data[starts + 2]])
        return bool(((marks >= ord("-")) & (marks <= ord("/"))).any())

    def _reader(self, choice: str | None) -> Callable[[pa.Array], ReadResult]:
        return TimeReader(choice)


def open_conventions(pipeline: Pipeline, options: Options) -> list[Convention]:
    """The conventions to detect: those that the user has not set."""
    fields, numbers, times = pipeline.fields, [], []
    for role, name in fields.names(timed=pipeline.timed):
        if expression := fields.expression(role, name):
            numbers += expression.number_fields
            times += expression.time_fields
        elif role in ("weight", "value"):
            numbers.append(name)
        elif role == "time" and name == fields.time_names[0]:  # The date comes first.
            times.append(name)

    def paths(names: list[str]) -> list[str]:
        return list(dict.fromkeys(filter(None, map(path_of, names))))

    conventions: list[Convention] = []
    if fields.decimal is None:
        conventions.append(DecimalMark(options, paths(numbers), signed=bool(fields.measure)))
    if fields.time_format is None and fields.time_unit is None:
        conventions.append(DateOrder(options, paths(times)))
    return conventions
