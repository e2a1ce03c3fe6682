"""Many messages as one run of bytes and a table, with no Python object for each."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.events._ingest import ffi, lib

ROW = np.dtype([(name, np.int64) for name, _ in ffi.typeof("gm_message").fields])
"""gm_message in csrc/ingest/ingest.h. A size of -1 stands for null."""

NO_TIMESTAMP = -1  # as Kafka writes it
NO_HEADERS = b"\0"

Header = tuple[str, bytes | None]


class MessageLike(Protocol):
    """It may also have `headers`, encoded or as pairs of a name and a value."""

    @property
    def key(self) -> bytes | None: ...
    @property
    def value(self) -> bytes | None: ...
    @property
    def timestamp(self) -> int | None: ...


class Message(NamedTuple):
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: bytes = NO_HEADERS
    """Encoded, for `parse_headers`."""


class Messages:
    """The spans in `table` must lie within `data`, in order: C and Arrow read them unchecked."""

    def __init__(self, data: bytes = b"", table: NDArray[np.void] | None = None) -> None:
        self.data = data
        self.table = np.empty(0, ROW) if table is None else table

    @classmethod
    def of(
        cls, messages: Sequence[MessageLike], offsets: Sequence[int] | None = None
    ) -> "Messages":
        """A packed copy. The offsets count from 0 unless they are given."""
        parts = [part for each in messages for part in (each.key, each.value, _headers_of(each))]
        sizes = np.array([-1 if part is None else len(part) for part in parts], np.int64)
        starts = np.cumsum(sizes.clip(0)) - sizes.clip(0)
        table = np.empty(len(messages), ROW)
        table["offset"] = np.arange(len(table)) if offsets is None else offsets
        table["timestamp"] = [
            NO_TIMESTAMP if (stamp := each.timestamp) is None else stamp for each in messages
        ]
        table["key_start"], table["value_start"], _ = starts.reshape(-1, 3).T
        table["key_size"], table["value_size"], table["headers_size"] = sizes.reshape(-1, 3).T
        return cls(b"".join(filter(None, parts)), table)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, row: int) -> Message:
        offset, timestamp, key_start, key_size, start, size, headers_size = self.table.item(row)
        key = None if key_size < 0 else self.data[key_start : key_start + key_size]
        value = None if size < 0 else self.data[start : start + size]
        end = start + max(size, 0)
        return Message(offset, timestamp, key, value, self.data[end : end + headers_size])

    def __iter__(self) -> Iterator[Message]:
        numbers = self.offsets.tolist(), self.timestamps.tolist()
        return map(Message, *numbers, self.keys(), self.values(), self.headers())

    @property
    def offsets(self) -> NDArray[np.int64]:
        return self.table["offset"]

    @property
    def timestamps(self) -> NDArray[np.int64]:
        return self.table["timestamp"]

    @cached_property
    def value_sizes(self) -> NDArray[np.int64]:
        """0 for null."""
        sizes: NDArray[np.int64] = np.maximum(self.table["value_size"], 0)
        return sizes

    def keys(self) -> list[bytes | None]:
        return self._cut(self.table["key_start"], self.table["key_size"])

    def values(self) -> list[bytes | None]:
        return self._cut(self.table["value_start"], self.table["value_size"])

    def headers(self) -> list[Any]:
        """The encoded headers of each message."""
        return self._cut(self.table["value_start"] + self.value_sizes, self.table["headers_size"])

    def key_array(self) -> pa.Array:
        return self._array(self.table["key_start"], self.table["key_size"])

    def value_array(self) -> pa.Array:
        return self._array(self.table["value_start"], self.table["value_size"])

    def header_array(self, name: str) -> pa.Array:
        """Each message's last header of this name, as Kafka's clients choose it, or null."""
        if self.table["headers_size"].max(initial=0) <= len(NO_HEADERS):
            return pa.nulls(len(self), pa.large_binary())
        spans, encoded = np.empty((len(self), 2), np.int64), name.encode(errors="surrogateescape")
        table = ffi.from_buffer("gm_message[]", np.ascontiguousarray(self.table))
        found = ffi.from_buffer("gm_span[]", spans)
        lib.gm_find_header(self.data, table, len(self), encoded, len(encoded), found)
        return self._array(*spans.T)

    def take(self, rows: slice | NDArray[np.integer[Any] | np.bool_]) -> "Messages":
        """Some of the messages, over the same bytes."""
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        return Messages(self.data, self.table[rows])

    def _cut(self, starts: NDArray[np.int64], sizes: NDArray[np.int64]) -> list[bytes | None]:
        data, spans = self.data, zip(starts.tolist(), (starts + sizes).tolist(), strict=True)
        return [data[start:end] if start <= end else None for start, end in spans]

    def _array(self, starts: NDArray[np.int64], sizes: NDArray[np.int64]) -> pa.Array:
        """The spans, taken from an array over `data` whose items alternate: a span, then a gap."""
        if not len(starts):
            return pa.array([], pa.large_binary())
        edges = np.stack([starts, starts + np.maximum(sizes, 0)], axis=1)
        buffers = [None, pa.py_buffer(edges.ravel()), pa.py_buffer(self.data)]
        spans = pa.Array.from_buffers(pa.large_binary(), edges.size - 1, buffers)
        return spans.take(pa.array(np.arange(0, edges.size, 2), mask=sizes < 0))


def _headers_of(message: MessageLike) -> bytes:
    headers: Any = getattr(message, "headers", None) or NO_HEADERS
    return headers if isinstance(headers, bytes) else encode_headers(headers)


def encode_headers(headers: Sequence[Header]) -> bytes:
    parts = (part for name, value in headers for part in (name.encode(), value))
    sized = (zigzag(-1) if part is None else zigzag(len(part)) + part for part in parts)
    return zigzag(len(headers)) + b"".join(sized)


def parse_headers(encoded: bytes) -> Iterator[Header]:
    """The headers in order, up to any that is malformed. To get one by name, use `Messages`."""
    with suppress(IndexError):
        count, at = _read_number(encoded, 0)
        for _ in range(count):
            name, at = _read_span(encoded, at)
            value, at = _read_span(encoded, at)
            yield (name or b"").decode(errors="replace"), value


def zigzag(number: int) -> bytes:
    """A signed number as a varint."""
    rest, encoded = (number << 1) ^ (number >> 63), b""
    while rest >= 0x80:
        rest, encoded = rest >> 7, encoded + bytes([rest & 0x7F | 0x80])
    return encoded + bytes([rest])


def _read_number(encoded: bytes, at: int) -> tuple[int, int]:
    number = 0
    for place, byte in enumerate(encoded[at : at + 10]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), at + place + 1
    raise IndexError


def _read_span(encoded: bytes, at: int) -> tuple[bytes | None, int]:
    size, at = _read_number(encoded, at)
    if at + size > len(encoded):
        raise IndexError
    return (None, at) if size < 0 else (encoded[at : at + size], at + size)
