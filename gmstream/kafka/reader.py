"""Reading the source topic in whole batches, and committing its offsets."""

import asyncio
import logging
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from aiokafka import AIOKafkaConsumer, TopicPartition

from gmstream.events import Messages
from gmstream.kafka.batches import RUN_BYTES, Run, unpack
from gmstream.kafka.connection import Connection
from gmstream.kafka.internals import fetch_raw, stop_coordinating
from gmstream.kafka.partition import Partition

log = logging.getLogger(__name__)

_WAIT_MS = 200
# Enough of one partition to fill a turn, and a reply that can be copied and checked within one.
_PARTITION_BYTES, _REPLY_BYTES = 2 << 20, 8 << 20


class Fetched(NamedTuple):
    """The messages of a partition up to `next_offset`, without those of aborted transactions."""

    partition: Partition
    messages: Messages
    next_offset: int
    is_too_large: bool


class Reader:
    """A consumer that joins no group: Faust's group has already decided who reads what."""

    def __init__(self, connection: Connection, topic: str, group: str) -> None:
        self._connection, self._topic, self._group = connection, topic, group
        self._reading: dict[TopicPartition, Partition] = {}
        self._unread: deque[tuple[Partition, Iterator[Run]]] = deque()
        self._consumer: Any = None

    async def start(self) -> None:
        self._consumer = AIOKafkaConsumer(
            **self._connection.options,
            group_id=self._group,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            fetch_max_wait_ms=_WAIT_MS,
            fetch_max_bytes=_REPLY_BYTES,
            max_partition_fetch_bytes=_PARTITION_BYTES,
        )
        await self._consumer.start()
        stop_coordinating(self._consumer)
        fetch_raw(self._consumer)
        # Once glibc has freed a block this large it keeps twice as much for reuse (see mallopt).
        # Otherwise it returns the copies of each reply to the system, and faults them in again.
        np.empty(2 * _REPLY_BYTES, np.uint8)

    async def stop(self) -> None:
        if self._consumer:
            await self._consumer.stop()

    async def fetch(self, partitions: Collection[Partition]) -> list[Fetched]:
        """What has come for these partitions. All of it must be folded before the next call."""
        if not partitions:
            await self.idle(partitions)
            return []
        self._follow(partitions)
        try:
            return await self._fetch(self._reading)
        except BaseException:
            self._reading = {}  # the consumer may have moved past messages, so seek again
            raise

    async def idle(self, partitions: Collection[Partition]) -> None:
        """Wait as long as a fetch would, without taking any messages."""
        self._follow(partitions)
        await asyncio.sleep(_WAIT_MS / 1000)

    async def note_ends(self) -> None:
        """Keep the lag true while nothing is fetched."""
        reading = self._reading
        for tp, end_offset in (await self._consumer.end_offsets(list(reading))).items():
            reading[tp].end_offset = end_offset

    async def _fetch(self, reading: dict[TopicPartition, Partition]) -> list[Fetched]:
        if not (fetched := self._take_unread()):
            await self._receive(reading)
            fetched = self._take_unread()
        for tp, partition in reading.items():
            if (seen_ms := self._consumer.last_poll_timestamp(tp)) is not None:
                partition.note_end(self._consumer.highwater(tp), seen_ms)
        return fetched

    async def _receive(self, reading: dict[TopicPartition, Partition]) -> None:
        replies = await self._consumer.getmany(timeout_ms=_WAIT_MS)
        for tp, (reply,) in replies.items():
            runs, next_offset = unpack(reply)
            self._unread.append((reading[tp], runs))
            self._consumer.seek(tp, next_offset)  # The broker works on while these are folded.
        for tp in reading.keys() - replies.keys():
            # The consumer moves by itself when the log no longer has its position.
            position = await self._consumer.position(tp)
            if position != reading[tp].position:
                self._skip(reading[tp], position)

    def _skip(self, partition: Partition, position: int) -> None:
        self._unread.append((partition, iter([Run(Messages(), position)])))
        if 0 < partition.offset < position:
            log.warning(
                "%s: partition %d deleted offsets %d to %d before they were read",
                self._topic,
                partition.number,
                partition.offset,
                position - 1,
            )

    def _take_unread(self) -> list[Fetched]:
        """Not all at once: compressed, a fetch can hold a great deal."""
        fetched, size = [], 0
        while self._unread and size < RUN_BYTES:
            partition, runs = self._unread[0]
            if run := next(runs, None):
                fetched.append(Fetched(partition, *run))
                size += len(run.messages.data)
            else:
                self._unread.popleft()
        return fetched

    def _follow(self, partitions: Collection[Partition]) -> None:
        wanted = {TopicPartition(self._topic, each.number): each for each in partitions}
        if wanted == self._reading:
            return
        self._reading = wanted
        self._unread.clear()
        self._consumer.assign(list(wanted))
        for tp, partition in wanted.items():
            self._consumer.seek(tp, partition.position)

    async def committed(self, number: int) -> int | None:
        offset: int | None = await self._consumer.committed(TopicPartition(self._topic, number))
        return offset

    async def commit(self, offsets: Mapping[Partition, int]) -> None:
        """A partition that is not being read yet keeps its `committed` as it was."""
        due = {tp: each for tp, each in self._reading.items() if each in offsets}
        if due:
            await self._consumer.commit({tp: offsets[each] for tp, each in due.items()})
        for partition in due.values():
            partition.committed = offsets[partition]
