import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream.errors import IncompatibleError, InputError, QueryError
from gmstream.sketch import Estimate, Sketch, estimate

pytestmark = pytest.mark.filterwarnings("error")

K = 64
ZERO = Estimate(0.0, 0.0, 0.0, exact=True)
COMPARISONS = [Sketch.similarity, Sketch.weighted_jaccard, Sketch.intersection, Sketch.difference]


def sketch_of(ids, weights=1.0, k=K, seed=0):
    sketch = Sketch(k, seed)
    sketch.update(np.array(ids, np.int64), np.broadcast_to(weights, len(ids)))
    return sketch


def holds(answer, truth):
    return answer.low <= truth <= answer.high


def test_exact_operands_give_exact_answers():
    a, b = sketch_of([1, 2, 3], [5, 2, 1]), sketch_of([2, 3, 4], [3, 1, 4])
    assert a.cardinality() == Estimate(8, 8, 8, exact=True)
    assert a.intersection(b) == Estimate(3, 3, 3, exact=True)
    assert (a.difference(b).value, b.difference(a).value) == (5, 5)
    assert a.weighted_jaccard(b) == Estimate(3 / 13, 3 / 13, 3 / 13, exact=True)
    assert estimate("(a | b) - (a & b)", a=a, b=b) == Estimate(10, 10, 10, exact=True)


def test_a_union_of_exact_operands_is_exact_beyond_k():
    a, b = sketch_of(range(K)), sketch_of(range(K, 2 * K))
    assert estimate("a | b", a=a, b=b) == Estimate(2 * K, 2 * K, 2 * K, exact=True)


def test_an_exact_total_is_correctly_rounded():
    for ids in itertools.permutations(range(3)):
        assert sketch_of(ids, [1e16, 1, 1]).cardinality().value == 1e16 + 2


def test_exact_similarity_follows_its_definition():
    rng = np.random.default_rng(0)
    for _ in range(50):
        u, v = rng.integers(4, size=(2, 20)) * 1.0
        terms = [1 / np.maximum(u / u[i], v / v[i]).sum() for i in np.flatnonzero(u * v)]
        answer = sketch_of(range(20), u).similarity(sketch_of(range(20), v * 1e50))
        assert answer.exact
        assert answer.value == pytest.approx(sum(terms))


def test_cardinality_is_the_papers_estimator():
    a = sketch_of(range(1000))
    assert a.cardinality().value == (K - 1) / a.registers()[0].sum()


def test_a_union_agrees_with_the_merged_sketch():
    a, b = sketch_of(range(1000)), sketch_of(range(990, 1010))
    assert estimate("a | b", a=a, b=b) == (a | b).cardinality()
    assert estimate("a", a=a) == a.cardinality()


@pytest.mark.parametrize("size", [0, 1, K, 1000])
def test_an_empty_operand(size):
    empty, other = sketch_of([]), sketch_of(range(size))
    assert empty.cardinality() == ZERO
    assert [question(empty, other) for question in COMPARISONS] == [ZERO] * 4
    assert [question(other, empty) for question in COMPARISONS[:3]] == [ZERO] * 3
    assert other.difference(empty).value == other.cardinality().value


@pytest.mark.parametrize("size", [1, K, 1000])
def test_a_sketch_against_itself(size):
    a = sketch_of(range(size), 0.1)
    assert [question(a, a).value for question in COMPARISONS] == [1, 1, a.cardinality().value, 0]


def test_a_subset_is_its_own_intersection():
    whole, part = sketch_of(range(1000)), sketch_of(range(300))
    assert whole.intersection(part).value == part.cardinality().value
    assert part.difference(whole).value == 0


def test_an_unseen_overlap_is_not_a_confident_zero():
    a, b = sketch_of(range(50_000), k=1024), sketch_of(range(49_999, 100_000), k=1024)
    shared = a.intersection(b)
    assert (shared.value, shared.low, shared.exact) == (0, 0, False)
    assert 400 < shared.high < 600


def test_equal_ids_with_other_weights_are_not_equal_sets():
    a, b = sketch_of(range(10_000), 4.0, k=1024), sketch_of(range(10_000), 1.0, k=1024)
    total = a.cardinality().value
    assert a.similarity(b).value == 1
    assert a.weighted_jaccard(b).value == pytest.approx(0.25, rel=0.002)
    assert a.intersection(b).value == pytest.approx(total / 4)
    assert a.difference(b).value == pytest.approx(total * 3 / 4, rel=0.002)


def test_a_light_exact_operand_bounds_the_answer():
    few, many = sketch_of(range(3)), sketch_of(range(100_000))
    assert few.intersection(many) == Estimate(0, 0, 3)
    assert few.difference(many) == Estimate(3, 0, 3)


def test_a_heavy_exact_operand_keeps_its_precision():
    heavy = sketch_of(range(500), 1e6, k=1024)
    light = sketch_of(range(2000), 1.0, k=1024)
    for text, truth in [("h & l", 500), ("h - l", 5e8 - 500), ("h | l", 5e8 + 1500)]:
        answer = estimate(text, h=heavy, l=light, confidence=0.999)
        assert holds(answer, truth)
        assert answer.high - answer.low < 400


@st.composite
def operands(draw):
    """Three sketches in any state, from the least weights to the greatest."""
    k, seed = draw(st.sampled_from([4, 33, K])), draw(st.integers(0, 99))
    rng = np.random.default_rng(seed)
    sketches = {}
    for name in "abc":
        size = draw(st.sampled_from([0, 1, k, k + 1, 5 * k]))
        scale, sigma = draw(st.sampled_from([1e-100, 1, 30, 1e100])), draw(st.integers(0, 2)) ** 6
        weights = np.clip(scale * rng.lognormal(0, sigma, size), 1e-100, 1e100)
        sketches[name] = sketch_of(np.arange(size) + draw(st.integers(0, k)), weights, k, seed)
    return sketches


@settings(derandomize=True, deadline=None, max_examples=500)
@given(operands(), st.sampled_from([0.01, 0.95, 0.999999]))
def test_answers_are_coherent(sketches, confidence):
    a, b, _ = sketches.values()
    answers = [question(a, b, confidence) for question in COMPARISONS]
    nested = ["a | b", "(a | b) & c", "a - b - c", "a - (b - c)", "(a - b) | (c & b)"]
    for answer in answers + [estimate(text, confidence=confidence, **sketches) for text in nested]:
        assert 0 <= answer.low <= answer.value <= answer.high < math.inf
        assert {type(answer.low), type(answer.value), type(answer.high)} == {float}
    similarity, jaccard, shared, difference = answers
    assert max(similarity.high, jaccard.high) <= 1
    for part, whole in [(shared, a), (shared, b), (difference, a)]:
        assert part.value <= whole.cardinality().value
        assert part.high <= whole.cardinality(confidence).high
    assert b.intersection(a, confidence).value == pytest.approx(shared.value, rel=1e-9, abs=0)


def test_eight_operands_that_all_differ_in_weight():
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, 0.1, (8, 5000))
    sketches = {
        n: sketch_of(range(5000), w, k=2048) for n, w in zip("abcdefgh", weights, strict=True)
    }
    answer = estimate("&".join(sketches), confidence=0.999, **sketches)
    assert holds(answer, weights.min(axis=0).sum())
    assert answer.high / answer.low < 1.25


@pytest.mark.parametrize("question", COMPARISONS)
def test_more_confidence_widens_the_interval(question):
    a, b = sketch_of(range(1000)), sketch_of(range(500, 1500), 1.5)
    narrow, wide = question(a, b, 0.5), question(a, b, 0.99)
    assert wide.low < narrow.low < narrow.value == wide.value < narrow.high < wide.high


@pytest.mark.parametrize("confidence", [0, 1, 95, -0.5, math.nan, "0.95", None, True])
def test_a_bad_confidence_is_refused_even_when_exact(confidence):
    with pytest.raises(InputError, match="confidence"):
        Sketch().cardinality(confidence)
    with pytest.raises(InputError, match="confidence"):
        estimate("a", a=Sketch(), confidence=confidence)


def test_other_settings_never_combine():
    with pytest.raises(IncompatibleError, match=r"k=64, seed=0.*k=64, seed=1"):
        estimate("a & b", a=Sketch(64, 0), b=Sketch(64, 1))


def test_a_missing_operand_is_named():
    with pytest.raises(QueryError, match="'c'"):
        estimate("a & c", a=Sketch(), b=Sketch())
