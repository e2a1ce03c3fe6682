"""Columns of text, and the text of values of other types."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.pipeline.arrays import as_string, byte_lengths, is_text
from gmstream.pipeline.columns import Column, ReadResult

MAX_EXACT_FLOAT = 2**53
"""A float holds every integer below this."""

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MIN_SECONDS, _MAX_SECONDS = -62_135_596_800, 253_402_300_799  # the years 1 to 9999


class OverBudget(Exception):
    """These events are too many or too large to be computed together."""


class Budget:
    """The bytes that may still be allocated for some events."""

    def __init__(self, limit: float = math.inf) -> None:
        self._left = limit

    def spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise OverBudget


class TextColumn(NamedTuple):
    """Row `i` has the text `entries[index[i]]`, so that many rows can share one. None is null."""

    entries: pa.Array
    index: NDArray[np.intp]  # type: ignore[assignment]

    @classmethod
    def of(cls, texts: pa.Array) -> "TextColumn":
        return cls(texts, np.arange(len(texts)))

    def map(self, function: Callable[[pa.Array], pa.Array]) -> "TextColumn":
        return TextColumn(function(self.entries), self.index)

    def per_row(self, function: Callable[[pa.Array], NDArray[Any]]) -> NDArray[Any]:
        return function(self.entries).take(self.index)

    def take(self, rows: NDArray[Any] | slice) -> "TextColumn":
        return TextColumn(self.entries, self.index[rows])

    def expand(self) -> pa.Array:
        return self.entries.take(self.index)

    def to_arrow(self) -> pa.DictionaryArray:
        return pa.DictionaryArray.from_arrays(self.index, self.entries, safe=False)


def read_pooled(
    column: Column,
    markers: tuple[str, ...],
    convert: Callable[[pa.Array], tuple[Any, NDArray[np.uint8]]],
) -> tuple[list[Any], ReadResult]:
    """Reads a column whose values fit no one numpy type.

    `convert` gives values and error codes for each typed part of the column. This returns those
    values, and for each row an index into their concatenation.
    """
    pool: list[Any] = []

    def read(array: pa.Array) -> ReadResult:
        start = sum(map(len, pool))
        values, errors = convert(array)
        pool.append(values)
        return ReadResult(np.arange(start, start + len(array)), errors)

    return pool, column.read(read, np.intp, markers)


def read_texts(
    column: Column, markers: tuple[str, ...], spell: Callable[[pa.Array], pa.Array]
) -> tuple[TextColumn, NDArray[np.uint8]]:
    """A column as bytes, and its errors. `spell` gives "" for a value that has no text."""

    def convert(array: pa.Array) -> tuple[pa.Array, NDArray[np.uint8]]:
        texts = spell(array).cast(pa.binary())
        return texts, (byte_lengths(texts) == 0).view(np.uint8)

    pool, (index, errors) = read_pooled(column, markers, convert)
    entries = pool[0] if len(pool) == 1 else pa.concat_arrays(pool or [pa.array([b""])])
    return TextColumn(entries, index), errors


def join_texts(
    parts: Sequence[TextColumn], separator: str, max_bytes: int, budget: Budget
) -> tuple[pa.Array, NDArray[np.bool_]]:
    """Each row's texts joined, and which rows would be too long. Those are left empty."""
    lengths = sum(part.per_row(byte_lengths).astype(np.int64) for part in parts)
    too_long = np.asarray(lengths + len(separator) * (len(parts) - 1) > max_bytes)
    budget.spend(2 * int(np.sum(lengths, where=~too_long)) + 8 * len(too_long) * len(parts))
    skipped = too_long if too_long.any() else None
    columns = [part.entries.take(pa.array(part.index, mask=skipped)) for part in parts]
    kind = columns[0].type
    joined = pc.binary_join_element_wise(*columns, pa.scalar(separator, kind))
    return joined.fill_null(pa.scalar("", kind)), too_long


def escape_colons(texts: pa.Array) -> pa.Array:
    """For parts to be joined by colons: ("a:b", "c") and ("a", "b:c") must stay distinct."""
    for mark in "\\:":
        if pc.match_substring(texts, mark).true_count:  # Each replacement makes a copy.
            texts = pc.replace_substring(texts, mark, "\\" + mark)
    return texts


def spell(array: pa.Array) -> pa.StringArray:
    """The text of each value, the same whichever type a format gave it; "" if it has none."""
    kind = array.type
    if is_text(array):
        return as_string(array)
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_date(kind):
        return array.cast(pa.string())
    if pa.types.is_floating(kind):
        return _spell_floats(array.to_numpy().astype(np.float64))
    if pa.types.is_decimal(kind):
        texts = _without_trailing_zeros(array.cast(pa.string()))
        is_whole = pc.match_substring_regex(texts, r"^-?\d+$")
        return pc.if_else(is_whole, texts, spell(texts.cast(pa.float64())))
    if pa.types.is_timestamp(kind):
        return _spell_timestamps(array)
    if pa.types.is_time(kind):
        return _without_trailing_zeros(array.cast(pa.string()))
    return pa.repeat("", len(array))


def _spell_floats(floats: NDArray[np.float64]) -> pa.StringArray:
    is_whole = (np.abs(floats) < MAX_EXACT_FLOAT) & (floats == np.floor(floats))
    integers = pa.array(np.where(is_whole, floats, 0).astype(np.int64)).cast(pa.string())
    return pc.if_else(is_whole, integers, pa.array(floats).cast(pa.string()))


def _spell_timestamps(array: pa.TimestampArray) -> pa.StringArray:
    ticks, unit = array.view(pa.int64()).to_numpy(), array.type.unit
    seconds = ticks // _PER_SECOND[unit]
    outside = (seconds < _MIN_SECONDS) | (seconds > _MAX_SECONDS)
    texts = pa.array(ticks, pa.timestamp(unit), mask=outside).cast(pa.string())
    texts = pc.replace_substring(_without_trailing_zeros(texts), " ", "T")
    return pc.binary_join_element_wise(texts, "Z" if array.type.tz else "", "").fill_null("")


def _without_trailing_zeros(texts: pa.StringArray) -> pa.StringArray:
    return pc.replace_substring_regex(texts, r"\.0*$|(\.\d*[1-9])0+$", r"\1")
