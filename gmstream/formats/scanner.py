"""The C scanner of JSON, and the columns that it and those of Avro and Protobuf fill.

csrc/ingest/json.c says which messages it takes.
"""

import mmap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.events._ingest import ffi, lib
from gmstream.events.limits import MAX_MESSAGE_BYTES, MAX_MESSAGE_EVENTS
from gmstream.events.messages import Messages
from gmstream.pipeline.columns import Column, ErrorCode, Part, all_rows
from gmstream.pipeline.table import splits

_USUAL_EVENT_BYTES, _MIN_EVENT_BYTES = 32, len("{}")


class Scanned(NamedTuple):
    counts: NDArray[np.int64]
    """The events of each message; 0 for one that the scanner left."""
    column: Callable[[str], Column]


class Scanner:
    def __init__(self, paths: Sequence[str], rare: Sequence[str] = ()) -> None:
        """Most topics have none of the `rare` paths, so those get no column until one is seen."""
        self._seen = ffi.new("uint64_t *")
        self._prepare(paths, rare)

    def _prepare(self, paths: Sequence[str], rare: Sequence[str]) -> None:
        self._wanted, self._rare = list(paths), list(rare)
        self._rare_bits = ((1 << len(rare)) - 1) << len(paths)
        beginnings = [name for path in (*paths, *rare) for name, _ in splits(path)]
        texts = [text.encode() for text in dict.fromkeys([*paths, *rare, *beginnings])]
        self._fits = len(texts) <= lib.GM_MAX_PATHS
        self._buffers = list(map(ffi.from_buffer, texts))  # which `_paths` points into
        self._paths = ffi.new("gm_path[]", len(texts))
        if self._fits:
            for place, text in enumerate(texts):
                longer = (n for n, other in enumerate(texts) if other.startswith(text + b"."))
                self._paths[place] = self._buffers[place], len(text), sum(1 << n for n in longer)

    def scan(self, messages: Messages) -> Scanned:
        counts = np.zeros(len(messages), np.int64)
        size = int(messages.value_sizes.sum())
        columns: dict[str, ColumnBuffers] = {}
        if self._fits and size <= MAX_TEXT_BYTES:
            for event_bytes in (_USUAL_EVENT_BYTES, _MIN_EVENT_BYTES):
                capacity = len(messages) + size // event_bytes
                columns = {path: ColumnBuffers(capacity, size) for path in self._wanted}
                if self._fill(messages, list(columns.values()), capacity, counts):
                    break
            if self._seen[0] & self._rare_bits:
                self._prepare(self._wanted + self._rare, ())
                return self.scan(messages)
        events, rare = int(counts.sum()), self._rare
        return Scanned(
            counts,
            lambda path: Column.absent(events) if path in rare else columns[path].column(events),
        )

    def _fill(
        self,
        messages: Messages,
        columns: list["ColumnBuffers"],
        capacity: int,
        counts: NDArray[np.int64],
    ) -> bool:
        """Whether the columns were large enough."""
        pointers = ffi.new("gm_column[]", [buffers.pointers() for buffers in columns])
        limits = capacity, MAX_MESSAGE_BYTES, MAX_MESSAGE_EVENTS
        table = self._paths, len(self._paths), pointers, len(columns), *limits, self._seen
        status = lib.gm_scan_json(
            messages.data,
            ffi.from_buffer("gm_message[]", np.ascontiguousarray(messages.table)),
            len(messages),
            ffi.new("gm_table *", table),
            ffi.from_buffer("int64_t[]", counts),
        )
        return bool(status != lib.GM_NO_ROOM)


MAX_TEXT_BYTES = 2**31 - 1  # that Arrow's 32-bit offsets reach
_ERROR_CODES = np.zeros(256, np.uint8)
_ERROR_CODES[[lib.GM_ABSENT, lib.GM_NULL]] = ErrorCode.ABSENT, ErrorCode.EMPTY


class ColumnBuffers:
    """The memory of a gm_column. What the scanner does not fill is never touched.

    `meaning` is the type that its integers stand for, such as a timestamp, or binary for its texts.
    """

    def __init__(self, capacity: int, text_bytes: int, meaning: pa.DataType | None = None) -> None:
        self._meaning = meaning
        self._kinds = np.empty(capacity, np.uint8)
        self._numbers = np.empty(capacity, np.int64)
        self._offsets = np.empty(capacity + 1, np.int32)
        # Most of this stays unused. In the heap it would come to be resident all the same.
        self._text = mmap.mmap(-1, text_bytes + lib.GM_TEXT_SLACK, mmap.MAP_PRIVATE)

    def pointers(self) -> tuple[Any, ...]:
        return (
            ffi.from_buffer("uint8_t[]", self._kinds),
            ffi.from_buffer("int64_t[]", self._numbers),
            ffi.from_buffer("int32_t[]", self._offsets),
            ffi.from_buffer("uint8_t[]", self._text),
        )

    def column(self, size: int) -> Column:
        kinds = self._kinds[:size]
        least, most = int(kinds.min()), int(kinds.max())
        if least == most >= lib.GM_INTEGER:
            return Column(np.zeros(size, np.uint8), [self._part(most, size, all_rows(size))])
        parts = [
            self._part(kind, size, rows)
            for kind in range(max(least, lib.GM_INTEGER), most + 1)
            if len(rows := np.flatnonzero(kinds == kind))
        ]
        return Column(_ERROR_CODES.take(kinds), parts)

    def _part(self, kind: int, size: int, rows: NDArray[np.intp]) -> Part:
        array = self._array(kind, size)
        if kind != lib.GM_OBJECT:
            array = array if len(rows) == size else array.take(rows)
            return Part(rows, array, is_digits=kind == lib.GM_LONG_INTEGER)
        holders, index = np.unique(self._numbers[rows], return_inverse=True)
        texts = array.view(pa.binary()).take(holders).dictionary_encode()
        return Part.of_json(rows, texts.take(index))

    def _array(self, kind: int, size: int) -> pa.Array:
        """Every cell as if it were of this kind."""
        if kind == lib.GM_BOOLEAN:
            return pa.array(self._numbers[:size] != 0)
        if kind in (lib.GM_INTEGER, lib.GM_FLOAT):
            number = pa.int64() if kind == lib.GM_INTEGER else pa.float64()
            if self._meaning == pa.date32():
                return pa.array(self._numbers[:size].astype(np.int32), self._meaning)
            return pa.Array.from_buffers(
                self._meaning or number, size, [None, pa.py_buffer(self._numbers)]
            )
        buffers = [None, pa.py_buffer(self._offsets), pa.py_buffer(self._text)]
        return pa.Array.from_buffers(self._meaning or pa.string(), size, buffers)
