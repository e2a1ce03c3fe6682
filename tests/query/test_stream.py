import time
from asyncio import run
from datetime import UTC, date, datetime

import numpy as np
import pytest

from gmstream import QueryError, Sketch
from gmstream.query import merging
from gmstream.query.distinct import mean_weight
from gmstream.query.expressions import Operand, evaluate
from gmstream.sketch.expression import parse
from tests.events_by_hand import MINUTE, stream_of

# minute        0      1      2      3
# partition 0   a:x=5  a:y=2         b:x=5
# partition 1   a:x=7                b:z=1   a:y=2
FIRST = [(0, "a", "x", 5), (MINUTE, "a", "y", 2), (3 * MINUTE, "b", "x", 5)]
SECOND = [(30_000, "a", "x", 7), (3 * MINUTE, "b", "z", 1), (3 * MINUTE, "a", "y", 2)]


def minute(number):
    return datetime.fromtimestamp(number * 60, UTC)


def brief(answer):
    start, end = (each and each.timestamp() / 60 for each in (answer.start, answer.end))
    return (answer.value, start, end, *(["truncated"] if answer.truncated else []))


@pytest.fixture
def stream():
    return stream_of(FIRST, SECOND, [])


@pytest.mark.parametrize(
    ("keys", "bounds", "expected"),
    [
        (["a"], {}, (9, 0, 4)),
        (["a", "b", "a"], {}, (10, 0, 4)),
        ([], {}, (10, 0, 4)),
        (["unseen"], {}, (0, 0, 4)),
        (["a"], {"start": minute(1)}, (2, 1, 4)),
        (["a"], {"end": "1970-01-01T00:01:00Z"}, (7, 0, 1)),
        (["a"], {"start": 59, "end": 61}, (9, 0, 2)),  # widened to whole panes
        (["a"], {"start": date(1970, 1, 2)}, (0, 1440, 1440)),
    ],
)
def test_cardinality(stream, keys, bounds, expected):
    answer = run(stream.cardinality(*keys, **bounds))
    assert brief(answer) == expected
    assert answer.exact
    assert answer.low == float(answer) == answer.high


def test_an_empty_stream_covers_no_range():
    assert brief(run(stream_of([]).cardinality())) == (0, None, None)
    assert run(stream_of([]).series()) == []


def test_a_key_is_one_key_however_it_is_typed():
    stream = stream_of([(0, "42", "x", 3)])
    assert {run(stream.cardinality(key)).value for key in (42, "42", b"42", 42.0)} == {3}


def test_relative_times_count_back_from_now():
    now_ms = int(time.time() * 1000)
    stream = stream_of([(now_ms - 90 * MINUTE, "a", "x", 1), (now_ms - 30 * MINUTE, "a", "y", 2)])
    assert run(stream.cardinality(start="-1h", end="now")).value == 2


def test_similarity_and_sketch_are_the_librarys(stream):
    a, b = Sketch(), Sketch()
    a.update({"x": 7, "y": 2})
    b.update({"x": 5, "z": 1})
    assert run(stream.similarity("a", "b")).value == a.similarity(b).value
    run(stream.sketch("a")).add("mine", 100)
    assert run(stream.sketch("a")).to_bytes() == a.to_bytes()


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ({}, (2, 1, 4)),
        ({"start": 0}, (2, 1, 4, "truncated")),
        ({"start": 0, "end": 60}, (0, 1, 1, "truncated")),
        ({"start": 60}, (2, 1, 4)),
    ],
)
def test_a_range_is_cut_to_what_every_partition_retains(bounds, expected):
    stream = stream_of(FIRST, SECOND, horizons=[MINUTE])
    assert brief(run(stream.cardinality("a", **bounds))) == expected


def test_series_lists_every_window(stream):
    assert list(map(brief, run(stream.series("a")))) == [(7, 0, 1), (2, 1, 2), (0, 2, 3), (2, 3, 4)]
    assert list(map(brief, run(stream.series(start=190, end=290)))) == [(8, 3, 4), (0, 4, 5)]


def test_hopping_windows_are_whole_even_where_the_range_cuts_them():
    stream = stream_of(FIRST, SECOND, window="2m", hop="1m")
    assert list(map(brief, run(stream.series("a", start=60, end=120)))) == [(9, 0, 2), (2, 1, 3)]
    assert [each.value for each in run(stream.series("a"))] == [7, 9, 2, 2, 2]


def test_a_window_that_has_partly_expired_says_so():
    stream = stream_of(FIRST, SECOND, window="2m", hop="1m", horizons=[MINUTE])
    assert list(map(brief, run(stream.series("a"))))[:2] == [(2, 1, 2, "truncated"), (2, 1, 3)]


@pytest.mark.parametrize("stray_ms", [-(10**12), 10**12])
def test_a_stray_timestamp_does_not_stretch_a_series(stray_ms):
    stream = stream_of(FIRST, SECOND, [(stray_ms, "a", "x", 1)])
    windows = run(stream.series("a"))
    assert [each.value for each in windows] == [7, 2, 0, 2]
    assert [each.truncated for each in windows] == [stray_ms < 0, False, False, stray_ms > 0]


def test_a_series_of_too_many_windows_with_events_is_refused_and_not_cut():
    stream = stream_of([(hour * 240 * MINUTE, "a", hour, 1) for hour in range(84)], retention="30d")
    with pytest.raises(QueryError, match="give a longer every"):
        run(stream.series("a"))
    assert sum(each.value for each in run(stream.series("a", every="1d"))) == 84


@pytest.mark.parametrize("start", [None, 1])
def test_streams_in_an_expression_are_compared_where_all_of_them_hold_the_range(start):
    events = [(n * MINUTE, "a", n, 1) for n in range(10)]
    streams = {"long": stream_of(events), "short": stream_of(events, horizons=[6 * MINUTE])}
    operands = {name: Operand(stream, start=start) for name, stream in streams.items()}
    answer, parts = run(evaluate(parse("long - short"), operands, 0.95))
    assert (answer.value, answer.truncated) == (0, True)
    assert parts["long"].value == parts["short"].value == 4


def test_keys_are_ranked_and_paged():
    stream = stream_of([(0, f"k{n:02}", "x", 1 + n // 2) for n in range(20)])
    page = run(stream.keys(limit=3, offset=1))
    assert ([(each.key, each.value) for each in page.keys], page.total) == (
        [("k19", 10), ("k16", 9), ("k17", 9)],
        20,
    )
    assert run(stream.keys(prefix="k0")).total == 10


def test_many_sketches_merge_as_few_do():
    stream = stream_of([(n * MINUTE, "a", n, 1) for n in range(2500)], k=4096)
    assert brief(run(stream.cardinality("a"))) == (2500, 0, 2500)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.cardinality(start="yesterday"), "start is 'yesterday'"),
        (lambda s: s.cardinality(end="-1x"), "end is '-1x'"),
        (lambda s: s.cardinality(start=60, end=60), "must be before end"),
        (lambda s: s.cardinality(None), "key"),
        (lambda s: s.cardinality(*range(1001)), "limit is 1,000"),
        (lambda s: s.series(start=0, end="2000-01-01"), "limit is 10,000"),
        (lambda s: s.keys(limit=0), "limit is 0"),
        (lambda s: s.keys(offset=-1), "offset is -1"),
    ],
)
def test_a_bad_question_names_its_fault(stream, ask, message):
    with pytest.raises(QueryError, match=message):
        run(ask(stream))


def test_a_query_over_too_much_is_refused(stream, monkeypatch):
    monkeypatch.setattr(merging, "MAX_SKETCHES", 2)
    with pytest.raises(QueryError, match="more than 2 sketches"):
        run(stream.cardinality())


def test_a_ranking_in_many_pages_is_that_in_one(monkeypatch):
    events = [(n % 3, f"k{n % 300}", n % 700, 1 + n % 7) for n in range(3000)]
    stream = stream_of(events)

    def ask():
        return run(stream.keys(limit=7, offset=5)), run(stream.similar("k3", limit=9))

    whole = ask()
    monkeypatch.setattr(merging, "MAX_PAGE_BYTES", 4000)
    monkeypatch.setattr("gmstream.query.admission.MAX_CHEAP_RESULT_BYTES", 0)
    assert ask() == whole
    assert [ranking.total for ranking in whole] == [300, 299]


def test_drift_compares_each_window_with_the_one_before():
    stream = stream_of([(0, "a", "x", 3), (MINUTE, "a", "x", 3), (MINUTE, "a", "y", 1)])
    assert [(each.value, each.new.value) for each in run(stream.drift("a"))] == [(0, 3), (0.75, 1)]
    assert list(map(brief, run(stream.drift("a", start=60)))) == [(0.75, 1, 2)]


def test_the_most_similar_keys():
    sets = {"own": "abcd", "near": "abc", "far": "az", "none": "q"}
    stream = stream_of([(0, key, id, 1) for key, ids in sets.items() for id in ids])
    ranking = run(stream.similar("own"))
    assert [(each.key, each.value) for each in ranking.keys] == [
        ("near", 0.75),
        ("far", 0.2),
        ("none", 0),
    ]
    assert [each.value for each in run(stream.similar("own", prefix="n")).keys] == [0.75, 0]
    rows = run(stream.similarities("own", "near"))
    assert [[each.value for each in row] for row in rows] == [[1, 0.75], [0.75, 1]]


def test_distinct_counts_and_mean_weight(stream):
    with pytest.raises(QueryError, match="distinct = true"):
        run(stream.distinct())
    counting = stream_of(FIRST, SECOND, distinct=True)
    answer = run(counting.distinct("a"))
    assert (answer.value, answer.mean_weight.value, answer.mean_weight.exact) == (2, 4.5, True)
    assert run(counting.distinct("unseen")).mean_weight is None


@pytest.mark.parametrize("sigma", [0, 0.1, 2])
def test_the_mean_weights_interval_covers_the_truth(sigma):
    covered, runs = 0, 300
    for seed in range(runs):
        weights = np.random.default_rng(seed).lognormal(0, sigma, 2000)
        weighted, unweighted = Sketch(256, seed), Sketch(256, seed)
        weighted.update(np.arange(2000), weights)
        unweighted.update(np.arange(2000))
        mean = mean_weight(weighted, unweighted, 0.95, "paper")
        covered += mean.low <= weights.mean() <= mean.high
        assert mean.high / mean.low < (1.5 if sigma > 1 else 1.05)
    assert covered >= 0.92 * runs
