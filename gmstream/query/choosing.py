"""Choosing the panes that a selection is about, among the partitions in this process."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

from gmstream.query.selection import Partial, Selection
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
    starts_ms: list[int] = field(default_factory=list)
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
        self._runs = self._find_runs()

    @property
    def bounds(self) -> tuple[int, int]:
        return self._start_ms, self._end_ms

    def choose(self, partitions: Sequence[Sequence[Tier]]) -> Chosen:
        chosen = Chosen(partitions[0][0].is_counter, partitions[0][0].is_compact)
        for level, start_ms, end_ms in self._runs:
            for tier in (tiers[level] for tiers in partitions):
                panes = tier.between(start_ms, end_ms)
                if not (self._selection.ranges or self._selection.by_pane or tier.stored):
                    chosen.starts_ms += [0] * len(panes)  # the usual case, with no step for a pane
                    chosen.maps += tier.maps_between(start_ms, end_ms)
                    continue
                starts = {pane: ms for pane in panes if (ms := self._start_of(pane)) is not None}
                chosen.starts_ms += starts.values()
                chosen.maps += map(tier.sketches.__getitem__, starts)
                if tier.stored:
                    tier.use(starts)
                    evicted = (pane for pane in starts if pane in tier.evicted)
                    chosen.stored += [(starts[pane], tier.parts(pane)) for pane in evicted]
        return chosen

    def fill_bounds(self, partitions: Sequence[Sequence[Tier]], partial: Partial) -> None:
        """Set the partial's first and last pane, each from the finest tier that holds it."""
        for level, start_ms, end_ms in self._coverage.finest(self._start_ms, self._end_ms):
            held = [found for t in partitions if (found := t[level].between(start_ms, end_ms))]
            if held:
                if partial.first_ms is None:
                    partial.first_ms = min(panes[0].start_ms for panes in held)
                partial.last_ms, partial.end_ms = max(panes[-1] for panes in held)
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
        runs, cover = (
            list[TierRange](),
            coverage.each_pane if selection.by_pane else coverage.fewest,
        )
        for run in (run for bounds in selection.ranges for run in cover(*coverage.fit(*bounds))):
            if runs and runs[-1].level == run.level:  # `_start_of` skips the panes between them
                run = run._replace(start_ms=runs.pop().start_ms)
            runs.append(run)
        return runs

    def _start_of(self, pane: Pane) -> int | None:
        """None for a pane that lies between the selection's ranges."""
        if not (ranges := self._selection.ranges):
            return pane.start_ms if self._selection.by_pane else 0
        start_ms, end_ms = ranges[bisect.bisect(ranges, (pane.middle_ms + 1,)) - 1]
        if not start_ms <= pane.middle_ms < end_ms:
            return None
        return pane.start_ms if self._selection.by_pane else start_ms
