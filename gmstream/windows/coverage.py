"""Which tier answers for which part of a range.

With minutes for two hours, hours for a week and days for a year, and the time 15:30 on Friday:

    asked    Monday 09:20 to Friday 14:45
    widened  Monday 09:00 to Friday 14:45, since Monday's minutes have expired
    runs     15 hours, 3 days, 14 hours and 45 minutes
"""

from collections.abc import Sequence
from typing import NamedTuple

from gmstream.windows.grid import BEFORE_ALL_MS, Grid, Pane


class TierRange(NamedTuple):
    """The panes of one tier in a range."""

    level: int
    start_ms: int
    end_ms: int


def is_in_finer(level: int, pane: Pane, horizons: Sequence[int]) -> bool:
    """Whether the tier below has every event of a pane."""
    return level > 0 and (
        not horizons or horizons[level - 1] <= max(pane.start_ms, horizons[level])
    )


class Coverage:
    """`horizons` has one for each grid, or none if nothing has expired."""

    def __init__(self, grids: Sequence[Grid], horizons: Sequence[int], only: int | None) -> None:
        """With `only`, that one tier answers, and what it has expired is left out."""
        self._levels = range(len(grids)) if only is None else range(only, only + 1)
        self._grids, oldest = grids, self._levels[-1]
        self.horizon_ms = horizons[oldest] if horizons else None
        """Events before this are in no tier."""
        self.start_ms = grids[oldest].floor(horizons[oldest]) if horizons else BEFORE_ALL_MS
        """The start of the oldest pane that can be held."""
        self._lacks_before = [
            horizons[level] if horizons and horizons[level] > horizons[oldest] else BEFORE_ALL_MS
            for level in range(len(grids))
        ]
        """For each tier, the time before which a coarser one has events that it has not."""

    def fit(self, start_ms: int, end_ms: int) -> tuple[int, int]:
        """A range without what has expired, widened to whole panes of the tiers that hold it."""
        start_ms = max(start_ms, self.start_ms)
        while start_ms < end_ms:
            runs = self.fewest(start_ms, end_ms)
            if (runs[0].start_ms, runs[-1].end_ms) == (start_ms, end_ms):
                break
            start_ms, end_ms = runs[0].start_ms, runs[-1].end_ms
        return start_ms, end_ms

    def fewest(self, start_ms: int, end_ms: int) -> list[TierRange]:
        """The fewest panes that cover a range, in order."""
        return self._fewest(self._levels[-1], start_ms, end_ms)

    def finest(self, start_ms: int, end_ms: int) -> list[TierRange]:
        """The finest panes of each part of a fitted range, the oldest first. Runs may overlap."""
        runs = []
        for level in self._levels:
            runs.append(TierRange(level, max(start_ms, self._lacks_before[level]), end_ms))
            if max(start_ms, BEFORE_ALL_MS) >= self._lacks_before[level]:
                break
            end_ms = min(end_ms, self._grids[level + 1].ceil(self._lacks_before[level]))
        return runs[::-1]

    def each_pane(self, start_ms: int, end_ms: int) -> list[TierRange]:
        """As `finest`, but each run begins where the coarser one before it ends."""
        runs, reached_ms = [], start_ms
        for level, _, until_ms in self.finest(start_ms, end_ms):
            if reached_ms < until_ms:
                runs.append(TierRange(level, reached_ms, until_ms))
                reached_ms = until_ms
        return runs

    def cut_panes(self, start_ms: int, end_ms: int) -> list[Pane]:
        """The panes that a range needs, and that reach beyond it."""
        if not (runs := self.fewest(max(start_ms, self.start_ms), end_ms)):
            return []
        first, last = runs[0], runs[-1]
        ends = [(first.level, first.start_ms)] * (first.start_ms < start_ms)
        ends += [(last.level, last.end_ms - 1)] * (last.end_ms > end_ms)
        return [self._grids[level].pane(time_ms) for level, time_ms in ends]

    def _fewest(self, level: int, start_ms: int, end_ms: int) -> list[TierRange]:
        if start_ms >= end_ms:
            return []
        grid = self._grids[level]
        if level == self._levels[0]:
            return [TierRange(level, grid.floor(start_ms), grid.ceil(end_ms))]
        finer_ms = self._lacks_before[level - 1]
        first_ms = grid.ceil(start_ms) if start_ms >= finer_ms else grid.floor(start_ms)
        last_ms = grid.floor(end_ms)
        if max(last_ms, start_ms) < finer_ms:
            last_ms = grid.ceil(end_ms)
        if first_ms >= last_ms:
            return self._fewest(level - 1, start_ms, end_ms)
        return [
            *self._fewest(level - 1, start_ms, first_ms),
            TierRange(level, first_ms, last_ms),
            *self._fewest(level - 1, last_ms, end_ms),
        ]
