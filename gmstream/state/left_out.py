"""Deciding which panes lack a source partition's messages, when those messages give no time.

A partition's messages are roughly in order of time, so their neighbours date them:

    offsets   ... 41  42 | 43 to 899, deleted | 900  901 ...
    times       9:58 9:59                       10:20
    marked           [9:59 ---- lost: 857 ---- 10:21)

Until the first event after such a gap has been read, the mark reaches to when the gap was found.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmstream.events import Batch, Messages, wall_clock_ms
from gmstream.events.times import EARLIEST_MS
from gmstream.settings.stream import Settings
from gmstream.state.records import (
    Gap,
    Progress,
    SourceProgress,
    pane_lengths,
    stored_horizons,
    stored_marks,
)
from gmstream.windows import Pane, Panes, StreamClock, parse_positive
from gmstream.windows.clock import is_credible
from gmstream.windows.left_out import MAX_MARKS, Cause, LeftOut, Mark

_NEIGHBOURS = 31
_MAX_RANGES = 32


class LeftOutTracker:
    def __init__(self, settings: Settings, progress: SourceProgress, clock: StreamClock) -> None:
        self._settings, self._grid, self._clock = settings, settings.grids[0], clock
        self.counts = LeftOut(progress.left_out)
        # The monitor may not have seen these, and compaction may remove that record before it does.
        self.counts.changed.update(progress.marked)
        self._gaps = {gap.cause: gap for gap in progress.gaps}
        self._last_timestamp_ms, self._backdated = progress.timestamp_ms, progress.backdated
        self._has_upstream = progress.has_upstream

    def open_gap(self, cause: Cause, count: int, offset: int, *, is_dated: bool = True) -> None:
        """Messages before `offset` are missing. If `is_dated`, they came after the last event."""
        recent_ms, start_ms = self._clock.recent_ms, EARLIEST_MS
        end_ms = self._end_after(cause, wall_clock_ms())
        if recent_ms and is_dated:
            start_ms = max(self._grid.floor(recent_ms[-1] - _disorder_ms(recent_ms)), EARLIEST_MS)
        changed = Pane(start_ms, end_ms)
        if earlier := self._gaps.get(cause):
            # Windows that are marked already are revised once more, when the gap closes.
            changed = Pane(earlier.end_ms, end_ms) if earlier.start_ms <= start_ms else changed
            start_ms, count = min(start_ms, earlier.start_ms), count + earlier.total
        self._gaps[cause] = Gap(cause, start_ms, end_ms, count, offset)
        if cause is not Cause.TRIMMED:
            self.counts.changed.add(changed)

    def mark_all(self) -> None:
        """Mark every pane until now as lost. Unlike a gap, the next event does not narrow this."""
        end_ms = self._end_after(Cause.LOST, max(wall_clock_ms(), self._latest_ms()))
        self.counts.add(Cause.LOST, Pane(EARLIEST_MS, end_ms), 1)

    def saw_batch(self, messages: Messages, batch: Batch, panes: Panes) -> None:
        """Mark what a batch leaves out. Call this before the batch moves stream time."""
        rows, times_ms = batch.timeline
        now_ms = wall_clock_ms()
        if times_ms.max(initial=now_ms) > now_ms:
            credible = is_credible(times_ms, now_ms)
            rows, times_ms = rows[credible], times_ms[credible]
        dated_ms, undated_rows = batch.unreadable(panes.until_ms)
        if panes.from_ms is not None:
            dated_ms = dated_ms[dated_ms >= panes.from_ms]
        self.counts.add_times(Cause.REJECTED, self._grid, dated_ms)
        if len(undated_rows):
            self._mark_undated(messages, undated_rows, rows, times_ms)
        if deletes := batch.deletes:
            # A row is no later than its delete, unless the message's timestamp is wrong or absent.
            latest_ms = max(min(messages.timestamps.max(), now_ms), *self._clock.recent_ms, 0)
            self.counts.add(
                Cause.DELETES, self._grid.pane(int(times_ms.max(initial=latest_ms))), deletes
            )
        if len(rows):
            self._close_gaps(messages, rows, times_ms)
            self._last_timestamp_ms = int(messages.timestamps[rows[-1]])

    def saw_outcome(self, accepted: int, late: int) -> None:
        """Call this once the batch has moved stream time."""
        if late:
            self.counts.add(Cause.LATE, self._grid.pane(wall_clock_ms()), late)
        if accepted:
            delay_ms = self._last_timestamp_ms - self._latest_ms()
            is_backdated = delay_ms > self._settings.retention_ms
            self._backdated = self._backdated + accepted if is_backdated else 0

    def saw_upstream(self, progress: Progress) -> None:
        """The source is another stream's changelog, so what that leaves out is left out here."""
        marks = stored_marks(progress)
        starts_ms = [progress.start.time_ms] if progress.start else []
        if not self._has_upstream:  # what had expired by its first record was never read
            lengths = pane_lengths(progress)
            coarsest = self._settings.grids[-1].length
            pairs = zip(lengths, stored_horizons(progress, lengths[1:]), strict=False)
            fitting = [ms for each, ms in pairs if parse_positive(each, "a pane").divides(coarsest)]
            starts_ms, self._has_upstream = starts_ms + fitting[-1:], True
        marks += [Mark(Cause.TRIMMED, EARLIEST_MS, ms, 1) for ms in starts_ms if ms > EARLIEST_MS]
        for mark in marks:
            self.counts.raise_to(mark)

    def marks(self, start_ms: int, end_ms: int, *, is_read: bool) -> list[Mark]:
        """`is_read` if the partition does not lag."""
        marks = self.counts.marks(start_ms, end_ms)
        marks += [gap.mark for gap in self._gaps.values()]
        # Only a query learns that other partitions have expired the time of these events.
        if is_read and self._backdated and self._last_timestamp_ms:
            latest_ms = self._latest_ms()
            if latest_ms < self._last_timestamp_ms:
                marks.append(Mark(Cause.LATE, latest_ms, self._last_timestamp_ms, self._backdated))
        return marks

    def save(self, progress: SourceProgress) -> None:
        self.counts.limit(MAX_MARKS // len(self._settings.topics))
        progress.left_out, progress.gaps = self.counts.stored(), list(self._gaps.values())
        progress.marked = _joined(self.counts.changed)
        progress.timestamp_ms, progress.backdated = self._last_timestamp_ms, self._backdated
        progress.has_upstream = self._has_upstream

    def _mark_undated(
        self,
        messages: Messages,
        undated_rows: NDArray[np.int64],
        rows: NDArray[np.int64],
        times_ms: NDArray[np.int64],
    ) -> None:
        """Each belongs with the event before it, or with the first event if it has none."""
        recent_ms, timestamps = self._clock.recent_ms, messages.timestamps
        before = rows.searchsorted(undated_rows, "right")
        if not (recent_ms or len(rows)):
            self.open_gap(Cause.REJECTED, len(undated_rows), 0)
            self._last_timestamp_ms = self._last_timestamp_ms or int(timestamps[0])
            return
        before = before if recent_ms else before.clip(1)
        dated_ms = np.append(recent_ms[-1:] or 0, times_ms)[before]
        their_timestamps = np.append(self._last_timestamp_ms, timestamps[rows])[before]
        # If a live producer sends nothing readable, stream time stands still and Kafka's does not.
        is_live = self._is_live(dated_ms, their_timestamps)
        dated_ms += is_live * (timestamps[undated_rows] - their_timestamps).clip(0)
        dated_ms = np.minimum(dated_ms, wall_clock_ms()).clip(self._clock.time_ms or EARLIEST_MS)
        self.counts.add_times(Cause.REJECTED, self._grid, dated_ms)

    def _close_gaps(
        self, messages: Messages, rows: NDArray[np.int64], times_ms: NDArray[np.int64]
    ) -> None:
        for gap in list(self._gaps.values()):
            is_after = (messages.offsets[rows] >= gap.offset) & (times_ms >= gap.start_ms)
            if not is_after.any():
                continue
            after_ms, start_ms = times_ms[is_after][:_NEIGHBOURS].tolist(), gap.start_ms
            last_ms = after_ms[0] + max(map(_disorder_ms, (self._clock.recent_ms, after_ms)))
            end_ms = min(self._end_after(gap.cause, last_ms), gap.end_ms)
            if gap.cause is Cause.REJECTED:  # the partition's first messages, which have timestamps
                timestamp_ms = int(messages.timestamps[rows[0]])
                lasted_ms = max(timestamp_ms - self._last_timestamp_ms, 0)
                first_ms = after_ms[0] - self._is_live(after_ms[0], timestamp_ms) * lasted_ms
                start_ms = self._grid.floor(min(first_ms, end_ms - 1))
            self.counts.add(gap.cause, Pane(start_ms, end_ms), gap.total)
            if gap.cause is not Cause.TRIMMED:
                self.counts.changed.add(Pane(gap.start_ms, gap.end_ms))
            del self._gaps[gap.cause]

    def _is_live(self, times_ms: Any, timestamps_ms: Any) -> Any:
        """Whether events were sent as they happened, so that Kafka's timestamps keep step."""
        return abs(timestamps_ms - times_ms) < self._settings.retention_ms

    def _end_after(self, cause: Cause, time_ms: int) -> int:
        """The end of a trimmed range is where the stream begins, so it is not rounded."""
        return time_ms + 1 if cause is Cause.TRIMMED else self._grid.pane(time_ms).end_ms

    def _latest_ms(self) -> int:
        return max([*self._clock.recent_ms, self._clock.time_ms or EARLIEST_MS])


def _disorder_ms(times_ms: Sequence[int]) -> int:
    """The furthest that any of these times is behind an earlier one."""
    return int((np.maximum.accumulate(times_ms) - times_ms).max()) if times_ms else 0


def _joined(ranges: set[Pane]) -> list[Pane]:
    """Ranges that touch are made one, and so are all if there are very many."""
    joined: list[Pane] = []
    for start_ms, end_ms in sorted(ranges):
        if joined and (start_ms <= joined[-1].end_ms or len(joined) == _MAX_RANGES):
            joined[-1] = Pane(joined[-1].start_ms, max(joined[-1].end_ms, end_ms))
        else:
            joined.append(Pane(start_ms, end_ms))
    return joined
