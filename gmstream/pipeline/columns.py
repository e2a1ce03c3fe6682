"""One field of many rows, whatever format they came in.

A field need not have one type: JSON may give 42, "42" and null in one batch. So a `Column` has an
Arrow array for each type in it. Each rule about values is written once, for arrays, and a value is
read the same way whatever else is in its batch.
"""

import datetime as dt
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from enum import IntEnum
from functools import cache, cached_property
from types import NoneType
from typing import Any, NamedTuple, TypeAlias
from uuid import UUID

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import UNSET, UnsetType
from numpy.typing import DTypeLike, NDArray

from gmstream.pipeline.arrays import (
    contiguous,
    empty_texts,
    is_text,
    mask,
    plain,
    without_unused_entries,
)
from gmstream.pipeline.json_strings import may_hold_json, parse_json, parse_text

ABSENT = UNSET
"""Stands in a list for a field that the row does not have, which is not the same as null."""

Values: TypeAlias = "list[Any] | pa.Array | pa.ChunkedArray"
"""What a parser gives for a field, and `Column.of` takes."""

_ARROW_TYPES = {
    str: pa.string(),
    bytes: pa.binary(),
    int: pa.int64(),
    float: pa.float64(),
    bool: pa.bool_(),
    dt.date: pa.date32(),
    dt.time: pa.time64("us"),
}
_CHECKED_LISTS = {str: list[str | None], int: list[int | None], float: list[float | None]}
_SURROGATE = re.compile("[\ud800-\udfff]")  # which a str may hold, and UTF-8 cannot


class ErrorCode(IntEnum):
    """Why one value could not be read."""

    NONE = 0
    BAD = 1  # so that a boolean mask of bad values is an array of codes
    ABSENT = 2
    EMPTY = 3
    TOO_LONG = 4
    AMBIGUOUS = 5
    FAILED = 6  # An expression could not be computed.


class ReadResult(NamedTuple):
    """A column's values, and an ErrorCode for each. A value with an error is undefined."""

    values: NDArray[Any]
    errors: NDArray[np.uint8]

    @classmethod
    def failed(cls, size: int, dtype: DTypeLike, code: ErrorCode = ErrorCode.BAD) -> "ReadResult":
        return cls(np.zeros(size, dtype), np.full(size, code, np.uint8))

    def put(self, rows: NDArray[Any], part: "ReadResult") -> None:
        self.values[rows] = part.values
        self.errors[rows] = part.errors


ArrayReader: TypeAlias = Callable[[pa.Array], ReadResult]
"""Reads a plain array that is not empty and holds no null or missing marker."""


class LogicalType(NamedTuple):
    """What a schema says that a value stands for. `connect.py` reads values by it."""

    name: str
    scale: int = 0


class Marked(msgspec.Struct, frozen=True, gc=False):
    """In a list, a value as it was written, with its logical type."""

    value: Any
    type: LogicalType


class Part(NamedTuple):
    """The values of one type in a column, and their rows, in order."""

    rows: NDArray[np.intp]
    array: pa.Array
    """Only a dictionary or a nested array may hold nulls."""
    is_digits: bool = False
    """The values are integers too long for 64 bits, as text."""
    objects: NDArray[np.object_] | None = None
    """Values that have no Arrow type, such as dicts. `array` then holds placeholders."""
    json: "pa.DictionaryArray | None" = None
    """Likewise, JSON objects that have not been parsed."""
    logical_type: LogicalType | None = None

    @classmethod
    def of_objects(cls, rows: NDArray[np.intp], objects: NDArray[np.object_]) -> "Part":
        return cls(rows, _placeholders(len(rows)), objects=objects)

    @classmethod
    def of_json(cls, rows: NDArray[np.intp], texts: pa.DictionaryArray) -> "Part":
        return cls(rows, _placeholders(len(rows)), json=texts)

    def to_list(self) -> list[Any]:
        if self.json is not None:
            return [parse_json(text) or {} for text in self.json.dictionary_decode().to_pylist()]
        values: list[Any] = self.array.to_pylist() if self.objects is None else list(self.objects)
        return [int(Decimal(text)) for text in values] if self.is_digits else values

    def take(self, places: NDArray[np.intp], rows: NDArray[np.intp]) -> "Part":
        """The values at these places, as those of `rows`. A text that repeats is not copied."""
        array = self.array
        is_shared = array.type.num_fields or (is_text(array) and len(places) > len(array))
        return self._replace(
            rows=rows,
            array=pa.DictionaryArray.from_arrays(places, array)
            if is_shared
            else array.take(places),
            objects=None if self.objects is None else self.objects[places],
            json=None if self.json is None else self.json.take(places),
        )

    def member(self, name: str) -> "Column":
        array = self.array
        if self.objects is not None:
            objects = self.objects.tolist()
            return Column.of(
                [it.get(name, ABSENT) if type(it) is dict else ABSENT for it in objects]
            )
        if isinstance(array, pa.DictionaryArray) and array.type.value_type.num_fields:
            return Column.of(array.dictionary).member(name).take(array.indices.to_numpy())
        if isinstance(array, pa.StructArray) and name in array.type.names:
            return Column.of(pc.struct_field(array, [array.type.names.index(name)]))
        if isinstance(array, pa.MapArray) and may_hold_json(array.type.key_type):
            has_name = mask(pc.map_lookup(array, name, "all").is_valid())
            values = Column.of(pc.map_lookup(array, name, "last"))
            return values.only(has_name)
        return Column.absent(len(array))


class Column:
    """Each row is in one of the `parts`, or has an ErrorCode in `gaps` that says why not."""

    def __init__(self, gaps: NDArray[np.uint8], parts: Iterable[Part] = ()) -> None:
        self.gaps, self.parts = gaps, [part for part in parts if len(part.rows)]
        self._members: dict[str, Column] = {}

    @classmethod
    def absent(cls, size: int) -> "Column":
        return cls(np.full(size, ErrorCode.ABSENT, np.uint8))

    @classmethod
    def of(cls, values: Values) -> "Column":
        if not len(values):
            return cls.absent(0)
        if isinstance(values, list):
            if values[0] is ABSENT and values.count(ABSENT) == len(values):
                return cls.absent(len(values))
            array = _uniform(values)
            return _split_by_type(values) if array is None else cls.of(array)
        array = plain(contiguous(values) if isinstance(values, pa.ChunkedArray) else values)
        if not array.null_count or array.type.num_fields or pa.types.is_dictionary(array.type):
            return cls(np.zeros(len(array), np.uint8), [Part(all_rows(len(array)), array)])
        is_null = mask(array.is_null())
        part = Part(np.flatnonzero(~is_null), array.drop_null())
        return cls(is_null * np.uint8(ErrorCode.EMPTY), [part])

    @classmethod
    def joined(cls, size: int, pieces: Iterable[tuple[NDArray[np.intp], "Column"]]) -> "Column":
        """Each piece in its rows. Other rows are absent."""
        joined = cls.absent(size)
        for rows, piece in pieces:
            if len(rows) == size:
                return piece
            joined.gaps[rows] = piece.gaps
            joined.parts += (part._replace(rows=rows[part.rows]) for part in piece.parts)
        return joined

    def __len__(self) -> int:
        return len(self.gaps)

    @property
    def lacks(self) -> NDArray[np.bool_]:
        """Which rows do not have the field."""
        return np.asarray(self.gaps == ErrorCode.ABSENT)

    @property
    def is_absent(self) -> bool:
        return not self.parts and bool(self.lacks.all())

    def read(
        self, reader: ArrayReader, dtype: DTypeLike, markers: tuple[str, ...] | None = ()
    ) -> ReadResult:
        """Apply a reader to every value. Null, "" and `markers` are EMPTY.

        With None for `markers`, the reader is given empty texts too.
        """
        if len(self.parts) == 1 and len(self.parts[0].rows) == len(self):
            return _read_array(self.parts[0].array, reader, dtype, markers)
        result = ReadResult(np.zeros(len(self), dtype), self.gaps.copy())
        for part in self.parts:
            result.put(part.rows, _read_array(part.array, reader, dtype, markers))
        return result

    def presence(self) -> NDArray[np.uint8]:
        """Error codes that tell only which values are ABSENT, and which are EMPTY."""

        def accept(array: pa.Array) -> ReadResult:
            return ReadResult.failed(len(array), np.bool_, ErrorCode.NONE)

        return self.read(accept, np.bool_).errors

    def to_list(self) -> list[Any]:
        values = [ABSENT if lacks else None for lacks in self.lacks.tolist()]
        for part in self.parts:
            for row, value in zip(part.rows.tolist(), part.to_list(), strict=True):
                values[row] = value
        return values

    def take(self, rows: NDArray[np.integer[Any]]) -> "Column":
        """The values of these rows, which may repeat."""
        parts = []
        for part in self.parts:
            place_of = np.full(len(self), -1)
            place_of[part.rows] = all_rows(len(part.rows))
            places = place_of[rows]
            taken = np.flatnonzero(places >= 0)
            parts.append(part.take(places[taken], taken))
        return Column(self.gaps[rows], parts)

    def only(self, is_kept: NDArray[np.bool_]) -> "Column":
        """The same column, with the other rows absent."""
        parts = []
        for part in self.parts:
            places = np.flatnonzero(is_kept[part.rows])
            is_whole = len(places) == len(part.rows)
            parts.append(part if is_whole else part.take(places, part.rows[places]))
        return Column(np.where(is_kept, self.gaps, np.uint8(ErrorCode.ABSENT)), parts)

    def filled(self, other: "Column") -> "Column":
        """The column, with the other's value wherever its own is absent."""
        if self.is_absent:
            return other
        lacks = self.lacks
        return Column(np.where(lacks, other.gaps, self.gaps), self.parts + other.only(lacks).parts)

    def mapped(self, change: Callable[[Part], "Column | None"]) -> "Column":
        """With the values of each part replaced by what `change` gives, if anything."""
        changed = [(part, change(part)) for part in self.parts]
        pieces = [(part.rows, piece) for part, piece in changed if piece is not None]
        if not pieces:
            return self
        kept = [part for part, piece in changed if piece is None]
        new = Column.joined(len(self), pieces)
        return Column(np.where(new.lacks, self.gaps, new.gaps), kept + new.parts)

    @cached_property
    def entered(self) -> "Column":
        """The column, with each text that is a JSON object or array read as one."""

        def parsed(part: Part) -> Column | None:
            is_json = part.json is not None or may_hold_json(part.array.type)
            return Column.of(list(map(parse_text, part.to_list()))) if is_json else None

        return Column(self.gaps, self.mapped(parsed).parts)

    def member(self, name: str) -> "Column":
        """A field of each value that has fields."""
        if name not in self._members:
            pieces = ((part.rows, part.member(name)) for part in self.entered.parts)
            self._members[name] = Column.joined(len(self), pieces)
        return self._members[name]


def all_rows(size: int) -> NDArray[np.intp]:
    """As `np.arange`, but shared, so never change it."""
    return _first_rows(size.bit_length())[:size]


@cache
def _first_rows(bits: int) -> NDArray[np.intp]:
    return np.arange(1 << bits)


def _placeholders(size: int) -> pa.Array:
    return pa.Array.from_buffers(pa.struct([]), size, [None], children=[])


def _read_array(
    array: pa.Array, reader: ArrayReader, dtype: DTypeLike, markers: tuple[str, ...] | None
) -> ReadResult:
    if array.null_count == len(array):
        return ReadResult.failed(len(array), dtype, ErrorCode.EMPTY)
    if pa.types.is_dictionary(array.type):
        # Decoding would copy a long entry for each row, so read the entries once and index.
        array = without_unused_entries(array)
        entries = _read_array(plain(array.dictionary), reader, dtype, markers)
        indices = array.indices
        index = (indices.fill_null(0) if indices.null_count else indices).to_numpy()
        index = index.astype(np.intp, copy=False)
        result = ReadResult(entries.values.take(index), np.zeros(len(index), np.uint8))
        if entries.errors.any():
            entries.errors.take(index, out=result.errors)
        if indices.null_count:
            result.errors[mask(indices.is_null())] = ErrorCode.EMPTY
        return result
    if markers is not None and is_text(array):
        is_empty = empty_texts(array, markers)
    elif pa.types.is_floating(array.type):
        # Nulls come out as NaN, which is also how pandas writes a missing number.
        is_empty = np.isnan(array.to_numpy(zero_copy_only=False))
    else:
        is_empty = mask(array.is_null()) if array.null_count else np.zeros(0, np.bool_)
    if array.type.num_fields:  # No reader accepts it, and Arrow cannot filter some.
        array = _placeholders(len(array))
    if not is_empty.any():
        return reader(array)
    result = ReadResult.failed(len(array), dtype, ErrorCode.EMPTY)
    if not is_empty.all():
        result.put(np.flatnonzero(~is_empty), reader(array.filter(pa.array(~is_empty))))
    return result


def _uniform(values: list[Any]) -> "pa.Array | None":
    """One array for the usual list: all text, all integers or all numbers, with nulls or without.

    Arrow would silently convert True to 1.0 and 1.5 to 1, so msgspec checks the types first.
    """
    for kind, checked in _CHECKED_LISTS.items():
        with suppress(msgspec.ValidationError, pa.ArrowException, OverflowError, UnicodeError):
            msgspec.convert(values, checked)
            array = pa.array(values, _ARROW_TYPES[kind])
            # A float cannot hold every integer from 2^53 on, so such a list is split by type.
            if kind is not float or not (abs(array.to_numpy(False)) >= 2**53).any():
                return array
    return None


def _split_by_type(values: list[Any]) -> Column:
    objects = np.fromiter(values, object, len(values))
    kind_of = np.fromiter(map(id, map(type, values)), np.uintp, len(values))
    groups = ((kind, np.flatnonzero(kind_of == id(kind))) for kind in set(map(type, values)))
    return Column.joined(
        len(values), ((rows, _of_type(kind, objects[rows])) for kind, rows in groups)
    )


def _of_type(kind: type, objects: NDArray[np.object_]) -> Column:
    size = len(objects)
    if kind in (NoneType, UnsetType):
        return Column(
            np.full(size, ErrorCode.EMPTY if kind is NoneType else ErrorCode.ABSENT, "u1")
        )
    parts: list[Part] = []

    def add(chosen: Any, kind: pa.DataType | None, **more: Any) -> None:
        rows = all_rows(size)[chosen]
        if kind is None:
            parts.append(Part.of_objects(rows, objects[rows]))
        else:
            values = map(str, objects[rows]) if more else objects[rows]
            parts.append(Part(rows, pa.array(list(values), kind), **more))

    if kind is Marked:
        marks = [value.type for value in objects]
        pieces = []
        for mark in set(marks):
            rows = np.flatnonzero([each == mark for each in marks])
            pieces.append((rows, with_type(Column.of([it.value for it in objects[rows]]), mark)))
        return Column.joined(size, pieces)
    if kind is UUID:
        return Column.of(list(map(str, objects)))
    if kind is int:
        fits = (objects >= -(2**63)) & (objects < 2**63)
        add(fits, pa.int64())
        add(~fits, pa.string(), is_digits=True)
    elif kind is dt.datetime:
        is_zoned = np.array([value.tzinfo is not None for value in objects])
        add(is_zoned, pa.timestamp("us", "UTC"))
        add(~is_zoned, pa.timestamp("us"))
    elif kind is str and _SURROGATE.search("".join(objects)):
        is_broken = np.array([bool(_SURROGATE.search(value)) for value in objects])
        add(~is_broken, pa.string())
        add(is_broken, None)
    else:
        add(slice(None), _ARROW_TYPES.get(kind))
    return Column(np.zeros(size, np.uint8), parts)


def with_type(column: Column, logical_type: LogicalType | None) -> Column:
    return Column(column.gaps, (part._replace(logical_type=logical_type) for part in column.parts))
