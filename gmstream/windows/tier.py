"""The sketches of panes of one length, by pane and key."""

import bisect
import sys
from collections.abc import Sequence
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from gmstream.sketch.maps import Entries, KeyLookup, SketchMap
from gmstream.sketch.texts import Texts
from gmstream.windows.grid import Grid, Pane

_middle = attrgetter("middle_ms")


class Tier:
    """A stored pane keeps its bounds, though the zone's rules may have changed since.

    So a pane belongs to whichever range has its middle. For a pane of today's grid, that is the
    range that has all of it.
    """

    def __init__(self, grid: Grid, k: int, seed: int) -> None:
        self.grid, self._k, self._seed = grid, k, seed
        self.horizon_ms: int | None = None
        """Events before this are not held. It is inside a pane if the tier was added then."""
        self.sketches: dict[Pane, SketchMap] = {}
        self.nbytes = 0
        self._order: list[Pane] = []
        self._touched: set[Pane] = set()

    def count(self, before_ms: int | None = None) -> int:
        """The number of sketches, or of those in panes that begin before a time."""
        if before_ms is None:
            return sum(map(len, self.sketches.values()))
        return sum(len(held) for pane, held in self.sketches.items() if pane.start_ms < before_ms)

    def between(self, start_ms: int, end_ms: int) -> list[Pane]:
        first = bisect.bisect_left(self._order, start_ms, key=_middle)
        return self._order[first : bisect.bisect_left(self._order, end_ms, first, key=_middle)]

    def nearest_bound(self, time_ms: int) -> int:
        """A time itself, or the nearer bound of a pane that it falls inside."""
        at = bisect.bisect_left(self._order, time_ms, key=_middle)
        if at < len(self._order) and self._order[at].start_ms <= time_ms:
            return self._order[at].start_ms
        return max(time_ms, self._order[at - 1].end_ms) if at else time_ms

    def has_expired(self, pane: Pane) -> bool:
        return self.horizon_ms is not None and pane.middle_ms < self.grid.floor(self.horizon_ms)

    def expire(self, horizon_ms: int) -> dict[Pane, SketchMap]:
        """Move the horizon on, and return the panes that were dropped."""
        if self.horizon_ms is not None and horizon_ms <= self.horizon_ms:
            return {}
        self.horizon_ms = horizon_ms
        count = bisect.bisect_left(self._order, self.grid.floor(horizon_ms), key=_middle)
        expired = {pane: self.sketches.pop(pane) for pane in self._order[:count]}
        del self._order[:count]
        self._touched -= expired.keys()
        self.nbytes -= sum(map(sys.getsizeof, expired.values()))
        return expired

    def find_or_create(
        self,
        panes: Sequence[Pane],
        pane_index: NDArray[np.intp],
        keys: Texts,
        key_index: NDArray[np.intp],
    ) -> tuple[KeyLookup, Entries]:
        """The sketches of some pairs of a pane and a key. The caller marks those it changes."""
        for pane in panes:
            if pane not in self.sketches:
                self.sketches[pane] = SketchMap(self._k, self._seed)
                self.nbytes += sys.getsizeof(self.sketches[pane])
                bisect.insort(self._order, pane, key=_middle)
        self._touched.update(panes)
        lookup = KeyLookup([self.sketches[pane] for pane in panes], pane_index, keys, key_index)
        entries, grown_bytes = lookup.find_or_create()
        self.nbytes += grown_bytes
        return lookup, entries

    def find_or_create_in(self, pane: Pane, keys: Texts) -> tuple[KeyLookup, Entries]:
        return self.find_or_create([pane], np.zeros(len(keys), np.intp), keys, np.arange(len(keys)))

    def find(self, pane: Pane, keys: Texts) -> Entries:
        """The sketches of those of the keys that a pane has."""
        if pane not in self.sketches:
            return Entries.join([])
        index = np.arange(len(keys))
        return KeyLookup([self.sketches[pane]], np.zeros_like(index), keys, index).find().present()

    def take_changes(self, before_ms: int | None = None) -> dict[Pane, Entries]:
        """The sketches marked as changed, or those in panes that begin before a time."""
        taken = sorted(p for p in self._touched if before_ms is None or p.start_ms < before_ms)
        self._touched.difference_update(taken)
        changes = {pane: self.sketches[pane].take_changed() for pane in taken}
        return {pane: entries for pane, entries in changes.items() if len(entries)}
