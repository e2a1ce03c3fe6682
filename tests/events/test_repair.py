"""Strings that JSON does not allow, in messages and in files."""

import random

import pytest

from tests.events.decoding import JULY_4, decode, event, listed, reasons
from tests.files.samples import codes, read

READABLE = {
    rb"caf\xC3\xA9": "café",
    rb"say \x22hi\x22 \x5C \x0a\x7F": 'say "hi" \\ \n\x7f',
    rb"\\xC3 \xf0\x9f\x98\x80": "\\xC3 😀",
    b"a\tb\x00\x1b": "a\tb\x00\x1b",
}
INVALID = [
    *(b"caf\xe9", b"\xe2\x82", b"\xc0\x80", b"\xed\xa0\x80", b'\xe9\\"}', rb"caf\xE9", rb"\x"),
    *(rb"\ud83d", rb"\ude00 x", rb"\ud83d\u0041", rb"\u12", rb"it\'s", rb"C:\dir", rb"C:\x64"),
]
GOOD = b'{"a": {"id": 1}, "id": 1}'


def each_way(rows, **settings):
    """The ids and the reasons, which must be the same in every kind of message and file."""
    found = []
    for values in (rows, [b"\n".join(rows)], [b"\xef\xbb\xbf[%b]" % b",".join(rows)]):
        batch = decode(*values, **settings)
        found.append((batch.events.ids.tolist(), [reason for _, reason in reasons(batch)]))
    for content in (b"\n".join(rows), b"[%b]" % b",\n".join(rows)):
        file = read(content, **settings)
        found.append((file.ids, [reason for _, reason in file.rejected]))
    assert found == found[:1] * len(found)
    return found[0]


@pytest.mark.parametrize("text", [*READABLE, *INVALID])
@pytest.mark.parametrize(
    "row",
    [
        b'{"x": "%b", "a": {"id": 2}}',
        b'{"a": {"id": 2, "x": [{"y": "%b"}, NaN]}}',
        b'{"%b" : 0, "a": {"id": 2}}',
    ],
)
def test_a_field_that_is_not_used_costs_nothing(row, text):
    assert each_way([row % text, GOOD], id="a.id") == (codes(2, 1), [])


@pytest.mark.parametrize("text", READABLE)
def test_a_used_field_is_read_if_it_has_one_meaning(text):
    assert each_way([b'{"id": "%b"}' % text, GOOD]) == (codes(READABLE[text], 1), [])


@pytest.mark.parametrize("text", INVALID)
@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"id": ["id", "x.y"]}, "bad_id"),
        ({"key": "x.y"}, "bad_key"),
        ({"key": "expr:concat('a', x.y)"}, "bad_key"),
        ({"key": "expr:coalesce(x.y, 'a')"}, "bad_key"),
        ({"weight": "x.y"}, "bad_weight"),
        ({"where": "lower(x.y) <> 'a'"}, "bad_where"),
    ],
)
def test_otherwise_it_costs_that_event_alone(text, settings, reason):
    rows = [b'{"id": 1, "x": {"y": "%b"}}' % each for each in (*[b"1"] * 4, text, b"1")]
    ids, rejected = each_way(rows, **settings)
    assert (len(ids), rejected) == (5, [reason])


def test_the_rejection_shows_the_text():
    (rejection,) = decode(b'{"id": "caf\xe9 \\ud83d\x1b"}').rejections
    assert r"holds invalid text 'caf\xe9 \ud83d\x1b', which is not UTF-8" in rejection.detail


def test_any_text_that_nginx_escapes_is_read_back():
    rng = random.Random(0)
    texts = ["".join(rng.choices('ax5C"\\\n\0\x7fé€😀{}:,', k=8)) for _ in range(500)]
    escaped = [
        b"".join(b"%c" % n if 32 <= n < 127 and n not in b'"\\' else b"\\x%02X" % n for n in text)
        for text in map(str.encode, texts)
    ]
    batch = decode(*(b'{"ua":"%b","id":"%b"}' % (each, each) for each in escaped))
    assert listed(batch) == [event(text, row=row) for row, text in enumerate(texts)]


def test_a_string_that_never_ends_takes_linear_time():
    assert reasons(decode(b'{"id": "\xff' + b'\\"' * 1_000_000)) == [(0, "malformed")]


@pytest.mark.parametrize("quote", [b'\\"', b"\\x22", b"\\u0022"])
@pytest.mark.parametrize("text", [b"caf\xe9", rb"caf\xE9", rb"\ud83d", rb"\\xE9", rb"\\ud83d"])
def test_the_same_holds_for_json_in_a_string(text, quote):
    rows = [
        b'{"body": "%b"}' % (inner.replace(b"'", quote) % text)
        for inner in (*[rb"{'id':\n'\u00e9', 'x': '%b'}"] * 4, b"{'id': '%b'}")
    ]
    assert each_way(rows, id="body.id") == (codes("é") * 4, ["bad_id"])


def test_a_bad_string_in_a_connect_schema_costs_none_of_its_types():
    day = b'{"field": "day", "type": "int32", "name": "io.debezium.time.Date", "doc": "\xe9\\x"}'
    value = b'{"schema": {"type": "struct", "fields": [%b]}, "payload": {"day": 15890}}' % day
    assert listed(decode(value, id="payload.day", time="payload.day")) == [
        event(15890, time=JULY_4)
    ]
