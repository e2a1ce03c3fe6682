"""Many messages as one run of bytes and a table, with no Python object for each."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

ROW = np.dtype(
    [
        (name, np.int64)
        for name in ("offset", "timestamp", "key_start", "key_size", "value_start", "value_size")
    ]
)
"""gm_message in csrc/ingest/ingest.h. A size of -1 stands for null."""

NO_TIMESTAMP = -1  # as Kafka writes it


class MessageLike(Protocol):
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
        parts = [each.key for each in messages] + [each.value for each in messages]
        sizes = np.array([-1 if part is None else len(part) for part in parts], np.int64)
        starts = np.cumsum(sizes.clip(0)) - sizes.clip(0)
        table = np.empty(len(messages), ROW)
        table["offset"] = np.arange(len(table)) if offsets is None else offsets
        table["timestamp"] = [
            NO_TIMESTAMP if (stamp := each.timestamp) is None else stamp for each in messages
        ]
        table["key_start"], table["value_start"] = starts.reshape(2, -1)
        table["key_size"], table["value_size"] = sizes.reshape(2, -1)
        return cls(b"".join(filter(None, parts)), table)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, row: int) -> Message:
        offset, timestamp, key_start, key_size, start, size = self.table.item(row)
        key = None if key_size < 0 else self.data[key_start : key_start + key_size]
        value = None if size < 0 else self.data[start : start + size]
        return Message(offset, timestamp, key, value)

    def __iter__(self) -> Iterator[Message]:
        numbers = self.offsets.tolist(), self.timestamps.tolist()
        return map(Message, *numbers, self.keys(), self.values())

    @property
    def offsets(self) -> NDArray[np.int64]:
        return self.table["offset"]

    @property
    def timestamps(self) -> NDArray[np.int64]:
        return self.table["timestamp"]

    @property
    def value_sizes(self) -> NDArray[np.int64]:
        """0 for null."""
        sizes: NDArray[np.int64] = np.maximum(self.table["value_size"], 0)
        return sizes

    def keys(self) -> list[bytes | None]:
        return self._cut(self.table["key_start"], self.table["key_size"])

    def key_array(self) -> pa.Array:
        """The keys, taken from an array over `data` whose items alternate: a key, then a gap."""
        starts, sizes = self.table["key_start"], self.table["key_size"]
        edges = np.stack([starts, starts + np.maximum(sizes, 0)], axis=1)
        buffers = [None, pa.py_buffer(edges.ravel()), pa.py_buffer(self.data)]
        spans = pa.Array.from_buffers(pa.large_binary(), edges.size - 1, buffers)
        return spans.take(pa.array(np.arange(0, edges.size, 2), mask=sizes < 0))

    def values(self) -> list[bytes | None]:
        return self._cut(self.table["value_start"], self.table["value_size"])

    def take(self, rows: slice | NDArray[np.integer[Any] | np.bool_]) -> "Messages":
        """Some of the messages, over the same bytes."""
        return Messages(self.data, self.table[rows])

    def _cut(self, starts: NDArray[np.int64], sizes: NDArray[np.int64]) -> list[bytes | None]:
        data, spans = self.data, zip(starts.tolist(), (starts + sizes).tolist(), strict=True)
        return [data[start:end] if start <= end else None for start, end in spans]
