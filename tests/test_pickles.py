"""The sketches that release 0.1.0 pickled still load."""

import pickle
from pathlib import Path

import pytest

import gmstream

GOLDEN = Path(__file__).with_name("golden") / "0.1.0.pickle"


def sketch(size):
    made = gmstream.Sketch(k=16, seed=3)
    made.update(range(size), range(1, size + 1))
    return made


def index():
    made = gmstream.LSHIndex()
    made.insert("small", sketch(5))
    made.insert("large", sketch(500))
    return made


def stored(name):
    return pickle.loads(GOLDEN.read_bytes())[name]


@pytest.mark.parametrize(("name", "size"), [("exact Sketch", 5), ("Sketch", 500)])
def test_a_sketch_loads_as_it_was(name, size):
    assert pickle.loads(stored(name)) == sketch(size)


def test_an_index_still_finds_its_sketches():
    assert pickle.loads(stored("LSHIndex")).query(sketch(500)) == index().query(sketch(500)) != []
