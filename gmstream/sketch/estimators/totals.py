"""The two estimators of a total weight, from registers.

Each y is exponential with the total as its rate, and each s is a draw in proportion to weight. So
the registers, laid end to end, are a Poisson process in which every id arrives at the rate of its
weight, watched for the time T = sum(y) that k arrivals took.

"paper" counts the arrivals: (k - 1) / T. It gives a heavy id 1 / T for each register that the id
happens to win, and so that id adds to the error.

"weights" reads each id's weight w back from its register (csrc/contents.c). The id had the chance
p = 1 - exp(-wT) of arriving at all, so the sum of w / p over the distinct ids estimates the total
(Horvitz-Thompson). A light id's term is 1 / T, as in the paper, and a heavy id's is just w. An id
adds w**2 / (exp(wT) - 1) to the variance, which is always less than the paper's w / T.
"""

import math
from collections.abc import Callable

import numpy as np

from gmstream.errors import InputError
from gmstream.sketch import kernel
from gmstream.sketch.estimates import Estimate, between
from gmstream.sketch.estimators import intervals
from gmstream.sketch.estimators.exact import Registers

Estimator = Callable[[Registers, int, float], Estimate]
"""The total weight, from a sketch's registers and seed, and a confidence."""


def from_times(registers: Registers, seed: int, confidence: float) -> Estimate:
    y, _ = registers
    return intervals.total_weight(kernel.precise_sum(y), len(y), confidence)


def from_weights(registers: Registers, seed: int, confidence: float) -> Estimate:
    y, s = registers
    _, weights = kernel.held_ids(y, s, seed)
    # With this correction, the sum over k light ids is the paper's unbiased estimate.
    time = float(y.sum()) * len(y) / (len(y) - 1)
    # The arrays are in units of 1 / T, in which no weight overflows when it is squared.
    expected = weights * time
    terms = expected / -np.expm1(-expected)
    unseen = terms * np.exp(-expected)  # the weight of absent ids that each one stands for
    variances = terms * unseen

    seen, variance = float(weights.sum()), float(variances.sum())
    value, error = seen + float(unseen.sum()) / time, math.sqrt(variance) / time
    # What is in no register makes the error lopsided. There may always be light ids, each a step
    # of 1 / T. And of many ids that each expect several registers, one may have won none, which is
    # a larger step. Chebyshev's inequality limits that one where it is too unlikely to matter.
    step = float((variances * terms).sum()) / variance if variance else 0.0
    light = intervals.around(value, error, 0.0, 1 / time, confidence)
    heavy = intervals.around(value, error, 0.0, step / time, confidence)
    chebyshev = value + error * math.sqrt(2 / (1 - confidence))
    return between(value, light.low, max(light.high, min(heavy.high, chebyshev)), seen, math.inf)


DEFAULT_ESTIMATOR, WEIGHTS, JOINT = "paper", "weights", "joint"
"""`JOINT` differs from the default only in set expressions of compact sketches (unions.py)."""
_BY_NAME: dict[str, Estimator] = {
    DEFAULT_ESTIMATOR: from_times,
    WEIGHTS: from_weights,
    JOINT: from_times,
}


def estimator_named(name: object) -> Estimator:
    if isinstance(name, str) and name in _BY_NAME:
        return _BY_NAME[name]
    raise InputError(f"estimator is {name!r}: give one of {', '.join(map(repr, _BY_NAME))}")
