"""Noticing what other producers, such as `erase`, write to the changelog of an owned partition."""

import asyncio
import contextlib
import time
from collections import defaultdict

from aiokafka.errors import KafkaError

from gmstream.errors import UnavailableError
from gmstream.kafka.reader import Reader
from gmstream.kafka.writer import Writer
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.replica import Replica

_TIMEOUT_S = 2
_MAX_CHECKPOINT_S = 10
_MAX_SILENCE_S = 15  # longer than Kafka takes to replace a leader that has failed


class ChangelogWatch:
    """An owner that cannot reach a live leader might miss an erasure, so it stops answering."""

    def __init__(self, assigned: AssignedPartitions, reader: Reader, writer: Writer) -> None:
        self._assigned, self._reader, self._writer = assigned, reader, writer
        self._silent_since: dict[int | None, float] = {}
        """By leader."""

    async def poll(self) -> None:
        """Ask each leader apart, so that one that hangs hides nothing of the others."""
        by_leader = defaultdict(list)
        for replica in self._assigned.replicas.values():
            if replica.partition:
                by_leader[self._reader.leaders.of(replica.tp)].append(replica)
        answers = await asyncio.gather(*map(self._read_ends, by_leader.values()))
        now = time.monotonic()
        self._silent_since = {
            leader: self._silent_since.get(leader, now)
            for leader, has_answered in zip(by_leader, answers, strict=True)
            if not has_answered and leader is not None  # with no leader, nothing is written
        }
        for leader, replicas in by_leader.items():
            is_cut_off = now - self._silent_since.get(leader, now) > _MAX_SILENCE_S
            for partition in filter(None, (replica.partition for replica in replicas)):
                partition.is_cut_off = is_cut_off

    async def _read_ends(self, replicas: list[Replica]) -> bool:
        with contextlib.suppress(KafkaError, OSError, UnavailableError):
            async with asyncio.timeout(_TIMEOUT_S):
                ends = await self._reader.end_offsets([replica.tp for replica in replicas])
            for replica in replicas:
                self._saw_end(replica, ends[replica.tp])
            return True
        self._reader.leaders.refresh()
        return False

    def _saw_end(self, replica: Replica, end: int) -> None:
        """The end may be within the owner's own checkpoint, so wait for that unless it is stuck."""
        if not ((partition := replica.partition) and self._assigned.owns(partition)):
            return
        if partition.checkpoint_began_at is None:
            replica.saw_own_records(self._writer.last_run[replica.tp])
        elif time.monotonic() < partition.checkpoint_began_at + _MAX_CHECKPOINT_S:
            return
        replica.end = end
