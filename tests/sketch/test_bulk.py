"""The kernel's calls that take many sketches at once."""

import sys

import numpy as np
import pytest

from gmstream.errors import InputError
from gmstream.sketch import Sketch
from tests.sketch.states import SIZES, K, new_entries, sketch_in, sketch_of, union_of


def fold(entries, groups, ids, weights):
    return entries.fold(
        np.array(groups, np.intp), np.array(ids, np.uint64), np.array(weights, float)
    )


@pytest.mark.usefixtures("path")
def test_fold_adds_each_event_to_its_sketch_and_reports_what_changed():
    rng = np.random.default_rng(0)
    entries, expected = new_entries(list(map(str, range(40)))), [Sketch(K) for _ in range(40)]
    (held,) = entries.owners
    for _ in range(60):
        groups, ids = rng.zipf(1.5, 80) % 40, rng.integers(0, 60, 80)
        weights = rng.integers(0, 3, 80)
        before, memory = entries.serialise(), sys.getsizeof(held)
        changed, grown_bytes = fold(entries, groups, ids, weights)

        for group, id, weight in zip(groups, ids, weights, strict=True):
            expected[group].add(id, weight)
        after = [sketch.to_bytes() for sketch in expected]
        assert entries.serialise() == after
        assert changed.tolist() == [old != new for old, new in zip(before, after, strict=True)]
        assert grown_bytes == sys.getsizeof(held) - memory
    assert {sketch.exact for sketch in entries.sketches()} == {True, False}


def test_fold_with_nothing_to_do():
    assert fold(new_entries([]), [], [], [])[0].tolist() == []
    changed, grown_bytes = fold(new_entries(["a"]), [], [], [])
    assert (changed.tolist(), grown_bytes) == ([False], 0)


def test_fold_takes_a_sketch_that_is_named_twice():
    entries = new_entries(["a", "a"])
    fold(entries, [0, 1], [5, 6], [1, 1])
    assert entries.sketches() == [sketch_of([5, 6])] * 2


@pytest.mark.parametrize(
    ("groups", "weights"),
    [([0, 2], [1, 1]), ([0, -1], [1, 1]), ([0, 1], [1, np.nan]), ([0], [1, 1]), ([0, 1], [1])],
)
def test_a_refused_fold_changes_nothing(groups, weights):
    entries = new_entries(["a", "b"])
    with pytest.raises(InputError):
        fold(entries, groups, [5, 6], weights)
    assert entries.sketches() == [Sketch(K), Sketch(K)]


@pytest.mark.parametrize("state", SIZES)
@pytest.mark.parametrize("other_state", SIZES)
def test_merge_says_whether_the_entry_changed(state, other_state):
    entry, other = new_entries(["a"]), sketch_in(other_state)
    entry.merge(sketch_in(state))
    changed, _ = entry.merge(other)
    assert changed == (SIZES[other_state] > SIZES[state])
    assert entry.sketches() == [sketch_in(state) | other]


@pytest.mark.parametrize("states", [[], ["empty"], ["exact"] * 500, [*SIZES] * 40])
def test_union_is_a_new_sketch_of_all(states):
    sketches = [sketch_in(state, 3 * i) for i, state in enumerate(states)]
    expected = Sketch(K)
    for sketch in sketches:
        expected.merge(sketch)
    union = union_of(sketches, K, 0)
    assert union == expected
    assert all(union is not sketch for sketch in sketches)


def test_serialise_nothing():
    assert new_entries([]).serialise() == []
