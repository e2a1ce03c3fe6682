"""Choosing the panes that a selection is about, among the partitions in this process."""

from collections.abc import Sequence

from gmstream.query.selection import Grouping, Partial, Selection
from gmstream.sketch.maps import SketchMap
from gmstream.windows import Coverage, Grid
from gmstream.windows.coverage import Run
from gmstream.windows.tier import Tier


class PaneChoice:
    """Its methods take each partition's tiers, of weighted or of unweighted sketches."""

    def __init__(
        self, selection: Selection, grids: Sequence[Grid], horizons: Sequence[int]
    ) -> None:
        self._selection, self._grids = selection, grids
        self._coverage = Coverage(grids, horizons, selection.tier)
        self._start_ms, self._end_ms = self._coverage.fit(*selection.bounds)

    def maps(self, partitions: Sequence[Sequence[Tier]]) -> tuple[list[int], list[SketchMap]]:
        """The label of each chosen pane, which is its own start or its range's, and its map."""
        labels: list[int] = []
        maps: list[SketchMap] = []
        for label, (level, start_ms, end_ms) in self._runs():
            for tiers in partitions:
                panes = tiers[level].between(start_ms, end_ms)
                maps += map(tiers[level].sketches.__getitem__, panes)
                if self._selection.grouping == Grouping.PANE and not self._selection.ranges:
                    labels += (pane.start_ms for pane in panes)
                else:
                    labels += [label] * len(panes)
        return labels, maps

    def describe(self, partitions: Sequence[Sequence[Tier]], partial: Partial) -> None:
        """Say where the panes in the range begin and end, as finely as they are held."""
        for level, start_ms, end_ms in self._coverage.finest(self._start_ms, self._end_ms):
            held = [found for t in partitions if (found := t[level].between(start_ms, end_ms))]
            if held:
                if partial.first_ms is None:
                    partial.first_ms = min(panes[0].start_ms for panes in held)
                partial.last_ms, partial.end_ms = max(panes[-1] for panes in held)
        for _, (level, *bounds) in self._runs():
            for tiers in () if self._grids[level].is_regular else partitions:
                moved = {bound: tiers[level].nearest_bound(bound) for bound in bounds}
                partial.moved |= {bound: to for bound, to in moved.items() if to != bound}

    def _runs(self) -> list[tuple[int, Run]]:
        selection, start_ms, end_ms = self._selection, self._start_ms, self._end_ms
        if not selection.ranges:
            return [(start_ms, run) for run in self._coverage.fewest(start_ms, end_ms)]
        return [
            (first_ms, Run(selection.tier or 0, max(first_ms, start_ms), last_ms))
            for first_ms, last_ms in selection.ranges
        ]
