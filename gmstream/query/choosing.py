"""Choosing the panes that a selection is about, among the partitions in this process."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gmstream.query.selection import Grouping, Partial, Selection
from gmstream.sketch.maps import SketchMap
from gmstream.windows import Coverage, Grid
from gmstream.windows.coverage import TierRange
from gmstream.windows.parts import StoredPane
from gmstream.windows.tier import Tier


@dataclass
class Chosen:
    """Panes, each with a label, which is its own start or its range's."""

    labels: list[int] = field(default_factory=list)
    maps: list[SketchMap] = field(default_factory=list)
    stored: list[tuple[int, StoredPane]] = field(default_factory=list)
    """For each pane that is partly or wholly on disk, its label and that part."""


class PaneChoice:
    """Its methods take each partition's tiers, of weighted or of unweighted sketches."""

    def __init__(
        self, selection: Selection, grids: Sequence[Grid], horizons: Sequence[int]
    ) -> None:
        self._selection, self._grids = selection, grids
        self._coverage = Coverage(grids, horizons, selection.tier)
        self._start_ms, self._end_ms = self._coverage.fit(*selection.bounds)

    @property
    def bounds(self) -> tuple[int, int]:
        return self._start_ms, self._end_ms

    def choose(self, partitions: Sequence[Sequence[Tier]]) -> Chosen:
        chosen = Chosen()
        is_by_pane = self._selection.grouping == Grouping.PANE and not self._selection.ranges
        for label, (level, start_ms, end_ms) in self._tier_ranges():
            for tier in (tiers[level] for tiers in partitions):
                panes = tier.between(start_ms, end_ms)
                labels = [pane.start_ms for pane in panes] if is_by_pane else [label] * len(panes)
                chosen.labels += labels
                chosen.maps += map(tier.sketches.__getitem__, panes)
                if tier.stored:
                    tier.use(panes)
                    pairs = zip(labels, panes, strict=True)
                    chosen.stored += [(at, tier.stored[p]) for at, p in pairs if p in tier.evicted]
        return chosen

    def describe(self, partitions: Sequence[Sequence[Tier]], partial: Partial) -> None:
        """Set the partial's first and last pane, each from the finest tier that holds it."""
        for level, start_ms, end_ms in self._coverage.finest(self._start_ms, self._end_ms):
            held = [found for t in partitions if (found := t[level].between(start_ms, end_ms))]
            if held:
                if partial.first_ms is None:
                    partial.first_ms = min(panes[0].start_ms for panes in held)
                partial.last_ms, partial.end_ms = max(panes[-1] for panes in held)
        for _, (level, *bounds) in self._tier_ranges():
            for tiers in () if self._grids[level].is_regular else partitions:
                moved = {bound: tiers[level].nearest_bound(bound) for bound in bounds}
                partial.moved |= {bound: to for bound, to in moved.items() if to != bound}

    def _tier_ranges(self) -> list[tuple[int, TierRange]]:
        selection, start_ms, end_ms = self._selection, self._start_ms, self._end_ms
        if not selection.ranges:
            return [(start_ms, part) for part in self._coverage.fewest(start_ms, end_ms)]
        return [
            (first_ms, TierRange(selection.tier or 0, max(first_ms, start_ms), last_ms))
            for first_ms, last_ms in selection.ranges
        ]
