"""Set expressions when an operand is compact, and so has times but no ids.

Times give the total of any union of operands, and inclusion-exclusion makes an expression a sum of
those. That holds for any weights while `-` is the last operation, since (a - b) - c depends on how
b and c share their ids' weights, which no union shows.

Each total is a rate: arrivals over the time that was watched. The *joint* estimator watches a
register only until the first arrival from any operand. The errors of the unions then cancel far
better, as in SetSketch (Ertl, VLDB 2021). But an id with two weights arrives twice, and its second
arrival is never seen. So it needs each id to have the same weight in every operand.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gmstream.sketch.estimates import Estimate, between
from gmstream.sketch.estimators import exact, intervals
from gmstream.sketch.estimators.exact import Pairs
from gmstream.sketch.estimators.sample import moebius, standard_error
from gmstream.sketch.expression import INTERSECTION, UNION, Expression, union_of
from gmstream.sketch.kernel import LEVEL_SHIFT, MAX_OFFSET, Codes, Floats

Group = tuple[str, ...]


class Rate(NamedTuple):
    value: float
    influence: Floats  # of each register on the value, whose variance is their variance / k


class UnionEstimator:
    """Estimates over named operands: the times of all, and the pairs of the exact ones."""

    def __init__(
        self,
        times: Mapping[str, Floats],
        sets: Mapping[str, Pairs],
        confidence: float,
        *,
        is_joint: bool,
    ) -> None:
        self._levels = {name: y.view(np.uint64) >> LEVEL_SHIFT for name, y in times.items()}
        self._sets, self._confidence, self._is_joint = sets, confidence, is_joint
        self._first = self._levels_of(tuple(times))
        self._k = len(self._first)
        # In units of a typical time, no weight overflows when it is squared.
        self._unit = float(_start_of(self._first).mean())

    def total(self, expression: Expression) -> Estimate:
        """The total weight of an expression that names all the operands."""
        totals = {cover: self._total_of(cover) for cover in expression.covers}
        cover = min(totals, key=lambda each: totals[each].value)
        if expression.is_union or not totals[cover].value:
            return totals[cover]
        fraction, influence = self._fraction(expression, cover)
        of_total = self._rate(cover, is_joint=False).influence * (not totals[cover].exact)
        scale = float(np.linalg.norm(influence) * np.linalg.norm(of_total))
        correlation = min(max(float(influence @ of_total) / scale, 0.0), 1.0) if scale else 0.0
        value, low, high = intervals.product(totals[cover], fraction, correlation)
        return between(value, low, high, 0.0, min(total.high for total in totals.values()))

    def weighted_jaccard(self) -> Estimate:
        """Intersection over union, of operands named a and b."""
        share, _ = self._fraction(INTERSECTION, UNION.names)
        light, heavy = sorted((self._total_of((name,)) for name in UNION.names), key=float)
        return between(share.value, share.low, share.high, 0.0, min(light.high / heavy.low, 1.0))

    def _fraction(self, expression: Expression, cover: Group) -> tuple[Estimate, Floats]:
        """With each register's influence. An interval cut at 0 and 1 would narrow a product's."""
        whole = self._sum(union_of(cover))
        if not whole.value:  # the cover is first in no register
            return Estimate(0.5, -0.5, 1.5), whole.influence
        part = self._sum(expression)
        value = part.value / whole.value
        influence = (part.influence - value * whole.influence) / whole.value
        # An id of a kind that no register has shown would take one from the union of them all.
        step = (1 if self._is_joint else 2) / (self._k * whole.value)
        share = min(max(value, 0.0), 1.0)
        down, up = (share * step, (1 - share) * step) if self._is_joint else (step, step)
        error = standard_error(influence)
        return intervals.around(share, error, down, up, self._confidence), influence

    def _sum(self, expression: Expression) -> Rate:
        value, influence = 0.0, np.zeros(self._k)
        for group, factor in _unions_in(expression):
            rate = self._rate(group, is_joint=self._is_joint)
            value += factor * rate.value
            influence += factor * rate.influence
        return Rate(value, influence)

    def _total_of(self, cover: Group) -> Estimate:
        if self._sets.keys() >= set(cover):
            return exact.union_total(self._sets, cover)
        rate = self._rate(cover, is_joint=False).value / self._unit
        return intervals.total_weight(self._k / rate, self._k, self._confidence)

    def _rate(self, group: Group, *, is_joint: bool) -> Rate:
        """A union's likeliest total, as in `gm_likeliest_sum` of csrc/levels.c."""
        levels = self._levels_of(group)
        ends = np.minimum(self._first if is_joint else levels, levels.min() + MAX_OFFSET - 1)
        arrived = levels == ends
        if not arrived.any() or not np.isfinite(_start_of(levels[:1])).all():
            return Rate(0.0, np.zeros(self._k))
        start = _start_of(ends) / self._unit
        width = _start_of(ends + np.uint64(1)) / self._unit - start
        watched = start + width - arrived * (width / 2)
        value = float(arrived.sum() / watched.sum())
        value += value**2 * float((arrived * width**2).sum() / (12 * watched.sum()))
        return Rate(value, (arrived - value * watched) / watched.mean())

    def _levels_of(self, group: Group) -> Codes:
        return functools.reduce(np.minimum, [self._levels[name] for name in group])


def _start_of(levels: Codes) -> Floats:
    return (levels << LEVEL_SHIFT).view(np.float64)


@functools.lru_cache(maxsize=256)
def _unions_in(expression: Expression) -> list[tuple[Group, float]]:
    """The groups of operands whose unions add up to the expression, each with its factor."""
    names = expression.names
    regions = np.arange(2 ** len(names))
    inside = expression.weigh({name: (regions >> n & 1) * 1.0 for n, name in enumerate(names)})
    # An id counts for a union unless its region lies among the other operands.
    factors = -moebius(inside[::-1, None]).ravel()
    return [
        (tuple(name for n, name in enumerate(names) if group >> n & 1), float(factors[group]))
        for group in np.flatnonzero(factors[1:]) + 1
    ]
