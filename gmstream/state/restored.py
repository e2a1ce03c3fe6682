"""Merging a changelog partition's records, of every epoch, into one state."""

from collections.abc import Iterable

from gmstream.errors import ConfigError
from gmstream.settings import Settings
from gmstream.sketch import Sketch
from gmstream.state import records
from gmstream.state.records import Progress, ProgressKey, SketchKey
from gmstream.state.tombstones import TombstoneTracker
from gmstream.state.topics import TopicNames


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
        if self.panes.horizon_ms != self.progress.horizon_ms:
            return is_trimmed  # more has expired since, so the counts cannot be compared
        # New sketches written after the progress record could make up the count and hide a loss.
        # But after compaction a healthy log may also have a sketch only after that record. So
        # count only the sketches before it if the log's start is known to have been deleted.
        found = self._sketches_at_progress if is_trimmed else len(self.panes)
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
        if not run.unweighted:
            self.tombstones.inherit(run, list(live), list(values.keys() - live.keys()))
        panes = self.panes.unweighted if run.unweighted else self.panes
        if panes is None:
            self._check({"distinct": True})
        elif live:
            first = Sketch.from_bytes(next(iter(live.values())))
            self._check({"k": first.k, "seed": first.seed, "pane": records.pane_setting(run)})
            panes.load(run.start_ms, list(live), list(live.values()))

    def _apply_progress(self, epoch: int, value: bytes | None) -> None:
        if value is None:
            self.tombstones.inherited_progress.discard(epoch)
            return
        self.tombstones.inherited_progress.add(epoch)
        progress = records.parse_progress(value)
        self._check(dict.fromkeys(self._fixed) | progress.settings)
        self.panes.expire(progress.horizon_ms)
        for source in progress.sources.values():
            if source.time_ms is not None:  # retention may be shorter than it was
                self.panes.expire(source.time_ms - self._settings.retention_ms)
        if epoch >= self._progress_epoch:
            self.progress, self._progress_epoch = progress, epoch
            self._sketches_at_progress = len(self.panes)

    def _check(self, stored: dict[str, object]) -> None:
        current = self._fixed
        for setting, value in stored.items():
            if setting == "topic" and self._has_topics(value):
                continue
            if current.get(setting) != value:
                raise ConfigError(_mismatch(self._names, setting, value, current.get(setting)))

    def _has_topics(self, stored: object) -> bool:
        """Topics may be added. None may be removed, since its events cannot leave the sketches."""
        topics = stored if isinstance(stored, list) else [stored]
        return all(topic in self._settings.topics for topic in topics)


def _mismatch(names: TopicNames, setting: str, stored: object, current: object) -> str:
    def show(value: object) -> str:
        return "unset" if value is None else repr(value)

    label = (
        "the pane (the greatest common divisor of window and hop)" if setting == "pane" else setting
    )
    return (
        f"{label} is {show(current)}, but {names.changelog} was written with {show(stored)}. "
        "To count again from the start of the topic, give the stream another name (--name). "
        "To carry on, restore that setting"
    )
