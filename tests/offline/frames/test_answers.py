import pandas as pd
import polars as pl
import pytest

from gmstream import Client, InputError, to_frame
from tests.web.local_api import day, served, sketch_of, stream_of, watched_stream

ESTIMATE = ["value", "low", "high", "exact"]
ANSWER = ["start", "end", *ESTIMATE, "truncated", "widened", "lag", "left_out"]


@pytest.fixture(scope="module")
def client():
    sites = stream_of("sites", {1: {"A": {1: 10, 2: 20}, "B": {3: 5}}, 2: {"A": {2: 20, 4: 1}}})
    with served(sites, stream_of("empty", {}), watched_stream("watched", "A")) as url:
        yield Client(url)


@pytest.fixture(params=["pandas", "polars", "pyarrow"])
def columns(request):
    """Makes a frame with each library, and gives its columns as lists."""

    def make(answers):
        frame = to_frame(answers, request.param)
        assert type(frame).__module__.partition(".")[0] == request.param
        return pl.DataFrame(frame).to_dict(as_series=False)

    return make


def test_a_ranking(client, columns):
    found = columns(client.keys("sites"))
    assert list(found) == ["key", *ANSWER]
    assert (found["key"], found["value"], found["end"]) == (["A", "B"], [31, 5], [day(3)] * 2)


def test_a_series(client, columns):
    found = columns(client.series("sites", "A"))
    assert list(found) == ANSWER
    assert (found["start"], found["value"]) == ([day(1), day(2)], [30, 21])


def test_an_estimate_within_an_answer_has_its_own_columns(client, columns):
    found = columns(client.drift("sites", "A", start=day(2)))
    assert [found[name] for name in ("new", "new_low", "new_exact")] == [[1], [1], [True]]
    means = columns({key: client.distinct("watched", key) for key in ("A", "unseen")})
    assert (means["key"], means["mean_weight"]) == (["A", "unseen"], [5, None])


def test_times_have_a_zone_even_with_no_rows(client):
    for stream in ("sites", "empty"):
        for answers in (client.series(stream), client.keys(stream), client.cardinality(stream)):
            assert to_frame(answers).start.dtype == pd.DatetimeTZDtype("us", "UTC")
            assert to_frame(answers, "polars").schema["end"] == pl.Datetime("us", "UTC")


def test_sketches_and_estimates_by_key(columns):
    sketch = sketch_of(range(5_000))
    estimate = sketch.cardinality()
    row = {name: [getattr(estimate, name)] for name in ESTIMATE} | {"left_out": [""]}
    assert columns({"a": sketch}) == columns({"a": estimate}) == {"key": ["a"], **row}
    assert columns({("a", day(1)): sketch}) == {"key": ["a"], "start": [day(1)], **row}
    assert columns({1: sketch, "b": sketch})["key"] == ["1", "b"]
    assert list(columns({})) == ["key", *ESTIMATE, "left_out"]


def test_mistakes(client):
    with pytest.raises(InputError, match="found a Status where an answer is needed"):
        to_frame(client.streams())
    with pytest.raises(InputError, match="library is 'spark'"):
        to_frame([], "spark")
