"""`filter` and `by` give what a stream would that had been keyed and filtered that way."""

import itertools
import random
from asyncio import run

import pyarrow as pa
import pytest

from gmstream import QueryError
from gmstream.events.dimensions import View
from gmstream.query import merging
from tests.events_by_hand import MINUTE, stream_of

DIMENSIONS = ["edge", "country", "customer"]
VALUES = ["a", "b", "a:b", "\\", "a\\:", "\\\\", ":", "x=1", "東京", "true"]


def joined(parts):
    escaped = (part.replace("\\", "\\\\").replace(":", "\\:") for part in parts)
    return parts[0] if len(parts) == 1 else ":".join(escaped)


def keyed_stream(rows, dimensions):
    def event(row):
        return row["time"], joined([row[name] for name in dimensions]), row["id"], row["weight"]

    partitions = [list(map(event, rows[number::3])) for number in range(3)]
    return stream_of(*partitions, key=dimensions, k=32, distinct=True)


@pytest.mark.parametrize("seed", range(25))
def test_every_query_agrees_with_a_stream_of_only_those_events(seed):
    draw = random.Random(seed)
    rows = [
        {name: draw.choice(VALUES) for name in DIMENSIONS}
        | {"time": draw.randrange(4 * MINUTE), "id": draw.randrange(300), "weight": draw.random()}
        for _ in range(1500)
    ]
    wanted = {name: draw.sample(VALUES, 4) for name in draw.sample(DIMENSIONS, seed % 3)}
    by = draw.sample(DIMENSIONS, draw.randint(not wanted, 3))
    kept = [row for row in rows if all(row[name] in wanted[name] for name in wanted)]
    whole, narrow = keyed_stream(rows, DIMENSIONS), keyed_stream(kept, by or DIMENSIONS)
    a, b = (joined([row[name] for name in by or DIMENSIONS]) for row in kept[:2])

    for method, keys, options in [
        ("cardinality", [], {}),
        ("cardinality", [a, b, "unseen"], {}),
        ("distinct", [a], {}),
        ("sketch", [b], {}),
        ("series", [], {}),
        ("drift", [a], {}),
        ("keys", [], {"limit": 1000}),
        ("keys", [], {"prefix": "a"}),
        ("similar", [b], {"prefix": "a"}),
        ("similarity", [a, b], {}),
        ("weighted_jaccard", [a, b], {}),
        ("similarities", [a, b], {}),
    ]:
        options |= {"start": 60, "end": 240}
        found = run(getattr(whole, method)(*keys, **options, filter=wanted, by=by))
        assert found == run(getattr(narrow, method)(*keys, **options)), method


@pytest.fixture
def stream():
    events = [(0, "cdg:FR", 1, 10), (0, "cdg:DE", 1, 30), (0, "fra:DE", 2, 5), (0, "7:true", 3, 1)]
    return stream_of(events, key=["edge", "country"])


def ranked(ranking):
    return [(each.key, each.value) for each in ranking.keys]


def test_an_id_in_several_merged_keys_counts_once(stream):
    assert ranked(run(stream.keys(by="edge"))) == [("cdg", 30), ("fra", 5), ("7", 1)]
    assert ranked(run(stream.values("country", filter="edge=cdg"))) == [("DE", 30), ("FR", 10)]
    assert run(stream.status()).dimensions == ("edge", "country")


@pytest.mark.parametrize(
    ("filter", "expected"),
    [
        ("country=DE", 35),
        (["country=FR", "country=DE", "edge=cdg"], 30),
        ({"edge": 7, "country": True}, 1),
        ({"country": {"FR"}}, 10),
        ({"country": "fr"}, 0),
        ({}, 36),
    ],
)
def test_ways_to_write_a_filter(stream, filter, expected):
    assert run(stream.cardinality(filter=filter)).value == expected


def test_a_key_of_one_field_has_one_dimension_and_no_escapes():
    stream = stream_of([(0, "a:b\\", 1, 2), (0, "a", 2, 3)], key="path")
    assert ranked(run(stream.keys(filter={"path": "a:b\\"}, by="path"))) == [("a:b\\", 2)]


def test_an_empty_stream_has_no_values():
    stream = stream_of([], key=["a", "b"])
    assert (run(stream.values("a")).keys, run(stream.series(filter="a=1"))) == ([], [])
    assert run(stream.cardinality(filter="a=1")).value == 0


@pytest.mark.parametrize(
    ("view", "message"),
    [
        ({"by": "city"}, "no dimension 'city'. The stream's dimensions are 'edge', 'country'"),
        ({"filter": "city=Paris"}, "no dimension 'city'. .* 'edge', 'country'"),
        ({"by": "edge,country"}, "Give each in a parameter of its own"),
        ({"filter": "FR"}, "write DIMENSION=VALUE"),
        ({"filter": {"edge": []}}, "no value for 'edge'"),
        ({"filter": {"edge": None}}, "filter: "),
        ({"filter": {"edge": "\ud800"}}, "filter: "),
        ({"filter": {"edge": range(1001)}}, "the limit is 1,000"),
    ],
)
def test_a_mistake_is_refused(stream, view, message):
    with pytest.raises(QueryError, match=message):
        run(stream.keys(**view))


def test_a_key_with_other_parts_is_not_guessed_at():
    stream = stream_of([(0, "a:b", 1, 1), (0, "lonely", 1, 1)], key=["x", "y"])
    with pytest.raises(QueryError, match="'lonely' does not have the stream's 2 dimensions"):
        run(stream.keys(by="x"))


def test_a_total_by_a_filter_is_limited_and_a_ranking_is_not(stream, monkeypatch):
    monkeypatch.setattr(merging, "MAX_SKETCHES", 2)
    with pytest.raises(QueryError, match="read more than 2 sketches"):
        run(stream.cardinality(filter="edge=cdg"))
    assert run(stream.keys(by="edge")).total == 3


def test_a_filter_keeps_the_same_keys_one_at_a_time_as_in_a_column():
    values = ["", "a", ":", "\\", "\\:", ":\\", "a:b"]
    escaped = [value.replace("\\", "\\\\").replace(":", "\\:") for value in values]
    keys = [f"{first}:{second}".encode() for first in escaped for second in escaped]
    for place, value in itertools.product((0, 1), values):
        view = View(2, ((place, (value,)),), ())
        kept = view.apply(pa.array(keys, pa.large_binary())).drop_null().to_pylist()
        assert len(kept) == len(values)
        assert list(filter(view.has, keys)) == kept
