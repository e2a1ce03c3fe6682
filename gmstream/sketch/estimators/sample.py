"""Registers read as a sample of ids, from which any function of an id's weights can be summed.

Register j of a sketch holds the id with the least y = E(id, j) / weight, and E is the same in
every sketch of one seed. So the least y over several sketches names a *winner*, drawn in
proportion to its largest weight, and each sketch says one of three things about it:

    same id, same y       the sketch has the winner at that largest weight
    same id, larger y     it has the winner *lighter*, by exactly the ratio r of the two y
    another id            it lacks the winner, or has it lighter and another id hides it

With one weight per id nothing is lighter, and the mean of f(winner's weights) over the registers
is the paper's count of matches. Otherwise hidden weights would be misread as 0. To make up for
them, split f into one part g_S for each set S of lighter sketches (Moebius inversion):

    f(r) = sum over S of g_S(r),    where g_S is 0 unless every sketch in S has the id

g_S can be read when the id wins and no sketch in S hides it. That has probability
largest weight / D_S, where D_S is the total of the union after each sketch in S is scaled up by
1 / r. Scaling a sketch only scales its y, so other registers estimate D_S without bias, and
g_S * D_S is then an unbiased (Horvitz-Thompson) term, whatever f is.

An exact set can be left out of the draw. The winners are then looked up in it, so it hides nothing.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gmstream.sketch.estimators import exact
from gmstream.sketch.estimators.exact import Pairs, Registers
from gmstream.sketch.kernel import Floats, Indices

Weigh = Callable[[Mapping[str, Floats]], Floats]

# Each D_S is estimated from this many other registers, its references. Its noise averages out over
# the sample: using all k would cut the variance by about 1/32, at k/32 times the work.
REFERENCES = 32

# The most elements of one table in `_add_lighter`, so that memory stays small for any k.
_MAX_TABLE_SIZE = 1 << 18


class Sum(NamedTuple):
    """A sum over ids, register by register, in units of the sample's `total`."""

    terms: Floats  # their mean is the estimate
    influence: Floats  # of each register on the estimate, whose variance is their variance / k


class Sample:
    """The winners of some sketches' registers, and their weights there and in some exact sets."""

    def __init__(
        self, registers: Mapping[str, Registers], sets: Mapping[str, Pairs], seed: int
    ) -> None:
        self._names = [*registers, *sets]
        self._times = [y for y, _ in registers.values()]
        (least, winners), *others = registers.values()
        for y, s in others:
            least, winners = np.minimum(least, y), np.where(y < least, s, winners)
        self._least_time, self.k = least, len(least)

        self._ratios = {name: least / y * (s == winners) for name, (y, s) in registers.items()}
        for name, pairs in sets.items():
            self._ratios[name] = least / exact.times_of(winners, pairs, seed)
        self.weights_differ = any(
            np.count_nonzero((each != 0) & (each != 1)) for each in self._ratios.values()
        )

    def wins(self, function: Weigh) -> int:
        """The registers whose winner a function counts. It is the sum unless `weights_differ`."""
        return int(np.count_nonzero(function(self._ratios) != 0))

    @cached_property
    def total(self) -> float:
        """The weight of the union of the sketches."""
        return (self.k - 1) / float(self._least_time.sum())

    @cached_property
    def _y(self) -> Floats:
        return np.array(self._times) * self.total

    @cached_property
    def _least(self) -> Floats:
        return self._least_time * self.total

    def total_influence(self, names: tuple[str, ...]) -> Floats:
        """Each register's relative influence on the cardinality of these sketches' union."""
        y: Floats = self._y[[self._names.index(name) for name in names]].min(axis=0)
        return 1 - y / float(y.mean())

    def sums(self, functions: list[Weigh]) -> list[Sum]:
        """Sum each function over all ids. It must scale with the weights, and be 0 at 0."""
        ratios = np.array(list(self._ratios.values()))
        shown, unhidden = ratios[: len(self._y)], ratios.copy()
        unhidden[: len(shown)] = shown == 1
        is_lighter = shown != unhidden[: len(shown)]
        by_name = dict(zip(self._names, unhidden, strict=True))
        terms = np.array([function(by_name) for function in functions])
        indirect = np.outer(
            [function(self._ratios).mean() for function in functions],
            1 - self._least / self._least.mean(),
        )
        lighter_count = is_lighter.sum(axis=0)
        for count in range(1, int(lighter_count.max()) + 1):
            registers = np.flatnonzero(lighter_count == count)
            batch = _MAX_TABLE_SIZE // (REFERENCES << count)
            for start in range(0, len(registers), batch):
                part = registers[start : start + batch]
                self._add_lighter(
                    functions, part, ratios[:, part], unhidden[:, part], terms, indirect
                )
        influence = terms - terms.mean(axis=1, keepdims=True) + indirect
        return [Sum(*rows) for rows in zip(terms, influence, strict=True)]

    def _add_lighter(
        self,
        functions: list[Weigh],
        registers: Indices,
        ratios: Floats,
        unhidden: Floats,
        terms: Floats,
        indirect: Floats,
    ) -> None:
        """Add g_S * D_S for registers that have equally many lighter sketches.

        Tables are indexed by S (bit b stands for the register's b-th lighter sketch), register
        and reference. Each doubles in length for each lighter sketch. `indirect` collects the
        influence that a register has through the totals, apart from its own term.
        """
        lighter = np.nonzero((ratios != unhidden).T)[1].reshape(len(registers), -1).T
        references, places = _references(self.k)[registers], np.arange(len(registers))
        weights, scaled_y = unhidden[None], self._least.take(references)[None]
        for sketch in lighter:
            ratio = ratios[sketch, places]
            included = weights.copy()
            included[:, sketch, places] = ratio
            weights = np.concatenate([weights, included])
            scaled = ratio[:, None] * self._y.take(self.k * sketch[:, None] + references)
            scaled_y = np.concatenate([scaled_y, np.minimum(scaled_y, scaled)])

        count = references.shape[1]
        y_sum = scaled_y.sum(axis=2, keepdims=True)
        totals = (count - 1) / y_sum
        reference_influence = totals / count - scaled_y * (totals / y_sum)
        # The references only estimate how much D_S exceeds the plain union. The union itself
        # is known better from all the other registers.
        union = (self.k - 2) / (self._least.sum() - self._least[registers])
        totals = union + (totals[1:, :, 0] - totals[0, :, 0])
        reference_influence = reference_influence[1:] - reference_influence[0]

        by_name = dict(zip(self._names, weights.transpose(1, 0, 2), strict=True))
        for index, function in enumerate(functions):
            parts = moebius(function(by_name))[1:]
            terms[index, registers] += (parts * totals).sum(axis=0)
            added = np.einsum("sr,srw->rw", parts, reference_influence)
            indirect[index] += np.bincount(references.ravel(), added.ravel(), self.k)


@lru_cache(maxsize=16)
def _references(k: int) -> Indices:
    """Row j lists the registers that follow j, in a circle. The rows share their memory."""
    count = min(REFERENCES, k - 1)
    return sliding_window_view(np.arange(1, k + count) % k, count)


def standard_error(influence: Floats) -> float:
    return math.sqrt(np.square(influence).sum()) / len(influence)


def moebius(values: Floats) -> Floats:
    """The parts g, by subset, such that values[S] is the sum of g over the subsets of S."""
    parts = np.array(values, order="C")
    for bit in range(len(parts).bit_length() - 1):
        halves = parts.reshape(-1, 2, parts.shape[1] << bit)
        halves[:, 1] -= halves[:, 0]
    return parts
