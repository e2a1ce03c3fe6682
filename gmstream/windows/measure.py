"""The sketches of one measure, in all of its tiers.

Tier 0 has the stream's own panes, and each `history` entry adds a coarser tier. A coarse pane is
the merge of its fine ones:

- Events are folded into tier 0 alone. The sketches that changed are rolled up into the other
  tiers before a query, a checkpoint or an expiry, which costs far less than folding again.
- An event too late for tier 0 is folded into each tier that still holds its time.
- A coarse pane need not be stored while a restore can build it from the tier below. So it is
  reported as changed only once that tier's horizon has passed its start, which is usually once.

None of that holds for counters, which a roll-up would add twice. Events are folded into each of
their tiers, and each tier is stored.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmstream.events.batch import Values
from gmstream.sketch import Sketch, bulk
from gmstream.sketch.array import SketchArray
from gmstream.sketch.kernel import IdTexts, LogOffsets
from gmstream.sketch.maps import COUNTERS, Entries, KeyLookup, SketchMap
from gmstream.sketch.texts import Texts
from gmstream.windows.changes import Changes, ChangeTracker, TierPane
from gmstream.windows.grid import BEFORE_ALL_MS, Grid, Pane
from gmstream.windows.tier import Tier

Rows = slice | NDArray[np.bool_]


class Pairs(NamedTuple):
    """The pairs of a pane and a key that some events fall in.

    Pair i is `panes[pane_index[i]]` and `keys[key_index[i]]`. Event j is in pair `groups[j]`.
    """

    panes: Sequence[Pane]
    pane_index: NDArray[np.intp]
    keys: Texts
    key_index: NDArray[np.intp]
    groups: NDArray[np.intp]


class MeasurePanes:
    """Marks, rolls up, expires and evicts its sketches without regard to any other measure's."""

    def __init__(self, grids: Sequence[Grid], k: int, seed: int) -> None:
        self.tiers = [Tier(grid, k, seed) for grid in grids]
        """The finest first. A tier's index is its `level`."""
        self.is_counter = self.tiers[0].is_counter
        self.top = 0
        """How many of its heaviest ids each sketch keeps by name."""
        self.changes = ChangeTracker(self.tiers, defers_history=not self.is_counter)
        self._expired: dict[TierPane, Iterable[bytes]] = {}

    @property
    def stored_count(self) -> int:
        """The number of sketches, without the coarse ones that need not be stored."""
        if self.is_counter:
            return sum(tier.count() for tier in self.tiers)
        return self.tiers[0].count() + sum(
            tier.count(finer.horizon_ms)
            for finer, tier in pairwise(self.tiers)
            if finer.horizon_ms is not None
        )

    def fold(self, level: int, pairs: Pairs, values: Values, rows: Rows, log: LogOffsets) -> None:
        """Add some rows of a batch to one tier. Each pair gets an entry, if only an empty one."""
        tier = self.tiers[level]
        lookup, entries = tier.find_or_create(
            pairs.panes, pairs.pane_index, pairs.keys, pairs.key_index
        )
        if values.ids is None:
            own = log._replace(offsets=log.offsets[rows])
            changed, grown_bytes = entries.count(pairs.groups, values.weights[rows], own)
        else:
            top = None
            if self.top and values.id_texts:
                texts, text_index = values.id_texts()
                top = IdTexts(self.top, texts, text_index[rows])
            ids, weights = values.ids[rows], values.weights[rows]
            changed, grown_bytes = entries.fold(pairs.groups, ids, weights, top)
        tier.nbytes += grown_bytes
        lookup.mark_changed(entries, changed | lookup.created)
        self.changes.is_history_due |= level > 0

    def merge(self, level: int, pane: Pane, key: str, sketch: Sketch) -> bool:
        """Merge a sketch into a pane and the coarser ones. Return whether that pane changed."""
        is_empty = bulk.is_empty(sketch)  # It says only that the key had events.
        if level:
            self.roll_up()
        has_changed = False
        for target, tier, enclosing in self._enclosing(level, pane):
            lookup, entries = tier.find_or_create_in(enclosing, Texts.of([key]))
            changed, grown_bytes = entries.merge(sketch)
            tier.nbytes += grown_bytes
            lookup.mark_changed(entries, np.array([changed or is_empty]))
            has_changed |= changed and target == level
            if target == 0:  # A roll-up does the rest.
                break
            self.changes.is_history_due = True
        return has_changed

    def load(
        self, level: int, pane: Pane, keys: Sequence[bytes], sketches: Sequence[bytes]
    ) -> None:
        """Merge in stored sketches, and build the coarser tiers from them."""
        for target, tier, enclosing in self._enclosing(level, pane):
            tier.load(enclosing, keys, sketches)
            if target > level:
                self.changes.rebuilt.add((target, enclosing))

    def roll_up(self) -> None:
        """Bring the coarser tiers up to date."""
        if len(self.tiers) == 1 or self.is_counter:
            return
        for pane, fine in self.tiers[0].take_changes().items():
            for _, tier, enclosing in self._enclosing(0, pane, skip=1):
                tier.merge(enclosing, fine)
            self.changes.saw_roll_up(pane, fine)

    def enclosing_panes(self, level: int) -> list[Pane]:
        """This tier's panes around those of the tier below, the newest first."""
        finer, grid = self.tiers[level - 1], self.tiers[level].grid
        return sorted({grid.pane(fine.middle_ms) for fine in finer.sketches}, reverse=True)

    def add_up(self, level: int, pane: Pane) -> Entries:
        """The counters of the tier below, added up over a pane of this one."""
        finer, totals = self.tiers[level - 1], SketchMap(*COUNTERS)
        for fine in finer.between(*pane):
            for keys, counters in finer.parts(fine).sketches().serialise():
                index = np.arange(len(keys))
                lookup = KeyLookup([totals], np.zeros_like(index), keys, index)
                lookup.find_or_create()[0].add(SketchArray.parse(counters))
        return totals.entries()

    def take_totals(self, level: int, pane: Pane, totals: Entries, *, replaces: bool) -> None:
        """Merge in what `add_up` gave. That is idempotent, so a crash may have left some there."""
        if len(totals) and not (tier := self.tiers[level]).has_expired(pane):
            if replaces:
                tier.clear(pane)
            tier.merge(pane, totals)
            self.changes.is_history_due = True

    def expire(self, horizons: Sequence[int]) -> None:
        """Move on the horizons of the first tiers. None of them moves back."""
        self.roll_up()
        self.changes.is_history_due = True
        for level, tier in enumerate(self.tiers):
            horizon_ms = horizons[level] if level < len(horizons) else BEFORE_ALL_MS
            for pane, parts in tier.expire(horizon_ms).items():
                self._expired[level, pane] = parts.keys()
                self.changes.saw_expiry(level, pane)

    def take_changes(self, wants_whole: Callable[[TierPane], bool] = lambda _: False) -> Changes:
        self.roll_up()
        return self.changes.take(wants_whole)

    def take_expired(self) -> dict[TierPane, Iterable[bytes]]:
        """The keys of each pane that has expired since the last call, in UTF-8."""
        expired, self._expired = self._expired, {}
        return expired

    def evict(self, level: int, pane: Pane) -> None:
        """Keep a pane only where it is stored, unless it has been touched or has expired since."""
        tier = self.tiers[level]
        if pane not in tier.sketches or pane in tier.unstored:
            return
        if level == 0 and tier.sketches[pane].has_changes:
            self.roll_up()
        self.changes.before_eviction(level, pane)
        tier.evict(pane)

    def _enclosing(self, level: int, pane: Pane, skip: int = 0) -> list[tuple[int, Tier, Pane]]:
        """A pane of one tier and the coarser panes around it, without those that have expired."""
        end = level + 1 if self.is_counter else None
        panes = (
            (target, tier, pane if target == level else tier.grid.pane(pane.middle_ms))
            for target, tier in enumerate(self.tiers[level + skip : end], level + skip)
        )
        return [
            (target, tier, outer) for target, tier, outer in panes if not tier.has_expired(outer)
        ]
