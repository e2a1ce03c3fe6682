"""Retention by stream time: which events come too late, and which panes expire."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmstream.windows.clock import StreamClock
from gmstream.windows.grid import AFTER_ALL_MS, BEFORE_ALL_MS, Grid


class TierSpec(NamedTuple):
    grid: Grid
    retention_ms: int

    def horizon(self, time_ms: int, keep_from_ms: int = AFTER_ALL_MS) -> int:
        return self.grid.floor(min(time_ms - self.retention_ms, keep_from_ms))


class Retention:
    """The stream time of one source partition, and the horizons that follow it."""

    def __init__(
        self,
        tiers: Sequence[TierSpec],
        time_ms: int | None = None,
        recent_ms: Sequence[int] = (),
        horizons: Sequence[int] = (),
    ) -> None:
        self._tiers = tiers
        self.clock = StreamClock(tiers[0].retention_ms, time_ms, recent_ms)
        self.horizons = tuple(horizons)
        """For each tier, the time before which its panes have expired. None ever moves back."""

    def advance(
        self, times_ms: NDArray[np.int64], now_ms: int, keep_from_ms: int | None = AFTER_ALL_MS
    ) -> NDArray[np.bool_]:
        """Move the clock and the horizons over a batch, and return which events are late.

        An event is late if every tier had expired its time when that event was reached, so the
        result does not depend on where batches begin and end.
        """
        earlier_clock, earlier = copy.copy(self.clock), self.horizons
        self.clock.observe(times_ms, now_ms)
        self.follow_clock(keep_from_ms)
        if not self.horizons or not (times_ms < self.horizons[-1]).any():
            return np.zeros(len(times_ms), np.bool_)
        oldest = self._tiers[-1]
        readings = earlier_clock.readings(times_ms, now_ms) - oldest.retention_ms
        panes, index = oldest.grid.locate(readings.clip(BEFORE_ALL_MS, self.horizons[-1]))
        horizons = np.array([pane.start_ms for pane in panes])[index]
        return times_ms < (np.maximum(horizons, earlier[-1]) if earlier else horizons)

    def follow_clock(self, keep_from_ms: int | None) -> None:
        """No pane from `keep_from_ms` on expires. None keeps them all."""
        if self.clock.time_ms is not None and keep_from_ms is not None:
            self.give_up([tier.horizon(self.clock.time_ms, keep_from_ms) for tier in self._tiers])

    def give_up(self, horizons: Sequence[int]) -> None:
        """From now on, events before the last of these are late."""
        if horizons:
            self.horizons = tuple(map(max, horizons, self.horizons or horizons))
