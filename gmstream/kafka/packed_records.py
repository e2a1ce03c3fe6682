"""Record batches that are built with no Python object for each record."""

import struct
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gmstream.events._ingest import ffi, lib
from gmstream.kafka.internals import CustomBatch
from gmstream.sketch.texts import Texts

# csrc/ingest/batches.c draws a batch's header. The checksum covers all after the first part.
_UNCHECKED, _CHECKED = struct.Struct(">qiibI"), struct.Struct(">hiqqqhii")
_UNCOUNTED_BYTES = 12
_FORMAT = 2
_MAX_FRAMING_BYTES = 32  # what a record takes beside its key and value


class PackedRecords(NamedTuple):
    """Record i has the key `prefix + keys[i]`, and the value `values[i]`."""

    prefix: bytes
    keys: Texts
    values: Texts


class PackedBatch(CustomBatch):
    def __init__(self, room: int) -> None:
        self._bytes = np.empty(room, np.uint8)
        self._used = ffi.new("int64_t *", lib.GM_MIN_BATCH_BYTES)
        self._count, self._time_ms = 0, time.time_ns() // 1_000_000

    def fill(self, records: PackedRecords, first: int) -> int:
        """Add the records from `first` on. Return the index of the first that does not fit."""
        prefix, keys, values = records
        if len(keys) != len(values):
            raise ValueError(f"{len(values)} values for {len(keys)} keys")
        members = [ffi.from_buffer(prefix), len(prefix), len(keys)]
        for texts in (keys, values):
            members += ffi.from_buffer(texts.data), ffi.from_buffer("int64_t[]", texts.starts)
        out = ffi.from_buffer("uint8_t[]", self._bytes)
        end: int = lib.gm_write_records(members, first, self._count, out, len(out), self._used)
        self._count += end - first
        return end

    def size(self) -> int:
        return int(self._used[0])

    def record_count(self) -> int:
        return self._count

    def encode(self, producer_id: int, producer_epoch: int, base_sequence: int) -> bytes:
        producer = producer_id, producer_epoch, base_sequence
        batch, times = self._bytes[: self.size()].data, (self._time_ms, self._time_ms)
        checked = batch[_UNCHECKED.size :]
        _CHECKED.pack_into(checked, 0, 0, self._count - 1, *times, *producer, self._count)
        crc = lib.gm_crc32c(ffi.from_buffer("uint8_t[]", checked), len(checked))
        _UNCHECKED.pack_into(batch, 0, 0, len(batch) - _UNCOUNTED_BYTES, -1, _FORMAT, crc)
        return bytes(batch)


def packed_batches(runs: Iterable[PackedRecords], max_bytes: int) -> Iterator[PackedBatch]:
    """A batch is larger than `max_bytes` only to make room for its first record."""
    batch = PackedBatch(max_bytes)
    for records in runs:
        first = 0
        while (first := batch.fill(records, first)) < len(records.keys):
            if batch.record_count():
                yield batch
            size = lib.GM_MIN_BATCH_BYTES + _MAX_FRAMING_BYTES + len(records.prefix)
            size += sum(int(each.starts[first + 1] - each.starts[first]) for each in records[1:])
            batch = PackedBatch(max(max_bytes, size))
    if batch.record_count():
        yield batch
