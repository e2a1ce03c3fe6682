"""Cutting time into panes of one length, by the clock and calendar of one zone.

Times are milliseconds since 1970, and intervals are half-open. A pane begins whenever the zone's
clock reads a multiple of the length. Where the clocks change:

- A reading that is skipped, such as a midnight that does not exist, begins its pane at the change.
- A reading that is repeated begins two panes if they last an hour or less, and otherwise one. So
  the day on which the clocks go back has 25 hours, each in a pane of its own.
"""

import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmstream.events.times import DAY_MS, EARLIEST_MS, LATEST_MS
from gmstream.windows.durations import HOUR_MS, Length, add_months

BEFORE_ALL_MS, AFTER_ALL_MS = -(2**55), 2**55
"""The bounds of a range that has none."""

_ORIGIN_MS = 4 * DAY_MS  # Monday 1970-01-05, so that weeks begin on Mondays
_QUARTER_HOUR_MS = HOUR_MS // 4  # every zone's offset has been a multiple of this since 1980
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


class Pane(NamedTuple):
    start_ms: int
    end_ms: int

    @property
    def middle_ms(self) -> int:
        """Places a stored pane among the others, even if the zone's rules have changed since."""
        return (self.start_ms + self.end_ms) // 2


@dataclass(frozen=True, slots=True)
class Grid:
    length: Length
    zone: tzinfo = UTC
    """UTC also where another zone was given that makes the same panes."""
    _origin_ms: int | None = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        offset, length_ms, origin_ms = self.zone.utcoffset(None), self.length.ms, None
        step_ms = _QUARTER_HOUR_MS if offset is None else offset // _MILLISECOND
        if not self.length.months:
            if step_ms % length_ms == 0:
                object.__setattr__(self, "zone", UTC)
                origin_ms = _ORIGIN_MS
            elif offset is not None:
                origin_ms = _ORIGIN_MS - step_ms
        object.__setattr__(self, "_origin_ms", origin_ms)

    @property
    def is_regular(self) -> bool:
        """Whether all its panes are equally long."""
        return self._origin_ms is not None

    def pane(self, time_ms: int) -> Pane:
        """The pane that holds a time."""
        if self._origin_ms is None:
            return _local_pane(self, time_ms)
        start_ms = time_ms - (time_ms - self._origin_ms) % self.length.ms
        return Pane(start_ms, start_ms + self.length.ms)

    def floor(self, time_ms: int) -> int:
        return self.pane(time_ms).start_ms

    def ceil(self, time_ms: int) -> int:
        return self.pane(time_ms - 1).end_ms

    def starts(self, start_ms: int, end_ms: int) -> Iterator[int]:
        """The starts of the panes that begin in a range."""
        time_ms = self.ceil(start_ms)
        while time_ms < end_ms:
            yield time_ms
            time_ms = self.pane(time_ms).end_ms

    def locate(self, times_ms: NDArray[np.int64]) -> tuple[list[Pane], NDArray[np.intp]]:
        """The panes that hold some times, in order, and the index of each time's pane."""
        panes = [self.pane(int(times_ms.min()))]
        if times_ms.max() < panes[0].end_ms:
            return panes, np.zeros(len(times_ms), np.intp)
        if self._origin_ms is not None:
            length_ms = self.length.ms
            numbers, index = number((times_ms - self._origin_ms) // length_ms)
            starts = (numbers * length_ms + self._origin_ms).tolist()
            return [Pane(start_ms, start_ms + length_ms) for start_ms in starts], index
        ordered = np.sort(times_ms)
        while (at := ordered.searchsorted(panes[-1].end_ms)) < len(ordered):
            panes.append(self.pane(int(ordered[at])))
        return panes, np.searchsorted([pane.end_ms for pane in panes], times_ms, side="right")

    def later(self, start_ms: int, length: Length) -> int:
        """When the clock has moved on by `length` from the reading at which a pane began."""
        reading_ms, _ = _readings(self.length, start_ms + _offset(self.zone, start_ms))
        if length.months:
            return _instants(self.zone, add_months(reading_ms, length.months))[0]
        return _instants(self.zone, reading_ms + length.ms)[0]


@lru_cache(maxsize=2**14)
def _local_pane(grid: Grid, time_ms: int) -> Pane:
    # Near a change of the clocks, a bound may be a reading under the offset on its other side.
    offsets = {_offset(grid.zone, time_ms + days * DAY_MS) for days in (-1, 0, 1)}
    passes = 2 if grid.length.ms <= HOUR_MS else 1
    bounds = {
        instant_ms
        for offset_ms in offsets
        for reading_ms in _readings(grid.length, time_ms + offset_ms)
        for instant_ms in _instants(grid.zone, reading_ms)[:passes]
    }
    return Pane(
        max(bound for bound in bounds if bound <= time_ms),
        min(bound for bound in bounds if bound > time_ms),
    )


def _readings(length: Length, clock_ms: int) -> tuple[int, int]:
    """The multiples of a length on either side of a clock's reading."""
    if not length.months:
        first_ms = clock_ms - (clock_ms - _ORIGIN_MS) % length.ms
        return first_ms, first_ms + length.ms
    month = int(np.datetime64(clock_ms, "ms").astype("datetime64[M]").astype(np.int64))
    first = month - month % length.months
    return add_months(0, first), add_months(0, first + length.months)


def _instants(zone: tzinfo, clock_ms: int) -> list[int]:
    """Each time at which a zone's clock has a reading, or the time at which it skips it."""
    offsets = {_offset(zone, clock_ms + days * DAY_MS) for days in (-1, 1)}
    tried = sorted(clock_ms - offset_ms for offset_ms in offsets)
    if found := [time_ms for time_ms in tried if time_ms + _offset(zone, time_ms) == clock_ms]:
        return found
    between = range(tried[0], tried[-1] + 1)
    return [tried[0] + bisect.bisect(between, clock_ms, key=lambda t: t + _offset(zone, t))]


def _offset(zone: tzinfo, time_ms: int) -> int:
    time_ms = min(max(time_ms, EARLIEST_MS + DAY_MS), LATEST_MS - DAY_MS)
    offset = (_EPOCH + time_ms * _MILLISECOND).astimezone(zone).utcoffset()
    return (offset or timedelta()) // _MILLISECOND


def number(values: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
    """`numpy.unique` with its inverse, without the sort where the values lie close together."""
    least = int(values.min())
    span = int(values.max()) - least + 1
    if span > 16 * len(values):
        return np.unique(values, return_inverse=True)
    offsets = values - least
    present = np.zeros(span, np.bool_)
    present[offsets] = True
    return np.flatnonzero(present) + least, (np.cumsum(present) - 1)[offsets]
