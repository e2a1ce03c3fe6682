"""Writing a partition's state to Kafka, and then committing its offset.

    dead letters  ->  sketches  ->  progress  ->  tombstones  ->  offset commit

Each step begins when the broker has acknowledged the one before, so a crash at any point loses
nothing: the next owner reads the source again from the last commit.
"""

import asyncio
import time
from collections.abc import Iterator
from itertools import repeat

from gmstream.kafka.reader import Reader
from gmstream.kafka.retry_log import RetryLog
from gmstream.kafka.writer import Record, Writer
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.partition import Partition
from gmstream.state.records import (
    encode_commit_metadata,
    encode_progress,
    progress_key,
    sketch_prefix,
)
from gmstream.state.topics import TopicNames

_SKETCHES_AT_A_TIME = 256


class Checkpoint:
    """What a partition had changed at one instant. If writing it fails, write it again."""

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self.positions = {source: source.offsets.position for source in partition.sources}
        self.progress = partition.progress()
        self._dead_letters, partition.dead_letters = partition.dead_letters, []
        self._dead_letter_bytes = partition.dead_letter_bytes
        expired, partition.expired = partition.expired, {}
        panes, epoch = partition.panes, partition.tombstones.epoch
        weighted = panes.take_changes()
        unweighted = panes.unweighted.take_changes() if panes.unweighted else {}
        pane_ms = panes.window_spec.pane_ms
        # The sketches are serialised later and may by then hold later events, which is harmless.
        self._runs = [
            (sketch_prefix(epoch, pane, pane + pane_ms, unweighted=changed is unweighted), entries)
            for changed in (weighted, unweighted)
            for pane, entries in changed.items()
        ]
        self._tombstones = partition.tombstones.take_due(
            weighted, expired, self.progress.horizon_ms
        )

    async def write(self, writer: Writer, names: TopicNames) -> None:
        number, epoch = self.partition.number, self.partition.tombstones.epoch
        if self._dead_letters:
            records, timestamps_ms, _ = zip(*self._dead_letters, strict=True)
            await writer.write_with_timestamps(names.dead_letters, number, records, timestamps_ms)
            self._dead_letters = []
            self.partition.dead_letter_bytes -= self._dead_letter_bytes
        if self._runs:
            await writer.write(names.changelog, number, self._sketch_records())
            self._runs = []
        progress = (progress_key(epoch), encode_progress(self.progress), None)
        await writer.write(names.changelog, number, [progress])

    async def write_tombstones(self, writer: Writer, names: TopicNames) -> None:
        """Delete the records that this checkpoint has superseded, or whose pane has expired."""
        if self._tombstones.runs:
            await writer.write(names.changelog, self.partition.number, self._tombstones)

    def _sketch_records(self) -> Iterator[Record]:
        for prefix, entries in self._runs:
            for first in range(0, len(entries), _SKETCHES_AT_A_TIME):
                some = entries[first : first + _SKETCHES_AT_A_TIME]
                keys = map(prefix.__add__, some.encoded_keys())
                yield from zip(keys, some.serialise(), repeat(None))


class Checkpointer:
    """Checkpoints the partitions that this worker owns, and commits their offsets."""

    def __init__(self, assigned: AssignedPartitions, reader: Reader, writer: Writer) -> None:
        self._assigned, self._reader, self._writer = assigned, reader, writer
        self._pending: dict[Partition, Checkpoint] = {}
        self._one_at_a_time = asyncio.Lock()
        self._retries = RetryLog(f"{assigned.settings.name}: checkpoints")

    async def checkpoint(self) -> None:
        async with self._one_at_a_time:
            assigned = self._assigned
            if not assigned.lease.is_held:
                return
            self._pending = {
                partition: self._pending.get(partition) or Checkpoint(partition)
                for partition in assigned.restored.values()
                if partition in self._pending or partition.needs_checkpoint
            }
            with self._retries.attempt():
                attempts = map(self._finish, list(self._pending.values()))
                outcomes = await asyncio.gather(*attempts, return_exceptions=True)
                await self._commit()
                for error in filter(None, outcomes):
                    raise error
                assigned.checkpointed_at = time.monotonic()

    async def _finish(self, checkpoint: Checkpoint) -> None:
        partition = checkpoint.partition
        await checkpoint.write(self._writer, self._assigned.names)
        # If the partition moved during the write, its new owner may have restored without these
        # records, so they must not be committed. If it is still ours, any later owner reads them.
        if self._assigned.owns(partition):
            for source, position in checkpoint.positions.items():
                source.offsets.checkpointed = position
                source.checkpointed_time_ms = checkpoint.progress.sources[source.tp.topic].time_ms
            await checkpoint.write_tombstones(self._writer, self._assigned.names)
            del self._pending[partition]

    async def _commit(self) -> None:
        due = {
            source: (offset, encode_commit_metadata(partition.start, source.first_offset))
            for partition, source in self._assigned.sources()
            if (offset := source.offsets.to_commit) is not None
            and self._assigned.owns(partition)
            and source.tp in self._reader.positions  # it can commit only what it has begun to read
        }
        if due:
            await self._reader.commit({source.tp: commit for source, commit in due.items()})
        for source, (offset, _) in due.items():
            source.offsets.committed = offset
