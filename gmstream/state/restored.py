"""Merging a changelog partition's records, of every epoch, into one state."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from gmstream.errors import ConfigError
from gmstream.settings import Settings
from gmstream.sketch import Sketch
from gmstream.state import records
from gmstream.state.records import Progress, ProgressKey, SketchKey
from gmstream.state.tombstones import TombstoneTracker
from gmstream.state.topics import TopicNames
from gmstream.windows import format_duration


class RestoredState:
    """The sketches, live records and latest progress among the records applied so far."""

    def __init__(self, settings: Settings, names: TopicNames, epoch: int) -> None:
        self._settings, self._names = settings, names
        self.panes = settings.new_panes()
        self.tombstones = TombstoneTracker(epoch, settings)
        self._fixed = settings.fixed()
        self.progress = Progress(settings=self._fixed)
        self._sketches_at_progress = -1
        self._progress_epoch = -1

    def has_lost_records(self, *, is_trimmed: bool) -> bool:
        """Whether the log has fewer sketches than its progress record says were written."""
        if list(self.panes.horizons) != self._horizons_of(self.progress):
            return is_trimmed  # more has expired since, so the counts cannot be compared
        # New sketches written after the progress record could make up the count and hide a loss.
        # But after compaction a healthy log may also have a sketch only after that record. So
        # count only the sketches before it if the log's start is known to have been deleted.
        found = self._sketches_at_progress if is_trimmed else self.panes.stored_count
        return found < self.progress.sketches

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
                        self._stay_above(run.epoch)
                        prefix = raw_key[: len(raw_key) - len(run.key.encode())]
                    case ProgressKey(epoch):
                        self._stay_above(epoch)
                        self._apply_progress(epoch, value)
            if run:
                values[raw_key[len(prefix) :]] = value
        self._apply_run(run, values)

    def _stay_above(self, epoch: int) -> None:
        """An epoch is a claim's offset, but in a copied topic offsets may have started again."""
        self.tombstones.epoch = max(self.tombstones.epoch, epoch + 1)

    def _apply_run(self, run: SketchKey | None, values: dict[bytes, bytes | None]) -> None:
        if run is None:
            return
        # A tombstone removes nothing from the state. Its sketch is in a later epoch's record, or
        # is in a pane that the progress record expires.
        live = {key: value for key, value in values.items() if value is not None}
        records.check_keys(live)
        if run.tier and run.tier not in self._settings.history:
            raise self._mismatch("history", [run.tier])
        level = self._settings.history.index(run.tier) + 1 if run.tier else 0
        if not run.unweighted:
            deleted = list(values.keys() - live.keys())
            self.tombstones.inherit((level, run.pane), run.epoch, list(live), deleted)
        elif not self._settings.distinct:
            raise self._mismatch("distinct", True)
        if live:
            self._check_sketches(run, level, Sketch.from_bytes(next(iter(live.values()))))
            sketches = list(live.values())
            self.panes.load(level, run.pane, list(live), sketches, unweighted=run.unweighted)

    def _apply_progress(self, epoch: int, value: bytes | None) -> None:
        if value is None:
            self.tombstones.inherited_progress.discard(epoch)
            return
        self.tombstones.inherited_progress.add(epoch)
        progress = records.parse_progress(value)
        self._check_settings(progress.settings)
        self.panes.expire(self._horizons_of(progress))
        # Retention may be shorter than it was. With a monitor, panes wait for it to say so.
        for source in () if self._settings.monitoring.is_on else progress.sources.values():
            if source.time_ms is not None:
                self.panes.expire([tier.horizon(source.time_ms) for tier in self._settings.tiers])
        self.panes.forget_expired()
        if epoch >= self._progress_epoch:
            self.progress, self._progress_epoch = progress, epoch
            self._sketches_at_progress = self.panes.stored_count

    def _horizons_of(self, progress: Progress) -> list[int]:
        return records.stored_horizons(progress, self._settings.history)

    def _check_sketches(self, run: SketchKey, level: int, first: Sketch) -> None:
        """A crash may have left sketches with no progress record, which has all the settings."""
        for setting, value in (("k", first.k), ("seed", first.seed)):
            if value != self._fixed[setting]:
                raise self._mismatch(setting, value)
        grid, length_ms = self._settings.grids[level], run.pane.end_ms - run.pane.start_ms
        if grid.is_regular and length_ms != grid.length.ms:
            raise self._mismatch("pane", format_duration(length_ms))

    def _check_settings(self, stored: dict[str, Any]) -> None:
        """Topics and tiers may be added.

        A topic's events cannot leave the sketches, and a tier may have the only copy of its events.
        """
        settings, topic, history = self._settings, stored.get("topic"), stored.get("history", [])
        if not set(topic if isinstance(topic, list) else [topic]) <= set(settings.topics):
            raise self._mismatch("topic", topic)
        if not set(history) <= set(settings.history):
            raise self._mismatch("history", history)
        # A zone matters only if it changes the panes of the tiers that were stored.
        earlier = [tier for tier in settings.tiers[1:] if str(tier.grid.length) in history]
        current = dataclasses.replace(settings, tiers=(settings.tiers[0], *earlier)).fixed()
        for setting in current | stored:
            if setting != "topic" and stored.get(setting) != current.get(setting):
                raise self._mismatch(setting, stored.get(setting))

    def _mismatch(self, setting: str, stored: object) -> ConfigError:
        def show(value: object) -> str:
            return "unset" if value is None else repr(value)

        label = "the pane (the greatest common divisor of window and hop)"
        return ConfigError(
            f"{label if setting == 'pane' else setting} is {show(self._fixed.get(setting))}, but "
            f"{self._names.changelog} was written with {show(stored)}. To count again from the "
            "start of the topic, give the stream another name (--name). To carry on, restore that "
            "setting"
        )
