"""Reads an Arrow array of any type as numbers, texts, booleans or times.

A value and its text convert alike, which is why a result does not depend on the format.
"""

from collections.abc import Sequence
from datetime import tzinfo
from decimal import Decimal
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.pipeline.arrays import as_string, byte_lengths, is_text, mask
from gmstream.pipeline.columns import ErrorCode
from gmstream.pipeline.expressions import numbers
from gmstream.pipeline.texts import MAX_EXACT_FLOAT, TextColumn, spell
from gmstream.pipeline.times.layouts import is_pattern
from gmstream.pipeline.times.reader import TimeReader
from gmstream.pipeline.values import parse_numbers, without_marks

_BOOLEANS = pa.array(["false", "true", "f", "t", "0", "1", "no", "yes", "n", "y"])


class Type(Enum):
    """Each value completes the sentence "It is not ..."."""

    NUMBER = "a number"
    TEXT = "UTF-8 text"
    BOOLEAN = "true or false"
    TIME = "a time"
    ANY = "a value"
    """The type of a field. Reading a value as ANY only finds out whether it is null."""


class Notation(NamedTuple):
    """The settings that say how numbers and times are written."""

    decimal: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    date_zone: tzinfo | None = None


def convert(array: pa.Array, wanted: Type, notation: Notation) -> tuple[Any, NDArray[np.uint8]]:
    """The values, as an Arrow array for TEXT and otherwise numpy's, and their error codes."""
    match wanted:
        case Type.NUMBER:
            return _numbers(array, notation.decimal)
        case Type.TEXT if pa.types.is_string(array.type):
            return array, np.zeros(len(array), np.uint8)
        case Type.TEXT:
            texts = spell(array)
            return texts, (byte_lengths(texts) == 0).view(np.uint8)
        case Type.BOOLEAN:
            return _booleans(array)
        case Type.TIME:
            return _times(array, notation)
    return np.zeros(len(array), np.bool_), np.zeros(len(array), np.uint8)


def gather(pool: Sequence[Any], index: NDArray[np.intp], wanted: Type) -> Any:
    """A value for each row, by its index into the concatenated results of `convert`."""
    if not pool:
        pool = [convert(pa.array(["0"]), wanted, Notation())[0]]
    if wanted is Type.TEXT:
        return TextColumn(pa.concat_arrays(pool) if len(pool) > 1 else pool[0], index)
    return (np.concatenate(numbers.unify(pool)) if len(pool) > 1 else pool[0]).take(index)


def to_arrow(values: NDArray[Any], kind: Type) -> pa.Array:
    """Numbers, booleans or times. Numbers that Arrow has no type for become their text."""
    if kind is Type.TIME:
        return pa.array(values, pa.timestamp("ms", "UTC"))
    if values.dtype != object:
        return pa.array(values)
    integers = pa.array([str(n) if type(n) is int else None for n in values], pa.string())
    return pc.coalesce(integers, spell(pa.array(values.astype(np.float64))))


def _numbers(array: pa.Array, decimal: str | None) -> tuple[numbers.Numbers, NDArray[np.uint8]]:
    kind, errors = array.type, np.zeros(len(array), np.uint8)
    if pa.types.is_integer(kind):
        integers = array.to_numpy()
        too_large = kind == pa.uint64() and integers.max() >= 2**63
        return integers.astype(object if too_large else np.int64, copy=False), errors
    if pa.types.is_floating(kind):
        floats = array.to_numpy().astype(np.float64, copy=False)
    elif pa.types.is_decimal(kind):
        return _numbers(spell(array), None)
    elif is_text(array):
        texts = as_string(array)
        if not pc.ascii_is_decimal(texts).false_count and byte_lengths(texts).max() <= 18:
            return texts.cast(pa.int64()).to_numpy(), errors
        floats = parse_numbers(texts, decimal)
        texts = without_marks(texts, decimal) if decimal else texts
    else:
        return np.zeros(len(array), np.int64), errors + np.uint8(ErrorCode.BAD)
    bad = ~(np.abs(floats) <= numbers.MAX_NUMBER)
    floats = np.where(bad, 0, floats) if bad.any() else floats
    return _with_long_integers(floats, texts) if is_text(array) else floats, bad.view(np.uint8)


def _with_long_integers(floats: NDArray[np.float64], texts: pa.StringArray) -> numbers.Numbers:
    """Puts back the digits that were lost in parsing integers as floats."""
    rows = np.flatnonzero(np.abs(floats) >= MAX_EXACT_FLOAT)
    if not len(rows):
        return floats
    texts = pc.utf8_trim_whitespace(texts.take(rows))
    is_integer = pc.match_substring_regex(texts, r"^[+-]?\d+$")
    # int() alone refuses a text of thousands of digits, even if most are leading zeros.
    integers = [int(Decimal(text)) for text in texts.filter(is_integer).to_pylist()]
    exact = floats.astype(object)
    exact[rows[mask(is_integer)]] = np.array(integers, object)
    return numbers.pack(list(map(numbers.normalise, exact)))


def _booleans(array: pa.Array) -> tuple[NDArray[np.bool_], NDArray[np.uint8]]:
    if pa.types.is_boolean(array.type):
        return mask(array), np.zeros(len(array), np.uint8)
    places = pc.index_in(pc.ascii_lower(spell(array)), _BOOLEANS).fill_null(-1).to_numpy()
    return places % 2 == 1, (places < 0).view(np.uint8)


def _times(array: pa.Array, notation: Notation) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    _, time_format, time_unit, timezone, date_zone = notation
    read = TimeReader(time_format, time_unit, timezone, date_zone)(array)
    if is_pattern(time_format) and len(rows := np.flatnonzero(read.errors)):
        # The pattern is that of the event's time. Other fields may be in the usual forms.
        read.put(rows, TimeReader(None, None, timezone, date_zone)(array.take(rows)))
    return np.where(read.errors, 0, read.values), read.errors
