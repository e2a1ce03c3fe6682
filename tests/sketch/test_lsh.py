import numpy as np
import pytest

from gmstream.errors import IncompatibleError, InputError
from gmstream.sketch import Sketch
from gmstream.sketch.lsh import LSHIndex, pairwise_similarity


def span(start, stop, k=256):
    sketch = Sketch(k)
    sketch.update(range(start, stop))
    return sketch


def index_of(sketches, threshold=0.5):
    index = LSHIndex(threshold)
    for key, sketch in sketches.items():
        index.insert(key, sketch)
    return index


def keys(found):
    return [key for key, _ in found]


@pytest.mark.parametrize("count", [3, 300])
def test_pairwise_similarity_is_the_fraction_of_matching_registers(count):
    sketches = [span(10 * row, 10 * row + 40, k=13) for row in range(count)]
    ids = np.array([sketch.registers()[1] for sketch in sketches])
    assert np.array_equal(pairwise_similarity(iter(sketches)), (ids[:, None] == ids).mean(axis=2))


def test_empty_sketches_are_like_nothing():
    # The registers of an empty sketch read as id 0.
    empty, zero = span(0, 0), span(0, 1)
    assert pairwise_similarity([empty, zero]).tolist() == [[0, 0], [0, 1]]
    assert pairwise_similarity([]).shape == (0, 0)
    index = index_of({"empty": empty, "zero": zero})
    assert (keys(index.query(zero, top=5)), index.query(empty, top=5)) == (["zero"], [])
    index.remove("empty")


@pytest.mark.parametrize("size", [100, 10_000], ids=["exact", "estimating"])
def test_a_query_ranks_by_similarity(size):
    sketches = {
        shift: span(shift * size // 100, size + shift * size // 100) for shift in (20, 0, 10, 80)
    }
    index, query = index_of(sketches), span(0, size)
    assert index.query(query) == [(key, query.similarity(sketches[key])) for key in (0, 10, 20)]
    assert keys(index.query(query, top=2)) == [0, 10]
    assert keys(index.query(query, threshold=0.75)) == [0, 10]
    assert keys(index.query(query, threshold=0.95, top=2)) == [0]


@pytest.mark.parametrize(("threshold", "shared"), [(0.2, 20), (0.5, 50), (0.9, 90)])
def test_neighbours_at_the_threshold_are_found_and_strangers_are_not_compared(threshold, shared):
    starts = range(0, 40_000, 100)
    index = index_of({start: span(start, start + 100) for start in starts}, threshold)
    near = [keys(index.query(span(start, start + shared), top=1)) == [start] for start in starts]
    far = [index.query(span(start, start + shared // 5), top=1) != [] for start in starts]
    assert np.mean(near) >= 0.92
    assert np.mean(far) <= 0.15


@pytest.mark.parametrize("threshold", [1e-9, 1])
def test_extreme_thresholds(threshold):
    assert keys(index_of({"a": span(0, 9)}, threshold).query(span(0, 9))) == ["a"]


def test_insert_replaces_and_remove_forgets():
    index = index_of({"a": span(0, 50), "b": span(0, 50)})
    index.insert("a", span(100, 150))
    assert (keys(index.query(span(0, 50))), keys(index.query(span(100, 150)))) == (["b"], ["a"])
    index.remove("b")
    assert (len(index), "a" in index, "b" in index) == (1, True, False)
    assert index.query(span(0, 50)) == []
    with pytest.raises(KeyError):
        index.remove("b")


def test_the_index_keeps_its_own_copy():
    sketch = span(0, 50)
    index = index_of({"a": sketch})
    sketch.update(range(5000))
    assert index.query(span(0, 50))[0][1].value == 1


def test_other_settings_are_refused_and_lose_nothing():
    index, other = index_of({"a": span(0, 50)}), span(0, 50, k=64)
    with pytest.raises(IncompatibleError):
        index.insert("a", other)
    with pytest.raises(IncompatibleError):
        index.query(other)
    with pytest.raises(IncompatibleError):
        pairwise_similarity([span(0, 50), other])
    assert keys(index.query(span(0, 50))) == ["a"]


@pytest.mark.parametrize(
    "call",
    [
        lambda: LSHIndex(0),
        lambda: LSHIndex("0.5"),
        lambda: LSHIndex().query(Sketch(), threshold=1.5),
        lambda: LSHIndex().query(Sketch(), top=0),
        lambda: LSHIndex().insert("a", {1: 2.0}),
        lambda: pairwise_similarity([None]),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(InputError):
        call()
