"""What release 0.1.0 pickled still loads. The golden file holds a pickle of each object below."""

import pickle
import subprocess
import sys
from datetime import UTC, datetime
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


def objects():
    time, estimate = datetime(2024, 5, 6, tzinfo=UTC), gmstream.Estimate(2.0, 1.0, 3.0)
    window = {"value": 2.0, "low": 1.0, "high": 3.0, "start": time, "end": time}
    answer = window | {"exact": False, "truncated": True}
    alert = {"stream": "s", "rule": "r", "key": "k", "state": "firing", "message": "m"}
    return {
        "exact Sketch": sketch(5),
        "Sketch": sketch(500),
        "Estimate": estimate,
        "Answer": gmstream.Answer(**answer),
        "DistinctAnswer": gmstream.DistinctAnswer(**answer, mean_weight=estimate),
        "DriftAnswer": gmstream.DriftAnswer(**answer, new=estimate),
        "Ranking": gmstream.Ranking([gmstream.KeyAnswer(**answer, key="k")], 7),
        "Status": gmstream.Status("s", {"k": 16}, time, time, None, 1, 2, 3, 4, {"late": 4}),
        "Alert": gmstream.Alert(**alert, **window, threshold=1.5),
        "Rejected": gmstream.Rejected(time, 1, 2, "late", "why"),
        "PaneSketch": gmstream.PaneSketch("k", time, time, sketch(5)),
    }


def stored(name):
    return pickle.loads(GOLDEN.read_bytes())[name]


@pytest.mark.parametrize("name", objects())
def test_it_loads_as_the_same_object(name):
    assert pickle.loads(stored(name)) == objects()[name]


def test_an_index_still_finds_its_sketches():
    assert pickle.loads(stored("LSHIndex")).query(sketch(500)) == index().query(sketch(500)) != []


@pytest.mark.parametrize("name", ["Alert", "PaneSketch"])
def test_a_class_that_has_moved_loads_before_gmstream_is_imported(name):
    load = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    printed = subprocess.check_output([sys.executable, "-c", load], input=stored(name))
    assert printed.decode().strip() == name
