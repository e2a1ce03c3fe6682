"""Many sketches as one column, with no Python object for each (csrc/store/array.c)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gmstream.sketch import kernel
from gmstream.sketch._kernel import ffi, lib
from gmstream.sketch.estimates import Estimate
from gmstream.sketch.estimators.intervals import check_confidence, gamma_quantiles
from gmstream.sketch.estimators.totals import DEFAULT_ESTIMATOR, WEIGHTS
from gmstream.sketch.kernel import Flags, Floats, Indices
from gmstream.sketch.sketch import Sketch
from gmstream.sketch.texts import Texts

Addresses = NDArray[np.uintp]


class NoRoomError(Exception):
    """A result would take more memory than it was allowed."""


class Estimates(NamedTuple):
    """A column of `Estimate`s."""

    value: Floats
    low: Floats
    high: Floats
    exact: Flags

    @classmethod
    def of(cls, estimates: Sequence[Estimate]) -> Self:
        rows = [(it.value, it.low, it.high, it.exact) for it in estimates]
        value, low, high, exact = np.array(rows, np.float64).reshape(-1, 4).T
        return cls(value, low, high, exact > 0)

    def to_list(self) -> list[Estimate]:
        return list(map(Estimate, *(column.tolist() for column in self)))


@dataclass(frozen=True, slots=True, eq=False)
class SketchArray:
    """Pointers to sketches, which any thread may read. Those in a map may still be growing."""

    addresses: Addresses
    owners: Sequence[Any]
    """Keeps the sketches from being freed."""

    @classmethod
    def join(cls, parts: Sequence["SketchArray"]) -> Self:
        addresses = np.concatenate([np.empty(0, np.uintp), *(part.addresses for part in parts)])
        return cls(addresses, list(chain.from_iterable(part.owners for part in parts)))

    @staticmethod
    def parse(values: Texts, *, compact: bool = False) -> "SketchArray":
        """Raises FormatError if one of the values is no serialised sketch or counter."""
        block, array = _allocate(len(values))
        done = lib.gm_parse_all(
            block, len(values), values.data, c_array("int64_t[]", values.starts)
        )
        if done < len(values):
            failed = values.encoded()[done]
            kernel.check_parsed(lib.gm_parse_stored(block + done, failed, len(failed)), failed)
            kernel.check(lib.GM_NO_MEMORY)
        if compact:
            kernel.check(lib.gm_compact_all(block, len(values)))
        return array

    def __len__(self) -> int:
        return len(self.addresses)

    def __getitem__(self, which: slice | Flags | Indices) -> Self:
        return type(self)(np.ascontiguousarray(self.addresses[which]), self.owners)

    @property
    def nbytes(self) -> int:
        return int(lib.gm_bytes_of_all(self.structs(), len(self)))

    def structs(self) -> Any:
        return c_array("gm_sketch *[]", self.addresses)

    def sketches(self) -> list[Sketch]:
        """A copy of each."""
        return list(map(_copy, self.structs()))

    def serialise(self, *, with_top: bool = True) -> list[bytes]:
        return self.packed_sketches(with_top=with_top).encoded()

    def packed_sketches(self, *, with_top: bool = True) -> Texts:
        return kernel.serialise(self.structs(), with_top=with_top)

    def latest_offset(self, log: int) -> int:
        """The furthest that any of these counters has read a log."""
        return int(lib.gm_latest_offset(self.structs(), len(self), log))

    def unite(self, groups: Indices, count: int, k: int, seed: int, room: int) -> "SketchArray":
        """`count` new sketches, with sketch i merged into `groups[i]`. Raises NoRoomError."""
        ends = np.bincount(groups, minlength=count).cumsum()
        if len(groups) != len(self) or len(ends) != count:
            raise ValueError("each sketch needs one of the groups")
        (block, united), left = _allocate(count), ffi.new("int64_t *", room)
        sources = self if count == 1 else self[np.argsort(groups)]
        status = lib.gm_unite(
            block, count, k, seed, sources.structs(), c_array("intptr_t[]", ends), left
        )
        kernel.check(status)
        if left[0] < 0:
            raise NoRoomError
        return united

    def totals(self, confidence: float = 0.95, estimator: str = DEFAULT_ESTIMATOR) -> Estimates:
        """Each sketch's `cardinality`, or each counter's value."""
        check_confidence(confidence)
        sums, estimating = np.empty(len(self)), np.empty(len(self), np.bool_)
        outputs = c_array("double[]", sums), c_array("bool[]", estimating)
        lib.gm_sum_all(self.structs(), len(self), *outputs)
        if not len(rows := np.flatnonzero(estimating)):
            return Estimates(sums, sums, sums, ~estimating)
        bounds, inexact = np.tile(sums, (3, 1)), self[rows]
        if estimator != WEIGHTS:
            k = inexact.structs()[0].k
            low, high = gamma_quantiles(k, confidence)
            bounds[:, rows] = (
                np.array([[k - 1], [min(low, k - 1)], [max(high, k - 1)]]) / sums[rows]
            )
        else:
            for row, struct in zip(rows, inexact.structs(), strict=True):
                total = _copy(struct).cardinality(confidence, estimator=estimator)
                bounds[:, row] = total.value, total.low, total.high
        return Estimates(bounds[0], bounds[1], bounds[2], ~estimating)


def c_array(c_type: str, array: NDArray[Any]) -> Any:
    return ffi.from_buffer(c_type, array)


def _allocate(count: int) -> tuple[Any, SketchArray]:
    block = ffi.gc(ffi.new("gm_sketch[]", count), lambda structs: lib.gm_clear_all(structs, count))
    offsets = np.arange(count, dtype=np.uintp) * ffi.sizeof("gm_sketch")
    return block, SketchArray(offsets + kernel.address_of(block), [block])


def _copy(struct: kernel.SketchStruct) -> Sketch:
    sketch = Sketch(struct.k, struct.seed)
    kernel.merge(sketch._struct, struct)
    return sketch
