"""Headers, the fields of a key, and keys that are integers."""

import json
import random

import pytest

from gmstream.errors import ConfigError
from gmstream.events import Messages
from gmstream.events.messages import encode_headers, parse_headers
from gmstream.pipeline.fields import Fields
from tests.formats.decoding import JULY_4, Message, decode, event, listed, reasons
from tests.formats.messages import writing

ONE = b'{"id": 1}'


def keyed(key, value=ONE):
    return Message(value, key if isinstance(key, bytes | None) else json.dumps(key).encode())


def headed(*headers, value=ONE):
    return Message(value, headers=headers)


def test_headers_in_every_role():
    message = headed(("Shop-Id", b"paris"), ("n", b"2.5"), ("a.b", b"\xff"), ("t", b"2013-07-04"))
    names = {"key": "Shop-Id", "id": "a.b", "weight": "n", "time": "t"}
    batch = decode(message, **{role: f"kafka:header.{name}" for role, name in names.items()})
    assert listed(batch) == [event(b"\xff", "paris", 2.5, JULY_4)]


def test_the_last_of_repeated_headers_counts():
    messages = [
        headed(("h", b"first"), ("hh", b"other"), ("h", b"last"), ("H", b"other")),
        headed(("h", b"first"), ("h", None)),
        headed(("g", b"other")),
        headed(("h", b"both"), value=b'[{"id": 1}, {"id": 2}]'),
    ]
    batch = decode(*messages, key="kafka:header.h")
    assert listed(batch) == [event(1, "last"), event(1, "both", row=3), event(2, "both", row=3)]
    assert reasons(batch) == [(1, "missing_key"), (2, "missing_key")]
    assert batch.rejections[1].detail.endswith("The event has 'id', 'kafka:header.g'.")


def test_metadata_in_expressions():
    messages = [
        Message(ONE, b'{"n": %d}' % n, headers=[("event-type", kind), ("x", n.to_bytes(4))])
        for n, kind in enumerate([b"paid", b"void", None, b"paid"])
    ]
    where = """kafka:header."event-type" = 'paid' and kafka:header.none is null"""
    batch = decode(*messages, where=where, weight="expr:kafka:key.n + int:kafka:header.x + 1")
    assert (listed(batch), batch.filtered) == ([event(1), event(1, weight=7, row=3)], 2)
    with pytest.raises(ConfigError, match=r"kafka:header\.NAME"):
        Fields(where="kafka:headers.a = 1")


@pytest.mark.parametrize("name", ["kafka:header.h", "kafka:key.h"])
def test_what_is_copied_for_each_event_has_a_limit(name):
    texts = [b"x", b"x" * 1025]
    messages = [Message(ONE, b'{"h": "%s"}' % text, headers=[("h", text)]) for text in texts]
    assert reasons(decode(*messages, id=["id", name])) == [(1, "too_large")]
    assert reasons(decode(*messages, id=name)) == []


def test_both_parsers_of_headers_agree_on_damaged_ones():
    rng = random.Random(0)
    for _ in range(2000):
        headers = [
            (rng.choice(["a", "b", ""]), rng.choice([None, b"", b"a", b"v" * 70]))
            for _ in range(rng.randrange(5))
        ]
        encoded = bytearray(encode_headers(headers))
        assert list(parse_headers(bytes(encoded))) == headers
        encoded[rng.randrange(len(encoded))] = rng.randrange(256)
        damaged = bytes(encoded[: rng.randint(1, len(encoded) + 9)])
        found = Messages.of([Message(None, headers=damaged)] * 2).header_array("a")
        assert found.to_pylist() == [dict(parse_headers(damaged)).get("a")] * 2


def test_the_fields_of_a_json_key():
    keys = [{"a": {"b": 7}}, {"a.b": "x"}, {"a": {"b": 2**70}}, {"a": {"b": 7}}, {"c": 1}, None]
    keys += [{"a": {"b": None}}, {"a": {"b": [1]}}]
    batch = decode(*map(keyed, keys), id="kafka:key.a.b")
    assert listed(batch) == [event(7), event("x", row=1), event(2**70, row=2), event(7, row=3)]
    assert [reason for _, reason in reasons(batch)] == ["missing_id"] * 3 + ["bad_id"]
    assert batch.rejections[0].detail.endswith("The event has 'id', 'kafka:key.c'.")
    assert "holds an array" in batch.rejections[3].detail


def test_a_key_that_cannot_be_parsed_rejects_its_message_unless_that_is_null():
    keys = [b"paris", b"[{}, {}]", writing.framed(1, b""), {"id": 2}]
    batch = decode(*map(keyed, keys), keyed(b"paris", None), id="kafka:key.id")
    assert (listed(batch), batch.skipped) == ([event(2, row=3)], 1)
    assert reasons(batch) == [(0, "malformed"), (1, "malformed"), (2, "malformed")]
    assert batch.rejections[0].detail.startswith("The message's key cannot be read as JSON")


def test_keys_with_a_schema_whatever_the_format_of_values(registry):
    record = writing.avro_record("Key", value="long")
    file = writing.proto_file("""
        name: "key.proto"
        message_type { name: "Key" field { name: "value" number: 1 type: TYPE_INT64 } }
    """)
    proto_id = registry.add(writing.serialised(file), "PROTOBUF")
    keys = [
        writing.avro(registry.add(record), record, {"value": 0}),
        writing.protobuf(proto_id, writing.proto_class("Key", file)(value=1)),
        writing.framed(registry.add({"type": "object"}, "JSON"), b'{"value": 2}'),
        writing.avro(registry.add('"long"'), "long", 3),
        writing.framed(99, b""),
    ]
    messages = [keyed(key, b"\x80") for key in keys]
    batch = registry.decode(*messages, id="kafka:key.value", format="msgpack")
    assert listed(batch) == [event(n, row=n) for n in range(4)]
    assert reasons(batch) == [(4, "unknown_schema")]


def test_keys_that_are_big_endian_integers():
    numbers = [(65, 8), (-2, 4), (300, 2), (0x31323334, 4), (-(2**63), 8)]
    messages = [keyed(n.to_bytes(size, signed=True)) for n, size in numbers]
    batch = decode(*messages, keyed(b"abc"), keyed(None), key="int:kafka:key", id="int:kafka:key")
    assert listed(batch) == [event(n, str(n), row=row) for row, (n, _) in enumerate(numbers)]
    assert reasons(batch) == [(5, "bad_id"), (6, "missing_id")]
    stamped = decode(keyed(JULY_4.to_bytes(8)), time="int:kafka:key", weight="int:kafka:key")
    assert listed(stamped) == [event(1, weight=JULY_4, time=JULY_4)]


@pytest.mark.parametrize("raw", [(55).to_bytes(8), (55).to_bytes(4), b"\x01234", b"\0\0\0\0\1\2a"])
@pytest.mark.parametrize("name", ["kafka:key", "kafka:header.h"])
def test_binary_is_an_id_but_never_text_or_digits(name, raw):
    message = Message(ONE, raw, headers=[("h", raw)])
    assert listed(decode(message, id=name)) == [event(raw)]
    for role in ("key", "weight", "time"):
        batch = decode(message, **{role: name})
        assert reasons(batch) == [(0, f"bad_{role}")]
        assert f"int:{name}" in batch.rejections[0].detail
    for where in (f"{name} > 5", f"lower({name}) = 'a'"):
        assert f"int:{name}" in decode(message, where=where).rejections[0].detail
