"""Choosing the panes that a selection is about, among the partitions in this process."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, compress

import numpy as np
from numpy.typing import NDArray

from gmstream.query.groups import bounds_of
from gmstream.query.selection import Partial, Selection
from gmstream.sketch.kernel import Flags
from gmstream.sketch.maps import SketchMap
from gmstream.windows import Coverage, Grid, Pane
from gmstream.windows.coverage import TierRange
from gmstream.windows.parts import PaneParts
from gmstream.windows.tier import Tier


@dataclass
class Chosen:
    """The panes of one measure, each with the start of the range that it is merged into."""

    is_counter: bool
    is_compact: bool
    """What was stored before a measure became compact is still full."""
    starts_ms: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    maps: list[SketchMap] = field(default_factory=list)
    stored: list[tuple[int, PaneParts]] = field(default_factory=list)
    """Those that are partly or wholly on disk."""


class PaneChoice:
    """Chooses the fewest panes that cover a selection, from each partition's tiers of a measure."""

    def __init__(
        self, selection: Selection, grids: Sequence[Grid], horizons: Sequence[int]
    ) -> None:
        self._selection, self._grids = selection, grids
        self._coverage = Coverage(grids, horizons, selection.tier)
        self._start_ms, self._end_ms = self._coverage.fit(*selection.bounds)
        self._ranges = bounds_of(selection.ranges)
        self._runs = self._find_runs()

    @property
    def bounds(self) -> tuple[int, int]:
        return self._start_ms, self._end_ms

    def choose(self, partitions: Sequence[Sequence[Tier]]) -> Chosen:
        chosen = Chosen(partitions[0][0].is_counter, partitions[0][0].is_compact)
        group_starts = [chosen.starts_ms]
        for level, start_ms, end_ms in self._runs:
            for tier in (tiers[level] for tiers in partitions):
                panes = tier.between(start_ms, end_ms)
                starts_ms, is_wanted = self._place(panes)
                group_starts.append(starts_ms[is_wanted])
                chosen.maps += compress(tier.maps_between(start_ms, end_ms), is_wanted.tolist())
                if tier.stored:
                    wanted = list(compress(zip(panes, starts_ms.tolist(), strict=True), is_wanted))
                    tier.use(pane for pane, _ in wanted)
                    chosen.stored += [
                        (ms, tier.parts(it)) for it, ms in wanted if it in tier.evicted
                    ]
        chosen.starts_ms = np.concatenate(group_starts)
        return chosen

    def fill_bounds(self, partitions: Sequence[Sequence[Tier]], partial: Partial) -> None:
        """Set where the partial's panes begin and end, by the finest tier that holds each."""
        for level, start_ms, end_ms in self._coverage.finest(self._start_ms, self._end_ms):
            held = [found for t in partitions if (found := t[level].between(start_ms, end_ms))]
            if held:
                if partial.first_ms is None:
                    partial.first_ms = min(panes[0].start_ms for panes in held)
                partial.end_ms = max(panes[-1] for panes in held).end_ms
        for level, *bounds in self._runs:
            for tiers in () if self._grids[level].is_regular else partitions:
                every = chain(bounds, *(self._selection.ranges if len(self._runs) == 1 else ()))
                moved = {bound: tiers[level].nearest_bound(bound) for bound in every}
                partial.moved |= {bound: to for bound, to in moved.items() if to != bound}

    def _find_runs(self) -> list[TierRange]:
        """Where any tier may answer, each of the selection's ranges takes its own panes."""
        selection, coverage = self._selection, self._coverage
        if selection.tier is not None or len(self._grids) == 1 or not selection.ranges:
            return coverage.fewest(self._start_ms, self._end_ms)
        runs: list[TierRange] = []
        cover = coverage.each_pane if selection.by_pane else coverage.fewest
        for run in (run for bounds in selection.ranges for run in cover(*coverage.fit(*bounds))):
            if runs and runs[-1].level == run.level:  # `_place` skips the panes between them
                run = run._replace(start_ms=runs.pop().start_ms)
            runs.append(run)
        return runs

    def _place(self, panes: Sequence[Pane]) -> tuple[NDArray[np.int64], Flags]:
        """The start of each pane's group, and whether the pane is in the selection's ranges."""
        starts_ms, is_wanted = np.zeros(len(panes), np.int64), np.ones(len(panes), np.bool_)
        if self._selection.ranges:
            middles_ms = bounds_of(panes).sum(axis=0) // 2
            index = self._ranges[0].searchsorted(middles_ms, "right") - 1
            starts_ms, ends_ms = self._ranges[:, index]
            is_wanted = (starts_ms <= middles_ms) & (middles_ms < ends_ms)
        return bounds_of(panes)[0] if self._selection.by_pane else starts_ms, is_wanted
