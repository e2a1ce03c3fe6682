"""The heaviest ids of a stream, from messages and from files."""

import asyncio
import json
from datetime import UTC, datetime

import msgspec
import pytest

from gmstream import Client, QueryError, TopId, to_frame
from gmstream.events import Message
from gmstream.formats.decoder import MessageDecoder
from gmstream.pipeline.pipeline import Pipeline
from gmstream.query.partials import LocalSource
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from tests.cli.runner import run
from tests.web.local_api import served

MINUTE = 60_000
START = 1_700_006_400_000  # a midnight


class Local:
    def __init__(self, **options):
        self.settings = Settings.parse("s", {"top": 3, "k": 16} | options)
        self.panes, self.decoder = (
            self.settings.new_panes(),
            MessageDecoder(Pipeline(self.settings.fields)),
        )
        self.stream = Stream(self.settings, LocalSource(self.panes))

    def add(self, minute, *events):
        """Every other message is MessagePack, so that a batch has several parts."""
        encoders = msgspec.json.encode, msgspec.msgpack.encode
        messages = [
            Message(n, START + minute * MINUTE, None, encoders[n % 2](each))
            for n, each in enumerate(events)
        ]
        self.panes.fold(self.decoder.decode(messages).events)

    def top(self, *keys, first=None, end=None, **options):
        start, end = (None if m is None else START + m * MINUTE for m in (first, end))
        return asyncio.run(self.stream.top(*keys, start=start, end=end, **options))

    def ids(self, *keys, **options):
        return [(each.id, each.weight) for each in self.top(*keys, **options).ids]


def test_each_kind_of_id_has_its_own_text_among_events_that_are_left_out():
    local = Local(top=10, where="weight <> 99")
    ids = ["text", 42, -7, 2**64 - 1, 3.0, None, "é\n<b>", "42"]
    events = [{"id": id, "weight": 10 + n} for n, id in enumerate(ids)]
    local.add(0, {"id": "filtered", "weight": 99}, *events, {"id": "none", "weight": 0})
    expected = [
        ("42", 17),
        ("é\n<b>", 16),
        ("3", 14),
        (str(2**64 - 1), 13),
        ("-7", 12),
        ("text", 10),
    ]
    assert local.ids() == expected


def test_keys_filter_by_and_an_id_of_several_fields():
    local = Local(key=["edge", "country"], id=["host", "path"])
    rows = [("a", "FR", "/1", 1), ("a", "DE", "/2", 2), ("b", "FR", "/1", 5), ("b", "DE", "/3", 3)]
    local.add(
        0, *({"edge": e, "country": c, "host": "h", "path": p, "weight": w} for e, c, p, w in rows)
    )
    assert local.ids(limit=2) == [("h:/1", 5), ("h:/3", 3)]
    assert local.ids("a", by="edge") == [("h:/2", 2), ("h:/1", 1)]
    assert local.ids(filter="country=DE") == local.ids("a:DE", "b:DE") == [("h:/3", 3), ("h:/2", 2)]
    assert local.ids("nobody") == []


def test_new_ids_are_those_that_the_range_before_lacks_and_never_an_old_one():
    local = Local(top=20)
    old = [{"id": n, "weight": 1 + n % 7} for n in range(500)]
    local.add(0, *old, {"id": "grown", "weight": 1})
    local.add(1, *old, {"id": "large", "weight": 9_000}, {"id": "grown", "weight": 5_000})
    answer = local.top(first=1, end=2)
    assert [(each.id, each.new) for each in answer.ids[:2]] == [("large", True), ("grown", True)]
    assert {each.new for each in answer.ids[2:]} == {False}
    assert 0.4 < answer.ids[0].share <= sum(each.share for each in answer.ids) <= 1 + 1e-12
    assert {each.new for each in local.top().ids} == {None}
    local.panes.expire([START + MINUTE])
    assert {each.new for each in local.top(first=1, end=2).ids} == {None}


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_a_month_is_compared_with_the_month_before_if_the_stream_had_begun(zone):
    local = Local(window="1d", window_timezone=zone)
    local.add(0, {"id": "old", "time": "2023-01-01T12:00:00Z"})
    local.add(0, *({"id": id, "time": "2023-02-10T12:00:00Z"} for id in ("old", "new")))

    def new_ids(start, end):
        return {
            each.id: each.new for each in asyncio.run(local.stream.top(start=start, end=end)).ids
        }

    assert new_ids("2023-02-01", "2023-03-01") == {"old": False, "new": True}
    assert new_ids("2023-02-01", "2023-02-15") == {"old": True, "new": True}
    assert new_ids("2023-01-01", "2023-02-01") == {"old": None}
    assert new_ids("2023-01-15", "2023-02-15") == {"old": None, "new": None}


def test_tiers_keep_the_names_of_panes_that_have_expired():
    local = Local(retention="10m", history=["1h:2d"])
    for minute in range(180):
        local.add(minute, {"id": f"m{minute}", "weight": 1000 - minute})
    local.panes.expire([START + 170 * MINUTE, START])
    assert local.ids(first=60) == [("m60", 940), ("m61", 939), ("m62", 938)]


@pytest.mark.parametrize("history", [(), ["1h:2d"]])
@pytest.mark.parametrize("turned_on", [1, 59, 60, 77, 149])
def test_an_answer_begins_where_names_were_first_kept(history, turned_on):
    local = Local(history=history)
    for minute in range(150):
        local.panes.top = 3 if minute >= turned_on else 1
        local.add(minute, {"id": f"m{minute}", "weight": 1000 - minute})
    answer = local.top(limit=3)
    assert answer.start == datetime.fromtimestamp((START + turned_on * MINUTE) / 1000, UTC)
    assert answer.truncated
    assert [each.id for each in answer.ids] == [f"m{m}" for m in range(turned_on, 150)][:3]
    assert (local.top().truncated, local.ids()) == (False, [("m0", 1000)])
    unnamed = local.top(first=0.5, end=1, limit=2)
    assert not unnamed.widened
    assert (unnamed.ids, unnamed.truncated, unnamed.start) == ([], True, unnamed.end)


def test_a_limit_beyond_what_is_kept_is_refused():
    with pytest.raises(QueryError, match="give 1 to 3"):
        Local().top(limit=4)
    with pytest.raises(QueryError, match="set top"):
        Local(top=0).top()


def test_the_default_measure_is_the_first_that_keeps_names():
    measures = ["count(*) as n", "sum_distinct(id, a) as first", "sum_distinct(id, b) as second"]
    local = Local(measure=measures, top={"first": 0, "second": 3})
    local.add(0, {"id": "x", "a": 1, "b": 2})
    assert local.ids() == [("x", 2)]
    with pytest.raises(QueryError, match="keeps no ids by name for first: set top"):
        Local(measure=measures, top=0).top()


def test_the_client_and_the_command():
    local = Local()
    local.add(0, {"key": "a", "id": "\x1b[2Jx", "weight": 3}, {"key": "a", "id": 7, "weight": 1})
    with served(local.stream) as url:
        assert Client(url).top("s", "a", limit=1, start=START).ids == [
            TopId("\x1b[2Jx", 3, 0.75, None)
        ]
        frame = to_frame(Client(url).top("s", "a"), "pyarrow")
        assert frame.select(["id", "share"]).to_pydict() == {
            "id": ["\x1b[2Jx", "7"],
            "share": [0.75, 0.25],
        }
        with pytest.warns(UserWarning, match="a-z was read as a difference"):
            Client(url).query("a-z")
        with pytest.warns(UserWarning, match="use query"):
            Client(url).cardinality("s", "a | b")
        for mode in ("--top", "--series", "--drift"):
            assert "has nothing for 'z'" in run("query", mode, "z", "--url", url).stderr
        printed = run("query", "--top", "a", "--url", url).stdout
    assert printed.split()[-8:] == ["\\x1b[2Jx", "3", "75.0%", "-", "7", "1", "25.0%", "-"]


def test_files_keep_their_names_through_save_and_merge(tmp_path):
    def count(name, *rows, top=2):
        (tmp_path / name).write_text("key,id,weight\n" + "".join(f"k,{row}\n" for row in rows))
        saved = tmp_path / f"{name}.gms"
        return run(
            "count", tmp_path / name, "--top", top, "--save", saved, "--output", "csv"
        ), saved

    printed, first = count("a.csv", "=1+1,5", "x,1", "y,2")
    assert printed.stdout.splitlines()[1] == "k,,,8.0,8.0,8.0,true,'=1+1,5.0,0.625,,"
    _, second = count("b.csv", "x,9", top=3)
    _, unnamed = count("c.csv", "z,1", top=0)
    merged = tmp_path / "merged.gms"
    run("merge", first, second, "--save", merged)
    top = json.loads(run("inspect", merged, "--output", "json").stdout)["top"]
    assert [(each["id"], each["weight"]) for each in top] == [("x", 9), ("=1+1", 5)]
    assert (
        "count its events again with --top 3" in run("count", merged, "--top", 3, status=1).stderr
    )
    assert "has 0 ids by name" in run("merge", first, unnamed, "--save", merged).stderr
    assert b"=1+1" not in merged.read_bytes()
