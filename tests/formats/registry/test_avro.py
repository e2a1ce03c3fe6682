import datetime as dt
from decimal import Decimal
from uuid import UUID

import pytest

from tests.formats.decoding import JULY_4, event, listed, reasons
from tests.formats.messages.writing import avro, avro_record, framed


def test_schemas_may_evolve(registry):
    versions = [
        (avro_record("Event", id="int"), {"id": 1}),
        (avro_record("Event", weight=["null", "double"], id="long"), {"id": 1, "weight": 2.5}),
        (avro_record("Event", id="string", extra="bytes"), {"id": "1", "extra": b""}),
        (avro_record("Event", user="string"), {"user": "1"}),
    ]
    batch = registry.decode(*(avro(registry.add(s), s, record) for s, record in versions))
    assert listed(batch) == [event(1), event(1, weight=2.5, row=1), event(1, row=2)]
    assert batch.rejections[0].detail.endswith("The event has 'user'.")


@pytest.mark.parametrize(
    ("kind", "logical", "value", "time"),
    [
        ("long", "timestamp-millis", JULY_4, JULY_4),
        ("long", "timestamp-micros", 5000, 5),
        ("long", "local-timestamp-millis", JULY_4, JULY_4 - 3_600_000),
        ("int", "date", dt.date(2013, 7, 4), JULY_4 - 3_600_000),
    ],
)
def test_logical_types(registry, kind, logical, value, time):
    schema = avro_record(
        "Event",
        id={"type": "string", "logicalType": "uuid"},
        key={"type": "enum", "name": "Origin", "symbols": ["EWR", "JFK"]},
        weight={"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
        time=["null", {"type": kind, "logicalType": logical}],
        valid_until={"type": "long", "logicalType": "timestamp-millis"},
    )
    record = {"id": UUID(int=7), "key": "JFK", "weight": Decimal("10.50"), "time": value}
    value = avro(registry.add(schema), schema, record | {"valid_until": 2**63 - 1})
    batch = registry.decode(value, timezone="+01:00")
    assert listed(batch) == [event(str(UUID(int=7)), "JFK", 10.5, time)]


def test_references_that_share_a_reference(registry):
    code = avro_record("air.Code", text="string")
    plane = avro_record("air.Plane", tail="air.Code")
    port = avro_record("air.Port", name="Code")
    registry.add(code, subject="code/value")
    registry.add(plane, subject="plane", references={"air.Code": "code/value"})
    registry.add(port, subject="port", references={"air.Code": "code/value"})
    flight = avro_record("Flight", plane="air.Plane", port="air.Port")
    schema_id = registry.add(flight, references={"air.Plane": "plane", "air.Port": "port"})
    value = framed(schema_id, b"\x04N1\x06JFK")
    batch = registry.decode(value, id="plane.tail.text", key="port.name.text")
    assert listed(batch) == [event("N1", "JFK")]


def test_a_union_of_event_types_and_an_array_of_events(registry):
    one = avro_record("One", id="long")
    union, array = [avro_record("Other", x="long"), one], {"type": "array", "items": one}
    values = (
        avro(registry.add(union), union, {"id": 1}),
        avro(registry.add(array), array, [{"id": 2}, {"id": 3}]),
    )
    assert listed(registry.decode(*values)) == [event(1), event(2, row=1), event(3, row=1)]


def test_a_body_must_fit_its_schema_exactly(registry):
    schema = avro_record("Event", id="string")
    value = avro(registry.add(schema), schema, {"id": "abc"})
    batch = registry.decode(value[:-1], value + b"\0", value)
    assert reasons(batch) == [(0, "malformed"), (1, "malformed")]


def test_a_recursive_value_has_a_greatest_depth(registry):
    schema_id = registry.add(avro_record("Node", id="long", next=["null", "Node"]))
    values = [framed(schema_id, b"\2\2" * depth + b"\2\0") for depth in (100, 500_000)]
    batch = registry.decode(*values)
    assert (listed(batch), reasons(batch)) == ([event(1)], [(1, "too_deep")])


@pytest.mark.parametrize("items", ["null", avro_record("Empty"), avro_record("Hollow", x="null")])
def test_an_array_that_could_be_endless_is_refused(registry, items):
    schema_id = registry.add(avro_record("Event", x={"type": "array", "items": items}))
    batch = registry.decode(framed(schema_id, b"\xfe" + b"\xff" * 8 + b"\0\0"))
    assert "items that take no bytes" in batch.rejections[0].detail


def test_a_decimal_is_a_number_however_long(registry):
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": 2}
    schema = avro_record("Event", id=decimal)
    schema_id = registry.add(schema)
    ids = [Decimal(2**70 + 1), Decimal("1.50"), b"\x7f" * 1_000_000]
    batch = registry.decode(*(avro(schema_id, schema, {"id": id}) for id in ids))
    assert (listed(batch), reasons(batch)) == ([event(2**70 + 1)], [(1, "bad_id"), (2, "bad_id")])


def decimal(**attributes):
    return {"type": "bytes", "logicalType": "decimal"} | attributes


def enum(*symbols, **attributes):
    return {"type": "enum", "name": "Kind", "symbols": list(symbols)} | attributes


@pytest.mark.parametrize(
    ("field", "body"),
    [
        ({"type": "string", "default": None}, b"\0"),
        ({"type": ["null", "long"], "default": "none"}, b"\0"),
        ({"type": {"type": "double"}, "default": 0}, bytes(8)),
        ({"type": {"type": "array", "items": "int"}, "default": None}, b"\0"),
        ({"type": "int", "aliases": "old", "order": "any"}, b"\0"),
        ({"type": decimal(precision=5, scale=-2)}, b"\2\7"),
        ({"type": decimal(precision=2, scale=5)}, b"\2\7"),
        ({"type": decimal(precision="9", scale="2")}, b"\2\7"),
        ({"type": decimal(type="fixed", name="Money", size=1, precision=38)}, b"\7"),
        ({"type": decimal(type="fixed", name="Money", size=1, scale=10**12)}, b"\7"),
        ({"type": {"type": "long", "logicalType": ["date"]}}, b"\0"),
        ({"type": enum("A", default="UNKNOWN")}, b"\0"),
        ({"type": enum("in-store", "1st", "é", "é")}, b"\6"),
        ({"type": avro_record("my-server.2024.Value", **{"a b": "int"})}, b"\0"),
        ({"type": avro_record("Inner", a="int") | {"namespace": None}}, b"\0"),
        ({"type": ["null", {"type": "Event"}]}, b"\0"),
        ({"type": {"type": {"type": "int"}}}, b"\0"),
        ({"type": avro_record("Pair", a=enum("A"), b=enum("A"))}, b"\0\0"),
        ({"type": avro_record("Pair", a=enum("A"), b=avro_record("x.In", c="Kind"))}, b"\0\0"),
    ],
)
def test_a_flaw_that_does_not_change_the_bytes_loses_no_message(registry, field, body):
    schema = avro_record("Event", id="long")
    schema["fields"].insert(0, {"name": "other"} | field)
    batch = registry.decode(framed(registry.add(schema), body + b"\x0e"))
    assert (batch.rejections, listed(batch)) == ([], [event(7)])


def test_flawed_types_give_their_values(registry):
    uuid = {"type": "string", "logicalType": "uuid"}
    schema = avro_record("Event", id=uuid, key=enum("a", "in-store"), weight=decimal(scale=-2))
    batch = registry.decode(framed(registry.add(schema), b"\4N1" + b"\2" + b"\2\x37"))
    assert listed(batch) == [event("N1", "in-store", 5500)]


@pytest.mark.parametrize("scale", ["two", 1.5, None, 10**12])
def test_a_decimal_of_unknown_scale_is_not_read_as_its_bytes(registry, scale):
    schema = avro_record("Event", id="long", weight=decimal(scale=scale))
    assert reasons(registry.decode(framed(registry.add(schema), b"\2\x027"))) == [(0, "bad_weight")]


def test_references_may_be_flawed_and_may_each_define_a_type(registry):
    for name in ("Plane", "Port"):
        schema = avro_record(name, kind=enum("a-1", "b-2"))
        schema["fields"][0]["default"] = 0
        registry.add(schema, subject=name)
    flight = avro_record("Flight", plane="Plane", port="Port", kind="Kind")
    schema_id = registry.add(flight, references={"Plane": "Plane", "Port": "Port"})
    batch = registry.decode(framed(schema_id, b"\0\2\0"), id="plane.kind", key="port.kind")
    assert listed(batch) == [event("a-1", "b-2")]


def test_a_type_that_is_not_defined_is_named(registry):
    batch = registry.decode(framed(registry.add(avro_record("a.Event", id="Gone")), b""))
    assert "it uses the type 'Gone' and does not define it" in batch.rejections[0].detail


NEW_YORK = JULY_4 + 4 * 3_600_000


def debezium(name):
    return {"type": "string", "connect.name": f"io.debezium.time.{name}"}


@pytest.mark.parametrize("unnest", [None, "items"], ids=["scanned", "parsed"])
@pytest.mark.parametrize(
    ("kind", "value", "time"),
    [
        ({"type": "long", "logicalType": "timestamp-nanos"}, 5_000_000, 5),
        ({"type": "long", "logicalType": "local-timestamp-nanos"}, JULY_4 * 10**6, NEW_YORK),
        (debezium("IsoTimestamp"), "2013-07-04T00:00:00Z", NEW_YORK),
        (debezium("IsoDate"), "2013-07-04Z", NEW_YORK),
        (debezium("ZonedTimestamp"), "2013-07-04T00:00:00Z", JULY_4),
    ],
)
def test_only_local_times_are_in_the_timezone(registry, kind, value, time, unnest):
    schema = avro_record("Event", time=kind, id="long", items={"type": "array", "items": "int"})
    value = avro(registry.add(schema), schema, {"id": 1, "time": value, "items": [0]})
    batch = registry.decode(value, timezone="America/New_York", unnest=unnest)
    assert listed(batch) == [event(1, time=time)]


def test_a_uuid_on_a_fixed_and_a_big_decimal(registry):
    uuid = {"type": "fixed", "name": "Id", "size": 16, "logicalType": "uuid"}
    schema = avro_record("Event", id=uuid, weight={"type": "bytes", "logicalType": "big-decimal"})
    schema_id = registry.add(schema)
    weights = b"\x04\x04\x1a\x04", b"\x04\x04"  # 1050 at scale 2, and one that is cut short
    values = [avro(schema_id, schema, {"id": UUID(int=7).bytes, "weight": w}) for w in weights]
    batch = registry.decode(*values)
    assert listed(batch) == [event(str(UUID(int=7)), weight=10.5)]
    assert reasons(batch) == [(1, "bad_weight")]
    assert listed(registry.decode(values[0], weight=1)) == [event(str(UUID(int=7)))]
