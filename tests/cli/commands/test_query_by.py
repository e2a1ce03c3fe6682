"""`gmstream query --by` against a worker: a question is answered for each value, or refused."""

import json
import re

import pytest

from tests.cli.runner import error, run
from tests.cluster import Cluster
from tests.worker.watched import LIVE_MS, Watched

SETTINGS = 'key = ["edge", "country"]\ndistinct = true\ntop = 3'
EVEN_MINUTE_MS = LIVE_MS - LIVE_MS % 120_000


@pytest.fixture(scope="module")
def stream(broker, tmp_path_factory):
    with Cluster(broker) as cluster:
        folder = tmp_path_factory.mktemp("by")
        stream = Watched(cluster, folder, begin_ms=EVEN_MINUTE_MS, settings=SETTINGS)
        stream.send(0, 1, count=10, edge="cdg", country="FR", weight=1)
        stream.send(0, count=20, edge="cdg", country="DE", weight=1)
        stream.send(1, count=5, edge="fra", country="DE", weight=100)
        stream.send(0, count=3, edge="lhr", country="GB", weight=0)
        stream.send(1, count=7, edge="lhr", country="GB", weight="heavy")
        stream.run()
        yield stream


def query(stream, *arguments):
    return run("query", "--url", stream.worker.url, *arguments)


def values(stream, *arguments):
    lines = query(stream, *arguments, "--output=json").stdout.splitlines()
    return [(each.get("key"), each["value"]) for each in map(json.loads, lines)]


def cells(result):
    """Each line without its start and end."""
    rows = [re.split("  +", line) for line in result.stdout.splitlines()]
    return [[label, *rest] for label, _, _, *rest in rows]


def test_a_series_for_each_value(stream):
    expected = [("fra", 0), ("fra", 500), ("cdg", 20), ("cdg", 10), ("lhr", 0), ("lhr", 0)]
    assert values(stream, "--series", "--by=edge") == expected
    assert values(stream, "--every=1m", "--by=edge") == expected
    assert cells(query(stream, "--series", "--by=edge"))[:3] == [
        ["edge", "value", "95% interval"],
        ["fra", "0", "exact"],
        ["fra", "500", "incomplete: 7 rejected"],
    ]


def test_a_distinct_count_for_each_value(stream):
    assert values(stream, "--distinct", "--by=edge") == [("fra", 5), ("cdg", 30), ("lhr", 3)]
    assert values(stream, "--distinct", "--by=edge", "--filter=country=FR") == [("cdg", 20)]
    assert cells(query(stream, "--distinct", "--by=edge", "--by=country"))[:2] == [
        ["edge:country", "distinct", "95% interval", "mean weight", "95% interval"],
        ["fra:DE", "5", "incomplete: 7 rejected", "100", "incomplete"],
    ]


def test_drift_for_each_value(stream):
    lines = query(stream, "--drift", "--by=edge", "--limit=2", "--output=json").stdout.splitlines()
    new = [(each["key"], each["new"]["value"]) for each in map(json.loads, lines)]
    assert new == [("fra", 0), ("fra", 500), ("cdg", 20), ("cdg", 10)]


def test_the_values_come_in_pages(stream):
    first = query(stream, "--distinct", "--by=edge", "--limit=1")
    assert [row[0] for row in cells(first)] == ["edge", "fra"]
    assert "there are 3 keys, and --offset 1 lists the next" in first.stderr
    assert values(stream, "--distinct", "--by=edge", "--limit=1", "--offset=1") == [("cdg", 30)]
    assert values(stream, "--series", "--by=edge", "--prefix=c") == [("cdg", 20), ("cdg", 10)]


def test_the_values_are_those_of_the_whole_windows_that_are_listed(stream):
    first = ("--start", stream.time_ms(0), "--end", stream.time_ms(1))
    assert values(stream, "--series", "--by=edge", *first) == [("cdg", 20), ("lhr", 0)]
    assert values(stream, "--every=2m", "--by=edge", "--limit=1", *first) == [("fra", 500)]


def test_a_union_of_values_is_still_one_answer(stream):
    assert values(stream, "--series", "cdg | fra", "--by=edge") == [(None, 20), (None, 505)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--top", "--by=edge"], "--by has no meaning for --top of all keys"),
        (["--sketch", "--by=edge"], "--by has no meaning for --sketch of all keys"),
        (["a", '--operands={"a": {"start": "-1d"}}', "--by=edge"], "--by has no meaning"),
        (["--series", "--limit=1"], "--limit has no meaning for --series"),
        (["--distinct", "cdg", "--by=edge", "--offset=1"], "--offset has no meaning"),
        (["--similarities", "cdg", "--by=edge", "--confidence=0.9"], "--confidence has no meaning"),
    ],
)
def test_a_flag_that_would_be_dropped_is_refused(stream, arguments, message):
    assert message in error("query", "--url", stream.worker.url, *arguments, status=2)
