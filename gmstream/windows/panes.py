"""The sketches of one partition or file, by pane and key."""

import sys
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from gmstream.events import Events
from gmstream.sketch import Sketch
from gmstream.sketch.maps import Entries, KeyLookup, SketchMap
from gmstream.sketch.texts import Texts
from gmstream.windows.spec import WindowSpec


class Panes:
    """Folds events into one sketch for each pane and key, and drops the panes before a horizon."""

    def __init__(self, spec: WindowSpec, k: int, seed: int, *, distinct: bool = False) -> None:
        self.window_spec, self.k, self.seed = spec, k, seed
        self.horizon_ms: int | None = None
        """The start of the oldest pane that is retained."""
        self.from_ms: int | None = None
        """Events before this time are left out."""
        self.unweighted: Panes | None = Panes(spec, k, seed) if distinct else None
        """The same sketches with every weight 1, if distinct counts are wanted."""
        self._panes: dict[int, SketchMap] = {}
        self._touched: set[int] = set()
        self._nbytes = 0

    def __len__(self) -> int:
        """The number of sketches."""
        return sum(map(len, self._panes.values()))

    @property
    def nbytes(self) -> int:
        return self._nbytes + (0 if self.unweighted is None else self.unweighted.nbytes)

    @property
    def sketches(self) -> Mapping[int, SketchMap]:
        """Pane, then key."""
        return self._panes

    def fold(self, events: Events) -> None:
        """Add the events of retained panes."""
        counts = events.weights > 0
        for bound_ms in (self.horizon_ms, self.from_ms):
            if bound_ms is not None:
                counts &= events.times_ms >= bound_ms
        if not counts.any():
            return
        rows = slice(None) if counts.all() else counts
        starts, pane_index = _number(self.window_spec.floor(events.times_ms[rows]))
        pairs, groups = _number(pane_index * len(events.keys) + events.key_index[rows])
        pair_panes, pair_keys = np.divmod(pairs, len(events.keys))

        ids, panes = events.ids[rows], starts.tolist()
        targets = [(self, events.weights[rows])]
        if self.unweighted is not None:
            targets.append((self.unweighted, np.ones(len(ids))))
        folded, changed = [], np.zeros(len(pairs), np.bool_)
        for target, weights in targets:
            lookup, entries = target._make(panes, pair_panes, events.keys, pair_keys)
            flags, grown_bytes = entries.fold(groups, ids, weights)
            target._nbytes += grown_bytes
            target._touched.update(panes)
            changed |= flags
            folded.append((lookup, entries))
        for lookup, entries in folded:  # the two kinds are written together, so mark both
            lookup.mark_changed(entries, changed)

    def merge(self, pane: int, key: str, sketch: Sketch) -> bool:
        """Merge a sketch into a pane, unless that has expired. Return whether it changed."""
        if self._has_expired(pane) or sketch == Sketch(self.k, self.seed):
            return False
        lookup, entries = self._make_in(pane, [key])
        changed, grown_bytes = entries.merge(sketch)
        self._nbytes += grown_bytes
        self._touched.add(pane)
        lookup.mark_changed(entries, np.array([changed]))
        return changed

    def load(self, pane: int, keys: Sequence[bytes], sketches: Sequence[bytes]) -> None:
        """Merge stored sketches into a pane that has not expired, and mark none as changed."""
        if keys and not self._has_expired(pane):
            _, entries = self._make_in(pane, keys)
            self._nbytes += entries.merge_serialised(sketches)

    def take_changes(self) -> dict[int, Entries]:
        """The sketches whose bytes have changed since the last call, by pane."""
        touched, self._touched = self._touched, set()
        changes = {pane: self._panes[pane].take_changed() for pane in sorted(touched)}
        return {pane: entries for pane, entries in changes.items() if len(entries)}

    def expire(self, horizon_ms: int | None) -> dict[int, list[bytes]]:
        """Drop the panes that end at or before a time, and return the keys of each in UTF-8."""
        if horizon_ms is None:
            return {}
        horizon_ms = self.window_spec.floor(horizon_ms)
        if self.horizon_ms is not None and horizon_ms <= self.horizon_ms:
            return {}
        self.horizon_ms = horizon_ms
        if self.unweighted is not None:
            self.unweighted.expire(horizon_ms)
        expired = {pane: self._panes.pop(pane) for pane in list(self._panes) if pane < horizon_ms}
        self._touched -= expired.keys()
        self._nbytes -= sum(map(sys.getsizeof, expired.values()))
        return {pane: held.entries().encoded_keys() for pane, held in expired.items()}

    def _has_expired(self, pane: int) -> bool:
        return self.horizon_ms is not None and pane < self.horizon_ms

    def _make_in(
        self, pane: int, keys: Sequence[str] | Sequence[bytes]
    ) -> tuple[KeyLookup, Entries]:
        return self._make(
            [pane], np.zeros(len(keys), np.intp), Texts.of(keys), np.arange(len(keys))
        )

    def _make(
        self,
        panes: list[int],
        pane_index: NDArray[np.intp],
        keys: Texts,
        key_index: NDArray[np.intp],
    ) -> tuple[KeyLookup, Entries]:
        """The sketches of some pairs of a pane and a key, made where they are missing."""
        for pane in panes:
            if pane not in self._panes:
                self._panes[pane] = SketchMap(self.k, self.seed)
                self._nbytes += sys.getsizeof(self._panes[pane])
        lookup = KeyLookup([self._panes[pane] for pane in panes], pane_index, keys, key_index)
        entries, grown_bytes = lookup.find_or_create()
        self._nbytes += grown_bytes
        return lookup, entries


def _number(values: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
    """`numpy.unique` with its inverse, without the sort where the values lie close together."""
    least = int(values.min())
    span = int(values.max()) - least + 1
    if span > 16 * len(values):
        return np.unique(values, return_inverse=True)
    offsets = values - least
    present = np.zeros(span, np.bool_)
    present[offsets] = True
    return np.flatnonzero(present) + least, (np.cumsum(present) - 1)[offsets]
