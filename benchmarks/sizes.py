"""Error against stored bytes, for both kinds of sketch and for their rivals.

    python -m benchmarks.sizes [--runs N]

It takes about 10 CPU-minutes, and writes docs/images/sizes.png. Two sets have 100,000 ids between
them, and share a tenth. Each kind estimates the first set's total, and their intersection.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import datasketches as ds
import numpy as np

from benchmarks.paper import page
from gmstream import Sketch

_IDS, _SHARED = 100_000, 10_000
_A, _B = slice((_IDS + _SHARED) // 2), slice((_IDS - _SHARED) // 2, None)


class Sets(NamedTuple):
    ids: np.ndarray
    a: np.ndarray
    """The weight of each id in the first set, where it is in it."""
    b: np.ndarray
    is_fixed: bool


Result = tuple[int, float, float]
"""The bytes of the first set's sketch, its total, and the intersection."""


def _ours(sets: Sets, size: int, *, compact: bool) -> Result:
    a, b = (Sketch(size if compact else size // 16, compact=compact) for _ in range(2))
    a.update(sets.ids[_A], sets.a[_A])
    b.update(sets.ids[_B], sets.b[_B])
    shared = a.intersection(b, estimator="joint" if sets.is_fixed else "paper")
    return len(a.to_bytes()), a.cardinality().value, shared.value


def _counter(sets: Sets, size: int, *, is_cpc: bool) -> Result:
    """They have no intersection, so it is by inclusion-exclusion.

    Each is read through a union, as in any stream of several panes or partitions.
    """
    lg_k = size.bit_length()
    new = partial(ds.cpc_sketch, lg_k) if is_cpc else partial(ds.hll_sketch, lg_k, ds.HLL_4)
    parts = [new(), new(), new(), new()]  # two for each set
    for n, own in enumerate((_A, _A, _B, _B)):
        for id in sets.ids[own][n % 2 :: 2].tolist():
            parts[n].update(id)

    def union(some: list) -> object:
        merged = ds.cpc_union(lg_k) if is_cpc else ds.hll_union(lg_k)
        for part in some:
            merged.update(part)
        return merged.get_result() if is_cpc else merged.get_result(ds.HLL_4)

    a, b, either = union(parts[:2]), union(parts[2:]), union(parts)
    stored = a.serialize() if is_cpc else a.serialize_compact()
    total = a.get_estimate()
    return len(stored), total, max(total + b.get_estimate() - either.get_estimate(), 0)


def _tuple(sets: Sets, size: int) -> Result:
    """An entry is counted as 16 bytes: a hash and a double."""
    sketches = []
    for own, weights in ((_A, sets.a), (_B, sets.b)):
        sketch = ds.update_tuple_sketch(ds.AccumulatorPolicy(), (size // 16).bit_length() - 1)
        for id, weight in zip(sets.ids[own].tolist(), weights[own].tolist(), strict=True):
            sketch.update(id, weight)
        sketch.trim()
        sketches.append(sketch)
    a, b = map(dict, sketches)
    theta = min(each.theta for each in sketches)
    shared = sum(min(a[hash], b[hash]) for hash in a.keys() & b.keys())
    return 24 + 16 * len(a), sum(a.values()) / sketches[0].theta, shared / theta


def _priority(sets: Sets, size: int) -> Result:
    """Both sets draw the same number for an id, and keep the largest of weight over that."""
    k, uniform = size // 16, 1 - np.random.default_rng(sets.ids[0]).random(_IDS)
    chances = []
    for own, weights in ((_A, sets.a), (_B, sets.b)):
        threshold = np.partition(weights[own] / uniform[own], -k - 1)[-k - 1]
        chance = np.zeros(_IDS)
        chance[own] = np.minimum(weights[own] / threshold, 1)
        chances.append(chance)

    def total(weights: np.ndarray, chance: np.ndarray) -> float:
        kept = uniform < chance * (1 - 1e-12)
        return float((weights[kept] / chance[kept]).sum())

    shared = total(np.minimum(sets.a, sets.b), np.minimum(*chances))
    return 24 + 16 * k, total(sets.a, chances[0]), shared


_KINDS: dict[str, tuple[Callable[[Sets, int], Result], str]] = {
    "gmstream, compact": (partial(_ours, compact=True), page.OURS),
    "gmstream, full": (partial(_ours, compact=False), page.THEORY),
    "HLL, 4 bits": (partial(_counter, is_cpc=False), page.RIVAL),
    "CPC": (partial(_counter, is_cpc=True), page.FOURTH),
    "tuple sketch": (_tuple, page.THIRD),
    "priority sample": (_priority, page.SECOND),
}
_UNWEIGHTED = ("HLL, 4 bits", "CPC")
_SIZES = (1024, 4096, 16384)


def _weights() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    ones, skewed = np.ones(_IDS), rng.lognormal(0, 2, _IDS)
    return {
        "no weights": (ones, ones),
        "lognormal weights, sigma 2": (skewed, skewed),
        "the same, and an id's weights differ": (skewed, skewed * rng.lognormal(0, 0.5, _IDS)),
    }


def _errors(kind: str, a: np.ndarray, b: np.ndarray, size: int, runs: int) -> np.ndarray:
    """The mean size, then the root mean square of each relative error."""
    ids, both = np.arange(_IDS), slice(_B.start, _A.stop)
    sets = (Sets(ids + run * _IDS, a, b, is_fixed=a is b) for run in range(runs))
    found = np.array([_KINDS[kind][0](each, size) for each in sets])
    errors = found[:, 1:] / [a[_A].sum(), np.minimum(a, b)[both].sum()] - 1
    return np.array([found[:, 0].mean(), *page.root_mean_square(errors)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=400)
    runs = parser.parse_args().runs
    (figure, axes), rows = page.panels(2, 3, width=12, sharex=True, sharey="row"), []
    for column, (title, (a, b)) in enumerate(_weights().items()):
        for kind, (_, colour) in _KINDS.items():
            if column and kind in _UNWEIGHTED:
                continue
            points = np.array([_errors(kind, a, b, size, runs) for size in _SIZES])
            cells = [f"{total:.1%}, {shared:.0%} ({size:,.0f})" for size, total, shared in points]
            rows.append([title, kind, *cells])
            for row in range(2):
                axes[row, column].plot(*points[:, [0, row + 1]].T, "o-", color=colour, label=kind)
        axes[0, column].set_title(title)
        axes[1, column].set_xscale("log", base=2)
        axes[1, column].set_xticks(_SIZES, [f"{size // 1024} KiB" for size in _SIZES])
    for row, label in enumerate(("error of a total", "error of an overlap of a tenth")):
        axes[row, 0].set(yscale="log", ylabel=label)
        axes[row, 0].yaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
    page.legend_below(figure, len(_KINDS))
    page.save(figure, "sizes")
    print(page.table(["weights", "total, overlap (bytes)", *map(str, _SIZES)], rows))


if __name__ == "__main__":
    main()
