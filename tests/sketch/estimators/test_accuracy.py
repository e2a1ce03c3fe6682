"""The accuracy study of benchmarks/accuracy.py, with smaller sketches and fewer runs."""

import math

import numpy as np
import pytest

from benchmarks.accuracy import measure
from benchmarks.accuracy_cases import cases

K, RUNS = 256, 100
CASES = list(cases(K, largest=100 * K))
GROUPS = list(dict.fromkeys(case.group for case in CASES))


@pytest.mark.parametrize("estimator", ["paper", "weights"])
@pytest.mark.parametrize("group", GROUPS)
def test_answers_are_unbiased_and_their_intervals_cover(group, estimator):
    results = [
        result
        for number, case in enumerate(CASES)
        if case.group == group
        for result in measure(case, K, range(number * RUNS, (number + 1) * RUNS), estimator)
    ]
    assert [(r.case.label, r.question, r.bias) for r in results if r.biased] == []
    # With so few runs, one answer's coverage has a standard error of 2.2%.
    assert min(result.coverage for result in results) >= 0.86
    assert np.mean([result.coverage for result in results if not result.exact]) >= 0.93


@pytest.mark.parametrize("estimator", ["paper", "joint"])
def test_the_intervals_of_compact_sketches_cover(estimator):
    results = [
        result
        for n, case in enumerate(CASES)
        for result in measure(case, K, range(n * RUNS, (n + 1) * RUNS), estimator, compact=True)
    ]
    assert len(results) > 150
    assert min(result.coverage for result in results) >= 0.86
    assert np.mean([result.coverage for result in results if not result.exact]) >= 0.93
    assert [r.case.label for r in results if r.question == "a" and r.biased] == []


def test_intervals_are_tight_with_fixed_weights():
    (case,) = (c for c in CASES if c[:2] == ("overlaps, fixed weights", "uniform, 50.0% shared"))
    shared, _, jaccard, _ = measure(case, K, range(RUNS))
    assert shared.half_width < 1.96 * math.sqrt(2 / K)
    assert jaccard.half_width == pytest.approx(1.96 * math.sqrt(1 / K), rel=0.1)
