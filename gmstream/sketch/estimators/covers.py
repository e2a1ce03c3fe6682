"""Set expressions when at least one operand is estimating.

A *cover* is a group of operands whose union contains the result: `a` covers `a - b`, and either of
`a` and `b` covers `a & b`. The estimate is the cover's total weight, times the fraction of it that
is in the result. Only that fraction comes from the joint sample of all the operands (sample.py).
The total comes from the cover's own k registers, or is exact, so it has less error than the
sample would give it, and it bounds the result. The fraction is the same whichever estimator gives
the total (totals.py), so a result keeps its proportion to the totals that are shown beside it.

An exact operand that far outweighs the estimating ones would win nearly every register, and leave
no sample of them. Such a *heavy* operand is left out of the sample. Its part of the result is
summed exactly, and the sample only estimates what the other operands add or take away.
"""

import functools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from gmstream.sketch.estimates import Estimate, between, exactly
from gmstream.sketch.estimators import exact, intervals
from gmstream.sketch.estimators.exact import Pairs, Registers
from gmstream.sketch.estimators.sample import Sample, Sum, standard_error
from gmstream.sketch.estimators.totals import Estimator, from_times
from gmstream.sketch.expression import INTERSECTION, UNION, Expression, union_of
from gmstream.sketch.kernel import Floats

# An exact operand is heavy at about this many times the weight of all the estimating ones.
HEAVY_RATIO = 3

# When one of two operands outweighs the other this many times, it wins nearly every register.
LOPSIDED_RATIO = 16

Cover = tuple[str, ...]
_Interval = tuple[float, float, float]
_Fraction = tuple[Cover, Estimate, float]
"""A cover, the result as a fraction of it, and the squared distance between their terms."""


class CoverEstimator:
    """Estimates over named operands: the registers of all, and the pairs of the exact ones."""

    def __init__(
        self,
        registers: Mapping[str, Registers],
        sets: Mapping[str, Pairs],
        seed: int,
        confidence: float,
        estimator: Estimator,
    ) -> None:
        estimating = [registers[name] for name in registers if name not in sets]
        limit = HEAVY_RATIO * _rough_total(estimating) if sets else math.inf
        self._heavy = {name: pairs for name, pairs in sets.items() if pairs[1].sum() > limit}
        self._sampled = {name: each for name, each in registers.items() if name not in self._heavy}
        self._sets = sets
        self._seed = seed
        self._confidence = confidence
        self._estimator = estimator
        self._totals: dict[tuple[Cover, Estimator], Estimate] = {}

    def total(self, expression: Expression) -> Estimate:
        """The total weight of an expression that names all the operands."""
        covers = expression.covers
        sampled = [cover for cover in covers if self._sampled.keys() >= set(cover)]
        known = [cover for cover in covers if self._sets.keys() >= set(cover)]
        totals = {cover: self._total_of(cover, self._estimator) for cover in {*sampled, *known}}
        if any(total.value == 0 for total in totals.values()):
            return exactly(0.0)
        if expression.is_union and sampled:
            return totals[sampled[0]]

        if sampled:
            value, low, high = self._from_covers(expression, sampled)
        else:
            value, low, high = self._heavy_part_and_change(expression)
        value = min([value, *(total.value for total in totals.values())])
        ceiling = min([math.inf, *(total.high for total in totals.values())])
        floor = self._heavy_part(expression) if expression.is_union else 0.0
        return between(value, low, high, floor, ceiling)

    def weighted_jaccard(self) -> Estimate:
        """Intersection over union, of operands named a and b."""
        totals = [_rough_total([registers]) for registers in self._sampled.values()]
        if self._heavy or max(totals) > LOPSIDED_RATIO * min(totals):
            top, bottom = self.total(INTERSECTION), self.total(UNION)
            value = top.value / bottom.value
            return between(value, top.low / bottom.high, top.high / bottom.low, 0.0, 1.0)
        sample = self._sample()
        if not sample.weights_differ:
            shared_wins = sample.wins(INTERSECTION.weigh)
            return intervals.proportion(shared_wins, sample.k, self._confidence)
        shared, union = sample.sums([INTERSECTION.weigh, UNION.weigh])
        value = float(shared.terms.mean())
        error = standard_error(shared.influence - value * union.influence)
        down, up = value / sample.k, max(1 - value, 0) / sample.k
        fraction = intervals.around(value, error, down, up, self._confidence)
        return between(value, fraction.low, fraction.high, 0.0, 1.0)

    def _from_covers(self, expression: Expression, covers: list[Cover]) -> _Interval:
        """Value, low and high, averaged over the covers. One nearer the result counts for more."""
        sample = self._sample()
        fractions = self._weighed_fractions if sample.weights_differ else self._counted_fractions
        answers, precisions = [], []
        for cover, fraction, distance in fractions(sample, expression, covers):
            answers.append(self._part_of(cover, fraction))
            precisions.append(1 / (distance + 1e-100))
        if len(answers) == 1:
            return answers[0]
        shares = np.divide(precisions, sum(precisions))
        value, low, high = np.average(answers, axis=0, weights=shares)
        return value, low, high

    def _counted_fractions(
        self, sample: Sample, expression: Expression, covers: list[Cover]
    ) -> Iterator[_Fraction]:
        """When each id has one weight: the share of a cover's registers that are in the result."""
        hits = sample.wins(expression.weigh)
        for cover in covers:
            if wins := sample.wins(union_of(cover).weigh):
                yield cover, intervals.proportion(hits, wins, self._confidence), wins - hits
            else:
                yield cover, Estimate(_guess(expression, cover), 0.0, 1.0), 0.0

    def _weighed_fractions(
        self, sample: Sample, expression: Expression, covers: list[Cover]
    ) -> Iterator[_Fraction]:
        result, *wholes = sample.sums([expression.weigh, *(union_of(c).weigh for c in covers)])
        for cover, whole in zip(covers, wholes, strict=True):
            guess = _guess(expression, cover)
            fraction = self._regression_estimate(sample, result, whole, cover, guess, least=0)
            yield cover, fraction, float(np.square(whole.terms - result.terms).sum())

    def _heavy_part_and_change(self, expression: Expression) -> _Interval:
        """Value, low and high, as the heavy operands' exact part plus the others' change to it."""

        def change(weights: Mapping[str, Floats]) -> Floats:
            return expression.weigh(weights) - self._weigh_heavy(expression, weights)

        sample, cover = self._sample(), tuple(self._sampled)
        result, whole = sample.sums([change, union_of(cover).weigh])
        fraction = self._regression_estimate(sample, result, whole, cover, guess=0, least=-1)
        value, low, high = np.add(self._part_of(cover, fraction), self._heavy_part(expression))
        return value, low, high

    def _part_of(self, cover: Cover, fraction: Estimate) -> _Interval:
        """Value, low and high of a fraction of a cover's total.

        The paper's total does not depend on which ids were drawn, and so not on the fraction. An
        estimator with r times its error has the correlation r with it. That leaves a correlation
        of at most sqrt(1 - r**2) with the fraction, and the interval allows for all of that.
        """
        total, paper = self._total_of(cover, self._estimator), self._total_of(cover, from_times)
        ours, theirs = _relative_width(total), _relative_width(paper)
        r = ours / theirs if ours < theirs else 1.0
        return intervals.product(total, fraction, math.sqrt(1 - r * r))

    def _regression_estimate(
        self, sample: Sample, result: Sum, whole: Sum, cover: Cover, guess: float, *, least: float
    ) -> Estimate:
        """The result as a fraction of a cover, from `least` to 1, when an id's weights differ.

        This is a regression estimator. The sample estimates the cover too (`whole`), and comparing
        that with the better `total` shows the sample's error. The result is corrected by that error
        times the slope of its terms on the cover's. With one weight per id it is the plain ratio.
        """
        total = self._total_of(cover, from_times)
        # If the cover wins no register, its terms are small and give an unreliable slope. So where
        # their squares sum to less than one win, `guess` supplies the remainder.
        evidence = float(np.square(whole.terms).sum())
        slope = float((result.terms * whole.terms).sum()) + max(1 - evidence, 0.0) * guess
        slope = min(max(slope / max(evidence, 1.0), least), 1.0)
        scale = sample.total / total.value
        fraction = slope + scale * float(result.terms.mean() - slope * whole.terms.mean())

        # `product` will add the error of the total, so that much is left out here.
        of_total = np.zeros(sample.k) if total.exact else sample.total_influence(cover)
        influence = scale * (result.influence - slope * whole.influence) + slope * of_total
        variance = standard_error(influence) ** 2 - standard_error(fraction * of_total) ** 2
        down, up = (slope - least) * scale / sample.k, (1 - slope) * scale / sample.k
        return intervals.around(fraction, math.sqrt(max(variance, 0.0)), down, up, self._confidence)

    def _sample(self) -> Sample:
        return Sample(self._sampled, self._heavy, self._seed)

    def _total_of(self, cover: Cover, estimator: Estimator) -> Estimate:
        if (cover, estimator) not in self._totals:
            self._totals[cover, estimator] = self._estimate_total(cover, estimator)
        return self._totals[cover, estimator]

    def _estimate_total(self, cover: Cover, estimator: Estimator) -> Estimate:
        if self._sets.keys() >= set(cover):
            return exact.union_total(self._sets, cover)
        union = functools.reduce(_merge, [self._sampled[name] for name in cover])
        return estimator(union, self._seed, self._confidence)

    def _heavy_part(self, expression: Expression) -> float:
        return exact.total(self._weigh_heavy(expression, exact.align(self._heavy)))

    def _weigh_heavy(self, expression: Expression, weights: Mapping[str, Floats]) -> Floats:
        """The result's weights if the sampled operands were empty."""
        nothing = np.zeros_like(next(iter(weights.values())))
        return expression.weigh({**weights, **dict.fromkeys(self._sampled, nothing)})


@functools.lru_cache(maxsize=256)
def _guess(expression: Expression, cover: Cover) -> float:
    """The result's fraction of a cover if no operands overlap, for when it wins no register."""
    alone = {name: (np.array(cover) == name).astype(float) for name in expression.names}
    return float(expression.weigh(alone).mean())


def _merge(ours: Registers, theirs: Registers) -> Registers:
    """As in the kernel, the earlier arrival wins a register, and the smaller id wins a tie."""
    (y, s), (other_y, other_s) = ours, theirs
    lost = (other_y < y) | ((other_y == y) & (other_s < s))
    return np.minimum(y, other_y), np.where(lost, other_s, s)


def _relative_width(total: Estimate) -> float:
    return (total.high - total.low) / total.value


def _rough_total(sketches: list[Registers]) -> float:
    """The total of a union, from a few registers only, for choosing between two methods.

    A choice made from all the registers would be correlated with the estimate's error, and bias it.
    """
    return 1 / float(np.min([y[:16] for y, _ in sketches], axis=0).mean())
