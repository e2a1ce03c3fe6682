"""Plans change nothing: with them and without, every message gives the same.

The schemas, settings and messages are random, and some messages are damaged. For a longer search,
set GMSTREAM_TEST_SEEDS.
"""

import math
import os
import random
import struct
from decimal import Decimal
from uuid import UUID

import pytest
from google.protobuf import descriptor_pb2

from gmstream.events.messages import zigzag
from gmstream.formats.decoder import MessageDecoder
from tests.formats.decoding import listed
from tests.formats.messages.writing import (
    avro,
    avro_record,
    framed,
    proto_class,
    protobuf,
    serialised,
)

NAMES = ["id", "key", "weight", "time", "a", "b", "after", "before", "op", "value", "scale"]
SETTINGS = [
    {},
    {"key": "a.b", "weight": "a.weight"},
    {"key": ["a", "key"], "id": "b.id", "weight": "id:length", "time": "kafka:timestamp"},
    {"key": "after.key", "id": "after.id", "weight": "after.weight", "time": "after.time"},
    {"key": [], "id": "after.id", "weight": 1},
    {"where": "a > 1 or b is null", "id": ["id", "key"], "weight": "expr:coalesce(weight, 2) * 3"},
    {"key": "time", "id": "weight", "weight": "a.value", "timezone": "Europe/Paris"},
    {"key": "weight", "id": "time", "weight": "key", "time": "id"},
    {"key": [], "id": "kafka:timestamp", "weight": "expr:weight", "time": "expr:time"},
]
INTEGERS = [0, 1, 2, 7, -1, 300, 15_890, 1_372_896_000, 2**31 - 1, -(2**31)]
LONGS = [*INTEGERS, 1_372_896_000_123, 1_372_896_000_123_456, 2**53 + 1, 2**63 - 1, -(2**63)]
FLOATS = [0.0, -0.0, 1.0, 2.5, -3.0, 0.1, 1e30, 2.0**60, math.nan, math.inf, 1_372_896_000.5]
TEXTS = ["", "k", "7", "1.5", "NA", "é€😀", "a text of more than 8 bytes é", "d", "u", "c", "true"]
TEXTS += [
    "2013-07-04T01:02:03Z",
    '{"b": 3, "id": 4}',
    str(UUID(int=171)),
    str(UUID(int=171)).upper(),
]
BYTES = [
    b"",
    b"\7",
    b"12",
    b"\xff\xfe",
    b"\x01\x00\x00",
    b"\0" * 9 + b"\x64",
    b"\x7f" * 7,
    b"\x80" * 9,
]


def sized(data):
    return zigzag(len(data)) + data


class AvroWriter:
    """Each type comes with a function that makes a value's bytes."""

    def __init__(self, draw):
        self.draw, self.count = draw, 0

    def named(self, kind, **members):
        self.count += 1
        return {"type": kind, "name": f"T{self.count}"} | members

    def record(self, depth):
        draw = self.draw
        names = [
            name
            for name in draw.sample(NAMES, len(NAMES))
            if draw.random() < (0.9 if name == "id" else 0.6)
        ]
        fields = {name: self.field(name, depth) for name in names}
        schema = self.named(
            "record", fields=[{"name": n, "type": t} for n, (t, _) in fields.items()]
        )
        return schema, lambda: b"".join(write() for _, write in fields.values())

    def field(self, name, depth):
        draw = self.draw
        is_record = depth < 2 and draw.random() < (0.6 if name[0] in "ab" else 0.03)
        branches = [self.record(depth + 1) if is_record else self.value(depth)]
        if draw.random() < 0.6:
            return branches[0]
        branches += [("null", lambda: b"")] + [self.value(depth)] * (draw.random() < 0.15)
        draw.shuffle(branches)

        def write():
            index = draw.choice(
                [
                    n
                    for n, (kind, _) in enumerate(branches)
                    for _ in range(1 if kind == "null" else 4)
                ]
            )
            return zigzag(index) + branches[index][1]()

        return [kind for kind, _ in branches], write

    def value(self, depth):
        draw, choice = self.draw, self.draw.choice
        long, text = lambda: zigzag(choice(LONGS)), lambda: sized(choice(TEXTS).encode())
        raw, scale = lambda: sized(choice(BYTES)), choice([0, 2, 20, -1])
        if depth < 3 and draw.random() < 0.06:
            kind, item = self.field("a", depth + 1)
            is_map = draw.random() < 0.5

            def blocks():
                count = draw.randrange(3)
                items = b"".join((text() if is_map else b"") + item() for _ in range(count))
                head = choice([zigzag(count), zigzag(-count) + zigzag(len(items))])
                return head + items + b"\0" if count else b"\0"

            return {"type": "map", "values": kind} if is_map else {
                "type": "array",
                "items": kind,
            }, blocks
        times = ["timestamp-millis", "timestamp-micros", "local-timestamp-millis", "time-micros"]
        connect = {
            "connect.name": "org.apache.kafka.connect.data.Decimal",
            "connect.parameters": {"scale": "1"},
        }
        return choice(
            [
                *[("long", long), ("string", text), ("int", lambda: zigzag(draw.randrange(5)))] * 3,
                ("boolean", lambda: bytes([draw.randrange(2)])),
                ("float", lambda: struct.pack("<f", choice(FLOATS))),
                ("double", lambda: struct.pack("<d", choice(FLOATS))),
                ("bytes", raw),
                ({"type": "string", "logicalType": "uuid"}, text),
                ({"type": "long", "logicalType": choice(times)}, long),
                ({"type": "int", "logicalType": "date"}, lambda: zigzag(choice(INTEGERS))),
                ({"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}, long),
                ({"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": scale}, raw),
                ({"type": "bytes"} | connect, raw),
                (
                    self.named("fixed", size=2, logicalType="decimal", precision=4, scale=scale),
                    lambda: draw.randbytes(2),
                ),
                (self.named("fixed", size=2), lambda: choice([b"12", b"\xff\0"])),
                (self.named("enum", symbols=["d", "u", "JFK"]), lambda: zigzag(draw.randrange(3))),
            ]
        )


class ProtobufWriter:
    Field = descriptor_pb2.FieldDescriptorProto
    SCALARS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9, 12, 13, 15, 16, 17, 18)
    KNOWN = ("Timestamp", "Timestamp", "StringValue", "UInt64Value", "DoubleValue", "Struct")

    def __init__(self, draw):
        self.draw = draw
        imports = [f"google/protobuf/{name}.proto" for name in ("timestamp", "wrappers", "struct")]
        syntax = draw.choice(["proto2", "proto3", "proto3"])
        self.file = descriptor_pb2.FileDescriptorProto(
            name="f.proto", syntax=syntax, dependency=imports
        )
        symbols = [{"name": name, "number": n} for name, n in (("d", 0), ("JFK", 5), ("u", -1))]
        self.file.enum_type.add(name="Kind", value=symbols)
        for number in range(3):
            self.add_type(f"M{number}")

    def add_type(self, name):
        draw, message = self.draw, self.file.message_type.add(name=name)
        names = [name for name in NAMES if draw.random() < (0.9 if name == "id" else 0.6)]
        draw.shuffle(names)
        in_oneof = draw.choice([0, 0, 3]) if len(names) > 3 else 0
        if in_oneof:
            message.oneof_decl.add(name="choice")
        for place, number in enumerate(draw.sample([*range(1, 20), 3000], len(names))):
            field = message.field.add(name=names[place], number=number, label=1)
            if draw.random() < (0.6 if field.name[0] in "ab" else 0.03):
                field.type, field.type_name = 11, f".M{draw.randrange(3)}"
            elif draw.random() < 0.2:
                field.type, field.type_name = 11, f".google.protobuf.{draw.choice(self.KNOWN)}"
            elif draw.random() < 0.1:
                field.type, field.type_name = 14, ".Kind"
            else:
                field.type = draw.choice(self.SCALARS)
            if place < in_oneof:
                field.oneof_index = 0
            elif draw.random() < 0.07:
                field.label = 3

    def fill(self, message, depth=0):
        draw = self.draw
        message.SetInParent()
        for field in message.DESCRIPTOR.fields:
            if draw.random() < 0.15 or (field.message_type and depth > 1):
                continue
            held = getattr(message, field.name)
            if field.message_type and field.message_type.GetOptions().map_entry:
                held["b"].number_value = 3
            elif field.message_type:
                self.fill(held.add() if field.is_repeated else held, depth + 1)
            elif field.is_repeated:
                held.extend([self.scalar(field), self.scalar(field)])
            else:
                setattr(message, field.name, self.scalar(field))
        return message

    def scalar(self, field):
        choices = {
            field.CPPTYPE_INT32: INTEGERS,
            field.CPPTYPE_INT64: LONGS,
            field.CPPTYPE_UINT32: [0, 1, 7, 2**32 - 1],
            field.CPPTYPE_UINT64: [0, 1, 7, 2**63, 2**64 - 1],
            field.CPPTYPE_BOOL: [True, False],
            field.CPPTYPE_ENUM: [0, 5, -1],
            field.CPPTYPE_STRING: BYTES if field.type == field.TYPE_BYTES else TEXTS,
        }
        return self.draw.choice(choices.get(field.cpp_type, FLOATS))


def damaged(draw, value):
    at = draw.randrange(5, len(value) + 1)
    byte = bytes([draw.choice([0, 1, 2, 8, 0x7F, 0x80, 0xFF, draw.randrange(256)])])
    return draw.choice(
        [value[:at], value[:at] + byte + value[at:], value[:at] + byte + value[at + 1 :]]
    )


def outcome(batch):
    texts, places = (
        batch.events.measures["cardinality"].id_texts() if len(batch.events) else ((), ())
    )
    ids = texts and [texts.encoded()[place] for place in places]
    counts = batch.skipped, batch.filtered, batch.filtered_rows.tolist()
    return listed(batch), ids, [(each.row, each.reason) for each in batch.rejections], counts


@pytest.fixture
def compare(registry, monkeypatch):
    """Gives how many of the messages the plans took."""
    scan, left = MessageDecoder._scan_by_schema, []

    def noting(decoder, messages, wanted):
        scanned = list(scan(decoder, messages, wanted))
        left.append(range(len(messages) - sum(len(rows) for rows, _ in scanned)))
        return scanned

    monkeypatch.setattr(MessageDecoder, "_scan_by_schema", noting)

    def run(values, settings):
        fast, slow = registry.decoder(**settings), registry.decoder(**settings)
        slow._wanted = None
        found, expected = (registry.decode(*values, decoder=each) for each in (fast, slow))
        assert outcome(found) == outcome(expected), settings
        return len(values) - len(left[-1])

    return run


def avro_values(draw, registry):
    schema, write = AvroWriter(draw).record(0)
    schema_id = registry.add(schema)
    return [framed(schema_id, write()) for _ in range(30)]


def protobuf_values(draw, registry):
    writer = ProtobufWriter(draw)
    schema_id, values = registry.add(serialised(writer.file), "PROTOBUF"), []
    for name, indexes in [("M0", b"\0"), ("M1", b"\2\2")]:
        kind = proto_class(name, writer.file)
        values += [protobuf(schema_id, writer.fill(kind()), indexes) for _ in range(15)]
        values.append(values[-1] + writer.fill(kind()).SerializeToString())  # a merge of two
    return values


@pytest.mark.parametrize("values_of", [avro_values, protobuf_values])
@pytest.mark.parametrize("seed", range(int(os.environ.get("GMSTREAM_TEST_SEEDS", 6))))
def test_random_schemas_and_messages(registry, compare, values_of, seed):
    draw, taken, total = random.Random(seed), 0, 0
    for settings in SETTINGS * 2:
        values = values_of(draw, registry) + values_of(draw, registry)
        values += [damaged(draw, value) for value in values] + [None, b'{"id": 1}', b"\0", b"\1x"]
        draw.shuffle(values)
        taken, total = taken + compare(values, settings), total + len(values)
    assert taken > total / 20


def test_a_debezium_envelope_is_scanned_whole(registry, compare):
    price = {"type": "bytes", "scale": 2, "precision": 9, "logicalType": "decimal"}
    at = {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}
    row = avro_record("Value", id="int", shop=["null", "string"], price=price, at=at)
    source = avro_record("Source", connector="string", lsn=["null", "long"])
    schema = avro_record(
        "Envelope", before=["null", row], after=["null", "Value"], source=source, op="string"
    )
    order = {"id": 1, "shop": "paris", "price": Decimal("9.99"), "at": 1_372_896_000_000_000}
    changes = [("c", None, order), ("u", order, order), ("d", order, None)]
    schema_id, common = registry.add(schema), {"source": {"connector": "postgresql", "lsn": 5}}
    values = [
        avro(schema_id, schema, common | {"op": o, "before": b, "after": a}) for o, b, a in changes
    ]
    settings = {"key": "after.shop", "id": "after.id", "weight": "after.price", "time": "after.at"}
    assert compare(values, settings) == 3
    batch = registry.decode(*values, **settings)
    assert (batch.events.measures["cardinality"].weights.tolist(), batch.skipped) == (
        [9.99, 9.99],
        1,
    )
