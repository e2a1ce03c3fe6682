"""A sketch's bytes are the oracle's, however its events arrive and whichever path runs."""

import functools
import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream.sketch import Sketch, kernel
from tests.sketch import oracle
from tests.sketch.states import sketch_of, union_of

pytestmark = pytest.mark.usefixtures("path")


def one_by_one(ids, weights, k, seed=0):
    sketch = Sketch(k, seed)
    for id, weight in zip(ids, weights, strict=True):
        sketch.add(id, weight)
    return sketch


WEIGHTS = {
    "equal": lambda rng, n: np.ones(n),
    "lognormal": lambda rng, n: rng.lognormal(0, 2, n),
    "rising": lambda rng, n: 1.1 ** np.linspace(0, 500, n),
    "every scale": lambda rng, n: 10 ** rng.uniform(-100, 100, n),
    "smallest": lambda rng, n: np.full(n, 1e-100),
    "largest": lambda rng, n: np.full(n, 1e100),
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.3),
}

ids = st.integers(0, 40) | st.integers(0, 2**64 - 1)
weights = (
    st.sampled_from([0.0, 1.0, 2.0])
    | st.floats(1e-100, 1e100)
    | st.integers(0, 600).map(lambda steps: 1 + steps * 2**-52)
)
events = st.lists(st.tuples(ids, weights), max_size=80)
seeded = settings(max_examples=120, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize(
    ("k", "n"),
    [(4, 0), (4, 900), (7, 1), (13, 13), (13, 14), (64, 63), (64, 700), (200, 201), (1024, 9)],
)
def test_registers_and_bytes_are_those_of_generating_every_arrival(kind, k, n):
    rng = np.random.default_rng([k, n])
    ids, weights = rng.integers(0, 2**64, n, np.uint64), WEIGHTS[kind](rng, n)
    y, s = oracle.registers(ids, weights, k, seed=n)
    expected = oracle.serialised(ids, weights, k, seed=n)
    for sketch in sketch_of(ids, weights, k, seed=n), one_by_one(ids, weights, k, seed=n):
        assert sketch.registers()[0].tolist() == y.tolist()
        assert sketch.registers()[1].tolist() == s.tolist()
        assert sketch.to_bytes() == expected


def test_the_largest_k_and_seed():
    ids, weights, k, seed = [0, 2**64 - 1], [1.0, 3.0], kernel.MAX_K, 2**64 - 1
    y, s = sketch_of(ids, weights, k, seed).registers()
    expected_y, expected_s = oracle.registers(ids, weights, k, seed)
    assert np.array_equal(y, expected_y)
    assert np.array_equal(s, expected_s)


@seeded
@given(events=events, k=st.integers(4, 24), seed=st.integers(0, 2**64 - 1), random=st.randoms())
def test_order_repeats_batches_and_merge_trees_leave_no_trace(events, k, seed, random):
    expected = oracle.serialised([e[0] for e in events], [e[1] for e in events], k, seed)
    stream = events + [event for event in events if random.random() < 0.5]
    random.shuffle(stream)
    cuts = sorted(random.randint(0, len(stream)) for _ in range(random.randint(0, 6)))
    batches = [
        ([id for id, _ in stream[start:end]], [weight for _, weight in stream[start:end]])
        for start, end in itertools.pairwise([0, *cuts, len(stream)])
    ]

    batched = Sketch(k, seed)
    for batch in batches:
        batched.update(*batch)
        if random.random() < 0.3:
            batched = Sketch.from_bytes(batched.to_bytes())
    assert batched.to_bytes() == expected

    parts = [random.choice([sketch_of, one_by_one])(*batch, k, seed) for batch in batches]
    assert union_of(parts, k, seed).to_bytes() == expected
    while len(parts) > 1:
        random.shuffle(parts)
        parts.append(parts.pop() | parts.pop())
    assert parts[0].to_bytes() == expected


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("distinct", [10, 1024, 1025, 3000, 10**6])
def test_a_large_batch_with_repeats_equals_its_set_added_in_small_batches(kind, distinct):
    rng = np.random.default_rng(distinct)
    ids, weights = rng.integers(0, distinct, 100_000), WEIGHTS[kind](rng, 100_000)
    largest = np.zeros(distinct)
    np.maximum.at(largest, ids, weights)
    seen = rng.permutation(np.flatnonzero(largest))
    small = Sketch()
    for part in np.array_split(seen, 100):
        small.update(part, largest[part])
    assert sketch_of(ids, weights, 1024) == small

    full = sketch_of(range(10**7, 10**7 + 2000), [weights.max() / 100 + 1e-100] * 2000, 1024)
    expected = full | small
    full.update(ids, weights)
    assert full == expected


@pytest.mark.parametrize(
    "ids",
    [
        np.arange(1000)[::-1],
        np.r_[np.arange(999), 2**62],
        2 ** (np.arange(1000) % 63) + np.arange(1000),
        np.arange(1000) % 3,
        np.arange(1000) << 50,
    ],
    ids=["descending", "outlier", "clusters", "few", "high bits"],
)
def test_exact_pairs_are_sorted_whatever_the_spread_of_ids(ids):
    weights = np.random.default_rng(0).random(1000)
    assert sketch_of(ids, weights, 1024).to_bytes() == oracle.serialised(ids, weights, 1024, 0)


@pytest.mark.parametrize("step", [1, 255, 256, 257])
def test_a_weight_that_rises_in_its_last_bits_is_not_taken_for_a_repeat(step):
    for id in range(100, 140):
        rising = [1000 * (1 + n * step * 2**-52) for n in range(6)]
        ids, weights = [*range(20), *[id] * 6], [1.0] * 20 + rising
        assert one_by_one(ids, weights, 16).to_bytes() == oracle.serialised(ids, weights, 16, 0)


def test_an_exact_sketch_keeps_every_bit_of_a_weight():
    weight = math.nextafter(0.1, 1)
    assert sketch_of([1, 1], [0.1, weight], 16).cardinality().value == weight


def test_the_smaller_id_wins_a_tie():
    low, high = (  # 70 registers are merged in two whole blocks and a part of one
        Sketch.from_bytes(oracle.frame([id] * 70, [0.5] * 70, k=70, flags=1)) for id in (3, 9)
    )
    assert low | high == high | low == low

    times = oracle.arrivals(5, 1.0, 4, 0).tolist()
    for holder, winner in (3, 3), (9, 5):
        sketch = Sketch.from_bytes(oracle.frame([holder] * 4, times, k=4, flags=1))
        sketch.add(5)
        assert sketch.registers()[1].tolist() == [winner] * 4


def test_more_heavy_ids_than_the_shuffle_has_stamps():
    # More ids than the kernel's set of heavy ids holds, each with a rising weight, so that nearly
    # every event starts a new shuffle.
    ids, weights = np.arange(200_000) % 1000, np.linspace(1, 1.01, 200_000)
    full = sketch_of(range(1000, 6000), [1e-3] * 5000, 4096)
    expected = full | sketch_of(ids[-1000:], weights[-1000:], 4096)
    full.update(ids, weights)
    assert full == expected


def test_negative_integers_are_coded_before_they_are_filtered():
    ids = np.arange(-30_000, 30_000)
    assert sketch_of(ids, None, 64) == sketch_of([str(id) for id in ids], None, 64)


@pytest.mark.parametrize("k", [1024, 2100])
def test_light_ids_at_a_large_k_match_the_oracle(k):
    weights = np.random.default_rng(k).exponential(size=k // 4)
    y, s = sketch_of(range(k // 4), weights, k).registers()
    expected_y, expected_s = large_registers(k)
    assert np.array_equal(y, expected_y)
    assert np.array_equal(s, expected_s)


@functools.cache
def large_registers(k):
    weights = np.random.default_rng(k).exponential(size=k // 4)
    return oracle.registers(range(k // 4), weights, k, 0)
