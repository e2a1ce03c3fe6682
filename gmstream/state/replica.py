"""A worker's copy of one partition: the changelog's records, of every epoch, merged."""

import math
from collections import Counter
from collections.abc import Iterable

import msgspec
from aiokafka import TopicPartition

from gmstream.events.measures import DISTINCT
from gmstream.kafka.writer import Record
from gmstream.settings.stream import Settings
from gmstream.state import records
from gmstream.state.checks import StoredChecks
from gmstream.state.edits import Edits, Erasure, Import, generation_of
from gmstream.state.folded import Folded
from gmstream.state.lifecycle import MOVES, State
from gmstream.state.partition import Partition
from gmstream.state.records import Progress, SketchKey, SourceProgress
from gmstream.state.source import SourcePartition
from gmstream.state.tombstones import Run, TombstoneTracker
from gmstream.state.topics import TopicNames


class Replica:
    """On a standby it grows by the records that are read, and on an owner by the events folded.

    Sketches reach the changelog before their offsets are committed. So a replica whose `offset`
    is the changelog's end holds every committed event.
    """

    def __init__(
        self, number: int, settings: Settings, names: TopicNames, edits: Edits | None = None
    ) -> None:
        """`edits` are the worker's, which all its replicas share."""
        self.number, self.settings, self.edits = number, settings, edits or Edits()
        self.generation = self.edits.generation
        """The last erasure that has been applied to it."""
        self.edit_records: dict[bytes, bytes] = {}
        """The records of erasures and imports that this partition of the changelog has."""
        self.imports: dict[str, Import] = {}
        self._erased_counts: Counter[str] = Counter()
        self.tp = TopicPartition(names.changelog, number)
        self.panes = settings.new_panes()
        self.tombstones = {
            name: TombstoneTracker(name, measure, settings.history)
            for name, measure in self.panes.measures.items()
        }
        self.offset = 0
        """It holds every record before this offset."""
        self.end = 0
        """An owner reads its changelog up to here, since another producer has written to it."""
        self._fixed, self._checks = settings.fixed(), StoredChecks(settings, names.changelog)
        self.progress = Progress(settings=self._fixed)
        self.progress_epoch = -1
        self.progress_epochs: set[int] = set()
        """The epochs whose progress record is live."""
        self.folded = Folded()
        self.max_epoch = -1
        self.is_trimmed = False
        """Whether the changelog's first records had been deleted before they were read."""
        self.commits: dict[str, int] = {}
        """Each source's committed offset when reading began. It is removed once it is reached."""
        self.faults: list[str] = []
        """Why it must be dropped and read anew. Its store adds to this, from any thread."""
        self.partition: Partition | None = None
        """It has one from its takeover until it is released or closed."""
        self._moved_to = State.RESTORING
        self._was_short_at_progress = True

    @property
    def fault(self) -> str | None:
        if self.generation < self.edits.generation:
            return f"erasure {self.edits.generation} has been made"
        return next(iter(self.faults), None)

    @property
    def state(self) -> State:
        is_damaged = self.fault and self._moved_to is not State.CLOSED
        return State.DAMAGED if is_damaged else self._undamaged_state

    def move_to(self, state: State, partition: Partition | None = None) -> None:
        """Make one of the moves that `State` draws. A takeover gives the partition and its state.

        Raises RuntimeError on any other, which is a bug.
        """
        before = self._undamaged_state
        fits = state is partition.state if partition else not state.is_taken_over
        if state not in MOVES[before] or not fits:
            raise RuntimeError(
                f"partition {self.number} cannot move from {before.name} to {state.name}"
            )
        if self.partition:  # a checkpoint that is being written will not be acknowledged
            self.folded = self.partition.folded()
            for measure in self.panes.measures.values():
                measure.changes.abandon()
        elif partition:  # its sources now answer for what is unwritten
            self.folded = Folded(partition.epoch)
        self._moved_to, self.partition = state, partition

    @property
    def _undamaged_state(self) -> State:
        return partition.state if (partition := self.partition) else self._moved_to

    @property
    def is_complete(self) -> bool:
        """Whether it holds every event that was committed when it reached its offset.

        A standby does not while its changelog, after a deletion, lacks some of them.
        """
        if self.awaits_additions:
            return False
        if (state := self.state).is_taken_over:
            return state in (State.REPLAYING, State.RUNNING) and not self.panes.cut
        if self.pending_erasures:
            return False
        sources = self.progress.sources
        self.commits = {
            topic: offset
            for topic, offset in self.commits.items()
            if topic not in sources or sources[topic].offset < offset
        }
        return state is State.STANDBY and not (self.commits or self.has_lost_records())

    @property
    def awaits_additions(self) -> bool:
        """Whether a measure, or a tier of counters, has been added and is in no checkpoint yet."""
        names, levels = self._fixed.get("measure", ()), range(len(self.settings.tiers))
        return any(self.lacks(name, level) for name in names for level in levels)

    def lacks(self, name: str, level: int) -> bool:
        """Whether a measure, or this tier of its counters, is in no checkpoint yet."""
        stored, measure = self.progress.settings, self.settings.measures.get(name)
        if measure is None or not measure.definition:
            return False
        is_built = not level or self.settings.history[level - 1] in stored.get("history", ())
        return name not in stored.get("measure", ()) or (measure.is_counter and not is_built)

    def view(self, topics: Iterable[str]) -> Partition:
        """The partition as its last checkpoint had it, for a reader that folds nothing."""
        progress, sources = self.progress, []
        for topic in topics:
            reached = progress.sources.get(topic) or SourceProgress()
            sources.append(
                SourcePartition(TopicPartition(topic, self.number), self.settings, reached)
            )
            sources[-1].apply_erasures(self.edits, ())
            sources[-1].offsets.end_seen_at = -math.inf
        epoch = self.progress_epoch
        return Partition(self.number, self.settings, self.panes, sources, epoch, progress.start)

    @property
    def pending_erasures(self) -> list[Erasure]:
        """The erasures that were made after the last checkpoint."""
        return self.edits.after(generation_of(self.progress_epoch)) if self.progress.sources else []

    def notes(self) -> list[Record]:
        """What a new owner writes first. A command that was killed may have left out an erasure."""
        imports = (imported.record for imported in self.imports.values())
        return [
            records.settings_record(self.settings),
            *self.missing_erasures(self.generation),
            *(record for record in imports if record[1] != self.edit_records[record[0]]),
        ]

    def missing_erasures(self, generation: int) -> list[Record]:
        """The erasure records to write to this partition before any sketch of a generation."""
        erasures = (it.record for n, it in self.edits.erasures.items() if n <= generation)
        return [record for record in erasures if record[0] not in self.edit_records]

    def lose_imports(self) -> None:
        """Mark every import as unfinished, since a rebuild cannot bring back its records."""
        for file, imported in self.imports.items():
            self.imports[file] = msgspec.structs.replace(imported, is_done=False)

    def saw_checkpoint(self, epoch: int, progress: Progress, notes: Iterable[Record]) -> None:
        self.progress, self.progress_epoch, self.is_trimmed = progress, epoch, False
        self.apply((key, value) for key, value, _ in notes)
        self.commits = {}
        for measure in self.panes.measures.values():
            measure.changes.acknowledge()

    def saw_own_records(self, offsets: range) -> None:
        """Skip records that this worker wrote, unless another producer's come before them."""
        if offsets.start <= self.offset:
            self.offset = max(self.offset, offsets.stop)
        self.end = max(self.end, offsets.stop)

    def take_earlier_progress(self, epoch: int) -> list[Run]:
        """The progress records to delete once this epoch has written its own."""
        earlier = {writer for writer in self.progress_epochs if writer < epoch}
        self.progress_epochs = self.progress_epochs - earlier | {epoch}
        keys = [records.progress_key, *[records.folded_key] * self.settings.has_counters]
        return [(key(writer), [b""]) for writer in earlier for key in keys]

    def has_lost_records(self) -> bool:
        """Whether the log has fewer sketches than its progress record says were written."""
        if self.pending_erasures and not self.is_trimmed:  # compaction may have taken their records
            return False
        if list(self.panes.horizons) != self._horizons_of(self.progress):
            return self.is_trimmed  # more has expired since, so the counts cannot be compared
        # New sketches written after the progress record could make up the count and hide a loss.
        # But after compaction a healthy log may also have a sketch only after that record. So
        # count only the sketches before it if the log's start is known to have been deleted.
        return self._was_short_at_progress if self.is_trimmed else self._is_short()

    def _is_short(self) -> bool:
        counts = Counter(records.stored_counts(self.progress))
        if self.is_trimmed:  # `distinct` has the same keys, but its records may be older
            counts[DISTINCT] = self.progress.sketches
        if self.pending_erasures:
            counts -= self._erased_counts
        return any(it.stored_count < counts[name] for name, it in self.panes.measures.items())

    def apply(self, batch: Iterable[tuple[bytes | None, bytes | None]]) -> None:
        """Take the keys and values of the next records."""
        for parsed, values in records.in_runs(batch):
            self.max_epoch = max(self.max_epoch, parsed.epoch if parsed else -1)
            if isinstance(parsed, SketchKey):
                self._apply_run(parsed, values)
                continue
            ((key, value),) = values.items()
            if parsed and value is None:
                self.progress_epochs.discard(parsed.epoch)
            elif parsed and value:
                self.progress_epochs.add(parsed.epoch)
                self.apply_progress(parsed.epoch, records.parse_progress(value))
            elif value:
                self._apply_note(key, value)

    def _apply_note(self, key: bytes, value: bytes) -> None:
        if key == records.SETTINGS_KEY:
            self._checks.settings((unread := records.parse_settings(value)).settings)
            if self.progress_epoch < 0:
                self.progress = unread
        elif key.startswith(records.FOLDED_PREFIX):
            written = records.decode(value, Folded, f"the record {key[:60]!r}")
            self.progress_epochs.add(written.epoch)
            if not self.folded.merge(written):
                self.faults.append("its new owner may have counted other messages")
        elif edit := self.edits.take(key, value):
            self.edit_records[key] = value
            if isinstance(edit, Import):
                self.imports[edit.file], self.max_epoch = edit, max(self.max_epoch, edit.epoch)
                self.panes.expire(horizons := self._horizons_of(edit))
                for source in self.partition.sources if self.partition else ():
                    source.retention.give_up(horizons)

    def apply_progress(self, epoch: int, progress: Progress) -> None:
        self._checks.settings(progress.settings)
        self.panes.expire(self._horizons_of(progress))
        for name, expired in self.panes.take_expired().items():
            self.tombstones[name].saw_expiry(expired)
        if epoch >= self.progress_epoch:
            self.progress, self.progress_epoch = progress, epoch
            if self.state.is_warm:
                self.pass_on_settings()
            for measure in self.panes.measures.values():
                measure.changes.saw_written_history(self._horizons_of(progress))
            if self.is_trimmed:
                self._was_short_at_progress = self._is_short()

    def pass_on_settings(self) -> None:
        """Another worker may have been given `compact`, or a longer `retention` or `top`."""
        settings, progress = self.settings, self.progress
        retention_ms = max([settings.retention_ms, *progress.retention_ms[:1]])
        stored = records.stored_tops(progress).items()
        tops = {name: max(top, settings.tops.get(name, 0)) for name, top in stored}
        settings.inherit(retention_ms, tops)
        settings.inherit_compact(progress.compact)
        self.panes.make_compact(settings.compact)

    def _apply_run(self, run: SketchKey, values: dict[bytes, bytes | None]) -> None:
        erased = {key: values.pop(key) for key in self.edits.erased(run, values)}
        # A tombstone removes nothing from the state. Its sketch is in a later epoch's record, or
        # is in a pane that the progress record expires.
        live = {key: value for key, value in values.items() if value is not None}
        records.check_keys(live)
        level = self._checks.level_of(run)
        tracker = self.tombstones[run.measure]
        if erased:
            tracker.saw_erased((level, run.pane), run.epoch, erased)
            self._erased_counts[run.measure] += len(erased)
        if len(live) < len(values):
            tracker.saw_tombstone((level, run.pane), run.epoch)
        if live:
            keys, sketches = list(live), list(live.values())
            tracker.saw_records((level, run.pane), run.epoch, keys)
            self._checks.sketch(run, level, sketches[0])
            self.panes.measures[run.measure].load(level, run.pane, keys, sketches)

    def _horizons_of(self, progress: records.HasHorizons) -> list[int]:
        return records.stored_horizons(progress, self.settings.history)
