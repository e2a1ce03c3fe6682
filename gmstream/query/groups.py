"""Merged sketches as columns, with a row for each group: a key in a range of time.

All merging is `Groups.merge`: of a worker's panes, of the workers' replies, and of the parts that
windows share.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.sketch import Sketch
from gmstream.sketch.array import NoRoomError, SketchArray
from gmstream.sketch.kernel import Flags, Floats, Indices
from gmstream.sketch.maps import number_keys
from gmstream.sketch.texts import Texts
from gmstream.windows import Pane
from gmstream.windows.grid import number

Column = SketchArray | Floats
"""A measure of each group. Sketches merge by union, and numbers by addition."""

UNLIMITED = 2**62
_ROW_BYTES = 24


class Groups:
    """Row i is of the key `keys[key_index[i]]`, in the range that begins at `starts_ms[i]`."""

    def __init__(
        self,
        starts_ms: NDArray[np.int64],
        key_index: Indices,
        keys: pa.LargeBinaryArray,
        columns: dict[str, Column],
        parameters: tuple[int, int],
    ) -> None:
        self.starts_ms, self.key_index, self.keys = starts_ms, key_index, keys
        self.columns = columns
        self.parameters = parameters
        """The `k` and `seed` of its sketches."""

    @classmethod
    def empty(cls, counters: Mapping[str, bool], parameters: tuple[int, int]) -> Self:
        """`counters` says of each measure whether it is one."""
        no_rows = np.empty(0, np.int64), np.empty(0, np.intp), pa.array([], pa.large_binary())
        columns: dict[str, Column] = {
            name: np.empty(0) if is_counter else SketchArray.join([])
            for name, is_counter in counters.items()
        }
        return cls(*no_rows, columns, parameters)

    @staticmethod
    def merge(parts: Sequence["Groups"], room: int = UNLIMITED) -> "Groups":
        """One row for each start and key, in order of start. The parts may have different measures.

        Raises NoRoomError if that takes more than `room` bytes.
        """
        keys = pa.concat_arrays([part.keys for part in parts])
        codes, distinct = number_keys(texts_of(keys))
        keys = keys if len(distinct) == len(keys) else keys.take(distinct)
        firsts = np.cumsum([0, *(len(part.keys) for part in parts)])
        key_index = np.concatenate([p.key_index + n for p, n in zip(parts, firsts, strict=False)])
        starts_ms = pairs = groups = np.concatenate([part.starts_ms for part in parts])
        if len(starts_ms):
            groups = codes[key_index]
            if starts_ms.min() < starts_ms.max():
                starts_ms, start_index = number(starts_ms)
                groups += start_index * len(keys)
            pairs, groups = number(groups)
        start_index, key_index = np.divmod(pairs, max(len(keys), 1))
        merged = Groups(starts_ms[start_index], key_index, keys, {}, parts[0].parameters)
        groups_of = np.split(groups, np.cumsum(list(map(len, parts))))
        for name in dict.fromkeys(name for part in parts for name in part.columns):
            having = [n for n, part in enumerate(parts) if name in part.columns]
            sources = [parts[n].columns[name] for n in having]
            own_groups = np.concatenate([groups_of[n] for n in having])
            merged.columns[name] = merged._merge_column(sources, own_groups, room)
        if room < UNLIMITED and merged.nbytes > room:
            raise NoRoomError
        return merged

    def __len__(self) -> int:
        return len(self.starts_ms)

    def __getitem__(self, rows: slice | Flags | Indices) -> "Groups":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Groups(
            self.starts_ms[rows], self.key_index[rows], self.keys, columns, self.parameters
        )

    @property
    def nbytes(self) -> int:
        columns = sum(column.nbytes for column in self.columns.values())
        return int(_ROW_BYTES * len(self) + self.keys.nbytes + columns)

    @property
    def row_keys(self) -> pa.LargeStringArray:
        return self.keys.take(self.key_index).cast(pa.large_string())

    def sketches(self, measure: str) -> list[Sketch]:
        """A copy of each row's sketch."""
        column = self.columns[measure]
        assert isinstance(column, SketchArray)
        return column.sketches()

    def starting_at(self, start_ms: int) -> "Groups":
        """The rows that begin at a time. Rows must be in order of start, as `merge` leaves them."""
        return self[slice(*self.starts_ms.searchsorted([start_ms, start_ms + 1]))]

    def padded(self, starts_ms: Sequence[int]) -> "Groups":
        """The groups of one key set, with an empty one for each of these starts that has none."""
        if len(self) == len(starts_ms):
            return self
        starts, key = np.array(starts_ms, np.int64), pa.array([b"0"], pa.large_binary())
        blank = Groups(starts, np.zeros(len(starts), np.intp), key, {}, self.parameters)
        return Groups.merge([self, blank])

    def summarised(self) -> "Groups":
        """Replace each sketch with its total. Their sum bounds a union's, but for chance."""
        totals: dict[str, Column] = {
            name: column.totals().value if isinstance(column, SketchArray) else column
            for name, column in self.columns.items()
        }
        return Groups(self.starts_ms, self.key_index, self.keys, totals, self.parameters)

    def in_windows(self, windows: Sequence[Pane]) -> "Groups":
        """Merge the `parts_of` some windows into those windows, which must be in order."""
        starts_ms, ends_ms = bounds_of(windows)
        firsts = ends_ms.searchsorted(self.starts_ms, "right")
        counts = (starts_ms.searchsorted(self.starts_ms, "right") - firsts).clip(0)
        rows = np.repeat(np.arange(len(self)), counts)
        copies = self[rows]
        places = firsts[rows] + np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
        if (copies.starts_ms == starts_ms[places]).all():  # each window is one part
            return copies
        copies.starts_ms = starts_ms[places]
        return Groups.merge([copies])

    def in_batches(self, windows: Sequence[Pane]) -> Iterator[tuple[Sequence[Pane], "Groups"]]:
        """As `in_windows`, in batches of windows that each take about as much room as `self`."""
        starts_ms, ends_ms = bounds_of(windows)
        overlap = (starts_ms.searchsorted(ends_ms) - np.arange(len(windows))).max(initial=1)
        size = max(len(windows) // int(overlap), 1)
        for first in range(0, len(windows), size):
            yield (batch := windows[first : first + size]), self.in_windows(batch)

    def encode(self, *, with_top: bool) -> list[Any]:
        """Plain values, for sending to another worker."""
        columns = {
            name: _encode(column.packed_sketches(with_top=with_top))
            if isinstance(column, SketchArray)
            else column.tobytes()
            for name, column in self.columns.items()
        }
        rows = self.starts_ms.tobytes(), self.key_index.tobytes()
        return [*rows, _encode(texts_of(self.keys)), columns, self.parameters]

    @classmethod
    def decode(cls, encoded: list[Any]) -> Self:
        starts, key_index, keys, columns, (k, seed) = encoded
        decoded: dict[str, Column] = {
            name: np.frombuffer(raw) if isinstance(raw, bytes) else SketchArray.parse(_decode(*raw))
            for name, raw in columns.items()
        }
        rows = np.frombuffer(starts, np.int64), np.frombuffer(key_index, np.intp)
        return cls(*rows, array_of(_decode(*keys)), decoded, (k, seed))

    def _merge_column(self, sources: Sequence[Any], groups: Indices, room: int) -> Column:
        if not isinstance(sources[0], SketchArray):
            return np.bincount(groups, np.concatenate(sources), len(self)).astype(np.float64)
        sketches = SketchArray.join(sources)
        if len(groups) == len(self) and np.bincount(groups, minlength=len(self)).all():
            order = np.empty_like(groups)  # Each is a group by itself: point at it, with no copy.
            order[groups] = np.arange(len(groups))
            return sketches[order]
        return sketches.unite(groups, len(self), *self.parameters, room)


def bounds_of(panes: Sequence[Pane]) -> NDArray[np.int64]:
    """A row of their starts, and a row of their ends."""
    return np.fromiter(chain.from_iterable(panes), np.int64, 2 * len(panes)).reshape(-1, 2).T


def parts_of(windows: Sequence[Pane]) -> tuple[Pane, ...]:
    """Windows cut at each other's bounds. Hopping windows share parts, which are merged once."""
    starts_ms, ends_ms = bounds_of(windows)
    bounds = np.union1d(starts_ms, ends_ms)
    is_inside = starts_ms.searchsorted(bounds, "right") > ends_ms.searchsorted(bounds, "right")
    places = np.flatnonzero(is_inside)
    return tuple(map(Pane, bounds[places].tolist(), bounds[places + 1].tolist()))


def array_of(texts: Texts) -> pa.LargeBinaryArray:
    buffers = [None, pa.py_buffer(texts.starts), pa.py_buffer(texts.data)]
    return pa.Array.from_buffers(pa.large_binary(), len(texts), buffers)


def texts_of(array: pa.LargeBinaryArray) -> Texts:
    _, starts, data = array.buffers()
    return Texts(
        data.to_pybytes(), np.frombuffer(starts, np.int64, len(array) + 1, 8 * array.offset)
    )


def _encode(texts: Texts) -> tuple[bytes, bytes]:
    return texts.data, texts.starts.tobytes()


def _decode(data: bytes, raw_starts: bytes) -> Texts:
    starts = np.frombuffer(raw_starts, np.int64)
    if (np.diff(starts, prepend=0, append=len(data)) < 0).any():  # the kernel would not check
        raise ValueError("its texts are out of bounds")
    return Texts(data, starts)
