"""The "weights" estimator: benchmarks/accuracy_totals.py with smaller sketches, and its rules."""

import math

import numpy as np
import pytest

from benchmarks.accuracy_totals import MAX_ERROR_RATIO, compare, weighted_sets
from gmstream import InputError, Sketch, estimate
from tests.sketch.states import sketch_in, sketch_of

K, RUNS = 128, 300
SETS = list(weighted_sets(K, largest=200 * K))
SKEWED = np.random.default_rng(0).lognormal(sigma=3, size=6000)


def total(sketch, confidence=0.95):
    return sketch.cardinality(confidence, estimator="weights")


def part(first, last, seed=0):
    return sketch_of(np.arange(first, last), SKEWED[first:last], K, seed)


@pytest.mark.parametrize("name", dict(SETS))
def test_it_covers_and_is_no_worse_than_the_papers(name):
    for number, (each, weights) in enumerate(SETS):
        if each == name:
            found = compare(weights, K, range(number * RUNS, (number + 1) * RUNS))
            assert found.coverage >= 0.91  # its standard error is 1.3%
            assert found.weights <= MAX_ERROR_RATIO * found.paper
            assert abs(found.standard_errors) < 4


def test_skewed_weights_have_less_error_and_a_tighter_interval():
    found = compare(SKEWED, 1024, range(RUNS))
    assert found.priority < found.weights < 0.75 * found.paper
    assert found.half_width == pytest.approx(1.96 * found.weights, rel=0.15)


@pytest.mark.parametrize("k", [4, 16])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.99])
def test_small_sketches_cover_at_any_confidence(k, confidence):
    for weights in (np.ones(1000), SKEWED[:1000]):
        totals = [total(sketch_of(np.arange(1000), weights, k, s), confidence) for s in range(400)]
        coverage = np.mean([each.low <= weights.sum() <= each.high for each in totals])
        assert coverage >= confidence - 3 * math.sqrt(confidence * (1 - confidence) / len(totals))


def test_with_only_light_ids_it_is_the_papers():
    sketch = sketch_of(np.arange(10**6), k=K)
    assert total(sketch).value == pytest.approx(sketch.cardinality().value, rel=1e-3)


def test_the_interval_begins_no_lower_than_what_the_sketch_holds():
    sketch = sketch_of(np.arange(2 * K), [1e9, *[1] * (2 * K - 1)], K)
    found = total(sketch)
    assert (found.low, found.value, found.exact) == (1e9, 1e9, False)
    assert found.high == pytest.approx(1e9 * (1 + 1.96**2 / K), rel=0.01)


@pytest.mark.parametrize("scale", [2.0**-300, 2.0**300])
def test_it_scales_with_the_weights(scale):
    plain, scaled = (total(sketch_of(np.arange(6000), SKEWED * by, K)) for by in (1, scale))
    assert (scaled.low, scaled.high) == (plain.low * scale, plain.high * scale)


@pytest.mark.parametrize("confidence", [1e-300, 1 - 1e-16])
def test_extreme_confidences_give_finite_intervals(confidence):
    a, b = part(0, 4000), part(2000, 6000)
    for found in (total(a, confidence), a.difference(b, confidence, estimator="weights")):
        assert 0 <= found.low <= found.value <= found.high < math.inf


def test_an_exact_sketch_has_one_answer():
    assert total(sketch_in("exact")) == sketch_in("exact").cardinality()


@pytest.mark.parametrize("seed", range(20))
def test_expressions_agree_with_the_totals_beside_them(seed):
    a, b, empty = part(0, 4000, seed), part(100, 6000, seed), Sketch(K, seed)

    def weight(expression):
        return estimate(expression, estimator="weights", a=a, b=b, empty=empty)

    assert weight("a") == total(a)
    assert weight("a | b") == total(a | b)
    assert weight("a & a").value == weight("a - empty").value == total(a).value
    assert weight("a & b") == a.intersection(b, estimator="weights")
    assert weight("b - a") == b.difference(a, estimator="weights")
    for result, cover in [("a & b", a), ("a & b", b), ("b - a", b)]:
        assert weight(result).value <= total(cover).value
        assert weight(result).high <= total(cover).high


def test_a_sketch_may_still_be_named_estimator():
    a, b = part(0, 4000), part(2000, 6000)
    assert estimate("estimator & b", estimator=a, b=b) == a.intersection(b)


@pytest.mark.parametrize("name", ["Weights", "", None, ["weights"]])
def test_an_unknown_estimator_is_refused_even_when_none_is_needed(name):
    with pytest.raises(InputError, match="give one of 'paper', 'weights'"):
        Sketch().cardinality(estimator=name)
    with pytest.raises(InputError, match="give one of 'paper', 'weights'"):
        estimate("a", estimator=name, a=Sketch())
