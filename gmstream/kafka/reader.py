"""Reading partitions in whole record batches, and committing offsets."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Collection, Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from aiokafka import AIOKafkaConsumer, TopicPartition

from gmstream.events import Messages
from gmstream.kafka.batches import RUN_BYTES, Run, unpack
from gmstream.kafka.connection import Connection
from gmstream.kafka.internals import fetch_raw, stop_coordinating

POLL_MS = 200
# A partition's part is about 20 ms of folding, and a whole reply is copied and checked in as long.
_PARTITION_BYTES, _REPLY_BYTES = 2 << 20, 8 << 20


class Fetched(NamedTuple):
    """The messages of a partition up to `next_offset`, without those of aborted transactions."""

    tp: TopicPartition
    messages: Messages
    next_offset: int
    is_too_large: bool = False
    """One record batch holds too much to decompress. The only message is that batch."""
    is_reset: bool = False
    """The log does not have the position, so reading goes on from its start, `next_offset`."""


class Reader:
    """A consumer of the partitions that it is given. It joins no group, but may commit under one.

    `wait_ms` is how long a broker may hold a fetch that finds nothing. Any other request to that
    broker waits behind the fetch, so a reader that often asks for offsets needs a short wait.
    """

    def __init__(
        self, connection: Connection, *, group: str | None = None, wait_ms: int = POLL_MS
    ) -> None:
        self._connection, self._group, self._wait_ms = connection, group, wait_ms
        self._consumer: Any = None
        self.positions: dict[TopicPartition, int] = {}
        """For each assigned partition, the offset after all that `fetch` has returned."""
        self._received: deque[Iterator[Fetched]] = deque()

    async def __aenter__(self) -> Self:
        try:
            await self.start()
        except BaseException:
            await self.stop()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def start(self) -> None:
        self._consumer = AIOKafkaConsumer(
            **self._connection.options,
            group_id=self._group,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            fetch_max_wait_ms=self._wait_ms,
            retry_backoff_ms=min(2 * self._wait_ms, 100),
            fetch_max_bytes=_REPLY_BYTES,
            max_partition_fetch_bytes=_PARTITION_BYTES,
        )
        await self._consumer.start()
        if self._group:
            stop_coordinating(self._consumer)
        fetch_raw(self._consumer)
        # Once glibc has freed a block this large it keeps twice as much for reuse (see mallopt).
        # Otherwise it returns the copies of each reply to the system, and faults them in again.
        np.empty(2 * _REPLY_BYTES, np.uint8)

    async def stop(self) -> None:
        if self._consumer:
            await self._consumer.stop()

    def assign(self, positions: Mapping[TopicPartition, int]) -> None:
        """Read these partitions from these offsets, and drop whatever was fetched ahead."""
        self.positions = dict(positions)
        self._consumer.assign(list(positions))
        self._seek_to_positions()

    async def fetch(self) -> list[Fetched]:
        """The next messages, or nothing if none come within `POLL_MS`."""
        if not self.positions:
            await asyncio.sleep(POLL_MS / 1000)
            return []
        try:
            if not (fetched := self._take_received()):
                await self._receive()
                fetched = self._take_received()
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

    def high_watermark(self, tp: TopicPartition) -> tuple[int, int] | None:
        """Where the last reply to a fetch said that a partition ends, and when it came, in ms."""
        seen_ms = self._consumer.last_poll_timestamp(tp)
        return None if seen_ms is None else (self._consumer.highwater(tp), seen_ms)

    async def start_offsets(self, tps: Collection[TopicPartition]) -> dict[TopicPartition, int]:
        return dict(await self._consumer.beginning_offsets(list(tps)))

    async def end_offsets(self, tps: Collection[TopicPartition]) -> dict[TopicPartition, int]:
        return dict(await self._consumer.end_offsets(list(tps)))

    async def offsets_at(
        self, tps: Collection[TopicPartition], time_ms: int
    ) -> dict[TopicPartition, int]:
        """The first offset with this timestamp or a later one, in each partition that has one."""
        found = await self._consumer.offsets_for_times(dict.fromkeys(tps, max(time_ms, 0)))
        return {tp: each.offset for tp, each in found.items() if each}

    async def committed(self, tp: TopicPartition) -> int | None:
        offset: int | None = await self._consumer.committed(tp)
        return offset

    async def commit(self, offsets: Mapping[TopicPartition, tuple[int, str]]) -> None:
        """Commit an offset and its metadata for each of some assigned partitions."""
        await self._consumer.commit(dict(offsets))

    async def _receive(self) -> None:
        replies = await self._consumer.getmany(timeout_ms=POLL_MS)
        for tp, (reply,) in replies.items():
            runs, next_offset = unpack(reply)
            self._received.append(_labelled(tp, runs))
            self._consumer.seek(tp, next_offset)  # so the next fetch starts while these are used
        for tp in self.positions.keys() - replies.keys():
            # The consumer moves by itself when the log no longer has its position.
            if (position := await self._consumer.position(tp)) != self.positions[tp]:
                self._received.append(iter([Fetched(tp, Messages(), position, is_reset=True)]))

    def _take_received(self) -> list[Fetched]:
        """A compressed reply can hold a great deal, so take only about `RUN_BYTES` of it."""
        taken, size = [], 0
        while self._received and size < RUN_BYTES:
            if fetched := next(self._received[0], None):
                taken.append(fetched)
                size += len(fetched.messages.data)
            else:
                self._received.popleft()
        return taken

    def _seek_to_positions(self) -> None:
        self._received.clear()
        for tp, position in self.positions.items():
            self._consumer.seek(tp, position)


def _labelled(tp: TopicPartition, runs: Iterator[Run]) -> Iterator[Fetched]:
    return (Fetched(tp, *run) for run in runs)
