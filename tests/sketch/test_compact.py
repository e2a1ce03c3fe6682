"""Compact sketches: their bytes, their totals, and what they refuse."""

import pickle
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from gmstream import (
    FormatError,
    IncompatibleError,
    LSHIndex,
    QueryError,
    Sketch,
    estimate,
    pairwise_similarity,
)
from gmstream.sketch import top
from gmstream.sketch.kernel import IdTexts
from gmstream.sketch.texts import Texts
from tests.sketch import oracle
from tests.sketch.states import new_entries, sketch_of, union_of

WEIGHTS = st.one_of(
    st.just(1.0),
    st.floats(0.5, 2),
    st.floats(-100, 100).map(lambda power: min(max(10.0**power, 1e-100), 1e100)),
    st.sampled_from([0.0, 1e-100, 1e100]),
)
EVENTS = st.lists(st.tuples(st.integers(0, 80), WEIGHTS), max_size=120)


def compact_of(ids, weights=None, k=1024, seed=0):
    return sketch_of(ids, weights, k, seed, compact=True)


@pytest.mark.usefixtures("path")
@settings(max_examples=150, derandomize=True, deadline=None)
@given(EVENTS, st.sampled_from([4, 17, 32, 100]), st.integers(0, 3), st.randoms())
def test_the_bytes_depend_only_on_the_weighted_set(events, k, seed, random):
    expected = oracle.serialised([i for i, _ in events], [w for _, w in events], k, seed, True)
    events = random.sample(events, len(events)) + random.sample(events, len(events) // 3)
    parts = [Sketch(k, seed, compact=random.random() < 0.5) for _ in range(random.randint(1, 5))]
    while events:
        size, n = random.choice([1, 1, 3, 50]), random.randrange(len(parts))
        batch, events = events[:size], events[size:]
        if size == 1:
            parts[n].add(*batch[0])
        else:
            parts[n].update(*zip(*batch, strict=True))
        if random.random() < 0.1:
            parts[n] = Sketch.from_bytes(parts[n].compact().to_bytes())
    merged = Sketch(k, seed, compact=True)
    for part in parts:
        merged |= part
    assert merged.to_bytes() == expected
    assert union_of(parts, k, seed).compact().to_bytes() == expected
    assert Sketch.from_bytes(expected) == merged


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize("size", [7, 900, 30_000])
def test_batches_of_any_size_give_the_compacted_sketch(size):
    rng = np.random.default_rng(size)
    ids, weights = rng.integers(-5, 20_000, 60_000), rng.lognormal(0, 3, 60_000)
    sketch = Sketch(compact=True)
    for start in range(0, len(ids), size):
        sketch.update(ids[start : start + size], weights[start : start + size])
    assert sketch.to_bytes() == oracle.compacted(sketch_of(ids, weights, 1024).registers()[0])


@pytest.mark.parametrize("id", range(3))
@pytest.mark.parametrize("seed", range(20))
def test_no_id_is_taken_for_a_repeat(id, seed):
    sketch = compact_of(range(10, 14), k=4, seed=seed)
    sketch.add(id, 3)
    assert sketch == compact_of([*range(10, 14), id], [1, 1, 1, 1, 3], k=4, seed=seed)


def test_offsets_that_are_capped_merge_as_their_times_do():
    rng = np.random.default_rng(0)
    for _ in range(200):
        a, b = 2.0 ** (rng.uniform(-25, 25, (2, 16)) + rng.uniform(-40, 40, (2, 1)))
        first, second = (Sketch.from_bytes(oracle.compacted(y)) for y in (a, b))
        assert (first | second).to_bytes() == oracle.compacted(np.minimum(a, b))


def test_its_size_in_memory_and_stored():
    assert compact_of(range(64)).exact
    assert not compact_of(range(65)).exact
    for count in (64, 65, 100_000):
        for sketch in (compact_of(range(count)), sketch_of(range(count), k=1024).compact()):
            assert len(sketch.to_bytes()) <= 1_058
            assert sys.getsizeof(sketch) - sys.getsizeof(Sketch()) <= 1_040


@pytest.mark.parametrize("earliest", [1, 2.0**-25], ids=["plain", "capped"])
def test_the_total_has_the_greatest_likelihood(earliest):
    y = np.random.default_rng(0).exponential(size=1024)
    y[y.argmin()] *= earliest
    data = oracle.compacted(y)
    offsets = np.frombuffer(data[26:-8], np.uint8)
    levels = int.from_bytes(data[24:26], "little") + offsets.astype(np.uint64)
    start, end = (((levels + np.uint64(n)) << np.uint64(49)).view(float) for n in (0, 1))
    end[offsets == 255] = np.inf
    assert (offsets == 255).any() == (earliest < 1)

    def unlikelihood(total):
        return (total * start - np.log(-np.expm1(total * (start - end)))).sum()

    best = minimize_scalar(unlikelihood, bounds=(0.5, 2), options={"xatol": 1e-9}).x
    sketch = Sketch.from_bytes(data)
    # As for a full sketch, (k - 1) / k removes the bias.
    assert sketch.cardinality().value == pytest.approx(best * 1023 / 1024, rel=1e-5)
    assert estimate("a | a", a=sketch).value == pytest.approx(sketch.cardinality().value, rel=1e-9)


@pytest.mark.parametrize("weight", [1e-100, 1, 1e100])
def test_overlaps_hold_over_the_range_of_weights(weight):
    a, b = (compact_of(ids, [weight] * 4000) for ids in (range(4000), range(2000, 6000)))
    for estimator in ("paper", "joint"):
        shared = a.intersection(b, estimator=estimator)
        assert shared.low < 2000 * weight < shared.high < 1.3 * shared.value
    assert a.similarity(b, estimator="joint") == a.weighted_jaccard(b, estimator="joint")


def test_the_default_is_right_where_the_joint_estimator_is_not():
    a, b = compact_of(range(5000), [1, 2] * 2500), compact_of(range(5000), [2, 1] * 2500)
    assert a.intersection(b).value == pytest.approx(5000, rel=0.15)
    assert a.intersection(b, estimator="joint").high < 1000


def test_empty_exact_and_full_operands():
    large, small, empty = compact_of(range(5000)), compact_of(range(10)), Sketch(compact=True)
    assert small.intersection(compact_of(range(5, 20))).value == 5
    for estimator in ("paper", "joint"):
        assert large.intersection(empty, estimator=estimator).exact
        assert large.difference(empty, estimator=estimator).value == pytest.approx(
            large.cardinality().value
        )
        assert small.intersection(large, estimator=estimator).high == 10
    full = sketch_of(range(2500, 7500), k=1024)
    assert large.intersection(full).value == large.intersection(full.compact()).value


def test_it_rules_out_only_what_it_has_not_seen():
    sketch = compact_of(range(1, 5000), [3.0] * 4999)
    assert all(sketch.may_contain(id, 3) for id in range(1, 5000))
    assert not any(sketch.may_contain(id, 300) for id in (0, 1, "new"))


def test_it_keeps_the_heaviest_ids_by_name():
    entries, names = new_entries(["a"], k=1024), [f"id-{n}" for n in range(100)]
    entries.merge(Sketch(compact=True))
    rows = np.arange(100)
    entries.fold(0 * rows, rows.astype(np.uint64), rows + 1.0, IdTexts(2, Texts.of(names), rows))
    sketch = top.from_bytes(entries.serialise()[0])
    assert sketch == compact_of(rows, rows + 1.0)
    assert top.heaviest(sketch, 2).texts == ["id-99", "id-98"]


def test_kinds_mix_only_towards_compact():
    full, compact = sketch_of(range(3), k=1024), compact_of(range(2, 5))
    assert full | compact == compact | full == compact_of(range(5))
    assert full.compact() != full
    assert pickle.loads(pickle.dumps(compact)) == compact.copy() == compact
    assert "compact" in repr(compact)
    with pytest.raises(IncompatibleError, match="cannot merge into a full one"):
        full.merge(compact)
    assert not full.is_compact


@pytest.mark.parametrize("size", [3, 3000])
@pytest.mark.parametrize(
    "ask",
    [
        Sketch.items,
        Sketch.registers,
        lambda a: a.cardinality(estimator="weights"),
        lambda a: Sketch().intersection(a, estimator="weights"),
        lambda a: Sketch().similarity(a),
        lambda a: estimate("a - b - c", a=a, b=a, c=a),
        lambda a: pairwise_similarity([a]),
        lambda a: LSHIndex().insert("a", a),
        lambda a: LSHIndex().query(a),
    ],
)
def test_what_needs_ids_is_refused_at_any_size(ask, size):
    with pytest.raises(QueryError, match="needs the ids that a compact sketch does not keep"):
        ask(compact_of(range(size)))


@pytest.mark.parametrize(
    "data",
    [
        oracle.levels_frame(8000, [1, 2, 3, 4]),
        oracle.levels_frame(0, [0, 2, 3, 4]),
        oracle.levels_frame(10_900, [0, 2, 3, 255]),
        oracle.levels_frame(65_535, [0, 2, 3, 255]),
        oracle.frame([1, 2, 3], [1, 1, 1], k=32, flags=2),
    ],
    ids=["no lowest", "too early", "too late", "overflowing", "too many pairs"],
)
def test_bytes_that_no_set_gives_are_refused(data):
    with pytest.raises(FormatError, match=r"out of range|count of entries"):
        Sketch.from_bytes(data)
