"""One partition of a stream: its sketches, its offsets, and what is not yet written."""

from collections import Counter, deque
from collections.abc import Sequence

import msgspec
import numpy as np

from gmstream.events import Batch, Messages, Reason, RejectedRow, wall_clock_ms
from gmstream.kafka.writer import Record
from gmstream.query import Alert, LocalSource, PartitionStatus, Rejected
from gmstream.settings import Settings
from gmstream.state.dead_letters import dead_letters
from gmstream.state.idle import IdleDetector
from gmstream.state.offsets import Offsets
from gmstream.state.records import Progress
from gmstream.state.tombstones import TombstoneTracker
from gmstream.windows import Panes, StreamClock, advance, format_time, to_datetime
from gmstream.windows.clock import is_credible

_RECENT_REJECTIONS = 20
_HEADER_BYTES = 1024  # of a dead letter, in memory
_OUTLIER_WINDOWS = 60


class Partition:
    """A partition that has been restored. `offsets.state` says what may be done with it."""

    def __init__(
        self,
        number: int,
        settings: Settings,
        panes: Panes,
        tombstones: TombstoneTracker,
        progress: Progress,
    ) -> None:
        self.number = number
        self.settings = settings
        self.panes: Panes = panes
        self.tombstones = tombstones
        self.counts = progress.counts
        self.sketches = LocalSource(panes, self.counts, self._status)
        self.clock: StreamClock = StreamClock(progress.time_ms, progress.recent_ms)
        self.checkpointed_time_ms = progress.time_ms

        self.source_id = progress.source_id
        self.offsets = Offsets(position=progress.offset, counted=progress.offset, end=0)

        self.rejections: deque[Rejected] = deque(maxlen=_RECENT_REJECTIONS)
        self.alerts: list[Alert] | None = None if number == 0 and settings.monitoring.rules else []
        """The stream's alerts are kept with partition 0. None until its owner has loaded them."""
        self._idle = IdleDetector(wall_clock_ms())
        self._after_last_event = 0

        self.expired: dict[int, list[bytes]] = {}
        """The keys of each pane that has expired since the last checkpoint."""
        self.dead_letters: list[Record] = []
        self.dead_letter_bytes = 0

    def split(self, messages: Messages) -> list[Messages]:
        """Separate messages that were counted before from new ones, as `count` needs."""
        if messages:
            self.advance(int(messages.offsets[0]))
        cut = messages.offsets.searchsorted(self.offsets.counted)
        return [part for rows in (slice(cut), slice(cut, None)) if (part := messages.take(rows))]

    def count(self, messages: Messages, batch: Batch) -> list[RejectedRow]:
        """Do what must happen only once for a message: stream time, counts and dead letters.

        Returns the rejections, with those of late events. Replayed messages are passed over.
        """
        if messages.offsets[0] < self.offsets.counted:
            return []
        times_ms, rows = batch.events.times_ms, batch.events.rows
        now_ms = wall_clock_ms()
        late, expired = advance(
            self.panes, self.clock, times_ms, self.settings.retention_ms, now_ms
        )
        self.expired |= expired
        if (is_credible(times_ms, now_ms) & ~late).any():
            self._idle.saw_events(now_ms)
            self._after_last_event = int(messages.offsets[-1]) + 1

        rejections = batch.rejections + [
            RejectedRow(
                int(rows[index]),
                Reason.LATE,
                f"The time {format_time(int(times_ms[index]))} is in a pane that has expired.",
            )
            for index in np.flatnonzero(late)
        ]
        reasons = Counter(str(rejection.reason) for rejection in rejections)
        self.counts.add(len(times_ms) - int(late.sum()), batch.skipped, reasons)
        self._keep_rejections(messages, rejections, now_ms)
        return rejections

    def advance(self, position: int) -> None:
        """Every message before this offset has been folded."""
        if position < self.offsets.position:  # the topic was truncated or recreated
            self._after_last_event = position
        self.offsets.advance(position)

    def saw_end(self, end_offset: int, seen_ms: int) -> None:
        """The broker said at `seen_ms` that the partition ends at `end_offset`."""
        self.offsets.end = end_offset
        self._idle.saw_end(self.offsets.position, end_offset, seen_ms)

    def progress(self) -> Progress:
        return Progress(
            settings=self.settings.fixed(),
            offset=self.offsets.counted,
            counts=msgspec.structs.replace(self.counts),
            sketches=len(self.panes),
            horizon_ms=self.panes.horizon_ms,
            time_ms=self.clock.time_ms,
            recent_ms=self.clock.recent_ms,
            source_id=self.source_id,
        )

    def _status(self) -> PartitionStatus:
        # Windows close without waiting for an idle partition, so its events must be written first.
        checkpointed = self.offsets.checkpointed
        is_written = checkpointed is not None and checkpointed >= self._after_last_event
        return PartitionStatus(
            time_ms=self.checkpointed_time_ms,
            latest_ms=self.clock.latest_ms(_OUTLIER_WINDOWS * self.settings.window_spec.window_ms),
            idle_ms=self._idle.idle_ms(wall_clock_ms()) if is_written else 0,
            lag=self.offsets.lag,
            rejections=list(self.rejections),
            alerts=self.alerts,
        )

    def _keep_rejections(
        self, messages: Messages, rejections: Sequence[RejectedRow], now_ms: int
    ) -> None:
        self.rejections += (
            Rejected(
                to_datetime(now_ms),
                self.number,
                int(messages.offsets[each.row]),
                each.reason,
                each.detail,
            )
            for each in rejections[-_RECENT_REJECTIONS:]
        )
        letters = dead_letters(self.settings.topic, self.number, messages, rejections)
        self.dead_letters += letters
        self.dead_letter_bytes += sum(len(value or b"") + _HEADER_BYTES for _, value, _ in letters)
