"""Where panes and windows begin and end.

Times are milliseconds since 1970, intervals are half-open, and a pane is named by its start.
"""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from gmstream.events.times import EARLIEST_MS, LATEST_MS

_ORIGIN_MS = 4 * 86_400_000  # Monday 1970-01-05, so that weeks begin on Mondays
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

Times = TypeVar("Times", int, NDArray[np.int64])


@dataclass(frozen=True, slots=True)
class WindowSpec:
    """Windows of `window_ms` that begin every `hop_ms`, cut into the panes that they share."""

    window_ms: int
    hop_ms: int

    @property
    def pane_ms(self) -> int:
        return math.gcd(self.window_ms, self.hop_ms)

    def floor(self, time_ms: Times) -> Times:
        """The start of the pane that holds a time."""
        return time_ms - (time_ms - _ORIGIN_MS) % self.pane_ms

    def ceil(self, time_ms: int) -> int:
        """The first pane boundary at or after a time."""
        return self.floor(time_ms + self.pane_ms - 1)

    def windows(self, start_ms: int, end_ms: int) -> range:
        """The starts of the windows that overlap a range."""
        if start_ms >= end_ms:
            return range(0)
        earliest = start_ms - self.window_ms + 1
        return range(earliest + (_ORIGIN_MS - earliest) % self.hop_ms, end_ms, self.hop_ms)

    def panes(self, window_start_ms: int) -> range:
        """The panes of one window."""
        return range(window_start_ms, window_start_ms + self.window_ms, self.pane_ms)


def to_datetime(time_ms: int) -> datetime:
    """A window can reach past the calendar's ends; such a time is shown as the nearer end."""
    return _EPOCH + timedelta(milliseconds=min(max(time_ms, EARLIEST_MS), LATEST_MS))


def format_time(time_ms: int) -> str:
    """ISO 8601 in UTC, with milliseconds only where there are any."""
    text = to_datetime(time_ms).isoformat(timespec="milliseconds")
    return text.removesuffix("+00:00").removesuffix(".000") + "Z"
