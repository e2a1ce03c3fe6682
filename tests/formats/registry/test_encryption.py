"""Confluent's client-side encryption, as a schema's ruleSet describes it."""

import pytest

from tests.formats.decoding import Message, event, listed, reasons
from tests.formats.messages.writing import avro, avro_record, framed, proto_file, serialised

SIV = {"encrypt.dek.algorithm": "AES256_SIV"}
TAGS = {"confluent:tags": ["PII"]}
BUYER = avro_record("Buyer", id="string")
BUYER["fields"][0] |= TAGS
AVRO = avro_record("shop.Order", id="string", seller=["null", BUYER], buyer="Buyer")
RECORD = {"id": "o", "seller": None, "buyer": {"id": "c"}}
JSON = {
    "properties": {"id": {"type": "string"}, "buyer": {"oneOf": [{"$ref": "#/$defs/Buyer"}]}},
    "$defs": {"Buyer": {"properties": {"id": {"type": "string"} | TAGS}}},
}
TEXT = """
    syntax = "proto3";
    import "confluent/meta.proto";
    message Order { string id = 1; Buyer buyer = 2; }
    message Buyer { string id = 1 [%s]; }
"""
FILE = proto_file("""
    syntax: "proto3" dependency: "confluent/meta.proto"
    message_type {
        name: "Order"
        field { name: "id" number: 1 type: TYPE_STRING }
        field { name: "buyer" number: 2 type_name: "Buyer" }
    }
    message_type { name: "Buyer" field { name: "id" number: 1 type: TYPE_STRING } }
""")
FILE.message_type[1].field[0].options.MergeFromString(b"\x82\x44\x05\x1a\x03PII")
PROTO_BODY = b"\0\x0a\x01o\x12\x03\x0a\x01c"
AVRO_BODY = avro(0, AVRO, RECORD)[5:]
SCHEMAS = {
    "avro": (AVRO, None, AVRO_BODY),
    "json": (JSON, "JSON", b'{"id": "o", "buyer": {"id": "c"}}'),
    "descriptor": (serialised(FILE), "PROTOBUF", PROTO_BODY),
    "text": (TEXT % '(confluent.field_meta) = { tags: ["A", "PII"] }', "PROTOBUF", PROTO_BODY),
    "dotted text": (TEXT % '(confluent.field_meta).tags = "PII"', "PROTOBUF", PROTO_BODY),
}


def encrypted(registry, schema="avro", metadata=None, **rule):
    text, kind, body = SCHEMAS[schema]
    schema_id = registry.add(text, kind)
    rule = {"name": "hide", "type": "ENCRYPT", "mode": "WRITEREAD", "tags": ["PII"]} | rule
    phase = "domainRules" if rule["type"] == "ENCRYPT" else "encodingRules"
    registry.schemas[schema_id] |= {"ruleSet": {phase: [rule]}, "metadata": metadata}
    return framed(schema_id, body)


def assert_refused(batch, words):
    assert (reasons(batch), listed(batch)) == ([(0, "unknown_schema")], [])
    assert words in batch.rejections[0].detail


@pytest.mark.parametrize("schema", SCHEMAS)
def test_only_the_encrypted_field_is_refused(registry, schema):
    value = encrypted(registry, schema)
    assert_refused(registry.decode(value, id="buyer.id"), "'hide' encrypts the field 'buyer.id'")
    assert_refused(registry.decode(value, unnest="buyer"), "encrypts the field 'id'")
    assert listed(registry.decode(value)) == [event("o")]


def test_a_field_of_the_key(registry):
    value = Message(b'{"id": 1}', key=encrypted(registry))
    assert_refused(registry.decode(value, key="kafka:key.buyer.id"), "'kafka:key.buyer.id'")
    assert listed(registry.decode(value, key="kafka:key.id")) == [event(1, "o")]


def test_a_deterministic_cipher_gives_an_id_or_a_key_and_nothing_else(registry):
    value = encrypted(registry, params=SIV)
    assert listed(registry.decode(value, id="buyer.id", key="buyer.id")) == [event("c", "c")]
    assert_refused(registry.decode(value, where="buyer.id = 'ann'"), "'buyer.id'")
    assert_refused(registry.decode(value, id="expr:lower(buyer.id)"), "'buyer.id'")
    rotated = encrypted(registry, params=SIV | {"encrypt.dek.expiry.days": "30"})
    assert_refused(registry.decode(rotated, id="buyer.id"), "'buyer.id'")


@pytest.mark.parametrize("pattern", ["shop.Order.id", "**.Order.id", "shop.*.i?"])
def test_tags_in_the_metadata(registry, pattern):
    value = encrypted(registry, metadata={"tags": {pattern: ["SECRET"]}}, tags=["SECRET"])
    assert_refused(registry.decode(value), "'id'")


def test_which_rules_apply(registry):
    assert_refused(registry.decode(encrypted(registry, tags=None)), "'id'")
    assert_refused(registry.decode(encrypted(registry, type="ENCRYPT_PAYLOAD")), "whole message")
    for rule in ({"disabled": True}, {"tags": ["OTHER"]}, {"type": "CEL"}):
        assert listed(registry.decode(encrypted(registry, **rule), id="buyer.id")) == [event("c")]
