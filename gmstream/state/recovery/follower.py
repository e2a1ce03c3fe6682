"""Reading the changelog into the replicas that this worker does not write itself."""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from aiokafka import TopicPartition

from gmstream.errors import FormatError, UnavailableError
from gmstream.kafka.connection import Connection
from gmstream.kafka.reader import Fetched, Reader
from gmstream.kafka.retry import Retry
from gmstream.kafka.writer import Writer
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.disk.cache import PaneCache
from gmstream.state.disk.store import DamagedStoreError
from gmstream.state.lifecycle import State
from gmstream.state.records import CLAIM
from gmstream.state.replica import Replica

_CHECK_MEMORY_S = 0.25


class Follower:
    def __init__(
        self, assigned: AssignedPartitions, cache: PaneCache, connection: Connection, writer: Writer
    ) -> None:
        self._assigned, self._cache, self._writer = assigned, cache, writer
        self.reader = Reader(connection)
        self._reading: dict[TopicPartition, Replica] = {}
        self._positions: dict[TopicPartition, int] = {}
        self._claiming: dict[TopicPartition, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._claims: dict[TopicPartition, tuple[float, int]] = {}
        """When the last claim was sent, and its offset."""
        self._awaited: Counter[Replica] = Counter()
        self._gaps: Counter[TopicPartition] = Counter()
        self._moved = asyncio.Event()

    async def run(self) -> None:
        retries = Retry(f"{self._assigned.settings.name}: reading the changelog")
        while True:
            fetched: list[Fetched] = []
            with retries.attempt():
                fetched = await self._fetch()
            while fetched:
                await self._apply(fetched.pop(0))
            self._moved.set()
            self._moved = asyncio.Event()
            await retries.pause_if_failing()

    async def catch_up(
        self, replicas: Sequence[Replica], on_wait: Callable[[], None] = lambda: None
    ) -> list[int]:
        """Write a claim to each replica's changelog, read up to it, and return the claims' offsets.

        Asking for the end offset would not do. A leader that is cut off from its cluster keeps
        reporting a stale end while a new leader takes writes, but it cannot acknowledge a write.
        """
        tps, awaited = [replica.tp for replica in replicas], Counter(replicas)
        self._awaited += awaited
        self.reader.wake()
        try:
            while True:
                gaps = [self._gaps[tp] for tp in tps]
                claims = await asyncio.gather(*map(self._claim, replicas))
                while not all(map(self._has_read, replicas, claims)):
                    await self._moved.wait()
                    on_wait()
                # Compaction leaves a gap where a later record, maybe past the claim, replaced one.
                if gaps == [self._gaps[tp] for tp in tps]:
                    return claims
        finally:
            self._awaited -= awaited

    async def _claim(self, replica: Replica) -> int:
        """The offset of a claim sent after this call began. Calls that wait together share one."""
        tp, called_at, offset = replica.tp, time.monotonic(), replica.offset
        async with self._claiming[tp]:
            if tp not in self._claims or self._claims[tp][0] <= called_at:
                sent_at = time.monotonic()
                claim = await self._writer.write(tp.topic, tp.partition, [CLAIM])
                self._claims[tp] = sent_at, claim
            claim = self._claims[tp][1]
        if claim < offset:
            replica.faults.append(f"{tp.topic} is shorter than it was")
        return claim

    def _has_read(self, replica: Replica, offset: int) -> bool:
        if not replica.state.is_usable:
            raise UnavailableError(f"partition {replica.number} has been dropped")
        return replica.offset > offset

    async def _fetch(self) -> list[Fetched]:
        wanted = self._wanted()
        if wanted != self._reading:
            self._reading = wanted
            self._positions = {tp: replica.offset for tp, replica in wanted.items()}
            self.reader.assign(self._positions)
        fetched = await self.reader.fetch()
        await self._check_starts(fetched)
        return fetched

    async def _check_starts(self, fetched: list[Fetched]) -> None:
        """If a fetch began at another offset than was asked, check whether records were lost.

        Compaction leaves such gaps too, and they are harmless.
        """
        firsts = {
            fetch.tp: fetch.messages.offsets[0] if fetch.messages else fetch.next_offset
            for fetch in reversed(fetched)
        }
        if not (moved := [tp for tp, first in firsts.items() if first != self._positions[tp]]):
            return
        reading, self._reading = self._reading, {}  # if this fails, fetch them again
        for tp, start in (await self.reader.start_offsets(moved)).items():
            replica = reading[tp]
            if start > replica.offset > 0 or firsts[tp] < self._positions[tp]:
                replica.faults.append(f"{tp.topic} no longer has offset {replica.offset}")
            replica.is_trimmed |= start > replica.offset
        self._reading = reading

    def _wanted(self) -> dict[TopicPartition, Replica]:
        """The replicas to read for. An owner with a lease reads only what others have written.

        Cold standbys wait until the worker's own partitions are warm.
        """
        assigned = self._assigned
        replicas = [replica for replica in assigned.replicas.values() if replica.state.is_usable]
        is_restoring = any(
            r.state is State.RESTORING and r.number in assigned.numbers for r in replicas
        )
        return {
            replica.tp: replica
            for replica in replicas
            if (replica.state.is_warm and not assigned.owns(replica.partition))
            or replica.offset < replica.end
            or (
                replica in self._awaited
                and (replica.number in assigned.numbers or not is_restoring)
            )
        }

    async def _apply(self, fetched: Fetched) -> None:
        await asyncio.sleep(0)
        await self._cache.make_room()
        tp, messages, replica = fetched.tp, fetched.messages, self._reading[fetched.tp]
        while self._assigned.disk.is_memory_full and replica.state is State.RESTORING:
            await asyncio.sleep(_CHECK_MEMORY_S)
        if not replica.state.is_usable:
            return
        self._gaps[tp] += self._positions[tp] + len(messages) < fetched.next_offset
        self._positions[tp] = fetched.next_offset
        # An owner's own checkpoint may have moved its replica past some of these.
        messages = messages.take(slice(messages.offsets.searchsorted(replica.offset), None))
        try:
            replica.apply(zip(messages.keys(), messages.values(), strict=True))
        except FormatError as error:
            raise FormatError(f"{tp.topic}, partition {tp.partition}: {error}") from None
        except DamagedStoreError:
            return
        replica.offset = max(replica.offset, fetched.next_offset)
