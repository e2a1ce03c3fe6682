"""Finding a schema, and telling one that is missing from one that is not permitted."""

from uuid import UUID

import pytest

from gmstream.errors import UnavailableError
from gmstream.formats.registry import client, credential
from tests.formats.decoding import Message, decode, event, listed, reasons
from tests.formats.messages.writing import avro, avro_record, framed, serialised
from tests.formats.messages.writing import proto_file as proto

SCHEMA = avro_record("Event", id="long")
GOOD, BAD = avro(1, SCHEMA, {"id": 7}), framed(99, b"")
GUID = UUID(int=5)
DIALECTS = ["confluent", "redpanda", "karapace", "karapace-5"]


@pytest.fixture(params=DIALECTS)
def guarded(request, registry, monkeypatch):
    """A registry that checks permissions, for a credential that may read another subject."""
    monkeypatch.setenv(credential.TOKEN, "dummy")
    registry.dialect, registry.readable = request.param, {"other-value"}
    return registry


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(client, "monotonic", lambda: now[0], raising=False)
    return now


def test_a_missing_permission_rejects_nothing_however_long(guarded, clock):
    guarded.add(SCHEMA, subject="orders-value")
    guarded.add(avro_record("Other"), subject="other-value")
    decoder = guarded.decoder()
    for clock[0] in (0, 600, 86_400):
        with pytest.raises(UnavailableError, match="permission to read the subject orders-value"):
            guarded.decode(GOOD, decoder=decoder, topic="orders")
    guarded.readable.add("orders-value")
    assert listed(guarded.decode(GOOD, decoder=decoder, topic="orders")) == [event(7)]


def test_a_bad_id_stops_nothing_if_the_subject_can_be_read(guarded):
    guarded.add(SCHEMA, subject="orders-value")
    guarded.readable.add("orders-value")
    assert reasons(guarded.decode(BAD, topic="orders")) == [(0, "unknown_schema")]


def test_a_bad_id_among_schemas_named_for_their_records_stops_it_for_a_time(guarded, clock):
    guarded.add(SCHEMA, subject="Event")
    guarded.readable.add("Event")
    decoder = guarded.decoder()
    bad = framed(0, b"")  # which is asked for before the good one
    for clock[0] in (0, 1, 299):
        with pytest.raises(UnavailableError):
            guarded.decode(bad, GOOD, decoder=decoder, topic="orders")
    clock[0] = 302
    batch = guarded.decode(bad, GOOD, BAD, decoder=decoder, topic="orders")
    assert (reasons(batch), len(batch.events)) == (
        [(0, "unknown_schema"), (2, "unknown_schema")],
        1,
    )
    assert "permission" in batch.rejections[0].detail

    guarded.readable.remove("Event")
    with pytest.raises(UnavailableError):
        guarded.decode(BAD, decoder=decoder, topic="orders")


def test_a_reference_that_is_not_permitted_is_waited_for(guarded):
    guarded.add(avro_record("Event", id="Id"), subject="orders-value", references={"Id": "id"})
    guarded.add({"type": "enum", "name": "Id", "symbols": ["A"]}, subject="id")
    guarded.readable.add("orders-value")
    with pytest.raises(UnavailableError, match="permission to read the subject id"):
        guarded.decode(framed(1, b"\0"), topic="orders")


def test_a_registry_that_denies_openly_is_believed(registry, monkeypatch):
    monkeypatch.setenv(credential.TOKEN, "dummy")
    registry.add(SCHEMA, subject="other-value")
    assert reasons(registry.decode(BAD, topic="orders")) == [(0, "unknown_schema")]


def test_an_id_and_its_references_are_those_of_the_topics_context(registry):
    registry.add(SCHEMA)
    for subject, symbol in [("id", "default"), (":.eu:id", "eu")]:
        registry.add({"type": "enum", "name": "Id", "symbols": [symbol]}, subject=subject)
    linked = registry.add(avro_record("Event", id="Id"), references={"Id": "id"})
    entry = registry.schemas[linked] | {"subject": ":.eu:linked-value"}
    registry.in_context[1, "linked-value"] = entry
    decoder = registry.decoder()
    for topic, value in [("orders", 0), ("linked", "eu"), ("orders", 0)]:
        batch = registry.decode(framed(1, b"\0"), decoder=decoder, topic=topic)
        assert listed(batch) == [event(value)]


def test_a_schema_id_in_a_header(registry):
    registry.guids[str(GUID)] = registry.schemas[registry.add(SCHEMA)]
    file = proto("""
        message_type { name: "A" }
        message_type { name: "B" field { name: "id" number: 1 type: TYPE_INT64 } }
    """)
    proto_id = registry.add(serialised(file), "PROTOBUF")
    guid = b"\1" + GUID.bytes

    def message(prefix, value):
        return Message(
            value, b"\2", headers=[("__value_schema_id", prefix), ("__key_schema_id", guid)]
        )

    messages = [
        message(guid, b"\x0e"),
        message(framed(proto_id, b"\2\2"), b"\x08\x07"),
        message(None, GOOD),
        message(guid, None),
        message(b"\1" + bytes(16), b"\x0e"),
    ]
    batch = registry.decode(*messages, key="kafka:key.id")
    assert listed(batch) == [event(7, "1", row=row) for row in range(3)]
    assert (batch.skipped, reasons(batch)) == (1, [(4, "unknown_schema")])


def test_a_schema_id_in_a_header_with_no_registry():
    headers = [("__value_schema_id", b"\1" + GUID.bytes)]
    batch = decode(b"{", *(Message(value, headers=headers) for value in (b"\x0e", b'{"id": 1}')))
    assert ["Set schema_registry" in each.detail for each in batch.rejections] == [False, True]
    assert listed(batch) == [event(1, row=2)]


def test_a_guid_is_unknown_to_a_registry_without_them_but_not_to_a_wrong_url(registry):
    value = b"\1" + GUID.bytes
    registry.dialect = "karapace"
    assert reasons(registry.decode(value)) == [(0, "unknown_schema")]
    registry.url += "/wrong"
    with pytest.raises(UnavailableError, match="HTTP 404"):
        registry.decode(value)
