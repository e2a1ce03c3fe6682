"""Conditions, computed fields and fields of several parts, from messages to a batch."""

import datetime as dt

import msgspec
import pyarrow as pa
import pytest

from gmstream.formats.decoder import MessageDecoder
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.pipeline import Pipeline
from tests.formats.decoding import JULY_4, STAMP, Message, decode, event, listed, message, reasons
from tests.formats.messages.writing import arrow


def test_a_filtered_event_is_counted_and_not_validated():
    rows = [{"ok": 0, "time": 5}, {"ok": 1, "id": 1}, {"weight": "x", "time": "never"}, {"ok": 0}]
    batch = decode(*rows, where="ok = 1", time_unit="s")
    assert (listed(batch), batch.rejections) == ([event(1, row=1)], [])
    assert (batch.filtered, batch.filtered_values) == (3, "")
    assert batch.filtered_rows.tolist() == [0, 3]
    assert batch.filtered_times_ms.tolist() == [5000, STAMP]


def test_filtered_times_are_in_row_order_across_formats():
    rows = [{"id": 1, "time": time} for time in (1, 2, 3)]
    values = arrow(pa.Table.from_pylist(rows[:1])), msgspec.msgpack.encode(rows[1]), rows[2]
    batch = decode(*values, where="id = 2", time_unit="s")
    assert batch.filtered_rows.tolist() == [0, 1, 2]
    assert batch.filtered_times_ms.tolist() == [1000, 2000, 3000]


def test_a_batch_with_nothing_passed_says_what_it_held():
    rows = [{"id": 1, "status": value} for value in ("OK", 404, None, "NA", "OK")]
    assert decode(*rows, where="status = 200 or meta.code = 1").filtered_values == (
        "'status' is 'OK', 404, 'NA', null; 'meta.code' is missing; an event has 'id', 'status'"
    )
    hostile = [{"a": f"\x1b[2J\n{n}" * 99} for n in range(99)]
    phrase = decode(*hostile, where="a = 1").filtered_values
    assert phrase.isprintable()
    assert len(phrase) < 500


def test_an_event_that_passes_and_is_then_rejected_has_passed():
    for passing in ({"a": 1}, msgspec.msgpack.encode({"a": 1})):
        batch = decode({"a": 0}, passing, where="a = 1")
        assert (batch.filtered, batch.filtered_values) == (1, "")


@pytest.mark.parametrize(
    ("settings", "reason", "detail"),
    [
        ({"where": "a > 1"}, "bad_where", "'a' holds 'x', which is not a number"),
        ({"where": "lower(a) > 1"}, "bad_where", "a part of it gives 'x', which is not a number"),
        ({"weight": "expr:1 / b"}, "bad_weight", "'1 / b' cannot be computed: it divides by zero"),
        ({"weight": "expr:b - 1"}, "bad_weight", "'b - 1' gives -1.0, which is not 0 or a number"),
        ({"weight": "expr:c * 2"}, "missing_weight", "'c' is missing. The event has 'id', 'a',"),
        ({"key": "expr:lower(d)"}, "bad_key", "'d' holds an array, which is not UTF-8 text"),
        ({"key": "expr:lower(c)"}, "missing_key", "'c' is missing"),
        ({"time": "expr:lower(a)"}, "bad_time", "gives 'x', which is not a time"),
        ({"id": ["id", "c"]}, "missing_id", "The id field 'c' is missing"),
        ({"id": ["id", "d"]}, "bad_id", "The id field 'd' holds an array"),
        ({"id": ["id", "long"]}, "bad_id", "'id:long' is longer than the limit"),
        ({"time": ["a", "b"]}, "bad_time", "'a b' holds 'x 0'"),
    ],
)
def test_a_value_that_cannot_be_computed_costs_only_its_event(settings, reason, detail):
    a = {"time": "2013-07-04", "key": "a/b"}.get(next(iter(settings)), 2)
    good = {"id": 1, "a": a, "b": 10, "c": 1, "d": "y", "long": "y"}
    bad = {"id": 1, "a": "x", "b": 0, "d": [], "long": "y" * 65_535}
    batch = decode(good, bad, good, **settings)
    assert (batch.events.rows.tolist(), reasons(batch)) == ([0, 2], [(1, reason)])
    assert detail in batch.rejections[0].detail


def test_every_role_can_be_computed():
    batch = decode(
        {"host": "A.org", "path": "/x?y", "price": "2.5", "n": 2, "s": JULY_4 // 1000 - 60},
        key=["expr:lower(host) as site", "expr:coalesce(country, 'N/A')"],
        id="expr:split_part(path, '?', 1)",
        weight="expr:price * n",
        time="expr:s + 60",
    )
    assert listed(batch) == [event("/x", "a.org:N/A", 5, JULY_4)]


def test_the_metadata_of_a_message_are_fields():
    fields = Fields(
        where="kafka:key like 'k%' and kafka:timestamp > '2020-01-01' and kafka:timestamp > 0",
        key=["kafka:topic", "expr:upper(kafka:topic)", "field:kafka:topic"],
        time="expr:coalesce(at, kafka:timestamp)",
        time_unit="s",
    )
    value = b'{"id": 1, "kafka:topic": "own"}'
    messages = [
        Message(value, b"k1"),
        Message(value, b"x"),
        Message(value, b"k2", 5),
        Message(value),
    ]
    batch = MessageDecoder(Pipeline(fields)).decode(messages, topic="eu")
    assert (listed(batch), batch.filtered) == ([event(1, "eu:EU:own")], 3)
    assert reasons(decode({"id": 1}, key="kafka:topic")) == [(0, "missing_key")]


def test_a_message_key_that_would_be_copied_for_each_event_has_a_limit():
    value = message({"id": 1}).value
    messages = [
        Message(value, b"k" * 1024),
        Message(value, b"k" * 1025),
        Message(None, b"k" * 1025),
    ]
    for settings in ({"id": ["kafka:key", "id"]}, {"id": "expr:concat(kafka:key, id)"}):
        batch = decode(*messages, **settings)
        assert (len(batch.events), reasons(batch), batch.skipped) == (1, [(1, "too_large")], 1)
    assert len(decode(*messages, id="kafka:key").events) == 2


def test_a_nested_field_can_be_tested_for_null_in_any_format():
    rows = [{"after": {"id": 1}, "tags": ["a"]}, {"after": None, "tags": []}]
    rows.append({"after": {"id": 2}, "tags": None})
    for value in (rows, msgspec.msgpack.encode(rows), arrow(pa.Table.from_pylist(rows))):
        batch = decode(value, id="after.id", where="after is not null and tags is not null")
        assert (listed(batch), batch.filtered) == ([event(1)], 2)
        assert reasons(decode(value, id="after.id", where="tags > 1")) == [(0, "bad_where")] * 2
        assert decode(value, where="tags = 1").filtered_values.startswith("'tags' is an ")


def test_an_id_of_several_fields_is_joined_as_a_key_is():
    pairs = [("a:b", "c"), ("a", "b:c"), (1, 2.0), (True, "\\")]
    batch = decode(*({"x": x, "y": y} for x, y in pairs), id=["x", "y"], weight="id:length")
    ids = [r"a\:b:c", r"a:b\:c", "1:2", "true:\\\\"]
    assert listed(batch) == [event(id, weight=len(id), row=row) for row, id in enumerate(ids)]
    binary = decode(Message(b'{"y": 1}', b"\xff"), id=["kafka:key", "y"])
    assert listed(binary) == [event(b"\xff:1")]


def test_a_time_of_several_fields_is_joined_by_a_space():
    native = arrow(
        pa.table({"id": [1], "day": [dt.date(2013, 7, 4)], "at": [dt.time(1, 0, 0, 5000)]})
    )
    texts = {"id": 1, "day": "2013-07-04", "at": "01:00:00.005"}
    for time in (["day", "at"], ["expr:lower(day)", "at"]):
        assert decode(native, texts, time=time).events.times_ms.tolist() == [JULY_4 + 3_600_005] * 2


def test_a_filtered_event_that_lacks_part_of_its_time_has_none():
    batch = decode(
        {"id": 1, "day": "2013-07-04"}, time=["day", "day2"], where="id = 2", time_unit="s"
    )
    assert (batch.filtered, batch.filtered_rows.tolist(), batch.rejections) == (1, [], [])
