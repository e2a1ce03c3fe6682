"""Sketches and frames say which rows they lack."""

import copy
import pickle

import pandas as pd
import pytest

from gmstream import Client, LSHIndex, count, estimate, to_frame
from gmstream.windows.left_out import Cause
from tests.web.local_api import served, sketch_of
from tests.web.scenes import lacking

ROWS = pd.DataFrame(
    {
        "time": pd.to_datetime([f"2024-01-0{day}" for day in (1, 1, 2, 2, 3)]),
        "id": range(5),
        "weight": [1, None, 2, -1, -1],
    }
)


def test_only_a_window_with_unreadable_rows_is_incomplete():
    with pytest.warns(UserWarning, match="[Rr]ejected") as warned:
        frame = to_frame(count(ROWS, window="1d"))
    assert (list(frame.exact), list(frame.left_out)) == ([True, False], ["", "rejected=1"])
    assert "2024-01-03T00:00:00Z (incomplete: 1 rejected)" in str(warned[-1].message)


def test_a_sketch_keeps_what_it_lacks():
    with pytest.warns(UserWarning, match="Rejected 3"):
        sketch = count(ROWS)[""]
    assert sketch.to_bytes() == sketch_of({0: 1, 2: 2}).to_bytes()
    for same in (sketch, copy.copy(sketch), pickle.loads(pickle.dumps(sketch)), sketch | sketch):
        total = same.cardinality(0.9)
        assert (total.exact, total.left_out) == (False, {"rejected": 2})
        assert str(total) == "3 (incomplete: 2 rejected)"
    assert list(to_frame({"all": total}).left_out) == ["rejected=2"]


def test_every_estimate_that_uses_an_incomplete_sketch_says_so():
    with pytest.warns(UserWarning, match="[Rr]ejected"):
        whole, lacking_one = count(ROWS, window="1d").values()
    merged, index = whole.copy(), LSHIndex()
    merged |= lacking_one
    index.insert("merged", merged)
    answers = [it.cardinality() for it in (merged, merged.compact(), whole | lacking_one)]
    answers += [estimate("a - b", a=whole, b=merged), index.query(sketch_of({0: 1, 2: 2}))[0][1]]
    for name in ("similarity", "weighted_jaccard", "intersection", "difference"):
        answers += [getattr(whole, name)(merged), getattr(merged, name)(lacking_one)]
    assert [(it.exact, it.left_out) for it in answers] == [(False, {"rejected": 1})] * 13
    assert estimate("a", a=whole, unused=merged).exact
    with pytest.warns(UserWarning, match="Rejected 3"):
        assert (merged | count(ROWS)[""]).cardinality().left_out == {"rejected": 3}


def test_answers_and_heaviest_ids_keep_their_caveats():
    scene = lacking()
    scene.leave_out(Cause.TRIMMED, 0, 5)
    scene.send(19, [{"key": "east", "id": "a"}, {"key": "east", "id": "b"}])
    with served(scene.stream) as url:
        client = Client(url)
        keys, top = to_frame(client.keys("shop")), to_frame(client.top("shop", "east"))
    assert set(keys.left_out) == {"lost=1200 rejected=90"}
    assert list(top.left_out) == ["lost=1200 rejected=90"] * 2
    assert list(top.truncated) == [True, True]
