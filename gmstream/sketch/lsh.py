"""Similarity search over many sketches: every pair, or an index that skips most of them.

Two sketches hold the same id in a register with probability J, their `similarity`, independently
for each register. So a band of r registers agrees with probability J**r, which is far likelier for
similar sketches than for others. The index puts each sketch in one hash bucket for each band.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, Generic, TypeVar

import numpy as np

from gmstream.errors import InputError
from gmstream.sketch.estimates import Estimate
from gmstream.sketch.estimators import algebra
from gmstream.sketch.incomplete import with_gaps
from gmstream.sketch.kernel import Codes, Floats, check_compatible
from gmstream.sketch.sketch import Sketch, Snapshot

K = TypeVar("K", bound=Hashable)

# The chance that a sketch exactly at the index's threshold shares a band with the query.
RECALL = 0.95


def pairwise_similarity(sketches: Iterable[Sketch] | Mapping[Any, Sketch]) -> Floats:
    """Estimate the `Sketch.similarity` of every pair of sketches.

    Each estimate is the fraction of registers in which the two hold the same id, even if both are
    exact.

    Args:
        sketches: n sketches with the same `k` and `seed`, or a mapping whose values they are.

    Returns:
        An n x n matrix, in the order given. The row and column of an empty sketch are 0.

    Raises:
        IncompatibleError: If the sketches differ in `k` or `seed`.
        InputError: If one of them is not a sketch.
    """
    sketches = list(sketches.values() if isinstance(sketches, Mapping) else sketches)
    if not sketches:
        return np.zeros((0, 0))
    first = _snapshot(sketches[0])
    ids = np.empty((len(sketches), first.k), np.uint64)
    empty = np.empty(len(sketches), np.bool_)
    for row, snapshot in enumerate(map(_snapshot, sketches)):
        check_compatible(first, snapshot)
        ids[row], empty[row] = snapshot.registers()[1], _is_empty(snapshot)

    # Numbering each register's ids lets the comparisons run over 1 to 4 bytes instead of 8.
    numbers = np.empty(ids.shape, np.min_scalar_type(len(ids)))
    for register, column in enumerate(ids.T):
        numbers[:, register] = np.unique(column, return_inverse=True)[1]
    matrix = np.empty((len(ids), len(ids)))
    for row in range(len(ids)):
        matches = np.bitwise_count(np.packbits(numbers[row:] == numbers[row], axis=1)).sum(axis=1)
        matrix[row, row:] = matrix[row:, row] = matches / first.k
    matrix[empty, :] = matrix[:, empty] = 0.0
    return matrix


class LSHIndex(Generic[K]):
    """Finds the sketches most similar to a query without comparing it with all of them.

    The index keeps its own copy of each sketch, and supports `len(index)` and `key in index`.
    Threads that change it need a lock of their own.

    Args:
        threshold: A similarity above 0, up to 1. A sketch this similar to the query is looked at
            95 times in 100, and a more similar one more often. A higher threshold makes for fewer
            comparisons.

    Raises:
        InputError: If `threshold` is out of its range.
    """

    def __init__(self, threshold: float = 0.5) -> None:
        if not (isinstance(threshold, float | Real) and 0 < threshold <= 1):
            raise InputError(f"threshold is {threshold!r}; give a number above 0, up to 1")
        self._threshold = float(threshold)
        self._bands: _Bands | None = None
        self._sketches: dict[K, Snapshot] = {}
        self._buckets: dict[int, list[K]] = {}

    def __len__(self) -> int:
        return len(self._sketches)

    def __contains__(self, key: object) -> bool:
        return key in self._sketches

    def __repr__(self) -> str:
        return f"<LSHIndex threshold={self._threshold:g}, sketches={len(self)}>"

    def insert(self, key: K, sketch: Sketch) -> None:
        """Store a sketch under a key, in place of any that the key had.

        Args:
            key: Any hashable value, which `query` returns.
            sketch: A sketch with the same `k` and `seed` as the first that was inserted.

        Raises:
            IncompatibleError: If the sketch has another `k` or `seed`.
            InputError: If it is not a sketch.
        """
        snapshot = _snapshot(sketch)
        bands = self._bands or _Bands(snapshot, self._threshold)
        hashes = bands.hashes(snapshot)
        if key in self._sketches:
            self.remove(key)
        self._bands, self._sketches[key] = bands, snapshot
        for band in hashes:
            self._buckets.setdefault(band, []).append(key)

    def remove(self, key: K) -> None:
        """Take a key and its sketch out of the index.

        Args:
            key: A key that was inserted.

        Raises:
            KeyError: If the key is not in the index.
        """
        snapshot = self._sketches.pop(key)
        for band in self._hashes(snapshot):
            self._buckets[band].remove(key)
            if not self._buckets[band]:
                del self._buckets[band]

    def query(
        self, sketch: Sketch, *, threshold: float | None = None, top: int | None = None
    ) -> list[tuple[K, Estimate]]:
        """Find the stored sketches that are most similar to one.

        The further a sketch is below the index's threshold, the likelier it is to be missed, so
        `top` may not be filled.

        Args:
            sketch: A sketch with the same `k` and `seed` as those in the index.
            threshold: The least similarity to return, from 0 to 1. By default it is the index's
                own, or 0 if `top` is given.
            top: The most keys to return. By default there is no limit.

        Returns:
            Keys, each with its `Sketch.similarity` to the query, the most similar first.

        Raises:
            IncompatibleError: If the sketch has another `k` or `seed`.
            InputError: If it is not a sketch, or `threshold` or `top` is out of its range.
        """
        if threshold is None:
            threshold = self._threshold if top is None else 0.0
        if not (isinstance(threshold, float | Real) and 0 <= threshold <= 1):
            raise InputError(f"threshold is {threshold!r}; give a number from 0 to 1")
        if top is not None and not (isinstance(top, int | Integral) and top >= 1):
            raise InputError(f"top is {top!r}; give a whole number, 1 or more")
        query = _snapshot(sketch)
        keys = self._candidates(query)
        if not keys:
            return []

        # Counting matching registers is much cheaper than the similarity of two exact sketches.
        # So count first, and drop the candidates that are over four standard errors below the
        # cutoff. After the arcsine transform, that error is 1 / (2 sqrt(k)) at any similarity.
        ids = query.registers()[1]
        matches = [np.count_nonzero(self._sketches[key].registers()[1] == ids) for key in keys]
        angles = np.arcsin(np.sqrt(np.divide(matches, query.k)))
        cutoff = math.asin(math.sqrt(threshold))
        if top is not None and top < len(keys):
            cutoff = max(cutoff, np.sort(angles)[-top])
        close = np.flatnonzero(angles >= cutoff - 2 / math.sqrt(query.k))

        near = ((keys[i], self._sketches[keys[i]]) for i in close)
        found = [
            (key, with_gaps(algebra.similarity(query, other), query.gaps | other.gaps))
            for key, other in near
        ]
        found.sort(key=lambda pair: -pair[1].value)
        return [pair for pair in found if pair[1].value >= threshold][:top]

    def _candidates(self, query: Snapshot) -> list[K]:
        buckets = (self._buckets.get(band, ()) for band in self._hashes(query))
        return list(dict.fromkeys(key for bucket in buckets for key in bucket))

    def _hashes(self, sketch: Snapshot) -> list[int]:
        return self._bands.hashes(sketch) if self._bands else []


class _Bands:
    """Splits k registers into the longest bands that reach RECALL, and uses the fewest that do."""

    def __init__(self, first: Snapshot, threshold: float) -> None:
        def recall(count: int, length: int) -> float:
            return 1 - (1 - threshold**length) ** count

        k = first.k
        length = max((n for n in range(1, k + 1) if recall(k // n, n) >= RECALL), default=1)
        count = min(
            (n for n in range(1, k // length + 1) if recall(n, length) >= RECALL), default=k
        )
        self._first = first
        self._factors: Codes = np.random.default_rng(0).integers(
            2**64, size=(count, length), dtype=np.uint64
        )

    def hashes(self, sketch: Snapshot) -> list[int]:
        """One number for each band. Chance collisions only cost a comparison."""
        check_compatible(self._first, sketch)
        if _is_empty(sketch):
            return []
        bands = sketch.registers()[1][: self._factors.size].reshape(self._factors.shape)
        # Adding 1 keeps id 0 from hashing alike in every band.
        hashes: list[int] = ((bands + 1) * (self._factors | 1)).sum(axis=1).tolist()
        return hashes


def _snapshot(sketch: Sketch) -> Snapshot:
    if (snapshot := Snapshot(sketch)).is_compact:
        raise algebra.needs_ids("similarity search")
    return snapshot


def _is_empty(sketch: Snapshot) -> bool:
    return bool(np.isinf(sketch.registers()[0][0]))
