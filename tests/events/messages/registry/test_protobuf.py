import pytest

from gmstream.errors import ConfigError
from tests.events.decoding import JULY_4, event, listed, reasons
from tests.events.messages.writing import framed, proto_class, proto_file, protobuf, serialised

PLANE = proto_file("""
    name: "plane.proto" package: "air" syntax: "proto3"
    dependency: "google/protobuf/wrappers.proto"
    message_type {
        name: "Plane"
        field { name: "tail" number: 1 type: TYPE_STRING }
        field { name: "seats" number: 2 type_name: ".google.protobuf.Int32Value" }
    }
""")
FLIGHT = proto_file("""
    name: "flight.proto" package: "air" syntax: "proto3"
    dependency: ["plane.proto", "google/protobuf/timestamp.proto", "google/protobuf/struct.proto"]
    enum_type { name: "Origin" value { name: "EWR" number: 0 } value { name: "JFK" number: 1 } }
    message_type {
        name: "Flight"
        field { name: "plane" number: 1 type_name: "Plane" }
        field { name: "origin" number: 2 type_name: "Origin" }
        field { name: "time" number: 3 type_name: ".google.protobuf.Timestamp" }
        field { name: "tags" number: 4 label: LABEL_REPEATED type_name: "TagsEntry" }
        field { name: "extra" number: 5 type_name: ".google.protobuf.Struct" }
        field { name: "stops" number: 6 label: LABEL_REPEATED type: TYPE_STRING }
        nested_type {
            name: "TagsEntry" options { map_entry: true }
            field { name: "key" number: 1 type: TYPE_STRING }
            field { name: "value" number: 2 type: TYPE_STRING }
        }
    }
""")
Flight = proto_class("air.Flight", PLANE, FLIGHT)
TYPES = proto_file("""
    name: "types.proto" syntax: "proto3"
    message_type { name: "First" field { name: "id" number: 1 type: TYPE_UINT64 } }
    message_type {
        name: "Second"
        field { name: "id" number: 2 type: TYPE_UINT64 }
        nested_type { name: "Inner" field { name: "id" number: 3 type: TYPE_UINT64 } }
    }
""")


@pytest.fixture
def flight_id(registry):
    registry.add(serialised(PLANE), "PROTOBUF", subject="plane")
    return registry.add(serialised(FLIGHT), "PROTOBUF", references={"plane.proto": "plane"})


def test_references_enums_and_well_known_types(registry, flight_id):
    time = {"seconds": JULY_4 // 1000, "nanos": 5_000_000}
    flights = [
        Flight(plane={"tail": "N1", "seats": {"value": 149}}, time=time),
        Flight(plane={"tail": "N1"}, time=time),
        Flight(plane={"tail": "N1", "seats": {}}),
        Flight(),
    ]
    values = [protobuf(flight_id, flight) for flight in flights]
    batch = registry.decode(*values, key="origin", id="plane.tail", weight="plane.seats")
    assert listed(batch) == [event("N1", "EWR", 149, JULY_4 + 5)]
    assert reasons(batch) == [(1, "missing_weight"), (2, "missing_time"), (3, "missing_id")]
    assert "The event has 'plane', 'origin', 'time'" in batch.rejections[2].detail


def test_paths_go_into_maps_and_structs_but_not_lists(registry, flight_id):
    flight = Flight(tags={"gate.name": "B2"}, time={}, stops=["ORD"])
    flight.extra["crew"] = {"size": 6}
    value = protobuf(flight_id, flight)
    batch = registry.decode(value, id="tags.gate.name", weight="extra.crew.size")
    assert listed(batch) == [event("B2", weight=6, time=0)]
    assert reasons(registry.decode(value, id="stops")) == [(0, "bad_id")]


@pytest.mark.parametrize(
    ("name", "indexes"),
    [("First", b"\0"), ("First", b"\2\0"), ("Second", b"\2\2"), ("Second.Inner", b"\4\2\0")],
)
def test_message_indexes_choose_the_type(registry, name, indexes):
    schema_id = registry.add(serialised(TYPES), "PROTOBUF")
    value = protobuf(schema_id, proto_class(name, TYPES)(id=2**64 - 1), indexes)
    assert listed(registry.decode(value)) == [event(2**64 - 1)]


@pytest.mark.parametrize("body", [b"", b"\2\4", b"\4\2", b"\1", b"\xff\xff\xff", b"\0\x08"])
def test_bad_indexes_and_bodies(registry, body):
    value = framed(registry.add(serialised(TYPES), "PROTOBUF"), body)
    assert reasons(registry.decode(value)) == [(0, "malformed")]


def test_versions_of_one_type_do_not_clash(registry):
    later = proto_file(str(TYPES).replace("TYPE_UINT64", "TYPE_STRING"))
    values = [
        protobuf(registry.add(serialised(file), "PROTOBUF"), proto_class("First", file)(id=id))
        for file, id in [(TYPES, 7), (later, "7")]
    ]
    assert listed(registry.decode(*values)) == [event(7), event(7, row=1)]


def test_imports_that_no_registry_holds_leave_the_other_fields_readable(registry):
    file = proto_file("""
        syntax: "proto3" dependency: ["confluent/meta.proto", "google/type/money.proto"]
        message_type {
            name: "Order"
            field { name: "id" number: 1 type: TYPE_INT64 }
            field { name: "price" number: 2 type: TYPE_MESSAGE type_name: ".google.type.Money" }
        }
    """)
    value = framed(registry.add(serialised(file), "PROTOBUF"), b"\0\x08\x07\x12\x02\x10\x05")
    assert listed(registry.decode(value)) == [event(7)]


def test_a_registry_that_cannot_serialise_is_a_matter_of_configuration(registry, flight_id):
    registry.serialises = False
    with pytest.raises(ConfigError, match="format=serialized"):
        registry.decode(protobuf(flight_id, Flight()))
