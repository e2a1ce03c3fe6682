"""The record batches of a fetch, as the messages that a consumer of committed data sees."""

import contextlib
import struct
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from aiokafka import TopicPartition
from aiokafka.errors import CorruptRecordException
from numpy.typing import NDArray

from gmstream.events import Message, Messages
from gmstream.events._ingest import ffi, lib
from gmstream.events.messages import NO_TIMESTAMP, ROW
from gmstream.kafka.compression import FRAMED, Concatenation, decompress
from gmstream.kafka.internals import RawFetch

_BATCH = np.dtype([(name, np.int64) for name, _ in ffi.typeof("gm_batch").fields])
_CODEC, _TRANSACTIONAL, _CONTROL = 0x07, 0x10, 0x20
_EPOCH_AT = 12  # csrc/ingest/batches.c draws a batch's header
_ABORT_KEY = bytes(4)  # version 0, type 0
_AFTER_BATCH = bytes([lib.GM_AFTER_BATCH])

RUN_BYTES = 14 << 20
"""About how much is decompressed at a time. With less, the fixed cost of a slice would show."""


class Run(NamedTuple):
    """The messages that come before `next_offset`."""

    messages: Messages
    next_offset: int
    is_too_large: bool = False
    """One record batch holds too much to decompress. The only message is that batch."""
    leader_epoch: int | None = None
    """That of the fetch's last record batch. The old formats have none."""
    removed: int = 0
    """How many offsets since the run before have no record, because of compaction."""


def unpack(fetch: RawFetch) -> tuple[Iterator[Run], int]:
    """The runs of a fetch, decompressed as they are asked for, and the offset after them all.

    Damaged bytes raise KafkaError, now or from the iterator.
    """
    batches = np.empty(len(fetch.data) // lib.GM_MIN_BATCH_BYTES, _BATCH)
    count = lib.gm_list_batches(fetch.data, len(fetch.data), _pointer(batches))
    if count == lib.GM_OLD_FORMAT:
        records, next_offset = fetch.read_slowly()
        messages = Messages.of(records, [record.offset for record in records])
        return iter([Run(messages, next_offset)]), next_offset
    if not _checked(count, fetch.partition):
        return iter([]), fetch.offset
    return _runs(fetch, batches[:count]), int(batches["next_offset"][count - 1])


def before_damage(fetch: RawFetch, offset: int) -> Iterator[Run]:
    """The runs from `offset` up to the first damaged batch, of a fetch that `unpack` failed on."""
    sound = 0
    with contextlib.suppress(CorruptRecordException, struct.error):
        while (length := struct.unpack_from(">i", fetch.data, sound + 8)[0]) > 0:
            batch = fetch.data[sound : sound + 12 + length]
            runs, next_offset = unpack(fetch._replace(data=batch, offset=offset))
            if next_offset > offset:
                list(runs)
            sound += 12 + length
    part = fetch._replace(data=fetch.data[:sound], offset=offset)
    return (run for run in unpack(part)[0] if run.next_offset > offset)


def _runs(fetch: RawFetch, batches: NDArray[np.void]) -> Iterator[Run]:
    last_header = int(batches["start"][-1]) - lib.GM_MIN_BATCH_BYTES
    (epoch,) = struct.unpack_from(">i", fetch.data, last_header + _EPOCH_AT)
    make_run = partial(Run, leader_epoch=None if epoch < 0 else epoch)
    hidden = batches["attributes"] & _CONTROL != 0
    if fetch.aborted:
        hidden[_aborted(fetch, batches)] = True
    hidden_batches, offset = batches[hidden], fetch.offset

    def removed(next_offset: int, visible: int) -> int:
        ends, starts = (
            hidden_batches[bound].clip(offset, next_offset)
            for bound in ("next_offset", "base_offset")
        )
        return next_offset - offset - visible - int((ends - starts).sum())

    for data, run in _decompressed(fetch.data, batches[~hidden] if hidden.any() else batches):
        next_offset = int(run["next_offset"][-1])
        if data is None:
            compressed = fetch.data[run["start"][0] : run["end"][0]]
            stand_in = Message(next_offset - 1, NO_TIMESTAMP, None, compressed)
            messages = Messages.of([stand_in], [stand_in.offset])
            yield make_run(messages, next_offset, is_too_large=True)
        else:
            messages = _messages(fetch, data, run)
            yield make_run(messages, next_offset, removed=removed(next_offset, len(messages)))
        offset = next_offset
    if hidden[-1]:
        yield make_run(Messages(), int(batches["next_offset"][-1]))


def _aborted(fetch: RawFetch, batches: NDArray[np.void]) -> list[int]:
    """The aborted batches: a producer's, from the offset that the broker gives to a marker."""
    coming = sorted(fetch.aborted, key=lambda transaction: transaction[1], reverse=True)
    producers, aborted = set(), []
    headers = batches[["base_offset", "producer", "attributes"]].tolist()
    for place, (offset, producer, attributes) in enumerate(headers):
        while coming and coming[-1][1] <= offset:
            producers.add(coming.pop()[0])
        if producer not in producers:
            continue
        if attributes & _CONTROL:
            # Compaction may have left the batch without its marker.
            markers = _messages(fetch, fetch.data, batches[place : place + 1])
            if markers and markers[0].key == _ABORT_KEY:
                producers.remove(producer)
        elif attributes & _TRANSACTIONAL:
            aborted.append(place)
    return aborted


def _decompressed(
    data: bytes, batches: NDArray[np.void]
) -> Iterator[tuple[bytes | None, NDArray[np.void]]]:
    """Runs of batches, each with the bytes that their `start` and `end` now point into.

    A batch that is too large to decompress comes alone and unchanged, with None for the bytes.
    """
    codecs = batches["attributes"] & _CODEC
    if not codecs.any():
        if len(batches):
            yield data, batches
        return
    together, first = None, 0
    if (codec := codecs.item(0)) in FRAMED and (codecs == codec).all():
        view, spans = memoryview(data), batches[["start", "end"]].tolist()
        together = Concatenation(codec, [view[start:end] for start, end in spans], _AFTER_BATCH)
    while first < len(batches):
        rest, records, count = batches[first:], None, 0
        if together:
            with contextlib.suppress(OSError, pa.ArrowException):
                records = together.read(first, RUN_BYTES)
                count = lib.gm_bound_batches(records, len(records), _pointer(rest), len(rest))
        if not count:
            records, count = _one_by_one(data, rest)
        yield records, rest[:count]
        first += count


def _one_by_one(data: bytes, batches: NDArray[np.void]) -> tuple[bytes | None, int]:
    """The next run and its length, where codecs are mixed or a batch is very large or damaged."""
    parts: list[bytes] = []
    size = 0
    for attributes, start, end in batches[["attributes", "start", "end"]].tolist():
        if size >= RUN_BYTES or (part := _decompress(attributes & _CODEC, data[start:end])) is None:
            break
        parts.append(part)
        size += len(part)
    if not parts:
        return None, 1
    edges = np.cumsum([0, *map(len, parts)])
    batches["start"][: len(parts)], batches["end"][: len(parts)] = edges[:-1], edges[1:]
    return b"".join(parts), len(parts)


def _decompress(codec: int, data: bytes) -> bytes | None:
    try:
        return decompress(codec, data)
    except Exception as error:  # Each codec raises its own kinds.
        raise CorruptRecordException(
            f"a record batch cannot be decompressed with codec {codec}: {error}"
        ) from None


def _messages(fetch: RawFetch, data: bytes, batches: NDArray[np.void]) -> Messages:
    claimed = int(np.maximum(batches["count"], 0).sum())
    table = np.empty(min(claimed, len(data) // lib.GM_MIN_RECORD_BYTES), ROW)
    rows = ffi.from_buffer("gm_message[]", table)
    count = lib.gm_list_messages(
        data, _pointer(batches), len(batches), fetch.offset, rows, len(table)
    )
    return Messages(data, table[: _checked(count, fetch.partition)])


def _pointer(batches: NDArray[np.void]) -> object:
    return ffi.from_buffer("gm_batch[]", batches)


def _checked(count: int, partition: TopicPartition) -> int:
    if count < 0:
        fault = "fails its checksum" if count == lib.GM_WRONG_CRC else "is malformed"
        raise CorruptRecordException(
            f"a record batch of {partition.topic}, partition {partition.partition}, {fault}"
        )
    return count
