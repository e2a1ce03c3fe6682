"""A consumer that gives whole fetches, and can pause each partition."""

import asyncio
import functools
from collections import Counter
from collections.abc import AsyncIterator, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import CorruptRecordException

from gmstream.events import Messages
from gmstream.kafka.batches import RUN_BYTES, Run, before_damage, unpack
from gmstream.kafka.connection import Connection
from gmstream.kafka.failover import health_of, with_failover
from gmstream.kafka.internals import (
    RawFetch,
    client_of,
    fetch_raw,
    known_position,
    leave_resets_to_leader,
    stop_coordinating,
)
from gmstream.kafka.lifecycle import Lifecycle
from gmstream.kafka.reader.fetch_replies import FetchReplies
from gmstream.kafka.reader.leaders import Leaders

POLL_MS = 200
# A partition's part is about 20 ms of folding, and a whole reply is copied and checked in as long.
_PARTITION_BYTES, _REPLY_BYTES = 4 << 20, 8 << 20


class Fetched(NamedTuple):
    """The messages of a partition up to `next_offset`, without those of aborted transactions."""

    tp: TopicPartition
    messages: Messages
    next_offset: int
    is_too_large: bool = False
    """One record batch holds too much to decompress. The only message is that batch."""
    leader_epoch: int | None = None
    """That of the last record batch in the broker's reply, which may come after these."""
    removed: int = 0
    """How many offsets before `next_offset` compaction has emptied."""
    is_reset: bool = False
    """The log does not have the position, so reading goes on from its start, `next_offset`."""


class DamagedBatchError(CorruptRecordException):  # type: ignore[misc]
    """All that came before `offset` has been returned, and the next fetch tries there again."""

    def __init__(self, tp: TopicPartition, offset: int, fault: str) -> None:
        super().__init__(fault)
        self.tp, self.offset, self.fault = tp, offset, fault


class Reader(Lifecycle):
    """A consumer of the partitions that it is given. It joins no group, but may commit under one.

    `wait_ms` is how long a broker may hold a fetch that finds nothing. Any other request to that
    broker waits behind the fetch, so a reader that often asks for offsets needs a short wait.

    With a `rack`, a leader may send its fetches to a follower there (KIP-392). A follower may lag,
    so only the leader is believed about where a partition begins and ends.
    """

    def __init__(
        self,
        connection: Connection,
        *,
        group: str | None = None,
        wait_ms: int = POLL_MS,
        rack: str | None = None,
    ) -> None:
        self._connection, self._group, self._wait_ms = connection, group, wait_ms
        self._rack = rack
        self._consumer: Any = None
        self.positions: dict[TopicPartition, int] = {}
        """For each assigned partition, the offset after all that `fetch` has returned."""
        self.read_bytes: Counter[TopicPartition] = Counter()
        """What has been fetched of each partition, as the broker stores it."""
        self.paused: set[TopicPartition] = set()
        self._received: dict[TopicPartition, Iterator[Fetched]] = {}
        self._replies = FetchReplies()

    async def start(self) -> None:
        self._consumer = AIOKafkaConsumer(
            **self._connection.options,
            group_id=self._group,
            client_rack=self._rack,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            fetch_max_wait_ms=self._wait_ms,
            retry_backoff_ms=min(2 * self._wait_ms, 100),
            fetch_max_bytes=_REPLY_BYTES,
            max_partition_fetch_bytes=_PARTITION_BYTES,
        )
        await with_failover(self._consumer).start()
        if self._group:
            stop_coordinating(self._consumer)
        if self._rack:
            leave_resets_to_leader(self._consumer)
        fetch_raw(self._consumer)
        _keep_reply_buffers()

    async def stop(self) -> None:
        if self._consumer:
            await self._consumer.stop()

    @property
    def leaders(self) -> Leaders:
        return Leaders(client_of(self._consumer))

    @property
    def is_in_minority(self) -> bool:
        return health_of(client_of(self._consumer)).is_in_minority

    def assign(self, positions: Mapping[TopicPartition, int]) -> None:
        """Read these partitions from these offsets, and drop whatever was fetched ahead."""
        self.positions, self.paused, self._replies = dict(positions), set(), FetchReplies()
        self._consumer.assign(list(positions))
        self._seek_to_positions()

    def seek(self, tp: TopicPartition, position: int) -> None:
        """Read a partition from this offset, and drop whatever of it was fetched ahead."""
        self.positions[tp] = position
        self._received.pop(tp, None)
        self._consumer.seek(tp, position)

    def pause(self, tp: TopicPartition, position: int) -> None:
        """Fetch nothing of a partition until `resume`, and then go on from this offset."""
        self.paused.add(tp)
        self._consumer.pause(tp)
        self.seek(tp, position)

    def resume(self, tp: TopicPartition) -> None:
        self.paused.remove(tp)
        self._consumer.resume(tp)

    async def fetch(self) -> list[Fetched]:
        """The next messages, or nothing if none come within `POLL_MS`."""
        if not self.positions:
            await asyncio.sleep(POLL_MS / 1000)
            return []
        try:
            if not (fetched := self._take_received()):
                await self._receive()
                fetched = self._take_received()
        except DamagedBatchError as error:
            self.seek(error.tp, self.positions[error.tp])
            raise
        except BaseException:
            self._seek_to_positions()  # the consumer may be past messages that nobody has seen
            raise
        self.positions |= {each.tp: each.next_offset for each in fetched}
        return fetched

    async def read_to(self, ends: Mapping[TopicPartition, int]) -> AsyncIterator[Fetched]:
        """Fetch until each of these partitions has reached at least its offset."""
        while any(self.positions[tp] < end for tp, end in ends.items()):
            for fetched in await self.fetch():
                yield fetched

    def take_high_watermarks(self) -> dict[TopicPartition, tuple[int, int]]:
        """Where replies since the last call said that partitions end, and when they came, in ms."""
        return {} if self._rack else self._replies.take_high_watermarks()

    def failing_s(self, tp: TopicPartition) -> float:
        """For how long fetches have got no reply, an error, or none of the messages that wait."""
        return self._replies.failing_s.get(tp, 0)

    def is_at_open_transaction(self, tp: TopicPartition) -> bool:
        if tp not in self.positions or (stable := self._consumer.last_stable_offset(tp)) is None:
            return False
        return bool(stable <= self.positions[tp] < self._consumer.highwater(tp))

    async def start_offsets(self, tps: Collection[TopicPartition]) -> dict[TopicPartition, int]:
        return dict(await self._consumer.beginning_offsets(list(tps)))

    async def end_offsets(self, tps: Collection[TopicPartition]) -> dict[TopicPartition, int]:
        return dict(await self._consumer.end_offsets(list(tps))) if tps else {}

    async def offsets_at(
        self, tps: Collection[TopicPartition], time_ms: int
    ) -> dict[TopicPartition, int]:
        """The first offset with this timestamp or a later one, in each partition that has one."""
        found = await self._consumer.offsets_for_times(dict.fromkeys(tps, max(time_ms, 0)))
        return {tp: each.offset for tp, each in found.items() if each}

    async def commit(self, offsets: Mapping[TopicPartition, tuple[int, str]]) -> None:
        """Commit an offset and its metadata for each of some assigned partitions."""
        await self._consumer.commit(dict(offsets))

    async def _receive(self) -> None:
        replies: dict[TopicPartition, list[RawFetch]] = {}
        try:
            replies = await self._consumer.getmany(timeout_ms=POLL_MS)
        finally:
            fetched = {tp: at for tp, at in self.positions.items() if tp not in self.paused}
            is_large = sum(len(reply.data) for (reply,) in replies.values()) > _REPLY_BYTES / 2
            self._replies.note(self._consumer, fetched, served=fetched if is_large else replies)
        for tp, expected in self.positions.items():
            (reply,) = replies.get(tp, [None])
            position = reply.offset if reply else known_position(self._consumer, tp)
            if position not in (None, expected):
                # The consumer moves by itself when the log no longer has its position.
                self._consumer.seek(tp, position)
                self._received[tp] = iter([Fetched(tp, Messages(), position, is_reset=True)])
            elif reply:
                self._received[tp] = self._unpack(reply)
                self.read_bytes[tp] += len(reply.data)

    def _unpack(self, reply: RawFetch) -> Iterator[Fetched]:
        try:
            runs, next_offset = unpack(reply)
        except CorruptRecordException as error:
            return _up_to_damage(reply, reply.offset, error)
        # Seek now, so that the next fetch starts while these are used.
        self._consumer.seek(reply.partition, next_offset)
        return _labelled(reply, runs)

    def _take_received(self) -> list[Fetched]:
        """A compressed reply can hold a great deal, so take only about `RUN_BYTES` of it."""
        taken: list[Fetched] = []
        size = 0
        while self._received and size < RUN_BYTES:
            tp, received = next(iter(self._received.items()))
            try:
                fetched = next(received, None)
            except DamagedBatchError as error:
                if not taken:
                    raise
                self._received[tp] = _raising(error)  # at the next call
                break
            if fetched:
                taken.append(fetched)
                size += len(fetched.messages.data)
            else:
                del self._received[tp]
        return taken

    def _seek_to_positions(self) -> None:
        self._received.clear()
        for tp, position in self.positions.items():
            self._consumer.seek(tp, position)


@functools.cache
def _keep_reply_buffers() -> None:
    """Once glibc has freed a block this large, it keeps twice as much for reuse (see mallopt).

    Otherwise it returns the copies of each reply to the system, and faults them in again. Only the
    first such block is mapped on its own: each later one would grow the heap.
    """
    bytes(2 * _REPLY_BYTES)


def _labelled(reply: RawFetch, runs: Iterator[Run]) -> Iterator[Fetched]:
    offset = reply.offset
    try:
        for run in runs:
            yield Fetched(reply.partition, *run)
            offset = run.next_offset
    except CorruptRecordException as error:
        yield from _up_to_damage(reply, offset, error)


def _up_to_damage(reply: RawFetch, offset: int, error: Exception) -> Iterator[Fetched]:
    for run in before_damage(reply, offset):
        yield Fetched(reply.partition, *run)
        offset = run.next_offset
    raise DamagedBatchError(reply.partition, offset, error.args[0])


def _raising(error: Exception) -> Iterator[Fetched]:
    yield from ()
    raise error
