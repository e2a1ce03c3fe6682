"""Retention by stream time: which events come too late, and which panes expire."""

import copy
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gmstream.windows.clock import StreamClock
from gmstream.windows.spec import WindowSpec


@dataclass
class Retention:
    """The stream time of one source partition, and the horizon that follows it."""

    spec: WindowSpec
    length_ms: int
    clock: StreamClock = field(default_factory=StreamClock)
    horizon_ms: int | None = None
    """Panes that start before this have expired. It never moves back."""

    def advance(self, times_ms: NDArray[np.int64], now_ms: int) -> NDArray[np.bool_]:
        """Move the clock and the horizon over a batch, and return which events are late.

        An event is late if its pane had expired when that event was reached, so the result does
        not depend on where batches begin and end.
        """
        earlier_clock, earlier_horizon_ms = copy.copy(self.clock), self.horizon_ms
        self.clock.observe(times_ms, now_ms)
        if self.clock.time_ms is not None:
            reached_ms = self.spec.floor(self.clock.time_ms - self.length_ms)
            if self.horizon_ms is None or reached_ms > self.horizon_ms:
                self.horizon_ms = reached_ms
        if self.horizon_ms is None or not (times_ms < self.horizon_ms).any():
            return np.zeros(len(times_ms), np.bool_)
        horizons = self.spec.floor(earlier_clock.readings(times_ms, now_ms) - self.length_ms)
        if earlier_horizon_ms is not None:
            horizons = np.maximum(horizons, earlier_horizon_ms)
        return times_ms < horizons
