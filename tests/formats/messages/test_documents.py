import datetime as dt
import sys
import tracemalloc

import msgspec
import pytest

from gmstream.events._ingest import lib
from gmstream.events.limits import MAX_MESSAGE_BYTES, MAX_MESSAGE_EVENTS
from tests.formats.decoding import JULY_4, decode, event, listed, reasons

GOOD = b'{"id": 1}'
pack = msgspec.msgpack.encode


@pytest.mark.parametrize(
    "value",
    [
        b'[{"id": 1}, {"id": 2}]',
        b'{"id": 1}\n{"id": 2}\n',
        b'{"id": 1}\r\n\r\n{"id": 2}',
        b'\xef\xbb\xbf[\n  {\n    "id": 1\n  },\n  {"id": 2}\n]',
        b'{"id": 1, "x": NaN}\n{"id": 2, "x": -Infinity}',
        pack([{"id": 1}, {"id": b"2"}]),
    ],
)
def test_many_events_in_one_message_share_its_row(value):
    assert listed(decode(GOOD, value, GOOD)) == [
        event(1),
        event(1, row=1),
        event(2, row=1),
        event(1, row=2),
    ]


def test_nan_is_null_except_in_a_string():
    batch = decode(b'{"id": 1, "weight": NaN}', b'{"id": "a \\" NaN", "x": NaN}')
    assert reasons(batch) == [(0, "missing_weight")]
    assert listed(batch) == [event('a " NaN', row=1)]


def test_messages_without_events_are_skipped():
    batch = decode(None, b"null", b"[]", pack(None), pack([]), GOOD)
    assert (batch.skipped, batch.rejections, listed(batch)) == (5, [], [event(1, row=5)])
    assert len(decode().events) == 0


@pytest.mark.parametrize(
    "value",
    [
        *(b"", b" ", b"hello", b"42", b'"text"', b"[1]", b'[[{"id": 1}]]', b'{"id": \xff}'),
        *(b'{"id": 1}\n{"id":', b'{"id": "\\"}', b"\x80\x04pickle"),
        *(pack({"id": 1})[:-1], b"\xdd\x7f\xff\xff\xff", b'\0\0\0\0\1{"id": 1}'),
    ],
)
def test_a_malformed_message_costs_only_itself(value):
    batch = decode(GOOD, value, GOOD)
    assert reasons(batch) == [(1, "malformed")]
    assert listed(batch) == [event(1), event(1, row=2)]


@pytest.mark.parametrize("halves", [(b'{"id":', b"1}"), (b'{"id": 1', b'"x": 2}'), (b"[", b"]")])
def test_two_bad_messages_do_not_make_a_good_one(halves):
    batch = decode(*halves, GOOD)
    assert reasons(batch) == [(0, "malformed"), (1, "malformed")]
    assert listed(batch) == [event(1, row=2)]


def test_a_missing_field_lists_the_fields_of_that_very_event():
    batch = decode({"a": 1}, [{"id": 1}, {"b": 1, "c": {"d": 1}}, {}], pack({"e": 1}))
    assert [rejection.detail for rejection in batch.rejections] == [
        f"The id field 'id' is missing. The event has {names}."
        for names in ("'a'", "'b', 'c.d'", "no fields", "'e'")
    ]


def test_a_field_that_is_not_read_may_be_unreadable():
    batch = decode(b'{"id": 1, "x": "\xff"}', b'{"x": "\xff"}')
    assert (listed(batch), reasons(batch)) == ([event(1)], [(1, "missing_id")])


def test_messagepack_timestamps():
    value = pack({"id": 1, "time": dt.datetime(2013, 7, 4, tzinfo=dt.UTC)})
    assert listed(decode(value, GOOD)) == [event(1, time=JULY_4), event(1, row=1)]


@pytest.mark.parametrize(("format", "row"), [("json", 0), ("msgpack", 1)])
def test_a_named_format_is_the_only_one(format, row):
    batch = decode(GOOD, pack({"id": 1}), format=format)
    assert (listed(batch), reasons(batch)) == ([event(1, row=row)], [(1 - row, "malformed")])


@pytest.mark.parametrize(
    "nested",
    [
        lambda depth: b'{"id": 1, "x": ' + b"[" * depth + b"]" * depth + b"}",
        lambda depth: b"\x82\xa2id\x01\xa1x" + b"\x91" * depth + b"\x01",
    ],
)
def test_nesting_has_a_limit(nested):
    batch = decode(nested(500), nested(1_000_000))
    assert (listed(batch), reasons(batch)) == ([event(1)], [(1, "too_deep")])


def test_a_message_has_a_largest_size():
    batch = decode(GOOD.ljust(MAX_MESSAGE_BYTES), GOOD.ljust(MAX_MESSAGE_BYTES + 1))
    assert (listed(batch), reasons(batch)) == ([event(1)], [(1, "too_large")])
    assert reasons(decode(b"{}" * (MAX_MESSAGE_EVENTS + 1))) == [(0, "too_large")]


def test_no_depth_near_the_limit_raises():
    depths = range(sys.getrecursionlimit() - 200, sys.getrecursionlimit())
    values = [b'{"x": ' + b"[" * depth + b"]" * depth + b"}" for depth in depths]
    values += [b"\x81\xa1x\x81" + b"\x91" * depth + b"\1\1" for depth in depths]
    values += [b"\x81" + b"\x91" * depth + b"\1\1" for depth in depths]
    assert [row for row, _ in reasons(decode(*values))] == list(range(len(values)))


def test_listing_nested_fields_does_not_multiply_a_long_name():
    value = pack({"x" * 100_000: dict.fromkeys(map(str, range(5000)))})
    tracemalloc.start()
    try:
        assert reasons(decode(value)) == [(0, "missing_id")]
        assert tracemalloc.get_traced_memory()[1] < 100_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "value",
    [
        *(None, True, -1, -100, 200, -1000, 2**16, 2**40, -(2**40), 1.5, [[1], {"a": []}]),
        *("\x9f" * size for size in (1, 20, 200, 40_000)),
        *(b"\x9f" * size for size in (1, 300, 70_000)),
        *(msgspec.msgpack.Ext(1, b"\x9f" * size) for size in (1, 2, 3, 4, 8, 16, 300, 70_000)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_messagepack_values_are_counted_past_every_type(value):
    data = msgspec.msgpack.encode([value, dict.fromkeys(range(20)), [0] * 70_000])
    assert lib.gm_count_msgpack(data, len(data)) == 70_044 + 5 * isinstance(value, list)


def test_a_large_message_of_ordinary_events_is_counted():
    events = [{"id": n, "key": "k", "weight": 2, "time": 1_700_000_000} for n in range(100_000)]
    assert len(decode(events, msgspec.msgpack.encode(events)).events) == 200_000
