"""The sketches of panes of one length, by pane and key."""

import bisect
import itertools
import sys
from collections.abc import Iterable, Sequence
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from gmstream.sketch.maps import COUNTERS, Entries, KeyLookup, SketchMap
from gmstream.sketch.texts import Texts
from gmstream.windows.grid import Grid, Pane
from gmstream.windows.parts import CHUNK_BYTES, PaneParts, Serialised, StoredPane

_middle = attrgetter("middle_ms")
_uses = itertools.count(1)


class Tier:
    """A stored pane keeps its bounds, though the zone's rules may have changed since.

    So a pane belongs to whichever range has its middle. For a pane of today's grid, that is the
    range that has all of it.

    A pane that has been evicted gets back only the chunks that events touch.
    """

    def __init__(self, grid: Grid, k: int, seed: int) -> None:
        self.grid, self._k, self._seed = grid, k, seed
        self.horizon_ms: int | None = None
        """Events before this are not held. It is inside a pane if the tier was added then."""
        self.sketches: dict[Pane, SketchMap] = {}
        """Every pane, with its resident sketches."""
        self.nbytes = 0
        self.is_compact = False
        self.stored: dict[Pane, StoredPane] = {}
        self.unstored: set[Pane] = set()
        """The panes that have been touched since they were stored, if they ever were."""
        self.evicted: dict[Pane, int] = {}
        """How many sketches are only in `stored`, for each pane that has any such."""
        self.last_use: dict[Pane, int] = {}
        self._order: list[Pane] = []
        self._maps: list[SketchMap] = []
        """The values of `sketches`, in that order."""
        self._touched: set[Pane] = set()

    @property
    def is_counter(self) -> bool:
        return (self._k, self._seed) == COUNTERS

    def make_compact(self) -> None:
        if not self.is_compact:
            self.is_compact = True
            self.nbytes += sum(each.make_compact() for each in self.sketches.values())

    def count(self, before_ms: int | None = None) -> int:
        """The number of sketches, or of those in panes that begin before a time."""
        if before_ms is None:
            return sum(map(len, self.sketches.values())) + sum(self.evicted.values())
        return sum(self.count_in(pane) for pane in self.sketches if pane.start_ms < before_ms)

    def count_in(self, pane: Pane) -> int:
        return len(self.sketches[pane]) + self.evicted.get(pane, 0)

    def parts(self, pane: Pane) -> PaneParts:
        return PaneParts(self.sketches[pane], self.stored[pane] if pane in self.evicted else None)

    def use(self, panes: Iterable[Pane]) -> None:
        self.last_use.update(dict.fromkeys(panes, next(_uses)))

    def between(self, start_ms: int, end_ms: int) -> list[Pane]:
        return self._order[self._places(start_ms, end_ms)]

    def maps_between(self, start_ms: int, end_ms: int) -> list[SketchMap]:
        return self._maps[self._places(start_ms, end_ms)]

    def _places(self, start_ms: int, end_ms: int) -> slice:
        first = bisect.bisect_left(self._order, start_ms, key=_middle)
        return slice(first, bisect.bisect_left(self._order, end_ms, first, key=_middle))

    def nearest_bound(self, time_ms: int) -> int:
        """A time itself, or the nearer bound of a pane that it falls inside."""
        at = bisect.bisect_left(self._order, time_ms, key=_middle)
        if at < len(self._order) and self._order[at].start_ms <= time_ms:
            return self._order[at].start_ms
        return max(time_ms, self._order[at - 1].end_ms) if at else time_ms

    def has_expired(self, pane: Pane) -> bool:
        return self.horizon_ms is not None and pane.middle_ms < self.grid.floor(self.horizon_ms)

    def expire(self, horizon_ms: int) -> dict[Pane, PaneParts]:
        """Move the horizon on, and return the panes that were dropped."""
        if self.horizon_ms is not None and horizon_ms <= self.horizon_ms:
            return {}
        self.horizon_ms = horizon_ms
        count = bisect.bisect_left(self._order, self.grid.floor(horizon_ms), key=_middle)
        expired = {pane: self.parts(pane) for pane in self._order[:count]}
        del self._order[:count], self._maps[:count]
        for pane in expired:
            self.nbytes -= sys.getsizeof(self.sketches.pop(pane))
            for by_pane in (self.stored, self.evicted, self.last_use):
                by_pane.pop(pane, None)
            self._touched.discard(pane)
            self.unstored.discard(pane)
        return expired

    def evict(self, pane: Pane) -> None:
        """Keep a pane only in `stored`, which must be up to date."""
        self._empty(pane)
        self._touched.discard(pane)
        if count := self.stored[pane].count:
            self.evicted[pane] = count

    def clear(self, pane: Pane) -> None:
        self._empty(pane)
        self.evicted.pop(pane, None)

    def bring_back(self, pane: Pane, some: Serialised) -> None:
        """Make some of a pane's stored sketches resident."""
        held = self.sketches[pane]
        total = self.count_in(pane)
        self.nbytes += held.load(*some)
        self.evicted[pane] = total - len(held)
        if not self.evicted[pane]:
            del self.evicted[pane]

    def find_or_create(
        self,
        panes: Sequence[Pane],
        pane_index: NDArray[np.intp],
        keys: Texts,
        key_index: NDArray[np.intp],
    ) -> tuple[KeyLookup, Entries]:
        """The sketches of some pairs of a pane and a key. The caller marks those it changes."""
        self._touch(panes)
        for index, pane in enumerate(panes if self.evicted else ()):
            if pane in self.evicted:
                self._need(pane, keys, key_index[pane_index == index])
        lookup = KeyLookup([self.sketches[pane] for pane in panes], pane_index, keys, key_index)
        entries, grown_bytes = lookup.find_or_create()
        self.nbytes += grown_bytes
        return lookup, entries

    def find_or_create_in(self, pane: Pane, keys: Texts) -> tuple[KeyLookup, Entries]:
        return self.find_or_create([pane], np.zeros(len(keys), np.intp), keys, np.arange(len(keys)))

    def merge(self, pane: Pane, entries: Entries) -> None:
        """Merge in another map's entries, and mark their keys as changed."""
        lookup, own = self.find_or_create_in(pane, entries.packed_keys())
        self.nbytes += own.merge_each(entries)
        lookup.mark_changed(own, np.ones(len(entries), np.bool_))

    def load(self, pane: Pane, keys: Sequence[bytes], sketches: Sequence[bytes]) -> None:
        """Merge in serialised sketches. They are not marked as changed."""
        self._touch([pane])
        if pane in self.evicted:
            self._need(pane, Texts.of(keys), np.arange(len(keys)))
        self.nbytes += self.sketches[pane].load(keys, sketches)

    def bytes_to_bring_back(self, times_ms: NDArray[np.int64]) -> int:
        """About the most that events at these times can bring back."""
        if not self.evicted or not len(times_ms := times_ms[times_ms < max(self.evicted).end_ms]):
            return 0
        panes, index = self.grid.locate(times_ms)
        total = 0
        for pane, events in zip(panes, np.bincount(index).tolist(), strict=False):
            if evicted := self.evicted.get(pane):
                stored = self.stored[pane]
                total += min(events * CHUNK_BYTES, stored.nbytes * evicted // stored.count)
        return total

    def changed(self) -> list[Pane]:
        return [pane for pane in self._touched if self.sketches[pane].has_changes]

    def take_changes(self, before_ms: int | None = None) -> dict[Pane, Entries]:
        """The sketches marked as changed, or those in panes that begin before a time."""
        taken = sorted(p for p in self._touched if before_ms is None or p.start_ms < before_ms)
        self._touched.difference_update(taken)
        changes = {pane: self.sketches[pane].take_changed() for pane in taken}
        return {pane: entries for pane, entries in changes.items() if len(entries)}

    def _touch(self, panes: Sequence[Pane]) -> None:
        for pane in panes:
            if pane not in self.sketches:
                self._empty(pane)
        self._touched.update(panes)
        self.unstored.update(panes)
        self.use(panes)

    def _empty(self, pane: Pane) -> None:
        at = end = bisect.bisect_right(self._order, pane.middle_ms, key=_middle)
        if pane in self.sketches:
            self.nbytes -= sys.getsizeof(self.sketches[pane])
            end = (at := self._order.index(pane)) + 1
        self.sketches[pane] = SketchMap(self._k, self._seed)
        if at:
            self.sketches[pane].expect_sizes_of(self._maps[at - 1])
        self._order[at:end], self._maps[at:end] = [pane], [self.sketches[pane]]
        if self.is_compact:
            self.sketches[pane].make_compact()
        self.nbytes += sys.getsizeof(self.sketches[pane])

    def _look_up(self, pane: Pane, keys: Texts, index: NDArray[np.intp]) -> Entries:
        return KeyLookup([self.sketches[pane]], np.zeros_like(index), keys, index).find()

    def _need(self, pane: Pane, keys: Texts, index: NDArray[np.intp]) -> None:
        missing = index[self._look_up(pane, keys, index).addresses == 0]
        bounds = zip(keys.starts[missing].tolist(), keys.starts[missing + 1].tolist(), strict=True)
        for some in self.stored[pane].read_chunks([keys.data[start:end] for start, end in bounds]):
            self.bring_back(pane, some)
