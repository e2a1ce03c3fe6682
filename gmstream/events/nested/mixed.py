"""Rearranging columns. Each is first made a MixedColumn, which can hold what any other can."""

from collections.abc import Iterable, Sequence
from types import NoneType
from typing import Any

import numpy as np
import pyarrow as pa
from msgspec import UnsetType
from numpy.typing import NDArray

from gmstream.events.columns import (
    Column,
    ErrorCode,
    MixedColumn,
    TypedPart,
    byte_lengths,
    contiguous,
    is_text,
    mask,
    plain,
    split_by_type,
    uniform,
)


def as_mixed(column: "Column | MixedColumn", size: int) -> MixedColumn:
    if isinstance(column, MixedColumn):
        return column
    if column is None or not size:
        return MixedColumn(np.full(size, ErrorCode.ABSENT, np.uint8), [])
    array = uniform(column) if isinstance(column, list) else column
    if array is None:
        return _of_list(column)
    array = contiguous(array) if isinstance(array, pa.ChunkedArray) else array
    null = mask(array.is_null())
    where = np.flatnonzero(~null)
    array = array if isinstance(array, pa.DictionaryArray) else plain(array)
    if pa.types.is_nested(array.type) and not is_variable_decimal(array.type):
        stand_in: object = {} if pa.types.is_struct(array.type) else []  # only to be shown
        part = TypedPart.opaque(where, lambda places: [stand_in] * len(places))
        return MixedColumn(null * np.uint8(ErrorCode.EMPTY), [part])
    parts = [TypedPart(where, array.take(where) if null.any() else array)] if len(where) else []
    return MixedColumn(null * np.uint8(ErrorCode.EMPTY), parts)


def is_variable_decimal(kind: pa.DataType) -> bool:
    """The one kind of struct that is a value."""
    return (
        isinstance(kind, pa.StructType)
        and sorted(kind.names) == ["scale", "value"]
        and pa.types.is_integer(kind.field("scale").type)
        and kind.field("value").type in (pa.binary(), pa.large_binary())
    )


def _of_list(values: list[Any]) -> MixedColumn:
    column = MixedColumn(np.zeros(len(values), np.uint8), [])
    for kind, where, objects, arrays in split_by_type(values):
        if kind in (NoneType, UnsetType):
            column.errors[where] = ErrorCode.EMPTY if kind is NoneType else ErrorCode.ABSENT
        elif not arrays:
            column.parts.append(opaque(where, objects))
        for part, array in arrays:
            if len(array):
                is_digits = kind is int and is_text(array)
                column.parts.append(TypedPart(where[part], array, is_digits))
    return column


def opaque(where: NDArray[np.intp], values: NDArray[np.object_]) -> TypedPart:
    """Values that are not null, and that no reader accepts."""
    return TypedPart.opaque(where, lambda places: list(values[places]))


def take(column: MixedColumn, index: NDArray[np.intp]) -> MixedColumn:
    """The values at these places, which may repeat. A repeated text is not copied."""
    parts = []
    for part in column.parts:
        place_of = np.full(len(column.errors), -1)
        place_of[part.where] = np.arange(len(part.where))
        places = place_of[index]
        if len(where := np.flatnonzero(places >= 0)):
            parts.append(_moved(part, places[where], where, share=is_text(part.array)))
    return MixedColumn(column.errors[index], parts)


def within(column: MixedColumn, chosen: NDArray[np.bool_]) -> Iterable[TypedPart]:
    """The parts, cut down to the chosen rows."""
    for part in column.parts:
        places = np.flatnonzero(chosen[part.where])
        if len(places) == len(part.where):
            yield part
        elif len(places):
            yield _moved(part, places, part.where[places], share=False)


def replaced(column: MixedColumn, parts: Sequence[TypedPart]) -> MixedColumn:
    """The column with these parts in the place of what their rows held."""
    kept = np.ones(len(column.errors), np.bool_)
    for part in parts:
        kept[part.where] = False
    return MixedColumn(column.errors * kept, [*within(column, kept), *parts])


def filled(column: MixedColumn, other: MixedColumn) -> MixedColumn:
    """The column, with the other's value wherever its own is absent."""
    absent = column.errors == ErrorCode.ABSENT
    errors = np.where(absent, other.errors, column.errors)
    return MixedColumn(errors, [*column.parts, *within(other, absent)])


def texts_in(column: MixedColumn) -> "pa.StringArray | None":
    """The strings in their places, with nulls between. None if there are none."""
    found: list[pa.Array] = []
    index = np.full(len(column.errors), -1)
    for part in column.parts:
        kind = getattr(part.array.type, "value_type", part.array.type)
        if kind in (pa.string(), pa.large_string()) and not pa.types.is_nested(part.array.type):
            index[part.where] = sum(map(len, found)) + np.arange(len(part.where))
            found.append(part.array.cast(pa.string()))
    return pa.concat_arrays(found).take(pa.array(index, mask=index < 0)) if found else None


def text_bytes(column: MixedColumn) -> NDArray[np.int64]:
    """The size of each value that is text, and 0 for the others."""
    sizes = np.zeros(len(column.errors), np.int64)
    for part in column.parts:
        array, index = part.array, slice(None)
        while isinstance(array, pa.DictionaryArray):
            array, index = plain(array.dictionary), array.indices.to_numpy()[index]
        if is_text(array):
            sizes[part.where] = byte_lengths(array)[index]
    return sizes


def _moved(
    part: TypedPart, places: NDArray[np.intp], where: NDArray[np.intp], *, share: bool
) -> TypedPart:
    if part.json is not None:
        return TypedPart.of_json(where, part.json.take(places))
    if part.originals:
        return TypedPart.opaque(where, lambda some: part.values(places[some]))
    array = pa.DictionaryArray.from_arrays(places, part.array) if share else part.array.take(places)
    return TypedPart(where, array, part.is_digits)
