"""One pass over a changelog's records, which keeps all but their sketches."""

import time
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from aiokafka import TopicPartition
from numpy.typing import NDArray

from gmstream.admin.cluster import Cluster
from gmstream.errors import FormatError, UnavailableError
from gmstream.kafka.reader import Fetched
from gmstream.state import records
from gmstream.state.edits import Edits, Import
from gmstream.state.records import SketchKey
from gmstream.windows import Pane

_SILENT_S = 30


class Sink(Protocol):
    async def take(self, number: int, run: SketchKey, values: dict[bytes, bytes]) -> None:
        """Some live records of a partition, by their event keys."""

    def clear(self) -> None:
        """Reading begins again."""


@dataclass
class ScannedPartition:
    log_start: int
    key_hashes: dict[tuple[str, str, Pane], NDArray[np.int64]] | None
    """By measure, tier and pane. Kept only if records may have been lost."""
    max_epoch: int = -1
    notes: dict[bytes, bytes] = field(default_factory=dict)
    progress: bytes = b""
    progress_epoch: int = 0
    import_epochs: set[int] = field(default_factory=set)
    is_in_checkpoint: bool = False
    """Whether an owner has written sketches since the last progress record."""


class Scan:
    """`erased` takes the records that an erasure has voided, and `sink` the others."""

    def __init__(
        self, cluster: Cluster, edits: Edits, sink: Sink | None, erased: Sink | None
    ) -> None:
        self._cluster, self._edits, self._sink, self._erased = cluster, edits, sink, erased
        self.partitions: list[ScannedPartition] = []
        self.panes: dict[str, set[Pane]] = defaultdict(set)
        """By tier, the panes that have records. Some may have expired."""

    async def to_end(self, tps: list[TopicPartition], *, is_copy: bool) -> None:
        """Read from the start, and forget any earlier pass."""
        reader = self._cluster.reader
        starts, ends = await reader.start_offsets(tps), await reader.end_offsets(tps)
        self.partitions = [
            ScannedPartition(starts[tp], {} if starts[tp] or is_copy else None) for tp in tps
        ]
        self.panes.clear()
        if self._sink:
            self._sink.clear()
        reader.assign(starts)
        shown = sum(starts.values())
        with self._cluster.report.bar("Reading", sum(ends.values()) - shown) as advance:
            # A worker may overwrite a record meanwhile, and compaction then remove the old one
            # unread. So go on to the new end once more.
            for _ in range(2):
                heard_at = time.monotonic()
                while behind := [tp for tp in tps if reader.positions[tp] < ends[tp]]:
                    for fetched in await reader.fetch():
                        await self._take(fetched)
                        heard_at = time.monotonic()
                    if time.monotonic() > heard_at + _SILENT_S:
                        topic, number = behind[0]
                        raise UnavailableError(f"partition {number} of {topic} does not answer")
                    reached = sum(reader.positions.values())
                    advance(reached - shown)
                    shown = reached
                ends = await reader.end_offsets(tps)

    async def to_progress(self, numbers: Collection[int]) -> None:
        """Fetch once more from some partitions, and stop after any progress record."""
        reader = self._cluster.reader
        for tp, position in list(reader.positions.items()):
            if tp.partition in numbers and tp in reader.paused:
                reader.resume(tp)
            elif tp.partition not in numbers:
                reader.pause(tp, position)
        for fetched in await reader.fetch():
            messages = fetched.messages
            rows = enumerate(zip(messages.keys(), messages.value_sizes, strict=True), 1)
            ends = [end for end, (key, size) in rows if size > 0 and records.is_progress(key)]
            if ends and ends[-1] < len(messages):
                reader.seek(fetched.tp, int(messages.offsets[ends[-1]]))
                fetched = fetched._replace(messages=messages.take(slice(ends[-1])))
            await self._take(fetched)

    async def _take(self, fetched: Fetched) -> None:
        (topic, number), messages = fetched.tp, fetched.messages
        partition = self.partitions[number]
        if fetched.is_reset:
            raise UnavailableError(f"partition {number} of {topic} was cut while it was read")
        batch = zip(messages.keys(), messages.values(), strict=True)
        try:
            for parsed, values in records.in_runs(batch):
                partition.max_epoch = max(partition.max_epoch, parsed.epoch if parsed else -1)
                if isinstance(parsed, SketchKey):
                    await self._take_run(number, parsed, values)
                    continue
                ((key, value),) = values.items()
                if value and parsed and parsed.epoch >= partition.progress_epoch:
                    partition.progress, partition.progress_epoch = value, parsed.epoch
                    partition.is_in_checkpoint = False
                elif value and not parsed:
                    partition.notes[key] = value
                    if isinstance(edit := self._edits.take(key, value), Import):
                        partition.import_epochs.add(edit.epoch)
        except FormatError as error:
            raise FormatError(f"{topic}, partition {number}: {error}") from None

    async def _take_run(self, number: int, run: SketchKey, values: dict[bytes, Any]) -> None:
        partition = self.partitions[number]
        if None in values.values():
            values = {key: value for key, value in values.items() if value is not None}
        erased = {key: values.pop(key) for key in self._edits.erased(run, values)}
        if erased and self._erased:
            await self._erased.take(number, run, erased)
        if not values:
            return
        records.check_keys(values)
        self.panes[run.tier].add(run.pane)
        is_current = run.epoch >= partition.progress_epoch
        partition.is_in_checkpoint |= is_current and run.epoch not in partition.import_epochs
        if (hashes := partition.key_hashes) is not None:
            place, new = (run.measure, run.tier, run.pane), np.fromiter(map(hash, values), np.int64)
            hashes[place] = np.union1d(hashes.get(place, new), new)
        if self._sink:
            await self._sink.take(number, run, values)
