"""A worker's copy of one partition: the changelog's records, of every epoch, merged."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from aiokafka import TopicPartition

from gmstream.errors import ConfigError
from gmstream.events.measures import CARDINALITY, DISTINCT
from gmstream.settings.stream import Settings
from gmstream.sketch import Sketch
from gmstream.state import records
from gmstream.state.lifecycle import MOVES, State
from gmstream.state.partition import Partition
from gmstream.state.records import Progress, ProgressKey, SketchKey
from gmstream.state.tombstones import Run, TombstoneTracker
from gmstream.state.topics import TopicNames
from gmstream.windows import format_duration


class Replica:
    """On a standby it grows by the records that are read, and on an owner by the events folded.

    Sketches reach the changelog before their offsets are committed. So a replica whose `offset`
    is the changelog's end holds every committed event.
    """

    def __init__(self, number: int, settings: Settings, names: TopicNames) -> None:
        self.number, self.settings = number, settings
        self.tp = TopicPartition(names.changelog, number)
        self.panes = settings.new_panes()
        self.tombstones = {
            name: TombstoneTracker(name, measure, settings.history)
            for name, measure in self.panes.measures.items()
        }
        self.offset = 0
        """It holds every record before this offset, except those that a former owner wrote late."""
        self._fixed = settings.fixed()
        self.progress = Progress(settings=self._fixed)
        self.progress_epoch = -1
        self.progress_epochs: set[int] = set()
        """The epochs whose progress record is live."""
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
    def state(self) -> State:
        is_damaged = self.faults and self._moved_to is not State.CLOSED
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
        if before.is_taken_over:  # a checkpoint that is being written will not be acknowledged
            for measure in self.panes.measures.values():
                measure.changes.abandon()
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
            return state in (State.REPLAYING, State.RUNNING)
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
        stored, fixed = self.progress.settings, self._fixed
        return stored.get("measure") != fixed.get("measure") or (
            stored.get("history") != fixed.get("history") and self.settings.has_counters
        )

    def saw_checkpoint(self, epoch: int, progress: Progress, offset: int) -> None:
        """This worker has written a checkpoint, and `offset` comes just after its last record."""
        self.offset = max(self.offset, offset)
        self.progress, self.progress_epoch, self.is_trimmed = progress, epoch, False
        self.commits = {}
        for measure in self.panes.measures.values():
            measure.changes.acknowledge()

    def take_earlier_progress(self, epoch: int) -> list[Run]:
        """The progress records to delete once this epoch has written its own."""
        earlier = {writer for writer in self.progress_epochs if writer < epoch}
        self.progress_epochs = self.progress_epochs - earlier | {epoch}
        return [(records.progress_key(writer), [b""]) for writer in earlier]

    def has_lost_records(self) -> bool:
        """Whether the log has fewer sketches than its progress record says were written."""
        if list(self.panes.horizons) != self._horizons_of(self.progress):
            return self.is_trimmed  # more has expired since, so the counts cannot be compared
        # New sketches written after the progress record could make up the count and hide a loss.
        # But after compaction a healthy log may also have a sketch only after that record. So
        # count only the sketches before it if the log's start is known to have been deleted.
        return self._was_short_at_progress if self.is_trimmed else self._is_short()

    def _is_short(self) -> bool:
        counts = {CARDINALITY: self.progress.sketches} | self.progress.measures
        if self.is_trimmed:  # `distinct` has the same keys, but its records may be older
            counts[DISTINCT] = self.progress.sketches
        measures = self.panes.measures.items()
        return any(measure.stored_count < counts.get(name, 0) for name, measure in measures)

    def apply(self, batch: Iterable[tuple[bytes | None, bytes | None]]) -> None:
        """Take the keys and values of the next records."""
        # A checkpoint writes a pane's sketches together, so their keys' prefix is parsed once.
        run: SketchKey | None = None
        prefix, values = b"", dict[bytes, bytes | None]()
        for key, value in batch:
            raw_key = key or b""
            if not (run and raw_key.startswith(prefix)):
                self._apply_run(run, values)
                run, values = None, {}
                match records.parse_key(raw_key):
                    case SketchKey() as run:
                        self.max_epoch = max(self.max_epoch, run.epoch)
                        prefix = raw_key[: len(raw_key) - len(run.key.encode())]
                    case ProgressKey(epoch):
                        self.max_epoch = max(self.max_epoch, epoch)
                        if value is None:
                            self.progress_epochs.discard(epoch)
                        else:
                            self.progress_epochs.add(epoch)
                            self.apply_progress(epoch, records.parse_progress(value))
                    case None if raw_key == records.MEASURES_KEY and value is not None:
                        self._check_measures(records.parse_measures(value))
            if run:
                values[raw_key[len(prefix) :]] = value
        self._apply_run(run, values)

    def apply_progress(self, epoch: int, progress: Progress) -> None:
        self._check_settings(progress.settings)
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

    def _apply_run(self, run: SketchKey | None, values: dict[bytes, bytes | None]) -> None:
        if run is None:
            return
        # A tombstone removes nothing from the state. Its sketch is in a later epoch's record, or
        # is in a pane that the progress record expires.
        live = {key: value for key, value in values.items() if value is not None}
        records.check_keys(live)
        if run.tier and run.tier not in self.settings.history:
            raise self._mismatch("history", [run.tier])
        level = self.settings.history.index(run.tier) + 1 if run.tier else 0
        if run.measure not in self.panes.measures:
            if run.measure == DISTINCT:
                raise self._mismatch(DISTINCT, True)
            raise self._lacks(run.measure)
        tracker = self.tombstones[run.measure]
        if len(live) < len(values):
            tracker.saw_tombstone((level, run.pane), run.epoch)
        if live:
            keys, sketches = list(live), list(live.values())
            tracker.saw_records((level, run.pane), run.epoch, keys)
            self._check_sketches(run, level, sketches[0])
            self.panes.measures[run.measure].load(level, run.pane, keys, sketches)

    def _horizons_of(self, progress: Progress) -> list[int]:
        return records.stored_horizons(progress, self.settings.history)

    def _check_sketches(self, run: SketchKey, level: int, raw: bytes) -> None:
        """Check the sketches too, since a crash may have left them with no progress record."""
        if not self.panes.measures[run.measure].is_counter:
            sketch = Sketch.from_bytes(raw)
            for setting, value in (("k", sketch.k), ("seed", sketch.seed)):
                if value != self._fixed[setting]:
                    raise self._mismatch(setting, value)
        grid, length_ms = self.settings.grids[level], run.pane.end_ms - run.pane.start_ms
        if grid.is_regular and length_ms != grid.length.ms:
            raise self._mismatch("pane", format_duration(length_ms))

    def _check_settings(self, stored: dict[str, Any]) -> None:
        """Refuse any change to the stored settings but added topics, tiers and measures.

        None may be removed: a topic's events cannot be taken out of the sketches, and a tier
        may hold the only copy of its events.
        """
        settings, history = self.settings, stored.get("history", [])
        if not set(records.topics_of(stored)) <= set(settings.topics):
            raise self._mismatch("topic", stored.get("topic"))
        if not set(history) <= set(settings.history):
            raise self._mismatch("history", history)
        # A zone matters only if it changes the panes of the tiers that were stored.
        earlier = [tier for tier in settings.tiers[1:] if str(tier.grid.length) in history]
        current = dataclasses.replace(settings, tiers=[settings.tiers[0], *earlier]).fixed()
        self._check_measures(stored.get("measure", {}))
        if records.id_of(stored) != records.id_of(current):
            if records.id_of(current) is None:
                raise self._lacks(CARDINALITY)
            raise self._mismatch("id", stored.get("id"))
        for setting in current | stored:
            is_checked = setting in ("topic", "measure", "id")
            if not is_checked and stored.get(setting) != current.get(setting):
                raise self._mismatch(setting, stored.get(setting))

    def _check_measures(self, stored: dict[str, str]) -> None:
        for name, definition in stored.items():
            current = self._fixed.get("measure", {}).get(name)
            if current is None:
                raise self._lacks(name, definition)
            if current != definition:
                raise ConfigError(
                    f"the measure {name} is {current!r}, but {self.tp.topic} was written with "
                    f"{definition!r}. Restore that, and add the new definition under another name"
                )

    def _lacks(self, name: str, definition: str = "...") -> ConfigError:
        remedy = f"add '{definition} as {name}' to measure"
        if name == CARDINALITY:
            remedy = "set id to the field that it counts, which is 'id' if it was never set"
        return ConfigError(
            f"{self.tp.topic} has the measure {name}, which these settings lack, and a measure "
            f"cannot be removed. To carry on, {remedy}. To count again from the start of the "
            "topic, give the stream another name (--name, or [streams.NAME] in TOML)"
        )

    def _mismatch(self, setting: str, stored: object) -> ConfigError:
        def show(value: object) -> str:
            return "unset" if value is None else repr(value)

        label = "the pane (the greatest common divisor of window and hop)"
        return ConfigError(
            f"{label if setting == 'pane' else setting} is {show(self._fixed.get(setting))}, but "
            f"{self.tp.topic} was written with {show(stored)}. To count again from the "
            "start of the topic, give the stream another name (--name, or [streams.NAME] in TOML). "
            "To carry on, restore that setting"
        )
