"""Writing a partition's state to Kafka, before its offset is committed.

    dead letters  ->  notes  ->  sketches  ->  progress  ->  tombstones  ->  offset commit

Each step begins when the broker has acknowledged the one before, so a crash at any point loses
nothing: the next owner reads the source again from the last commit.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial

from gmstream.kafka.packed_records import PackedRecords
from gmstream.kafka.writer import Writer
from gmstream.state.dead_letters import write_letters
from gmstream.state.records import encode_progress, progress_key
from gmstream.state.replica import Replica
from gmstream.state.topics import TopicNames
from gmstream.windows.parts import Sketches


class Checkpoint:
    """What a partition had changed at one instant. If writing it fails, write it again."""

    def __init__(self, replica: Replica) -> None:
        partition = replica.partition
        assert partition is not None
        self._replica, self.partition, epoch = replica, partition, partition.epoch
        self.positions = {source: source.offsets.position for source in partition.sources}
        # Sketches are serialised later and may by then hold later events, which is harmless.
        # Counters stand exactly at the offsets, so that an import can add them up.
        self._runs: list[tuple[bytes, Sketches]] = []
        superseded = replica.take_earlier_progress(epoch)
        for name, measure in partition.panes.measures.items():
            tracker = replica.tombstones[name]
            tracker.in_use = {it.epoch for it in replica.imports.values() if not it.is_done}
            changes = measure.take_changes(partial(tracker.is_crowded, epoch=epoch))
            for tier_pane, sketches in changes.sketches.items():
                taken = sketches.frozen() if measure.is_counter else sketches
                self._runs.append((tracker.prefix(tier_pane, epoch), taken))
            superseded += tracker.take_due(changes, epoch)
        self._superseded = superseded
        self.progress = partition.progress()
        # Notes go first, so that sketches which a crash leaves with no progress can be checked.
        self._notes = replica.notes() if replica.progress_epoch < epoch else []
        self._notes += [partition.folded().record] if partition.settings.has_counters else []
        partition.take_marked()
        self._dead_letters, partition.dead_letters = partition.dead_letters, []
        self._dead_letter_bytes = partition.dead_letter_bytes
        partition.checkpoint_began_at = time.monotonic()

    async def write(
        self,
        writer: Writer,
        names: TopicNames,
        saw_progress: Callable[[], None] = lambda: None,
        is_owned: Callable[[], bool] = lambda: True,
    ) -> None:
        number, epoch = self.partition.number, self.partition.epoch
        if self._dead_letters:
            await write_letters(writer, names.dead_letters, number, self._dead_letters)
            self._dead_letters = []
            self.partition.dead_letter_bytes -= self._dead_letter_bytes
        if self._notes:
            await writer.write(names.changelog, number, self._notes)
        if not is_owned():  # its new owner may have restored without those notes
            return
        if self._runs:
            await writer.write_packed(names.changelog, number, self._sketch_records(saw_progress))
            self._runs = []
        progress = (progress_key(epoch), encode_progress(self.progress), None)
        await writer.write(names.changelog, number, [progress])

    async def finish(self, writer: Writer, names: TopicNames) -> None:
        """Allow the offsets to be committed, and delete superseded and expired records.

        Call this after `write`, and only if the worker still owns the partition.
        """
        partition = self.partition
        self._replica.saw_checkpoint(partition.epoch, self.progress, self._notes)
        self._replica.saw_own_records(writer.last_run[self._replica.tp])
        for source, position in self.positions.items():
            source.offsets.checkpointed = position
            source.checkpointed_time_ms = self.progress.sources[source.tp.topic].time_ms
        tombstones = ((head + key, None, None) for head, keys in self._superseded for key in keys)
        await writer.write(names.changelog, partition.number, tombstones)
        partition.checkpoint_began_at = None

    def _sketch_records(self, saw_progress: Callable[[], None]) -> Iterator[PackedRecords]:
        """The writer takes more only as the broker acknowledges earlier ones."""
        for prefix, sketches in self._runs:
            for keys, values in sketches.serialise():
                saw_progress()
                yield PackedRecords(prefix, keys, values)
