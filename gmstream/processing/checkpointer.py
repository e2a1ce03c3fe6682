"""Checkpointing a worker's partitions, and committing their offsets."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

from aiokafka import TopicPartition

from gmstream.kafka.reader import Reader
from gmstream.kafka.retry import Retry
from gmstream.kafka.writer import Writer
from gmstream.processing import pacing
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.checkpoint import Checkpoint
from gmstream.state.disk.store import DamagedStoreError
from gmstream.state.partition import Partition
from gmstream.state.records import encode_commit_metadata

# In a group with no members each commit expires on its own, after offsets.retention.minutes.
# That is at least 1.
_RENEW_COMMITS_S = 30


class _Totals(NamedTuple):
    """The clock, and the bytes that a partition had read and written, as a checkpoint began."""

    at: float
    read_bytes: int
    written_bytes: int


class Checkpointer:
    def __init__(self, assigned: AssignedPartitions, reader: Reader, writer: Writer) -> None:
        self._assigned, self._reader, self._writer = assigned, reader, writer
        self._pending: dict[Partition, Checkpoint] = {}
        self._began: WeakKeyDictionary[Partition, _Totals] = WeakKeyDictionary()
        self._clean_at: WeakKeyDictionary[Partition, float] = WeakKeyDictionary()
        """When each partition was last known to have all its state in the changelog."""
        self._renewed_at = time.monotonic()
        self._one_at_a_time = asyncio.Lock()
        self._retries = Retry(f"{assigned.settings.name}: checkpoints")

    async def checkpoint_due(self) -> None:
        """The timer's work: leave out the partitions whose checkpoint is to wait."""
        await self._checkpoint(self._is_due)

    async def checkpoint_all(self) -> None:
        await self._checkpoint(lambda _: True)

    async def _checkpoint(self, is_due: Callable[[Partition], bool]) -> None:
        async with self._one_at_a_time:
            assigned = self._assigned
            if not assigned.lease.is_held:
                return
            changed = {each for each in assigned.restored.values() if each.needs_checkpoint}
            self._pending = {
                partition: checkpoint
                for partition in filter(assigned.owns, assigned.restored.values())
                if partition in self._pending or (partition in changed and is_due(partition))
                if (checkpoint := self._pending.get(partition) or self._begin(partition))
            }
            waiting = changed - self._pending.keys()
            with self._retries.attempt():
                attempts = map(self._finish, list(self._pending.values()))
                outcomes = await asyncio.gather(*attempts, return_exceptions=True)
                await self._commit()
                for error in filter(None, outcomes):
                    raise error
                self._note_clean(waiting)

    def _is_due(self, partition: Partition) -> bool:
        if (began := self._began.get(partition)) is None:
            return True
        now = self._totals(partition)
        last = pacing.LastCheckpoint(
            age_ms=1000 * (now.at - began.at),
            written_bytes=now.written_bytes - began.written_bytes,
            read_bytes=now.read_bytes - began.read_bytes,
        )
        return pacing.is_due(self._assigned, partition, last)

    def _totals(self, partition: Partition) -> _Totals:
        changelog = TopicPartition(self._assigned.names.changelog, partition.number)
        read_bytes = sum(self._reader.read_bytes[source.tp] for source in partition.sources)
        return _Totals(time.monotonic(), read_bytes, self._writer.written_bytes[changelog])

    def _begin(self, partition: Partition) -> Checkpoint | None:
        """None if the partition's store turns out to be damaged, so that it is to be dropped."""
        self._began[partition] = self._totals(partition)
        try:
            return Checkpoint(self._assigned.replicas[partition.number])
        except DamagedStoreError:
            return None

    async def _finish(self, checkpoint: Checkpoint) -> None:
        partition = checkpoint.partition
        names, is_owned = self._assigned.names, partial(self._assigned.owns, partition)
        await checkpoint.write(self._writer, names, self._retries.saw_progress, is_owned)
        # If the partition moved during the write, its new owner may have restored without these
        # records, so they must not be committed. If it is still ours, any later owner reads them.
        if is_owned():
            await checkpoint.finish(self._writer, names)
            del self._pending[partition]

    async def _commit(self) -> None:
        now = time.monotonic()
        renews = now - self._renewed_at >= _RENEW_COMMITS_S
        due = {}
        for partition, source in self._assigned.sources():
            offset = source.offsets.to_commit
            if offset is None and renews:
                offset = source.offsets.committed
            # The reader can commit only what it has begun to read.
            is_ours = self._assigned.owns(partition) and source.tp in self._reader.positions
            if offset is not None and is_ours:
                due[source] = offset, encode_commit_metadata(partition.start, source.first_offset)
        if not due:
            return
        await self._reader.commit({source.tp: commit for source, commit in due.items()})
        for source, (offset, _) in due.items():
            source.offsets.committed = offset
        if renews:
            self._renewed_at = now

    def _note_clean(self, waiting: set[Partition]) -> None:
        now = time.monotonic()
        self._clean_at = WeakKeyDictionary(
            (partition, self._clean_at.get(partition, now) if partition in waiting else now)
            for partition in self._assigned.restored.values()
        )
        self._assigned.checkpointed_at = min(self._clean_at.values(), default=now)
