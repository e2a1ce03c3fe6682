"""One source partition: its sketches, its place in the topic, and what is not yet written."""

from collections import Counter, deque

import msgspec
import numpy as np

from gmstream.events import Batch, Messages, Reason, Rejection, wall_clock_ms
from gmstream.kafka.dead_letters import dead_letters
from gmstream.kafka.ledger import Ledger
from gmstream.kafka.records import Progress, Record
from gmstream.kafka.relay import SketchBatch
from gmstream.kafka.silence import Silence
from gmstream.query import Alert, LocalSource, Note, Rejected
from gmstream.settings import Settings
from gmstream.windows import Panes, StreamClock, advance, format_time, to_datetime
from gmstream.windows.clock import is_credible

_RECENT_REJECTIONS = 20
_HEADER_BYTES = 1024  # of a dead letter, in memory
_STRAY_WINDOWS = 60


class Partition:
    def __init__(
        self, number: int, settings: Settings, panes: Panes, ledger: Ledger, progress: Progress
    ) -> None:
        self.number = number
        self.settings = settings
        self.panes: Panes = panes
        self.ledger = ledger
        self.counts = progress.counts
        self.source = LocalSource(panes, self.counts, self._note)
        self.clock: StreamClock = StreamClock(progress.time_ms, progress.recent_ms)

        self.source_id = progress.source_id
        self.offset = progress.offset
        """Messages before this one have been counted. Reading them again only re-folds them."""
        self.position: int = progress.offset
        """The next message to read. It is behind `offset` during a replay."""
        self.whole_from = 0
        """Where the changelog lacked sketches, the position at which they will be rebuilt."""
        self.end_offset: int = self.position
        self.durable: int | None = None
        """The position of the last checkpoint that the broker acknowledged."""
        self.durable_time_ms = progress.time_ms
        self.committed: int | None = None

        self.rejections: deque[Rejected] = deque(maxlen=_RECENT_REJECTIONS)
        self.alerts: list[Alert] | None = None if number == 0 and settings.monitoring.rules else []
        """The stream's alerts are kept beside partition 0, once its owner has loaded them."""
        self._silence = Silence(wall_clock_ms())
        self._events_until = 0

        self.expired: dict[int, list[bytes]] = {}
        self.letters: list[Record] = []
        self.letter_bytes = 0

    @property
    def is_whole(self) -> bool:
        return self.position >= self.whole_from

    @property
    def lag(self) -> int:
        return max(self.end_offset - self.position, 0)

    def split(self, messages: Messages) -> list[Messages]:
        """Part messages that were counted before from new ones, as `fold` needs them."""
        if messages:
            self.reach(int(messages.offsets[0]))
        cut = messages.offsets.searchsorted(self.offset)
        return [part for rows in (slice(cut), slice(cut, None)) if (part := messages.take(rows))]

    def fold(self, messages: Messages, batch: Batch | SketchBatch) -> list[Rejection]:
        """Fold decoded messages into the sketches, and return what is newly rejected."""
        rejections = self._count(messages, batch) if messages.offsets[0] >= self.offset else []
        if isinstance(batch, SketchBatch):
            batch.merge_into(self.panes)
        else:
            self.panes.fold(batch.events)
        self.reach(int(messages.offsets[-1]) + 1)
        return rejections

    def reach(self, offset: int) -> None:
        if offset < self.position:  # the topic was truncated or made anew
            self.offset = self.whole_from = self._events_until = offset
        self.position = offset
        self.offset = max(self.offset, offset)

    def note_end(self, end_offset: int, seen_ms: int) -> None:
        """Record where the broker said that the partition ends, and when."""
        self.end_offset = end_offset
        self._silence.note_end(self.position, end_offset, seen_ms)

    def progress(self) -> Progress:
        return Progress(
            settings=self.settings.fixed(),
            offset=self.offset,
            counts=msgspec.structs.replace(self.counts),
            sketches=len(self.panes),
            horizon_ms=self.panes.horizon_ms,
            time_ms=self.clock.time_ms,
            recent_ms=self.clock.recent_ms,
            source_id=self.source_id,
        )

    def _note(self) -> Note:
        is_written = self.durable is not None and self.durable >= self._events_until
        return Note(
            time_ms=self.durable_time_ms,
            latest_ms=self.clock.latest_ms(_STRAY_WINDOWS * self.settings.grid.window_ms),
            quiet_ms=self._silence.length_ms(wall_clock_ms()) if is_written else 0,
            lag=self.lag,
            rejections=list(self.rejections),
            alerts=self.alerts,
        )

    def _count(self, messages: Messages, batch: Batch | SketchBatch) -> list[Rejection]:
        """What must happen once for each message: stream time, counts and dead letters."""
        times_ms, rows = batch.events.times_ms, batch.events.rows
        now_ms = wall_clock_ms()
        late, expired = advance(
            self.panes, self.clock, times_ms, self.settings.retention_ms, now_ms
        )
        self.expired |= expired
        if (is_credible(times_ms, now_ms) & ~late).any():
            self._silence.note_events(now_ms)
            self._events_until = int(messages.offsets[-1]) + 1

        rejections = batch.rejections + [
            Rejection(
                int(rows[index]),
                Reason.LATE,
                f"The time {format_time(int(times_ms[index]))} is in a pane that has expired.",
            )
            for index in np.flatnonzero(late)
        ]
        reasons = Counter(str(rejection.reason) for rejection in rejections)
        self.counts.add(len(times_ms) - int(late.sum()), batch.skipped, reasons)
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
        self.letters += letters
        self.letter_bytes += sum(len(value or b"") + _HEADER_BYTES for _, value, _ in letters)
        return rejections
