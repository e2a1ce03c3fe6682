"""Finding sketches by the dimensions of their keys.

Sketches are indexed by their whole key alone, so this reads the key of every one in the range.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.dimensions import View
from gmstream.query.selection import Grouping, Label, Selection, ViewKeys
from gmstream.sketch.maps import Entries, SketchMap
from gmstream.sketch.texts import Texts, encode

_AS_STORED = View(width=1, filter=(), by=())


def scan(
    labels: Sequence[int], maps: Sequence[SketchMap], selection: Selection
) -> Iterator[tuple[Label, Entries]]:
    """The label and sketches of each group. Only this call needs the thread that owns the maps."""
    order = np.argsort(labels)
    parts = [maps[place].entries() for place in order]
    key_sets = [
        each if isinstance(each, ViewKeys) else ViewKeys(_AS_STORED, each)
        for each in selection.key_sets
    ]
    scanner = _KeyScanner(Entries.join(parts))
    if selection.grouping == Grouping.KEY and not selection.ranges:
        return scanner.by_key(key_sets, selection)
    if selection.grouping not in (Grouping.KEY, Grouping.PANE):
        return scanner.by_key_set(key_sets)
    panes = np.repeat(np.sort(labels), list(map(len, parts)))
    if selection.grouping == Grouping.PANE:
        return scanner.by_pane(key_sets[0], panes)
    return scanner.by_range_and_key(key_sets, selection, panes)


class _KeyScanner:
    """A key is in many panes and partitions, and is split only once."""

    def __init__(self, entries: Entries) -> None:
        self._entries = entries
        self._applied: dict[View, pa.LargeBinaryArray] = {}

    def by_key_set(self, key_sets: Sequence[ViewKeys]) -> Iterator[tuple[int, Entries]]:
        for position, key_set in enumerate(key_sets):
            yield position, self._entries[self._of_entries(self._matches(key_set))]

    def by_pane(self, key_set: ViewKeys, panes: NDArray[np.int64]) -> Iterator[tuple[int, Entries]]:
        """`panes` has the pane of each entry, in ascending order."""
        wanted = self._of_entries(self._matches(key_set))
        yield from _runs(self._entries[wanted], panes[wanted])

    def by_key(
        self, key_sets: Sequence[ViewKeys], selection: Selection
    ) -> Iterator[tuple[str, Entries]]:
        keys, groups = self._view_keys(key_sets, selection)
        for group, entries in self._grouped(groups):
            yield keys[group], entries

    def by_range_and_key(
        self, key_sets: Sequence[ViewKeys], selection: Selection, starts: NDArray[np.int64]
    ) -> Iterator[tuple[tuple[int, str], Entries]]:
        """`starts` has the start of each entry's range."""
        keys, groups = self._view_keys(key_sets, selection)
        ranges, index = np.unique(starts, return_inverse=True)
        for group, entries in self._grouped(groups * len(ranges) + index):
            yield (ranges.item(group % len(ranges)), keys[group // len(ranges)]), entries

    def _view_keys(
        self, key_sets: Sequence[ViewKeys], selection: Selection
    ) -> tuple[list[str], NDArray[np.int64]]:
        """The wanted keys of the key sets' one view, and each entry's index among them, or -1."""
        wanted = np.logical_or.reduce([self._matches(each, selection.prefix) for each in key_sets])
        keys = self._in_view(key_sets[0].view)
        if selection.page and selection.page.bits and len(keys):
            wanted &= selection.page.holds(Texts.of(keys.fill_null(b"").to_pylist()))
        coded = pc.if_else(wanted, keys, None).dictionary_encode()
        groups = self._of_entries(coded.indices.fill_null(-1).to_numpy().astype(np.int64))
        return list(map(bytes.decode, coded.dictionary.to_pylist())), groups

    def _grouped(self, groups: NDArray[np.int64]) -> Iterator[tuple[int, Entries]]:
        """The entries of each group but the negative ones."""
        order = np.argsort(groups)[np.count_nonzero(groups < 0) :]
        return _runs(self._entries[order], groups[order])

    def _of_entries(self, of_distinct_keys: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(of_distinct_keys[self._stored.indices.to_numpy()])

    @cached_property
    def _stored(self) -> pa.DictionaryArray:
        keys = self._entries.packed_keys()
        buffers = [None, pa.py_buffer(keys.starts), pa.py_buffer(keys.data)]
        return pa.Array.from_buffers(pa.large_binary(), len(keys), buffers).dictionary_encode()

    def _in_view(self, view: View) -> pa.LargeBinaryArray:
        if view not in self._applied:
            self._applied[view] = view.apply(self._stored.dictionary)
        return self._applied[view]

    def _matches(self, key_set: ViewKeys, prefix: str = "") -> NDArray[np.bool_]:
        """Which of the distinct stored keys are in a key set. `prefix` narrows "all keys"."""
        keys = self._in_view(key_set.view)
        if key_set.keys is None:
            found = pc.starts_with(keys, encode(prefix)).fill_null(False)
        else:
            found = pc.is_in(keys, pa.array(map(encode, key_set.keys), pa.large_binary()))
        return np.asarray(found.to_numpy(zero_copy_only=False))


def _runs(entries: Entries, labels: NDArray[np.integer[Any]]) -> Iterator[tuple[int, Entries]]:
    """Cut entries wherever their label changes."""
    edges = np.flatnonzero(np.diff(labels)) + 1
    for start, end in pairwise([0, *edges.tolist(), len(labels)] if len(labels) else []):
        yield labels.item(start), entries[start:end]
