"""The sketches of one partition or file: one for each measure, pane and key."""

import itertools
import secrets
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gmstream.events import Events
from gmstream.events.measures import CARDINALITY, Measure
from gmstream.sketch import Sketch
from gmstream.sketch.kernel import Flags, LogOffsets
from gmstream.sketch.maps import COUNTERS, PART, SketchMap
from gmstream.windows.changes import TierPane
from gmstream.windows.grid import AFTER_ALL_MS, Grid, Pane, number
from gmstream.windows.measure import MeasurePanes, Pairs, Rows
from gmstream.windows.spec import WindowSpec
from gmstream.windows.tier import Tier


class Panes:
    """Folds events into every measure, and drops the panes before a horizon.

    The measures have the same grids and horizons, and each gets a sketch or a counter for every
    pane and key that has an event. One that was added to a running stream lacks earlier ones.
    """

    def __init__(
        self,
        spec: WindowSpec,
        k: int,
        seed: int,
        *,
        measures: Iterable[Measure] = (Measure(CARDINALITY, id=("id",)),),
        history: Sequence[Grid] = (),
        top: int = 0,
    ) -> None:
        self.window_spec, self.k, self.seed = spec, k, seed
        self.grids = (spec.grid, *history)
        self.measures = {
            it.name: MeasurePanes(self.grids, *(COUNTERS if it.is_counter else (k, seed)))
            for it in measures
        }
        self.first = next(iter(self.measures.values()))
        """The measure that `top`, `sketches` and `merge` are about."""
        self.counters = [measure for measure in self.measures.values() if measure.is_counter]
        self.unbuilt: list[int] = []
        """The levels of added tiers, whose counters take no events until they have been built."""
        self.cut: list[TierPane] = []
        """Coarse panes that an erasure has cut, whose counters are to be added up anew."""
        self.first.top = top
        self._own_log, self._batches = secrets.randbits(64) & ~PART, itertools.count()
        self.from_ms: int | None = None
        self.until_ms = AFTER_ALL_MS
        """Events before `from_ms` or after `until_ms` are left out."""

    def __len__(self) -> int:
        """The number of sketches or counters of the measure that has most."""
        return max(sum(map(Tier.count, measure.tiers)) for measure in self.measures.values())

    @property
    def top(self) -> int:
        return self.first.top

    @top.setter
    def top(self, top: int) -> None:
        self.first.top = top

    @property
    def compact(self) -> list[str]:
        """The measures whose sketches are compact."""
        return [name for name, it in self.measures.items() if it.tiers[0].is_compact]

    def make_compact(self, measures: Iterable[str]) -> None:
        for name in measures:
            for tier in self.measures[name].tiers:
                tier.make_compact()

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

    def finest(self) -> set[Pane]:
        """The panes that any measure has in tier 0."""
        return {pane for measure in self.measures.values() for pane in measure.tiers[0].sketches}

    @property
    def is_building(self) -> bool:
        return bool(self.unbuilt or self.cut)

    def fold(
        self, events: Events, log: LogOffsets | None = None, erased: Flags | None = None
    ) -> None:
        """Add the events whose time some tier holds, apart from those that are `erased`.

        `log` says where each stands in its source, so that counters take it only once. Without it
        every event is new, and this object's batches make a log of their own.
        """
        if not len(events):
            return
        if log is None:
            log = LogOffsets(self._own_log, np.broadcast_to(next(self._batches), len(events)))
        wanted = events.times_ms <= self.until_ms
        if self.from_ms is not None:
            wanted &= events.times_ms >= self.from_ms
        if erased is not None:
            wanted &= ~erased
        counters = [name for name, measure in self.measures.items() if measure.is_counter]
        sketches = [name for name in self.measures if name not in counters]
        late = wanted
        for level, tier in enumerate(self.first.tiers):
            held = True if tier.horizon_ms is None else events.times_ms >= tier.horizon_ms
            if level == 0:
                self._fold(self.measures, level, events, wanted & held, log)
                late = wanted & np.logical_not(held)
            else:
                if level not in self.unbuilt:
                    self._fold(counters, level, events, wanted & held, log)
                self._fold(sketches, level, events, late & held, log)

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

    def _fold(
        self,
        names: Collection[str],
        level: int,
        events: Events,
        wanted: NDArray[np.bool_],
        log: LogOffsets,
    ) -> None:
        if names and wanted.any():
            rows = slice(None) if wanted.all() else wanted
            pairs = _locate(self.grids[level], events, rows)
            for name in names:
                self.measures[name].fold(level, pairs, events.measures[name], rows, log)


def _locate(grid: Grid, events: Events, rows: Rows) -> Pairs:
    panes, pane_index = grid.locate(times_ms := events.times_ms[rows])
    if len(panes) == 1 and len(times_ms) == len(events):  # Every key has an event in that pane.
        codes, groups = np.arange(len(events.keys)), events.key_index
    else:
        codes, groups = number(pane_index * len(events.keys) + events.key_index[rows])
    pair_panes, pair_keys = np.divmod(codes, len(events.keys))
    return Pairs(panes, pair_panes, events.keys, pair_keys, groups)
