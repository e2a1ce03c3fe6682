"""Retention by stream time: which events come too late, and which panes expire."""

import copy

import numpy as np
from numpy.typing import NDArray

from gmstream.windows.clock import StreamClock
from gmstream.windows.panes import Panes


def advance(
    panes: Panes, clock: StreamClock, times_ms: NDArray[np.int64], retention_ms: int, now_ms: int
) -> tuple[NDArray[np.bool_], dict[int, list[bytes]]]:
    """Move the clock and the horizon over a batch. Return what is late and what has expired.

    An event is late if its pane had expired when that event was reached, so the result does not
    depend on where batches begin and end.
    """
    earlier_clock, earlier_horizon_ms = copy.copy(clock), panes.horizon_ms
    clock.observe(times_ms, now_ms)
    expired = {} if clock.time_ms is None else panes.expire(clock.time_ms - retention_ms)

    late = np.zeros(len(times_ms), np.bool_)
    if panes.horizon_ms is not None and (times_ms < panes.horizon_ms).any():
        horizons = panes.window_spec.floor(earlier_clock.readings(times_ms, now_ms) - retention_ms)
        if earlier_horizon_ms is not None:
            horizons = np.maximum(horizons, earlier_horizon_ms)
        late = times_ms < horizons
    return late, expired
