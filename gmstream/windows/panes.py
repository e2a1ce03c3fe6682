"""The sketches of one partition or file, in all of its tiers.

Tier 0 has the stream's own panes, and each `history` entry adds a coarser tier. A coarse pane is
the merge of its fine ones:

- Events are folded into tier 0 alone. The sketches that changed are rolled up into the other
  tiers before a query, a checkpoint or an expiry, which costs far less than folding again.
- An event too late for tier 0 is folded into each tier that still holds its time.
- A coarse pane need not be stored while a restore can build it from the tier below. So it is
  reported as changed only once that tier's horizon has passed its start, which is usually once.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gmstream.events import Events
from gmstream.sketch import Sketch
from gmstream.sketch.kernel import IdTexts
from gmstream.sketch.maps import SketchMap
from gmstream.sketch.texts import Texts
from gmstream.windows.changes import Changes, ChangeTracker, TierPane
from gmstream.windows.grid import AFTER_ALL_MS, BEFORE_ALL_MS, Grid, Pane, number
from gmstream.windows.spec import WindowSpec
from gmstream.windows.tier import Tier


class Panes:
    """Folds events into one sketch for each pane and key, and drops the panes before a horizon."""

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
        """How many of its heaviest ids each sketch keeps by name."""
        self.grids = (spec.grid, *history)
        self.tiers = [Tier(grid, k, seed) for grid in self.grids]
        self.unweighted = [Tier(grid, k, seed) for grid in self.grids if distinct]
        """The same sketches with every weight 1. Only the weighted ones are marked as changed."""
        self.from_ms: int | None = None
        self.until_ms = AFTER_ALL_MS
        """Events before `from_ms` or after `until_ms` are left out."""
        self.changes = ChangeTracker(self.tiers, self.unweighted)
        self._expired: dict[TierPane, Iterable[bytes]] = {}

    def __len__(self) -> int:
        """The number of sketches."""
        return sum(tier.count() for tier in self.tiers)

    @property
    def stored_count(self) -> int:
        """The number of sketches, without the coarse ones that need not be stored."""
        coarse = zip(self.tiers[1:], self.horizons, strict=False)
        return self.tiers[0].count() + sum(tier.count(finer_ms) for tier, finer_ms in coarse)

    @property
    def nbytes(self) -> int:
        return sum(tier.nbytes for tier in (*self.tiers, *self.unweighted))

    @property
    def sketches(self) -> Mapping[Pane, SketchMap]:
        """What is resident of tier 0, by pane and then key."""
        return self.tiers[0].sketches

    @property
    def horizons(self) -> tuple[int, ...]:
        """Each tier's horizon, or none before the first expiry."""
        return tuple(tier.horizon_ms for tier in self.tiers if tier.horizon_ms is not None)

    def fold(self, events: Events) -> None:
        """Add the events whose time some tier holds."""
        left = events.times_ms <= self.until_ms
        if self.from_ms is not None:
            left &= events.times_ms >= self.from_ms
        for level, tier in enumerate(self.tiers):
            held = left if tier.horizon_ms is None else left & (events.times_ms >= tier.horizon_ms)
            if held.all():
                self._fold(level, events, slice(None))
            elif held.any():
                self._fold(level, events, held)
            if level == 0 and not (left := left & ~held).any():
                break

    def merge(
        self, pane: Pane, key: str, sketch: Sketch, level: int = 0, made_ms: int = AFTER_ALL_MS
    ) -> None:
        """Merge a sketch into a pane of one tier, and so into the coarser ones.

        If a coarse sketch brings anything new, the finer tiers lack it. They give up that pane,
        as far as the time when the sketch was made.
        """
        is_empty = sketch == Sketch(self.k, self.seed)  # which says only that the key had events
        if level:
            self.roll_up()
        for target, tier, held in self._holding(self.tiers, level, pane):
            lookup, entries = tier.find_or_create_in(held, Texts.of([key]))
            changed, grown_bytes = entries.merge(sketch)
            tier.nbytes += grown_bytes
            lookup.mark_changed(entries, np.array([changed or is_empty]))
            if target == 0:
                break
            self.changes.is_history_due = True
            if changed and target == level:
                until_ms = made_ms + 1 if made_ms >= pane.start_ms else pane.end_ms
                self.expire([min(grid.ceil(until_ms), pane.end_ms) for grid in self.grids[:level]])

    def load(
        self,
        level: int,
        pane: Pane,
        keys: Sequence[bytes],
        sketches: Sequence[bytes],
        *,
        unweighted: bool = False,
    ) -> None:
        """Merge in stored sketches, and build the coarser tiers from them."""
        tiers = self.unweighted if unweighted else self.tiers
        for target, tier, held in self._holding(tiers, level, pane):
            tier.load(held, keys, sketches)
            if target > level and not unweighted:
                self.changes.rebuilt.add((target, held))

    def roll_up(self) -> None:
        """Bring the coarser tiers up to date."""
        if len(self.tiers) == 1:
            return
        for pane, entries in self.tiers[0].take_changes().items():
            keys, every = entries.packed_keys(), np.ones(len(entries), np.bool_)
            kinds = [(self.tiers, entries)]
            if self.unweighted:
                kinds.append((self.unweighted, self.unweighted[0].find(pane, keys)))
            for tiers, fine in kinds:
                for _, tier, held in self._holding(tiers, 0, pane, skip=1):
                    lookup, coarse = tier.find_or_create_in(held, keys)
                    tier.nbytes += tier.sketches[held].merge(fine)
                    lookup.mark_changed(coarse, every)
            self.changes.saw_roll_up(pane, entries)

    def expire(self, horizons: Sequence[int]) -> None:
        """Move on the horizons of the first tiers. None of them moves back."""
        current = self.horizons
        if all(map(int.__le__, horizons, current)) and (current or not horizons):
            return
        self.roll_up()
        self.changes.is_history_due = True
        for level, tier in enumerate(self.tiers):
            horizon_ms = horizons[level] if level < len(horizons) else BEFORE_ALL_MS
            for pane, parts in tier.expire(horizon_ms).items():
                self._expired[level, pane] = parts.keys()
                self.changes.saw_expiry(level, pane)
            if self.unweighted:
                self.unweighted[level].expire(horizon_ms)

    def take_changes(self, wants_whole: Callable[[TierPane], bool] = lambda _: False) -> Changes:
        self.roll_up()
        return self.changes.take(wants_whole)

    def take_expired(self) -> dict[TierPane, Iterable[bytes]]:
        """The keys of each pane that has expired since the last call, in UTF-8."""
        expired, self._expired = self._expired, {}
        return expired

    def holders(self, level: int, pane: Pane) -> list[Tier]:
        """The weighted and the unweighted tier, as far as they have a pane."""
        tiers = self.tiers[level], *self.unweighted[level : level + 1]
        return [tier for tier in tiers if pane in tier.sketches]

    def evict(self, level: int, pane: Pane) -> None:
        """Keep a pane only where it is stored, unless it has been touched since."""
        if level == 0 and self.holders(0, pane) and self.sketches[pane].has_changes:
            self.roll_up()
        tiers = self.holders(level, pane)
        if tiers and not any(pane in tier.unstored for tier in tiers):
            self.changes.before_eviction(level, pane)
            for tier in tiers:
                tier.evict(pane)

    def bytes_to_bring_back(self, events: Events) -> int:
        tiers = *self.tiers, *self.unweighted
        return sum(tier.bytes_to_bring_back(events.times_ms) for tier in tiers)

    def _fold(self, level: int, events: Events, rows: slice | NDArray[np.bool_]) -> None:
        if not len(ids := events.ids[rows]):
            return
        tier = self.tiers[level]
        panes, pane_index = tier.grid.locate(events.times_ms[rows])
        if len(panes) == 1 and len(ids) == len(events):  # Every key has an event in that pane.
            pairs, groups = np.arange(len(events.keys)), events.key_index
        else:
            pairs, groups = number(pane_index * len(events.keys) + events.key_index[rows])
        pair_panes, pair_keys = np.divmod(pairs, len(events.keys))

        nbytes, weights = tier.nbytes, events.weights[rows]
        lookup, entries = tier.find_or_create(panes, pair_panes, events.keys, pair_keys)
        has_new_keys, top = tier.nbytes > nbytes, None
        if self.top and events.id_texts:
            texts, places = events.id_texts()
            top = IdTexts(self.top, texts, places[rows])
        changed, grown_bytes = entries.fold(groups, ids, weights, top)
        if has_new_keys and not weights.all():  # A key whose events weigh 0 has an empty sketch.
            changed[groups[weights == 0]] = True
        tier.nbytes += grown_bytes
        if self.unweighted:
            tier = self.unweighted[level]
            _, others = tier.find_or_create(panes, pair_panes, events.keys, pair_keys)
            others_changed, grown_bytes = others.fold(groups, ids, np.ones(len(ids)))
            tier.nbytes += grown_bytes
            changed |= others_changed
        lookup.mark_changed(entries, changed)
        self.changes.is_history_due |= level > 0

    @staticmethod
    def _holding(
        tiers: Sequence[Tier], level: int, pane: Pane, skip: int = 0
    ) -> list[tuple[int, Tier, Pane]]:
        """A pane of one tier and the coarser panes around it, without those that have expired."""
        found = (
            (target, tier, pane if target == level else tier.grid.pane(pane.middle_ms))
            for target, tier in enumerate(tiers[level + skip :], level + skip)
        )
        return [(target, tier, held) for target, tier, held in found if not tier.has_expired(held)]
