"""The fields that come from a message and not from its events: key, headers, timestamp, topic."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.batch import Reason, RejectedRow
from gmstream.events.columns import Column, ErrorCode, MixedColumn, TypedPart
from gmstream.events.fields import Fields
from gmstream.events.limits import MAX_COPIED_KEY_BYTES
from gmstream.events.messages.headers import parse_headers
from gmstream.events.messages.key_fields import KeyParser, ParsedKeys
from gmstream.events.messages.packed import NO_TIMESTAMP, Messages
from gmstream.events.names import (
    HEADER,
    INTEGER,
    KEY_FIELD,
    MESSAGE_KEY,
    MESSAGE_TIMESTAMP,
    MESSAGE_TOPIC,
)
from gmstream.events.texts import read_pooled

_MAX_LISTED_HEADERS = 100


class MetadataReader:
    """What a stream's settings need of its messages' metadata."""

    def __init__(self, fields: Fields) -> None:
        names = fields.metadata()
        paths = [name.removeprefix(KEY_FIELD) for name in names if name.startswith(KEY_FIELD)]
        self.keys = KeyParser(fields, paths) if paths else None
        self.uses_headers = any(HEADER in name for name in names)
        self.copied = [
            name for name in fields.metadata(copied=True) if name.startswith((MESSAGE_KEY, HEADER))
        ]

    def read(self, messages: Messages, topic: str | None) -> "Metadata":
        """Raises SchemaNeeded."""
        keys = self.keys.parse(messages, topic) if self.keys else None
        return Metadata(self, messages, topic, keys)


class Metadata:
    """The metadata of one batch."""

    def __init__(
        self, reader: MetadataReader, messages: Messages, topic: str | None, keys: ParsedKeys | None
    ) -> None:
        self._reader, self._messages, self._topic, self._keys = reader, messages, topic, keys

    def rejections(self) -> list[RejectedRow]:
        """The messages whose key cannot be parsed, or whose key or header is too long to copy."""
        found = {each.row: each for each in self._keys.rejections} if self._keys else {}
        for name in self._reader.copied:
            sizes = pc.binary_length(_bytes(self._messages, name)).fill_null(0).to_numpy()
            detail = (
                f"The message's {'header' if name.startswith(HEADER) else 'key'} is longer than "
                f"{MAX_COPIED_KEY_BYTES:,} bytes, which is the limit where {name} is in an "
                "expression, or in an id or a time of several fields."
            )
            for row in np.flatnonzero(sizes > MAX_COPIED_KEY_BYTES).tolist():
                found[row] = RejectedRow(row, Reason.TOO_LARGE, detail)
        value_sizes = self._messages.table["value_size"]
        return [each for row, each in found.items() if value_sizes[row] >= 0]

    def column(self, rows: NDArray[np.int64], name: str) -> "Column | MixedColumn":
        """A value for each event, given the rows of their messages in order."""
        if name == MESSAGE_TOPIC:
            return None if self._topic is None else _repeated([self._topic], np.zeros_like(rows))
        if name.startswith(KEY_FIELD):
            assert self._keys is not None
            values = self._keys.column(name.removeprefix(KEY_FIELD))
            return _spread(values, self._keys.places[rows])
        messages, places = self._messages.take(slice(rows[0], rows[-1] + 1)), rows - rows[0]
        if name == MESSAGE_TIMESTAMP:
            stamps = messages.timestamps
            return _repeated(pa.array(stamps, mask=stamps == NO_TIMESTAMP), places)
        entries = _bytes(messages, name.removeprefix(INTEGER))
        if name.startswith(INTEGER):
            return _integers(entries, places)
        if name == MESSAGE_KEY or not entries.null_count:
            return _repeated(entries, places)
        # Marked absent, so that a rejection lists the headers that the message does have.
        is_null = entries.is_null().to_numpy(zero_copy_only=False)[places]
        where = np.flatnonzero(~is_null)
        parts = [TypedPart(where, _repeated(entries, places[where]))] if len(where) else []
        return MixedColumn(is_null * np.uint8(ErrorCode.ABSENT), parts)

    def names(self, row: int) -> Iterator[str]:
        """A message's headers and key fields, if the settings use any, to list in a rejection."""
        if self._reader.uses_headers:
            yield from header_names(self._messages[row].headers)
        if self._keys:
            yield from self._keys.names(row)


def header_names(encoded: bytes) -> list[str]:
    """The field for each header that is not null."""
    headers = dict(islice(parse_headers(encoded), _MAX_LISTED_HEADERS))
    return [HEADER + name for name, value in headers.items() if value is not None]


def _bytes(messages: Messages, name: str) -> pa.Array:
    if name.startswith(HEADER):
        return messages.header_array(name.removeprefix(HEADER))
    return messages.key_array()


def _repeated(entries: Any, places: NDArray[Any]) -> pa.DictionaryArray:
    """`entries[places]`, without a copy of a long entry for each of a message's many events."""
    return pa.DictionaryArray.from_arrays(places, entries, safe=False)


def _integers(entries: pa.Array, places: NDArray[np.int64]) -> MixedColumn:
    """Signed big-endian integers, as Java's Short, Integer and LongSerializer write them."""
    sizes = pc.binary_length(entries).fill_null(0).to_numpy()
    numbers = np.zeros(len(entries), np.int64)
    errors = np.where(sizes, ErrorCode.BAD, ErrorCode.EMPTY).astype(np.uint8)
    for size in (2, 4, 8):
        if len(where := np.flatnonzero(sizes == size)):
            packed = entries.take(where).cast(pa.binary(size)).buffers()[1]
            numbers[where], errors[where] = np.frombuffer(packed, f">i{size}", len(where)), 0
    where = np.flatnonzero(errors[places] == ErrorCode.NONE)
    parts = [TypedPart(where, pa.array(numbers[places[where]]))] if len(where) else []
    return MixedColumn(errors[places], parts)


def _spread(values: list[Any], places: NDArray[np.intp]) -> MixedColumn:
    """`values[places]`, with Python work only for each of `values`."""

    def keep(array: pa.Array) -> tuple[pa.Array, NDArray[np.uint8]]:
        return array, np.zeros(len(array), np.uint8)

    pool, read = read_pooled(values, len(values), (), keep)
    # An array or an object is no value, but is not null either. An empty one stands for it.
    end = sum(map(len, pool))
    for place in np.flatnonzero(read.errors == ErrorCode.BAD).tolist():
        if type(values[place]) in (list, dict):
            read.values[place], read.errors[place] = end + (type(values[place]) is dict), 0
    pool += [pa.array([[]]), pa.array([{}])]
    index, errors = read.values[places], read.errors[places]
    parts = []
    for array in pool:
        where = np.flatnonzero((errors == ErrorCode.NONE) & (index >= 0) & (index < len(array)))
        if len(where):
            parts.append(TypedPart(where, _repeated(array, index[where])))
        index = index - len(array)
    return MixedColumn(errors, parts)
