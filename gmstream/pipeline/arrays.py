"""Operations on one Arrow array, which the readers of every kind of value share."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

_PLAIN_TYPES = {
    pa.large_string().id: pa.string(),
    pa.string_view().id: pa.string(),
    pa.large_binary().id: pa.binary(),
    pa.binary_view().id: pa.binary(),
    pa.binary(1).id: pa.binary(),  # of any fixed size
    pa.float16().id: pa.float32(),
}
_VIEWS = pa.string_view(), pa.binary_view()  # which Arrow cannot `take` from


def plain(array: pa.Array) -> pa.Array:
    """The same values in the few types that readers know."""
    kind = array.type
    if isinstance(kind, pa.UuidType):
        return pa.array([value and str(value) for value in array.to_pylist()], pa.string())
    if isinstance(kind, pa.BaseExtensionType):
        return plain(array.storage)
    return array.cast(_PLAIN_TYPES[kind.id]) if kind.id in _PLAIN_TYPES else array


def contiguous(column: pa.ChunkedArray) -> pa.Array:
    """One array for a column that is not empty."""
    if column.num_chunks == 1:
        return column.chunk(0)
    if not pa.types.is_dictionary(column.type):
        return pa.concat_arrays(column.chunks)
    # Arrow would unify the dictionaries, which is slow and can overflow narrow indices.
    dictionaries = [chunk.dictionary for chunk in column.chunks]
    starts = np.cumsum([0, *map(len, dictionaries[:-1])])
    indices = pa.concat_arrays([chunk.indices for chunk in column.chunks]).cast(pa.int64())
    indices = pc.add(indices, np.repeat(starts, list(map(len, column.chunks))))
    return pa.DictionaryArray.from_arrays(indices, pa.concat_arrays(dictionaries), safe=False)


def without_unused_entries(array: pa.DictionaryArray) -> pa.DictionaryArray:
    """A slice of a large categorical column has every entry of the whole, and needs only a few."""
    kind = array.dictionary.type
    if len(array.dictionary) <= len(array) or kind in _VIEWS or kind.num_fields:
        return array
    used = array.indices.dictionary_encode()
    entries = array.dictionary.take(used.dictionary)
    return pa.DictionaryArray.from_arrays(used.indices, entries, safe=False)


def is_text(array: pa.Array) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_binary(array.type))


def as_string(array: pa.Array) -> pa.StringArray:
    """A text array as strings. Bytes that are not text become "", which no reader accepts."""
    if pa.types.is_string(array.type):
        return array
    if (is_binary := _looks_binary(array)).any():
        array = pc.if_else(is_binary, b"", array)
    try:
        return array.cast(pa.string())
    except pa.ArrowInvalid:
        return pa.array([_utf8(value) for value in array.to_pylist()], pa.string())


def _looks_binary(array: pa.BinaryArray) -> NDArray[np.bool_]:
    """A big-endian integer or a schema id can be valid UTF-8, but begins as no text does."""
    sizes, data = byte_lengths(array), np.frombuffer(array.buffers()[2] or b" ", np.uint8)
    first = data.take(offsets_of(array)[:-1], mode="clip")
    is_control = (first < 0x20) & (first != ord("\t")) & (first != ord("\n")) & (first != ord("\r"))
    return np.asarray((first == 0) | (is_control & ((sizes == 4) | (sizes == 8))))


def _utf8(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return ""


def offsets_of(texts: pa.Array) -> NDArray[np.int32]:
    """Where each text of an array starts in its data buffer, and where the last one ends."""
    return np.frombuffer(texts.buffers()[1], np.int32, len(texts) + 1, 4 * texts.offset)


def byte_lengths(texts: pa.Array) -> NDArray[np.int32]:
    """The size of each text, taken from the offsets, which is quicker than pc.binary_length."""
    offsets = offsets_of(texts)
    return offsets[1:] - offsets[:-1]


def mask(array: pa.BooleanArray) -> NDArray[np.bool_]:
    """A boolean array without nulls, for numpy."""
    bits = np.frombuffer(array.buffers()[1] or b"", np.uint8)
    end = array.offset + len(array)
    return np.unpackbits(bits, count=end, bitorder="little")[array.offset :].view(np.bool_)


def empty_texts(texts: pa.Array, markers: tuple[str, ...]) -> NDArray[np.bool_]:
    """Which are null, "" or a marker."""
    empties = _empties(markers, pa.types.is_string(texts.type))
    if not texts.null_count and (shortest := byte_lengths(texts).min()):
        data, starts = np.frombuffer(texts.buffers()[2], np.uint8), offsets_of(texts)[:-1]
        if shortest > empties.longest or not empties.is_initial.take(data.take(starts)).any():
            return np.zeros(len(texts), np.bool_)
    return mask(pc.is_in(texts, options=empties.options))


class _Empties(NamedTuple):
    options: pc.SetLookupOptions
    longest: int
    is_initial: NDArray[np.bool_]
    """For each byte, whether a marker begins with it."""


@lru_cache(maxsize=16)
def _empties(markers: tuple[str, ...], strings: bool) -> _Empties:
    texts = pa.array([None, "", *markers], pa.string() if strings else pa.binary())
    is_initial = np.isin(np.arange(256), [marker.encode()[0] for marker in markers if marker])
    return _Empties(pc.SetLookupOptions(texts), int(byte_lengths(texts).max()), is_initial)


def bytes_of(texts: pa.Array) -> tuple[NDArray[np.int32], NDArray[np.uint8]]:
    """The offsets of an array of text, and the bytes that they point into."""
    bounds, data = offsets_of(texts), texts.buffers()[2]
    return bounds, np.frombuffer(data or b"", np.uint8)[: bounds[-1]]
