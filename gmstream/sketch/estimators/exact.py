"""Answers from sketches that still hold their (id, weight) pairs."""

from collections.abc import Mapping, Sequence

import numpy as np

from gmstream.sketch import kernel
from gmstream.sketch.estimates import Estimate, exactly
from gmstream.sketch.expression import union_of
from gmstream.sketch.kernel import Codes, Floats

Pairs = tuple[Codes, Floats]
Registers = tuple[Floats, Codes]


def total(weights: Floats) -> float:
    return kernel.precise_sum(weights)


def weights_of(ids: Codes, pairs: Pairs) -> Floats:
    """The weight of each id, and 0 for those that are absent."""
    known, weights = pairs
    if not len(known):
        return np.zeros(len(ids))
    places = np.minimum(np.searchsorted(known, ids), len(known) - 1)
    return np.where(known[places] == ids, weights[places], 0.0)


def times_of(ids: Codes, pairs: Pairs, seed: int) -> Floats:
    """For each j, when `ids[j]` arrives at register j at its weight in `pairs`; infinity if absent.

    The kernel only gives the first arrival at each register. So sketch the wanted ids together and
    take the times of those that win their register. Split the others in two and repeat, until each
    has won. When an id weighs the same in every operand, one round is usually enough.
    """
    times = np.full(len(ids), np.inf)
    groups = [np.flatnonzero(weights_of(ids, pairs))]
    while groups:
        wanted = groups.pop()
        if not len(wanted):
            continue
        y, s = _registers_of(ids[wanted], weights_of(ids[wanted], pairs), len(ids), seed)
        won = s[wanted] == ids[wanted]
        times[wanted[won]] = y[wanted[won]]
        rest = wanted[~won]
        groups += np.array_split(rest[np.argsort(ids[rest])], 2)
    return times


def _registers_of(ids: Codes, weights: Floats, k: int, seed: int) -> Registers:
    struct = kernel.new(k, seed)
    try:
        kernel.update(struct, ids, weights)
        return kernel.registers(struct)
    finally:
        kernel.clear(struct)


def align(sets: Mapping[str, Pairs]) -> dict[str, Floats]:
    """Each set's weights over one list of all their ids."""
    ids = np.sort(np.concatenate([ids for ids, _ in sets.values()]))
    ids = np.concatenate([ids[:1], ids[1:][ids[1:] != ids[:-1]]])
    aligned = {name: np.zeros(len(ids)) for name in sets}
    for name, (own_ids, weights) in sets.items():
        aligned[name][ids.searchsorted(own_ids)] = weights
    return aligned


def union_total(sets: Mapping[str, Pairs], names: Sequence[str]) -> Estimate:
    return exactly(total(union_of(names).weigh(align({name: sets[name] for name in names}))))


def probability_jaccard(u: Floats, v: Floats) -> float:
    """The sum over shared i of 1 / sum over l of max(u[l] / u[i], v[l] / v[i]), in O(n log n).

    In order of u / v, the maximum is the v term before i and the u term from i on.
    """
    if np.array_equal(u, v):
        return float(len(u) > 0)
    with np.errstate(divide="ignore"):
        ratios = u / v
    order = np.lexsort((u, ratios))
    u, v = u[order], v[order]
    u_onward, v_before = u[::-1].cumsum()[::-1], np.zeros(len(v))
    v[:-1].cumsum(out=v_before[1:])
    (shared,) = np.minimum(u, v).nonzero()
    return min(total(1 / (u_onward[shared] / u[shared] + v_before[shared] / v[shared])), 1.0)
