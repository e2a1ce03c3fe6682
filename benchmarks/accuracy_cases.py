"""The weighted sets of the accuracy study, and the questions asked of each.

Ids are 0, 1, 2 ... throughout, which is the hardest case for a weak hash. A set is an array of
weights by id, with 0 for an id that it lacks.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

Sets = Mapping[str, np.ndarray]

WEIGHTS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "uniform": lambda rng, n: 1 - rng.random(n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "lognormal": lambda rng, n: rng.lognormal(sigma=2, size=n),
    "Pareto": lambda rng, n: 1 + rng.pareto(1.2, n),
}
OVERLAPS = (0.001, 0.01, 0.1, 0.5, 0.9, 0.99)
PAIR = ("a & b", "a - b", "weighted_jaccard", "similarity")
NESTED = {
    3: ("(a & b) - c", "a - (b | c)", "a - b - c", "(a - b) & c", "(a - b) | (b - a) | c"),
    8: (
        "a & b & c & d & e & f & g & h",
        "((a | b) & (c | d)) - ((e - f) | (g & h))",
        "((a | b) & (c | d)) - ((e & f) | (g & h))",
    ),
}

# No estimate that stays between 0 and the lighter set can be unbiased here: see docs/accuracy.md.
TOO_LIGHT = "one side too light to be drawn"


class Case(NamedTuple):
    group: str
    label: str
    sets: Sets
    questions: tuple[str, ...] = PAIR


def cases(k: int, largest: int) -> Iterator[Case]:
    """Every case for sketches of k registers, with sets of up to `largest` ids."""
    rng = np.random.default_rng(0)
    yield from _sizes(rng, k, largest)
    yield from _overlaps(rng, 10 * k)
    yield from _nested(rng, 10 * k)
    yield from _awkward_weights(rng, 10 * k)
    yield from _mixed(rng, k)
    yield from _subsets(rng, 10 * k)
    yield from _too_light(rng, 10 * k)


def _pair(rng: np.random.Generator, weights: np.ndarray, overlap: float) -> Sets:
    """Two sets that have this share of the ids in common, and half of the rest each."""
    place = (rng.permutation(len(weights)) + 0.5) / len(weights)
    return {"a": weights * (place < (1 + overlap) / 2), "b": weights * (place > (1 - overlap) / 2)}


def _both_ways(
    rng: np.random.Generator, group: str, label: str, sets: Sets, questions: tuple[str, ...] = PAIR
) -> Iterator[Case]:
    """A case as it is, and with every weight of every set moved by a factor of about 1.6."""
    differing = {name: each * rng.lognormal(0, 0.5, len(each)) for name, each in sets.items()}
    yield Case(f"{group}, fixed weights", label, sets, questions)
    yield Case(f"{group}, differing weights", label, differing, questions)


def _sizes(rng: np.random.Generator, k: int, largest: int) -> Iterator[Case]:
    around_k = [1, 10, k - 1, k, k + 1, 2 * k]
    for name, draw in WEIGHTS.items():
        for n in [*around_k, largest // 100, largest // 10, largest]:
            yield Case("one set", f"{name}, n = {n:,}", {"a": draw(rng, n)}, ("a",))
    for n in [*around_k, largest]:
        weights = WEIGHTS["exponential"](rng, n + n // 2)
        ids = np.arange(len(weights))
        sets = {"a": weights * (ids < n), "b": weights * (ids >= n // 2)}
        yield from _both_ways(rng, "sizes", f"n = {n:,}", sets, (*PAIR, "a | b"))


def _overlaps(rng: np.random.Generator, n: int) -> Iterator[Case]:
    for name, draw in WEIGHTS.items():
        for overlap in OVERLAPS:
            sets = _pair(rng, draw(rng, n), overlap)
            yield from _both_ways(rng, "overlaps", f"{name}, {overlap:.1%} shared", sets)


def _nested(rng: np.random.Generator, n: int) -> Iterator[Case]:
    for count, questions in NESTED.items():
        weights = WEIGHTS["exponential"](rng, n)
        sets = {name: weights * (rng.random(n) < 0.75) for name in "abcdefgh"[:count]}
        yield from _both_ways(rng, "nested", f"{count} operands", sets, questions)


def _awkward_weights(rng: np.random.Generator, n: int) -> Iterator[Case]:
    weights = WEIGHTS["exponential"](rng, n)
    half, most = _pair(rng, weights, 0.5), _pair(rng, weights, 0.99)

    def scaled(sets: Sets, factor: float | np.ndarray) -> Sets:
        return {"a": sets["a"], "b": sets["b"] * factor}

    for share in (0.001, 0.01):
        few = rng.permutation(n) < max(share * n, 1)
        for factor in (0.5, 100):
            sets = scaled(most, np.where(few, factor, 1))
            yield Case("a few weights differ", f"{share:.1%} of ids, by {factor}", sets)
    for sigma in (0.001, 2, 3):
        sets = scaled(half, rng.lognormal(0, sigma, n))
        yield Case("tiny and huge factors", f"each id by lognormal sigma {sigma}", sets)
    for factor in (0.1, 1e-3, 1e-90):
        yield Case("tiny and huge factors", f"all of b by {factor:g}", scaled(half, factor))
    tilt = np.where(np.arange(n) % 2, 1.0, 1e-3)
    opposed = {"a": weights * tilt, "b": weights * (1e-3 / tilt)}
    yield Case("tiny and huge factors", "heavy in a is light in b, by 1,000", opposed)


def _mixed(rng: np.random.Generator, k: int) -> Iterator[Case]:
    """Set a is exact, and b and c are estimating. Half of a's ids are in b."""
    ids = np.arange(10 * k)
    weights = WEIGHTS["exponential"](rng, len(ids))
    small, extra = ids < k // 2, ids < k // 4
    for factor in (1, 20, 130, 10_000):
        heavier = weights * np.where(extra, factor, np.where(small, min(factor, 20), 1))
        sets = {"a": heavier * small, "b": heavier * ~extra, "c": heavier * (ids % 3 == 0)}
        label = f"a weighs {sets['a'].sum() / sets['b'].sum():,.2f} times b"
        questions = (*PAIR, "b - a", "a | b", "(a | c) - b")
        yield from _both_ways(rng, "exact with estimating", label, sets, questions)


def _subsets(rng: np.random.Generator, n: int) -> Iterator[Case]:
    """Set b lies inside a, so the intersection is all of b and `b - a` is nothing."""
    weights = WEIGHTS["exponential"](rng, n)
    questions = ("a & b", "b - a", "a - b")
    for share in (1, 0.5, 0.15, 0.02):
        sets = {"a": weights, "b": weights * (rng.random(n) < share)}
        yield Case("subsets, fixed weights", f"b is {share:.0%} of a", sets, questions)
    sets = {"a": weights, "b": weights * (1 - rng.random(n))}
    yield Case("subsets, differing weights", "each id is lighter in b", sets, questions)


def _too_light(rng: np.random.Generator, n: int) -> Iterator[Case]:
    weights = WEIGHTS["exponential"](rng, n)
    for label, b in [
        ("b is a subset with 0.1% of a", weights * (rng.permutation(n) < n / 1000)),
        ("each id is about 100 times lighter in b", weights * (1 - rng.random(n)) / 50),
        ("each id by lognormal sigma 6", weights * rng.lognormal(0, 6, n)),
    ]:
        yield Case(TOO_LIGHT, label, {"a": weights, "b": b}, (*PAIR, "b - a"))
