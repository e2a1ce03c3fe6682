"""Writing a partition's state to Kafka, before its offset is committed.

    dead letters  ->  sketches  ->  progress  ->  tombstones  ->  offset commit

Each step begins when the broker has acknowledged the one before, so a crash at any point loses
nothing: the next owner reads the source again from the last commit.
"""

from collections.abc import Iterator
from itertools import repeat

from gmstream.kafka.writer import Record, Writer
from gmstream.state.partition import Partition
from gmstream.state.records import encode_progress, progress_key
from gmstream.state.topics import TopicNames

_SKETCHES_AT_A_TIME = 256


class Checkpoint:
    """What a partition had changed at one instant. If writing it fails, write it again."""

    def __init__(self, partition: Partition) -> None:
        self.partition = partition
        self.positions = {source: source.offsets.position for source in partition.sources}
        changes = partition.panes.take_changes()
        self.progress = partition.progress()
        self._dead_letters, partition.dead_letters = partition.dead_letters, []
        self._dead_letter_bytes = partition.dead_letter_bytes
        tracker = partition.tombstones
        # The sketches are serialised later and may by then hold later events, which is harmless.
        self._runs = [
            (tracker.prefix(place, tracker.epoch, unweighted=kind is changes.unweighted), entries)
            for kind in (changes.weighted, changes.unweighted)
            for place, entries in kind.items()
        ]
        self._tombstones = tracker.take_due(changes, partition.panes)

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
