"""Telling a partition that is idle from one that lags."""

_STALE_MS = 3_000


class EndTracker:
    """Tells how far an offset is behind its partition's end, in time and not in messages."""

    def __init__(self, reached_ms: int) -> None:
        self.reached_ms = reached_ms
        """The offset has passed every message that the partition had at this time."""
        self._unreached_end: tuple[int, int] | None = None
        """The oldest end offset that it has not reached, and when that was reported."""

    def saw_end(self, position: int, end_offset: int, seen_ms: int) -> None:
        """The broker said at `seen_ms` that the partition ends at `end_offset`."""
        for offset, time_ms in filter(None, (self._unreached_end, (end_offset, seen_ms))):
            if position < offset:
                self._unreached_end = offset, time_ms
                return
            self._unreached_end, self.reached_ms = None, time_ms


class IdleDetector(EndTracker):
    """Measures from the last event to the last moment at which the partition was fully read.

    Rejected and null messages move no stream time, so a partition that has only those is idle.
    One with an open transaction is not, since that transaction's events are yet to come.
    """

    def __init__(self, now_ms: int) -> None:
        super().__init__(now_ms)
        self._event_ms = now_ms

    def saw_events(self, now_ms: int) -> None:
        self._event_ms = now_ms

    def is_read(self, now_ms: int) -> bool:
        """False if the partition lags, or its broker has not replied lately."""
        return now_ms - self.reached_ms <= _STALE_MS

    def idle_ms(self, now_ms: int) -> int:
        return max(self.reached_ms - self._event_ms, 0) if self.is_read(now_ms) else 0
