"""Where windows begin and end. A window is named by its start."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import cached_property

from gmstream.events.times import DAY_MS
from gmstream.windows.durations import HOUR_MS, Length
from gmstream.windows.grid import Grid


@dataclass(frozen=True)
class WindowSpec:
    """Windows that begin every `hop` by a zone's clock, cut into the panes that they share."""

    window: Length
    hop: Length
    zone: tzinfo = UTC

    @cached_property
    def grid(self) -> Grid:
        """Its panes."""
        lengths = self.window, self.hop
        if all(length.months for length in lengths):
            pane = Length.of_months(math.gcd(*(length.months for length in lengths)))
        else:
            pane = Length(math.gcd(*(DAY_MS if each.months else each.ms for each in lengths)))
        return Grid(pane, self.zone)

    @cached_property
    def _hops(self) -> Grid:
        return Grid(self.hop, self.zone)

    def describe(self) -> dict[str, str]:
        zone = {} if self.zone is UTC else {"window_timezone": str(self.zone)}
        return {"window": str(self.window), "hop": str(self.hop), **zone}

    def end(self, start_ms: int) -> int:
        if self.window == self.hop:
            return self.after(start_ms)
        # Windows that begin in a repeated hour would end out of order if they went by the clock.
        if self.hop.ms <= HOUR_MS or (self._hops.is_regular and not self.window.months):
            return self.grid.ceil(start_ms + self.window.ms)
        return self._hops.later(start_ms, self.window)

    def before(self, start_ms: int) -> int:
        return self._hops.floor(start_ms - 1)

    def after(self, start_ms: int) -> int:
        return self._hops.pane(start_ms).end_ms

    def first_from(self, time_ms: int) -> int:
        """The first window that begins at or after a time."""
        return self._hops.ceil(time_ms)

    def first_with(self, time_ms: int) -> int:
        """The first window that holds a time."""
        start_ms = self._hops.floor(time_ms - self.window.ms)
        while self.end(earlier_ms := self.before(start_ms)) > time_ms:
            start_ms = earlier_ms
        while self.end(start_ms) <= time_ms:
            start_ms = self.after(start_ms)
        return start_ms

    def starts(self, start_ms: int, end_ms: int) -> Iterator[int]:
        """The windows that begin in a range."""
        return self._hops.starts(start_ms, end_ms)

    def windows(self, start_ms: int, end_ms: int) -> Iterator[int]:
        """The windows that overlap a range."""
        if start_ms < end_ms:
            yield from self.starts(self.first_with(start_ms), end_ms)
