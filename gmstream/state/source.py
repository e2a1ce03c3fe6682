"""One partition of one source topic: its offsets, its stream time and what became of its events."""

import math
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import msgspec
import numpy as np
from aiokafka import TopicPartition
from numpy.typing import NDArray

from gmstream.events import Batch, Events, Messages, Reason, Rejection, wall_clock_ms
from gmstream.query.selection import Counts
from gmstream.query.status import PartitionStatus, Rejected, Stall
from gmstream.settings.stream import Settings
from gmstream.sketch.kernel import LogOffsets
from gmstream.state import logs
from gmstream.state.edits import Edits, Erasure, offset_in
from gmstream.state.folded import has_rejected_more
from gmstream.state.idle import EndTracker, IdleDetector
from gmstream.state.left_out import LeftOutTracker
from gmstream.state.lifecycle import State
from gmstream.state.offsets import Offsets
from gmstream.state.records import Example, SourceProgress, horizon_members, stored_horizons
from gmstream.windows import Panes, Retention, format_time, to_datetime
from gmstream.windows.clock import is_credible
from gmstream.windows.left_out import Cause, LeftOut, Mark

_MAX_REJECTIONS = 20
_MAX_EXAMPLE_BYTES = 240
_OUTLIER_WINDOWS = 60
_BEHIND_MS = 15_000  # a source is behind after this, plus two checkpoint intervals


class SourcePartition:
    """Each has its own stream time, so its events are not late just because it lags the others."""

    def __init__(
        self,
        tp: TopicPartition,
        settings: Settings,
        progress: SourceProgress,
        worker_counts: Counts | None = None,
    ) -> None:
        self.tp = tp
        self.topic_id = progress.source_id
        self.logs = progress.logs or logs.first_logs(tp, None)
        self.added = dict(progress.added)
        """Where each measure began, if it was added while this source was being read."""
        self.first_offset = progress.first_offset
        """Where the stream began to read, if `from` made it pass over messages."""
        self.read_from = progress.read_from
        self._truncations, self._generation = list(progress.truncations), 0
        self._erasures: list[tuple[Erasure, float]] = []
        """Each erasure and the offset up to which it applies, which is infinite in a new topic."""
        self.offsets = Offsets(position=progress.offset, counted=progress.offset, end=0)
        self.offsets.leader_epoch = progress.leader_epoch
        self.counts = msgspec.structs.replace(progress.counts)
        self._worker_counts = worker_counts or Counts()
        self._settings = settings
        horizons = stored_horizons(progress, settings.history)
        self.retention = Retention(settings.tiers, progress.time_ms, progress.recent_ms, horizons)
        self.left_out = LeftOutTracker(settings, progress, self.retention.clock)
        self.checked_to = progress.checked_to
        self.checkpointed_time_ms = progress.time_ms
        self._recent: deque[tuple[str, Example]] = deque(maxlen=_MAX_REJECTIONS)
        self._examples = dict(progress.examples)
        self._seen_fields: set[str] = set()
        self._idle = IdleDetector(wall_clock_ms())
        self._written = EndTracker(0)
        self._after_last_event = 0
        self._ahead: SourceProgress | None = None
        """How far a former owner had folded, until this one has come as far."""
        self.stall: Stall | None = None

    @property
    def has_unwritten_events(self) -> bool:
        checkpointed = self.offsets.checkpointed
        return checkpointed is None or checkpointed < self._after_last_event

    @property
    def is_traceable(self) -> bool:
        """Whether Kafka would show a new topic by its id, and a truncation by its leader epochs."""
        return bool(self.topic_id) and self.offsets.leader_epoch is not None

    @property
    def folded_to(self) -> int:
        """No counter has read this offset, or a later one."""
        return max(self.offsets.counted, self._ahead.offset if self._ahead else 0)

    @property
    def idle_ms(self) -> int:
        return self._idle.idle_ms(wall_clock_ms())

    def split(self, messages: Messages) -> list[Messages]:
        """Separate replayed messages from new ones, and one log's from another's."""
        if messages:
            self.advance(int(messages.offsets[0]))
        bounds = [
            self.offsets.counted,
            self.folded_to,
            *(log.first_offset for log in self.logs[1:]),
        ]
        cuts = [0, *messages.offsets.searchsorted(sorted(bounds)).tolist(), len(messages)]
        return [messages.take(slice(first, end)) for first, end in pairwise(cuts) if first < end]

    def fold(self, messages: Messages, events: Events, panes: Panes) -> None:
        """Fold the events of some messages that `split` has kept together."""
        offsets, first = messages.offsets[events.rows], int(messages.offsets[0])
        erased = self.erased(messages, events)
        for name, (offset, whole_ms) in self.added.items():
            if first < offset and len(events):
                # A rebuild may find later events than the measure's start allowed for.
                values = events.measures[name]
                is_counted = (offsets >= offset) | (events.times_ms >= whole_ms)
                values = values._replace(weights=np.where(is_counted, values.weights, 0))
                events = replace(events, measures={**events.measures, name: values})
        panes.fold(events, LogOffsets(logs.log_at(self.logs, first), offsets), erased)

    def apply_erasures(self, edits: Edits, pending: Sequence[Erasure]) -> None:
        """Leave erased events out. Go back for later events whose records `pending` ones voided."""
        offsets, topic_id, self._generation = self.offsets, self.topic_id, edits.generation
        for erasure in edits.erasures.values():
            end = offset_in(erasure.sources, self.tp, topic_id)
            if end is not None or any(source.topic == self.tp.topic for source in erasure.sources):
                self._erasures.append((erasure, math.inf if end is None else end))
        for erasure in pending:
            self._examples.clear()  # which may quote what is erased, and have no key to tell by
            end = offset_in(erasure.sources, self.tp, topic_id)
            if end is not None and (end := max(end, self.read_from)) < offsets.counted:
                offsets.position = min(offsets.position, end)
                offsets.rebuild_to = max(offsets.rebuild_to, offsets.counted)
            forgotten = erasure.forgets.get(f"{self.tp.topic}/{self.tp.partition}", {})
            self.left_out.counts.forget(erasure.start_ms, erasure.end_ms, forgotten)

    def erased(self, messages: Messages, events: Events) -> NDArray[np.bool_] | None:
        """Which events an erasure has removed. Where offsets were given anew, timestamps tell."""
        first, erased = int(messages.offsets[0]), None
        for erasure, end in (it for it in self._erasures if first < it[1]):
            cuts = (at for generation, at in self._truncations if generation >= erasure.number)
            is_before = messages.timestamps < erasure.made_ms
            is_before |= messages.offsets < min([0 if end == math.inf else end, *cuts])
            if (is_before := (is_before & (messages.offsets < end))[events.rows]).any():
                matching = is_before & erasure.has_events(events)
                erased = matching if erased is None else erased | matching
        return erased

    def saw_replay(self, messages: Messages, batch: Batch) -> None:
        """In a rebuild, an added measure may reject old events that the other measures had."""
        was_before = any(messages.offsets[0] < added.offset for added in self.added.values())
        if batch.rejections and was_before and self.offsets.state is State.REBUILDING:
            self.left_out.mark_all()

    def count(
        self, messages: Messages, batch: Batch, panes: Panes, keep_from_ms: int | None
    ) -> list[Rejection]:
        """Move stream time and count new messages' events. Return the rejections.

        Those include the events that are too late or too far ahead for `panes`. Events before its
        `from_ms` count as filtered.
        """
        times_ms, now_ms = batch.events.times_ms, wall_clock_ms()
        self._check_ahead(int(messages.offsets[0]))
        self._seen_fields |= batch.seen
        self.left_out.saw_batch(messages, batch, panes)
        late = self._advance_time(messages, batch, now_ms, keep_from_ms)
        too_early = 0
        if panes.from_ms is not None:
            too_early = int((times_ms < panes.from_ms).sum())
            late &= times_ms >= panes.from_ms
        out_of_range = [
            Rejection(
                int(batch.events.rows[index]),
                reason,
                f"The time {format_time(int(times_ms[index]))} is {fault}.",
            )
            for which, reason, fault in (
                (late, Reason.LATE, "in a pane that has expired"),
                (times_ms > panes.until_ms, Reason.BAD_TIME, "too far ahead of the worker's clock"),
            )
            for index in np.flatnonzero(which)
        ]
        rejections = batch.rejections + out_of_range
        accepted = len(times_ms) - len(out_of_range) - too_early
        reasons = Counter(str(rejection.reason) for rejection in rejections)
        for counts in (self.counts, self._worker_counts):
            counts.add(accepted, batch.skipped, reasons, batch.filtered + too_early)
        self.left_out.saw_outcome(accepted, reasons[Reason.LATE])
        self._keep_recent(messages, rejections, now_ms)
        return rejections

    def lose(self, count: int, offset: int, *, is_dated: bool = True) -> None:
        """Messages before `offset` will never be read."""
        self.counts.lost += count
        self._worker_counts.lost += count
        self.left_out.open_gap(Cause.LOST, count, offset, is_dated=is_dated)

    def skip_to(self, log_start: int) -> int:
        """The log no longer has the position. Return how many messages that has cost."""
        offsets = self.offsets
        is_rebuilding = offsets.state is State.REBUILDING
        lost = max(log_start - (offsets.position if is_rebuilding else offsets.counted), 0)
        if lost:
            self.lose(lost, log_start, is_dated=not is_rebuilding)
        if offsets.counted == self.read_from:
            self.read_from = log_start
        self.advance(log_start)
        return lost

    def saw_compaction(self, removed: int, end: int) -> None:
        """The messages that are about to be folded, up to `end`, lack some between them.

        A new stream takes a compacted topic as it finds it. And sketches are removed only once
        later ones hold all that they did.
        """
        is_rebuilding = self.offsets.state is State.REBUILDING
        is_new = end > self.checked_to and (is_rebuilding or end > self.offsets.counted)
        if is_new and self._settings.fields.format != "sketch":
            self.lose(removed, end - 1, is_dated=not is_rebuilding)
            self.checked_to = end

    def marks(self, start_ms: int, end_ms: int) -> list[Mark]:
        return self.left_out.marks(start_ms, end_ms, is_read=self._idle.is_read(wall_clock_ms()))

    def advance(self, position: int) -> None:
        """Every message before this offset has been folded."""
        self.offsets.advance(position)
        self._check_ahead(position)

    def follow(self, folded: SourceProgress) -> None:
        """Go on in the logs that a former owner has folded, which may be beyond its progress."""
        if cuts := [log.first_offset for log in folded.logs if log not in self.logs]:
            self.truncate(min(cuts))
        self.logs = folded.logs
        if folded.offset > self.offsets.counted:
            self._ahead, self.offsets.leader_epoch = folded, folded.leader_epoch

    def folded(self) -> SourceProgress:
        return self._ahead or msgspec.structs.replace(self.progress(), recent_ms=[], examples={})

    def truncate(self, end: int) -> None:
        """Other messages may take the offsets from `end` on."""
        self.logs = logs.truncated(self.logs, end)
        if ahead := self._ahead:
            offset = min(ahead.offset, end)
            self._ahead = msgspec.structs.replace(ahead, offset=offset, logs=self.logs)
        self.added = {
            name: added._replace(offset=min(added.offset, end))
            for name, added in self.added.items()
        }
        self._after_last_event = min(self._after_last_event, end)
        self.first_offset, self.checked_to = min(self.first_offset, end), min(self.checked_to, end)
        self.read_from = min(self.read_from, end)
        self._truncations += [(self._generation, end)] if self._generation else []
        self.offsets.truncate(end)
        self._check_ahead(self.offsets.counted)

    def restart(self, log_start: int) -> None:
        """The log is shorter than it was, and nothing tells which messages have been read."""
        self.truncate(log_start)
        if self._settings.has_counters:  # which may count some twice, in any pane
            self.left_out.mark_all()

    def saw_end(self, end_offset: int, seen_ms: int) -> None:
        """The broker said at `seen_ms` that the partition ends at `end_offset`."""
        self.offsets.saw_end(end_offset)
        self._idle.saw_end(self.offsets.position, end_offset, seen_ms)
        self._written.saw_end(self.offsets.checkpointed or 0, end_offset, seen_ms)

    def progress(self) -> SourceProgress:
        progress = SourceProgress(
            offset=self.offsets.counted,
            counts=msgspec.structs.replace(self.counts),
            time_ms=self.retention.clock.time_ms,
            recent_ms=self.retention.clock.recent_ms,
            source_id=self.topic_id,
            logs=self.logs if self._settings.has_counters else [],
            added=dict(self.added),
            examples=dict(self._examples),
            first_offset=self.first_offset,
            read_from=self.read_from,
            truncations=list(self._truncations),
            leader_epoch=self.offsets.leader_epoch,
            checked_to=self.checked_to if self.checked_to > self.offsets.counted else 0,
            **horizon_members(self.retention.horizons, self._settings.history),
        )
        self.left_out.save(progress)
        return progress

    def status(self) -> PartitionStatus:
        # Windows close without waiting for an idle partition, so its events must be written first.
        outlier_gap_ms = _OUTLIER_WINDOWS * self._settings.window_spec.window.ms
        behind_ms = 2 * self._settings.max_checkpoint_ms + _BEHIND_MS
        return PartitionStatus(
            topic=self.tp.topic,
            partition=self.tp.partition,
            time_ms=self.checkpointed_time_ms,
            latest_ms=self.retention.clock.latest_ms(outlier_gap_ms),
            idle_ms=0 if self.has_unwritten_events else self.idle_ms,
            is_read=self._idle.is_read(wall_clock_ms()),
            lag=self.offsets.lag,
            is_lag_known=self.offsets.is_end_known,
            is_behind=wall_clock_ms() - self._written.reached_ms > behind_ms,
            stall=self.stall,
            generation=self._generation,
            seen_fields=sorted(self._seen_fields),
            rejections=self._rejections(),
        )

    def _check_ahead(self, position: int) -> None:
        """A counter that the former owner wrote lacks any event that only this one has accepted."""
        if (ahead := self._ahead) and position >= ahead.offset:
            self._ahead = None
            if has_rejected_more(ahead, self.counts.rejected):
                for mark in LeftOut(ahead.left_out).kept():
                    self.left_out.counts.raise_to(mark)

    def _advance_time(
        self, messages: Messages, batch: Batch, now_ms: int, keep_from_ms: int | None
    ) -> NDArray[np.bool_]:
        """Return which of the batch's events are late.

        Filtered events move stream time too. Otherwise a rare condition would hold windows open.
        """
        times_ms, order = batch.events.times_ms, None
        if len(batch.filtered_rows):
            rows = np.concatenate([batch.events.rows, batch.filtered_rows])
            order = np.argsort(rows, kind="stable")
            times_ms = np.concatenate([times_ms, batch.filtered_times_ms])[order]
        late = self.retention.advance(times_ms, now_ms, keep_from_ms)
        if (is_credible(times_ms, now_ms) & ~late).any():
            self._idle.saw_events(now_ms)
            self._after_last_event = int(messages.offsets[-1]) + 1
        if order is not None:
            late[order] = late.copy()
        return late[: len(batch.events)]

    def _keep_recent(
        self, messages: Messages, rejections: Sequence[Rejection], now_ms: int
    ) -> None:
        def example(rejection: Rejection) -> Example:
            return Example(now_ms, int(messages.offsets[rejection.row]), rejection.detail)

        self._recent += ((str(it.reason), example(it)) for it in rejections[-_MAX_REJECTIONS:])
        for reason, last in {it.reason: it for it in rejections}.items():
            self._examples[str(reason)] = example(last)._replace(detail=_shortened(last.detail))

    def _rejections(self) -> list[Rejected]:
        """The recent ones, and the stored example of each other reason."""
        (topic, number), recent = self.tp, dict(self._recent)
        older = (item for item in self._examples.items() if item[0] not in recent)
        return [
            Rejected(to_datetime(at_ms), number, offset, reason, detail, topic)
            for reason, (at_ms, offset, detail) in (*older, *self._recent)
        ]


def _shortened(detail: str) -> str:
    raw = detail.encode(errors="backslashreplace")
    return raw[:_MAX_EXAMPLE_BYTES].decode(errors="ignore") + "…" * (len(raw) > _MAX_EXAMPLE_BYTES)
