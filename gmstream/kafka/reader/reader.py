"""A consumer that gives whole fetches, and can pause each partition."""

import asyncio
import contextlib
import functools
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.client import CoordinationType
from aiokafka.consumer.fetcher import READ_COMMITTED, READ_UNCOMMITTED
from aiokafka.errors import CorruptRecordException
from aiokafka.protocol.commit import OffsetCommitRequest

from gmstream.events import Messages
from gmstream.heap import keep_buffers
from gmstream.kafka.batches import RUN_BYTES, Run, before_damage, unpack
from gmstream.kafka.connection import Connection, Lifecycle
from gmstream.kafka.internals import Client, RawFetch
from gmstream.kafka.reader.ahead import THREADS, Ahead
from gmstream.kafka.reader.fetcher import Fetcher, Reset
from gmstream.kafka.reader.leaders import EARLIEST, LATEST, Leaders
from gmstream.kafka.retry import Retry

_TIMEOUT_S = 40
_UNSTARTED_FETCH_S = 0.1
_MIN_AHEAD_BYTES = 2**19  # of a partition's reply. A reader that keeps up gets less.
_NO_GENERATION, _NO_MEMBER, _BROKERS_RETENTION = -1, "", -1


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
    prepared: Any = None
    """What `Reader.prepare` gave, if it was called."""


class DamagedBatchError(CorruptRecordException):  # type: ignore[misc]
    """All that came before `offset` has been returned, and the next fetch tries there again."""

    def __init__(self, tp: TopicPartition, offset: int, fault: str) -> None:
        super().__init__(fault)
        self.tp, self.offset, self.fault = tp, offset, fault


class Reader(Lifecycle):
    """A consumer of the partitions that it is given. It joins no group, but may commit under one.

    With a `rack`, a leader may send its fetches to a follower there (KIP-392). A follower may lag,
    so only the leader is believed about where a partition begins and ends.
    """

    def __init__(
        self, connection: Connection, *, group: str | None = None, rack: str | None = None
    ) -> None:
        self._connection, self._group, self._rack = connection, group, rack
        self._client: Client
        self._fetcher: Fetcher
        self._is_started = False
        self._coordinator: int | None = None
        self.positions: dict[TopicPartition, int] = {}
        """For each assigned partition, the offset after all that `fetch` has returned."""
        self.read_bytes: Counter[TopicPartition] = Counter()
        """What has been fetched of each partition, as the broker stores it."""
        self.paused: set[TopicPartition] = set()
        self._received: dict[TopicPartition, Iterator[Fetched]] = {}
        self.prepare: Callable[[Fetched], Any] | None = None
        """If it is set, large replies are unpacked and given to it in other threads."""

    async def start(self) -> None:
        self._client = Client(**self._connection.options)
        await self._client.bootstrap()
        self._fetcher, self._is_started = Fetcher(self._client, self._rack), True
        keep_buffers()

    async def stop(self) -> None:
        if self._is_started:
            self._is_started = False
            self._fetcher.stop()
            await self._client.close()

    @property
    def leaders(self) -> Leaders:
        return Leaders(self._client)

    @property
    def is_in_minority(self) -> bool:
        return self._client.pool.health.is_in_minority

    def assign(self, positions: Mapping[TopicPartition, int]) -> None:
        """Read these partitions from these offsets, and drop whatever was fetched ahead."""
        if not self._is_started:
            return
        self._fetcher.stop()
        self._fetcher = Fetcher(self._client, self._rack)
        self.positions, self.paused, self._received = {}, set(), {}
        for tp, position in positions.items():
            self.seek(tp, position)

    def seek(self, tp: TopicPartition, position: int) -> None:
        """Read a partition from this offset, and drop whatever of it was fetched ahead."""
        self.positions[tp] = position
        self._received.pop(tp, None)
        self._fetcher.seek(tp, None if tp in self.paused else position)

    def pause(self, tp: TopicPartition, position: int) -> None:
        """Fetch nothing of a partition until `resume`, and then go on from this offset."""
        self.paused.add(tp)
        self.seek(tp, position)

    def resume(self, tp: TopicPartition) -> None:
        self.paused.remove(tp)
        self.seek(tp, self.positions[tp])

    def wake(self) -> None:
        """Have a `fetch` that waits return now, as when there are other partitions to assign."""
        if self._is_started:
            self._fetcher.wake()

    async def fetch(self) -> list[Fetched]:
        """The next messages, or nothing if none come within 0.2 s, or 1.5 s after a quiet spell."""
        if not self._is_started:  # A stream's agent starts before its table, and stops after it.
            await asyncio.sleep(_UNSTARTED_FETCH_S)
            return []
        try:
            if not (fetched := await self._take_received()):
                self._accept(await self._fetcher.receive(may_rest=not self.paused))
                fetched = await self._take_received()
        except DamagedBatchError as error:
            self.seek(error.tp, self.positions[error.tp])
            raise
        except BaseException:
            for tp, position in self.positions.items():  # nobody has seen what came after it
                self.seek(tp, position)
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
        if not self.positions:
            return {}
        taken, self._fetcher.high_watermarks = self._fetcher.high_watermarks, {}
        return taken

    def failing_s(self, tp: TopicPartition) -> float:
        """For how long fetches have got no reply, an error, or none of the messages that wait."""
        return self._fetcher.failing_s.get(tp, 0)

    def is_at_open_transaction(self, tp: TopicPartition) -> bool:
        offsets = self._fetcher.open_transactions.get(tp)
        return offsets is not None and self.positions[tp] in offsets

    async def start_offsets(self, tps: Collection[TopicPartition]) -> dict[TopicPartition, int]:
        return await self._list_offsets(tps, EARLIEST)

    async def end_offsets(self, tps: Collection[TopicPartition]) -> dict[TopicPartition, int]:
        """Each is before any open transaction."""
        return await self._list_offsets(tps, LATEST)

    async def high_watermarks(self, tps: Collection[TopicPartition]) -> dict[TopicPartition, int]:
        """Each is past any open transaction."""
        return await self._list_offsets(tps, LATEST, READ_UNCOMMITTED)

    async def offsets_at(
        self, tps: Collection[TopicPartition], time_ms: int
    ) -> dict[TopicPartition, int]:
        """The first offset with this timestamp or a later one, in each partition that has one."""
        offsets = await self._list_offsets(tps, max(time_ms, 0))
        return {tp: offset for tp, offset in offsets.items() if offset >= 0}

    async def commit(self, offsets: Mapping[TopicPartition, tuple[int, str]]) -> None:
        """Commit an offset and its metadata for each of some partitions."""
        topics = defaultdict(list)
        for tp, commit in offsets.items():
            topics[tp.topic].append((tp.partition, *commit))
        request = OffsetCommitRequest(
            self._group, _NO_GENERATION, _NO_MEMBER, _BROKERS_RETENTION, list(topics.items())
        )
        async with asyncio.timeout(_TIMEOUT_S):
            await Retry().run(functools.partial(self._commit, request))

    async def _commit(self, request: OffsetCommitRequest) -> None:
        client, group = self._client, self._group
        try:
            if self._coordinator is None:
                self._coordinator = await client.coordinator_lookup(CoordinationType.GROUP, group)
            for topic, partitions in (await client.send(self._coordinator, request)).topics:
                for code in filter(None, dict(partitions).values()):
                    raise errors.for_code(code)(f"{topic}, in the group {group}")
        except errors.KafkaError:
            self._coordinator = None
            raise

    async def _list_offsets(
        self, tps: Collection[TopicPartition], time_ms: int, isolation: int = READ_COMMITTED
    ) -> dict[TopicPartition, int]:
        leaders, offsets = self.leaders, dict[TopicPartition, int]()

        async def ask(leader: int) -> None:
            led = [tp for tp in tps if tp not in offsets and leaders.of(tp) == leader]
            with contextlib.suppress(errors.KafkaError):
                offsets.update(await leaders.offsets(leader, led, time_ms, isolation))

        async def ask_all() -> bool:
            nodes = {leaders.of(tp) for tp in tps if tp not in offsets}
            await asyncio.gather(*(ask(node) for node in nodes if node is not None))
            return all(tp in offsets for tp in tps)

        async def look_up_and_ask() -> None:
            await leaders.look_up(tps)
            leaders.check_access(tps)
            if not await ask_all():
                raise errors.LeaderNotAvailableError

        async with asyncio.timeout(_TIMEOUT_S):
            if not await ask_all():
                await Retry().run(look_up_and_ask)
        return {tp: offsets[tp] for tp in tps}

    def _accept(self, replies: Mapping[TopicPartition, RawFetch | Reset]) -> None:
        fetcher = self._fetcher
        for tp, arrived in replies.items():
            if isinstance(arrived, Reset):
                fetcher.seek(tp, arrived.log_start)
                reset = Fetched(tp, Messages(), arrived.log_start, is_reset=True)
                self._received[tp] = iter([reset])
            else:
                self._received[tp] = self._unpack(arrived)
                self.read_bytes[tp] += len(arrived.data)
        if self._received:
            fetcher.send()  # the next fetch runs while these are used

    def _unpack(self, reply: RawFetch) -> Iterator[Fetched]:
        try:
            runs, next_offset = unpack(reply)
        except CorruptRecordException as error:
            return _up_to_damage(reply, reply.offset, error)
        self._fetcher.seek(reply.partition, next_offset)
        if (prepare := self.prepare) is None or len(reply.data) < _MIN_AHEAD_BYTES:
            return _labelled(reply, runs)
        return Ahead(_labelled(reply, runs), lambda run: run._replace(prepared=prepare(run)))

    async def _take_received(self) -> list[Fetched]:
        """A compressed reply can hold a great deal, so take one large run, or some small ones."""
        taken: list[Fetched] = []
        size = 0
        while self._received and size < RUN_BYTES // 2:
            tp, received = next(iter(self._received.items()))
            if isinstance(received, Ahead):
                if taken:
                    break
                self._look_ahead()
                await received.wait()
                if self._received.get(tp) is not received:  # it was dropped meanwhile
                    continue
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
        if taken:
            self._look_ahead()
        return taken

    def _look_ahead(self) -> None:
        """Keep the threads busy with the first large replies, and take in more as those end."""
        if not any(isinstance(received, Ahead) for received in self._received.values()):
            return
        if len(self._received) <= THREADS:
            self._accept(self._fetcher.take(keep=self._received))
        for received in islice(self._received.values(), THREADS + 1):
            if isinstance(received, Ahead):
                received.begin()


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
