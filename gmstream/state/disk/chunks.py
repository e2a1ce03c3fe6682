"""A pane in a store, cut into chunks by the hashes of its keys.

A row for each sketch would be slow for small ones, and a row for each pane slow to ask about one
key. A chunk is never changed, so a query or a snapshot can go on reading the pane as it was.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, pairwise
from weakref import WeakSet

import msgspec
import numpy as np
from numpy.typing import NDArray

from gmstream.sketch.maps import ALL_HASHES, HashRange, SketchMap, page_hashes
from gmstream.sketch.texts import Texts
from gmstream.state.disk.store import Store
from gmstream.windows.parts import CHUNK_BYTES, Serialised, Sketches

_WRITE_BYTES = 2**21  # in one transaction, during which queries cannot read
_DELETES_AT_A_TIME = 256
_HASHES = 2**32
_EMPTY = 0

_decode = msgspec.msgpack.Decoder(Serialised).decode


@dataclass(eq=False)
class ChunkedPane:
    """Chunk `ids[i]` has the keys whose hash is at least `firsts[i]` and below `firsts[i + 1]`."""

    store: Store
    firsts: NDArray[np.uint32]
    ids: NDArray[np.int64]
    count: int
    nbytes: int

    def read(
        self, keys: Sequence[bytes] | None = None, page: HashRange = ALL_HASHES
    ) -> Iterator[Serialised]:
        if keys is None:
            first, last = self.firsts.searchsorted(page, "right") - 1
            ids = self.ids[first : last + 1]
            yield from map(self.chunk, ids[ids != _EMPTY].tolist())
            return
        for index, rows in _by_chunk(self.firsts, keys):
            values = dict(zip(*self.chunk(self.ids.item(index)), strict=True))
            if present := [keys[row] for row in rows.tolist() if keys[row] in values]:
                yield present, [values[key] for key in present]

    def read_chunks(self, keys: Sequence[bytes]) -> Iterator[Serialised]:
        return (self.chunk(self.ids.item(index)) for index, _ in _by_chunk(self.firsts, keys))

    def chunk(self, id: int) -> Serialised:
        return ([], []) if id == _EMPTY else _decode(self.store.get(id))


class PaneWriter:
    """Writes one store's panes, and deletes the chunks that none of them uses any more."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.ids: list[NDArray[np.int64]] = []
        """The id of every chunk in the store."""
        self._panes: WeakSet[ChunkedPane] = WeakSet()
        self._count = 0
        """The panes at the last sweep, plus those made since. Fewer than that means garbage."""

    @property
    def has_garbage(self) -> bool:
        return len(self._panes) < self._count

    def track(self, pane: ChunkedPane) -> ChunkedPane:
        self._panes.add(pane)
        self._count += 1
        return pane

    def sweep(self) -> None:
        none, panes = [np.empty(0, np.int64)], list(self._panes)
        ids = np.concatenate(none + self.ids)
        is_used = np.isin(ids, np.concatenate(none + [pane.ids for pane in panes]))
        unused = ids[~is_used].tolist()
        for first in range(0, len(unused), _DELETES_AT_A_TIME):
            self.store.delete(unused[first : first + _DELETES_AT_A_TIME])
        self.ids, self._count = [ids[is_used]], len(panes)

    def put(self, chunks: Sequence[bytes]) -> range:
        try:
            ids = self.store.put(chunks)
        except BaseException:
            self._count += 1  # the pane's earlier chunks are garbage
            raise
        self.ids.append(np.array(ids, np.int64))
        return ids


class PaneUpdate:
    """Writes the chunks that a pane's resident sketches fall in. `base` has the other keys.

    Make it in the thread that owns the map. `run` may be called in any thread.
    """

    def __init__(self, writer: PaneWriter, resident: SketchMap, base: ChunkedPane | None) -> None:
        self._writer = writer
        self._entries, self._nbytes = resident.entries(), sys.getsizeof(resident)
        if base is None:
            chunks = self._nbytes // CHUNK_BYTES + 1
            firsts = (np.arange(chunks) * (_HASHES // chunks)).astype(np.uint32)
            base = ChunkedPane(writer.store, firsts, np.full(chunks, _EMPTY, np.int64), 0, 0)
        self._base = base

    def run(self) -> ChunkedPane:
        base, keys = self._base, self._entries.encoded_keys()
        ids, added = dict(zip(base.firsts.tolist(), base.ids.tolist(), strict=True)), 0
        waiting: dict[int, bytes] = {}
        waiting_bytes = 0
        for index, rows in _by_chunk(base.firsts, keys):
            chunk = dict(zip(*base.chunk(base.ids.item(index)), strict=True))
            added -= len(chunk)
            for serialised in Sketches(self._entries[rows]).serialise():
                chunk.update(zip(*(texts.encoded() for texts in serialised), strict=True))
            added += len(chunk)
            for first, value in _encode(base.firsts.item(index), chunk):
                waiting[first] = value
                waiting_bytes += len(value)
            if waiting_bytes > _WRITE_BYTES:
                ids.update(zip(waiting, self._writer.put(list(waiting.values())), strict=True))
                waiting, waiting_bytes = {}, 0
        ids.update(zip(waiting, self._writer.put(list(waiting.values())), strict=True))

        firsts, in_order = zip(*sorted(ids.items()), strict=True)
        nbytes = base.nbytes + self._nbytes * added // max(len(keys), 1)
        arrays = np.array(firsts, np.uint32), np.array(in_order, np.int64)
        return self._writer.track(ChunkedPane(base.store, *arrays, base.count + added, nbytes))


def _by_chunk(
    firsts: NDArray[np.uint32], keys: Sequence[bytes]
) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """The place of each chunk that has some of the keys, and which keys those are."""
    hashes = page_hashes(Texts.of(keys))
    places = firsts.searchsorted(hashes, "right") - 1
    order = np.argsort(places)
    edges = np.flatnonzero(np.diff(places[order], prepend=-1, append=-1)).tolist()
    for start, end in pairwise(edges):
        yield places.item(order[start]), order[start:end]


def _encode(first: int, chunk: dict[bytes, bytes]) -> Iterator[tuple[int, bytes]]:
    """A chunk's first hash and bytes. One that has grown too large is split into several."""
    value = msgspec.msgpack.encode((list(chunk), list(chunk.values())))
    hashes = page_hashes(Texts.of(list(chunk) if len(value) > 4 * CHUNK_BYTES else []))
    if len(distinct := np.unique(hashes)) < 2:
        yield first, value
        return
    middle = distinct.item(len(distinct) // 2)
    yield from _encode(first, dict(compress(chunk.items(), hashes < middle)))
    yield from _encode(middle, dict(compress(chunk.items(), hashes >= middle)))
