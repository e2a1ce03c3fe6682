"""Writes records in batches, and waits for the broker to acknowledge them.

Trying again is of no use when a topic refuses a batch for what it holds. So such a batch is split,
until the parts are taken or one record is refused alone. The caller may give a substitute for that
record. Otherwise the write stops there, with an error that names it.
"""

import asyncio
import enum
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any

from aiokafka import AIOKafkaProducer, TopicPartition, errors
from aiokafka.errors import KafkaError
from aiokafka.producer.message_accumulator import BatchBuilder

from gmstream.kafka.connection import Connection
from gmstream.kafka.internals import InvalidRecordError, pooled, records_of, send_batch
from gmstream.kafka.packed_records import PackedRecords, packed_batches
from gmstream.kafka.topic_config import TimestampLimits

Record = tuple[bytes | None, bytes | None, Sequence[tuple[str, bytes | None]] | None]
"""Key, value and headers. A plain tuple, since records are made by the million."""

_MAX_BATCH_BYTES = 480 * 1024  # two fit in a request
_MIN_TOO_LARGE_BYTES = 1024  # If a topic refuses less, it is the topic that is at fault.
_MAX_SHOWN_KEY_BYTES = 200
_UNCOMPRESSED = 0
_METADATA_TIMEOUT_S = 10
_LIMITS_KEPT_S = 60
_SMALLER_BATCHES_S = 10


class Cause(enum.Enum):
    """Why a topic refuses a record, as what to tell the user."""

    SIZE = "that is over its max.message.bytes"
    TIMESTAMP = "the timestamp is outside its message.timestamp.before.max.ms or after.max.ms"
    INVALID = "the record is invalid, as one with no key is in a compacted topic"


_CAUSES: dict[type[KafkaError], Cause] = {
    errors.MessageSizeTooLargeError: Cause.SIZE,
    errors.RecordListTooLargeError: Cause.SIZE,
    errors.InvalidTimestampError: Cause.TIMESTAMP,
    InvalidRecordError: Cause.INVALID,
}


class RefusedError(KafkaError):  # type: ignore[misc]
    """A topic refuses the record at `index` of a write. Those before it are written."""

    def __init__(self, topic: str, index: int, record: Record, size: int, cause: Cause) -> None:
        key = f" with the key {record[0][:_MAX_SHOWN_KEY_BYTES]!r}" if record[0] else ""
        super().__init__(f"{topic} refuses a record of {size:,} bytes{key}: {cause.value}")
        self.index, self.record, self.cause = index, record, cause

    def __str__(self) -> str:
        return str(self.args[0])


Substitute = Callable[[RefusedError], Record | None]
"""What to write in place of a refused record. None skips it, and the same record ends the write."""


def _no_substitute(refused: RefusedError) -> Record:
    return refused.record


class Writer:
    """An idempotent producer, so that a retried old sketch cannot land after a newer one."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._producer: AIOKafkaProducer | None = None
        self._producer_lock = asyncio.Lock()
        self.written_bytes: Counter[TopicPartition] = Counter()
        self.last_run: dict[TopicPartition, range] = defaultdict(lambda: range(0))
        """The last offsets that this has written, back to the last of any other producer."""
        self._limits: dict[str, tuple[TimestampLimits, float]] = {}  # and when they were read
        self._limits_lock = asyncio.Lock()
        self._smaller_batches: dict[str, tuple[int, float]] = {}  # their bytes, and until when

    async def write(
        self,
        topic: str,
        partition: int,
        records: Iterable[Record],
        timestamps_ms: Iterable[int | None] = repeat(None),
        substitute: Substitute = _no_substitute,
    ) -> int:
        """Return once every record is acknowledged, with the offset of the last batch.

        Waits while the broker is down. Raises `KafkaError` or `TimeoutError` if the write fails.
        """
        batches = _batches(zip(records, timestamps_ms, strict=False), self._batch_bytes(topic))
        return await self._send(TopicPartition(topic, partition), batches, substitute)

    async def write_packed(self, topic: str, partition: int, runs: Iterable[PackedRecords]) -> None:
        """As `write`, at a fraction of its cost for each record."""
        batches = packed_batches(runs, self._batch_bytes(topic))
        await self._send(TopicPartition(topic, partition), batches, _no_substitute)

    async def write_with_timestamps(
        self,
        topic: str,
        partition: int,
        records: Sequence[Record],
        timestamps_ms: Sequence[int],
        substitute: Substitute = _no_substitute,
    ) -> None:
        """A record whose timestamp the topic would refuse or soon expire gets the present time."""
        limits, now_ms = await self._timestamp_limits(topic), time.time_ns() // 1_000_000
        allowed = [each if limits.allow(each, now_ms) else None for each in timestamps_ms]
        try:
            await self.write(topic, partition, records, allowed, substitute)
        except RefusedError as refused:
            if refused.cause is not Cause.TIMESTAMP:  # by a limit that was hidden, or is new
                raise
            await self.write(topic, partition, records[refused.index :], substitute=substitute)

    async def count_partitions(self, topic: str) -> int:
        return len(await _partitions(await self._open(), topic, expected=0))

    async def stop(self, timeout_s: float | None = None) -> None:
        """It first waits for what has been sent. After a timeout, that may or may not arrive."""
        producer = self._producer
        try:
            await asyncio.wait_for(self._close(producer), timeout_s)
        except TimeoutError:
            if producer:
                await producer.client.close()

    async def _send(
        self, tp: TopicPartition, batches: Iterable[Any], substitute: Substitute, first: int = 0
    ) -> int:
        """`first` is the index of the batches' first record, among those of the whole write."""
        offset = -1
        for batch in batches:
            count, max_bytes = batch.record_count(), self._batch_bytes(tp.topic)
            if count > 1 and batch.size() > max_bytes:
                parts = _batches(_records(batch), max_bytes)
            else:
                try:
                    offset, parts = await self._send_batch(tp, batch), None
                except tuple(_CAUSES) as error:
                    parts = self._in_place_of(batch, _CAUSES[type(error)], tp, substitute, first)
            if parts is not None:
                offset = await self._send(tp, parts, substitute, first)
            first += count
        return offset

    def _in_place_of(
        self, batch: Any, cause: Cause, tp: TopicPartition, substitute: Substitute, index: int
    ) -> Iterator[Any]:
        """The batches to try in place of one that was refused."""
        size = batch.size()
        if cause is Cause.SIZE and size <= _MIN_TOO_LARGE_BYTES:
            self._smaller_batches.pop(tp.topic, None)  # or it would crawl once it is mended
            raise KafkaError(f"{tp.topic} refuses even {size:,} bytes: {cause.value}")
        if batch.record_count() > 1:
            if cause is Cause.SIZE:
                self._smaller_batches[tp.topic] = size // 2, time.monotonic() + _SMALLER_BATCHES_S
            return _batches(_records(batch), size // 2)
        ((record, timestamp_ms),) = _records(batch)
        refused = RefusedError(tp.topic, index, record, size, cause)
        if (other := substitute(refused)) == record:
            raise refused
        return _batches([(other, timestamp_ms)] if other else [], size)

    async def _send_batch(self, tp: TopicPartition, batch: Any) -> int:
        producer, count = await self._open(), batch.record_count()
        try:
            if tp.partition not in await _partitions(producer, tp.topic, expected=tp.partition):
                raise KafkaError(f"{tp.topic} has no partition {tp.partition} yet")
            offset = await send_batch(producer, batch, tp)
        except KafkaError:
            # A refused batch leaves a gap in the producer's sequence numbers, and the broker would
            # refuse every later one. So close it, and let the next batch open a new one.
            await self._close(producer)
            raise
        self.written_bytes[tp] += batch.size()
        run = self.last_run[tp]
        self.last_run[tp] = range(run.start if run.stop == offset else offset, offset + count)
        return offset

    def _batch_bytes(self, topic: str) -> int:
        size, until = self._smaller_batches.get(topic, (0, 0))
        return size if time.monotonic() < until else _MAX_BATCH_BYTES

    async def _timestamp_limits(self, topic: str) -> TimestampLimits:
        async with self._limits_lock:
            now = time.monotonic()
            if topic not in self._limits or now - self._limits[topic][1] > _LIMITS_KEPT_S:
                self._limits[topic] = await TimestampLimits.of(self._connection, topic), now
            return self._limits[topic][0]

    async def _open(self) -> AIOKafkaProducer:
        async with self._producer_lock:
            if self._producer is None:
                producer = AIOKafkaProducer(
                    **self._connection.options,
                    enable_idempotence=True,
                    max_batch_size=_MAX_BATCH_BYTES,
                )
                try:
                    await pooled(producer).start()
                except BaseException:
                    await producer.stop()
                    raise
                self._producer = producer
            return self._producer

    async def _close(self, producer: Any) -> None:
        """Flush and stop `producer` under the lock, so that no new producer can overtake it."""
        async with self._producer_lock:
            if self._producer is not None and self._producer is producer:
                self._producer = None
                await producer.stop()


async def _partitions(producer: AIOKafkaProducer, topic: str, expected: int) -> set[int]:
    # If another write closes the producer meanwhile, aiokafka leaves these waiting for ever.
    async with asyncio.timeout(_METADATA_TIMEOUT_S):
        if expected not in await producer.partitions_for(topic):
            await producer.client.force_metadata_update()
        return set(await producer.partitions_for(topic))


def _batches(records: Iterable[tuple[Record, int | None]], max_bytes: int) -> Iterator[Any]:
    batch = BatchBuilder(max_bytes, _UNCOMPRESSED)
    for (key, value, headers), timestamp in records:
        # An empty batch takes a record of any size, so this repeats at most once.
        while batch.append(key=key, value=value, headers=headers, timestamp=timestamp) is None:
            yield batch
            batch = BatchBuilder(max_bytes, _UNCOMPRESSED)
    if batch.record_count():
        yield batch


def _records(batch: Any) -> list[tuple[Record, int]]:
    return [((each.key, each.value, each.headers), each.timestamp) for each in records_of(batch)]
