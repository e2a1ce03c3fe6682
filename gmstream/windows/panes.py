"""The sketches of one partition or file: one for each measure, pane and key."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gmstream.events import Events
from gmstream.sketch import Sketch
from gmstream.sketch.kernel import IdTexts
from gmstream.sketch.maps import SketchMap
from gmstream.windows.changes import TierPane
from gmstream.windows.grid import AFTER_ALL_MS, Grid, Pane, number
from gmstream.windows.measure import CARDINALITY, DISTINCT, MeasurePanes, Pairs
from gmstream.windows.spec import WindowSpec
from gmstream.windows.tier import Tier


class Panes:
    """Folds events into every measure, and drops the panes before a horizon.

    The measures have the same grids and horizons, and each gets a sketch for every pane and key
    that has an event.
    """

    def __init__(
        self,
        spec: WindowSpec,
        k: int,
        seed: int,
        *,
        distinct: bool = False,
        history: Sequence[Grid] = (),
        top: int = 0,
    ) -> None:
        self.window_spec, self.k, self.seed = spec, k, seed
        self.top = top
        """How many of its heaviest ids each sketch of the first measure keeps by name."""
        self.grids = (spec.grid, *history)
        names = [CARDINALITY, DISTINCT] if distinct else [CARDINALITY]
        self.measures = {name: MeasurePanes(self.grids, k, seed) for name in names}
        self.first = self.measures[names[0]]
        """The measure that `len`, `sketches` and `merge` are about."""
        self.from_ms: int | None = None
        self.until_ms = AFTER_ALL_MS
        """Events before `from_ms` or after `until_ms` are left out."""

    def __len__(self) -> int:
        """The number of the first measure's sketches."""
        return sum(tier.count() for tier in self.first.tiers)

    @property
    def all_tiers(self) -> list[Tier]:
        """The tiers of every measure."""
        return [tier for measure in self.measures.values() for tier in measure.tiers]

    @property
    def nbytes(self) -> int:
        return sum(tier.nbytes for tier in self.all_tiers)

    @property
    def sketches(self) -> Mapping[Pane, SketchMap]:
        """What is resident of the first measure's tier 0, by pane and then key."""
        return self.first.tiers[0].sketches

    @property
    def horizons(self) -> tuple[int, ...]:
        """Each tier's horizon, or none before the first expiry."""
        return tuple(tier.horizon_ms for tier in self.first.tiers if tier.horizon_ms is not None)

    def fold(self, events: Events) -> None:
        """Add the events whose time some tier holds."""
        left = events.times_ms <= self.until_ms
        if self.from_ms is not None:
            left &= events.times_ms >= self.from_ms
        for level, tier in enumerate(self.first.tiers):
            rows = left if tier.horizon_ms is None else left & (events.times_ms >= tier.horizon_ms)
            if rows.all():
                self._fold(level, events, slice(None))
            elif rows.any():
                self._fold(level, events, rows)
            if level == 0 and not (left := left & ~rows).any():
                break

    def merge(
        self, pane: Pane, key: str, sketch: Sketch, level: int = 0, made_ms: int = AFTER_ALL_MS
    ) -> None:
        """Merge a sketch into a pane of the first measure, and so into the coarser ones.

        If a coarse sketch brings anything new, the finer tiers lack it. They give up that pane,
        as far as the time when the sketch was made.
        """
        if self.first.merge(level, pane, key, sketch) and level:
            until_ms = made_ms + 1 if made_ms >= pane.start_ms else pane.end_ms
            self.expire([min(grid.ceil(until_ms), pane.end_ms) for grid in self.grids[:level]])

    def roll_up(self) -> None:
        """Bring the coarser tiers up to date."""
        for measure in self.measures.values():
            measure.roll_up()

    def expire(self, horizons: Sequence[int]) -> None:
        """Move on the horizons of the first tiers. None of them moves back."""
        current = self.horizons
        if all(map(int.__le__, horizons, current)) and (current or not horizons):
            return
        for measure in self.measures.values():
            measure.expire(horizons)

    def take_expired(self) -> dict[str, dict[TierPane, Iterable[bytes]]]:
        """For each measure, the keys of the panes that have expired since the last call."""
        return {name: measure.take_expired() for name, measure in self.measures.items()}

    def bytes_to_bring_back(self, events: Events) -> int:
        return sum(tier.bytes_to_bring_back(events.times_ms) for tier in self.all_tiers)

    def _fold(self, level: int, events: Events, rows: slice | NDArray[np.bool_]) -> None:
        if not len(ids := events.ids[rows]):
            return
        pairs, top = _locate(self.grids[level], events, rows), None
        if self.top and events.id_texts:
            texts, text_index = events.id_texts()
            top = IdTexts(self.top, texts, text_index[rows])
        for name, measure in self.measures.items():
            weights = np.ones(len(ids)) if name == DISTINCT else events.weights[rows]
            measure.fold(level, pairs, ids, weights, top if measure is self.first else None)


def _locate(grid: Grid, events: Events, rows: slice | NDArray[np.bool_]) -> Pairs:
    panes, pane_index = grid.locate(times_ms := events.times_ms[rows])
    if len(panes) == 1 and len(times_ms) == len(events):  # Every key has an event in that pane.
        codes, groups = np.arange(len(events.keys)), events.key_index
    else:
        codes, groups = number(pane_index * len(events.keys) + events.key_index[rows])
    pair_panes, pair_keys = np.divmod(codes, len(events.keys))
    return Pairs(panes, pair_panes, events.keys, pair_keys, groups)
