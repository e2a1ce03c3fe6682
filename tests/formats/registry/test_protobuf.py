import pytest

from tests.formats.decoding import JULY_4, event, listed, reasons
from tests.formats.messages.writing import framed, proto_class, proto_file, protobuf, serialised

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


PLANE_TEXT = """
    syntax = "proto3";
    package air;
    import "google/protobuf/wrappers.proto";
    message Plane { string tail = 1; google.protobuf.Int32Value seats = 2; }
"""


def test_a_reference_that_comes_as_text(registry):
    registry.dialect = "karapace"
    registry.add(serialised(PLANE), "PROTOBUF", subject="plane", text=PLANE_TEXT)
    flight_id = registry.add(serialised(FLIGHT), "PROTOBUF", references={"plane.proto": "plane"})
    value = protobuf(flight_id, Flight(plane={"tail": "N1", "seats": {"value": 149}}, time={}))
    batch = registry.decode(value, id="plane.tail", weight="plane.seats")
    assert listed(batch) == [event("N1", weight=149, time=0)]


ORDER_TEXT = """
    // An order.
    syntax = "proto3";
    package shop.v1;
    import "confluent/meta.proto";
    import "google/type/money.proto";
    option java_package = "com.example";
    enum Kind { option allow_alias = true; NONE = 0; PAID = 1; SETTLED = 1; VOID = -1; }
    message Order {
        reserved 9, 10 to 12;
        optional sint32 maybe = 1 [(confluent.field_meta) = { doc: "a; b }" }];
        map<string, Line> lines = 2;
        oneof payer { string card = 3; fixed32 account = 4; }
        .shop.v1.Kind kind = 5;
        google.type.Money price = 6;
        repeated int64 more = 7;
        int64 zero = 8;
        message Line { /* nested */ uint64 n = 1; }
    }
    service Orders { rpc Get (Order) returns (Order); }
"""
OLD_TEXT = "message Old { required int32 a = 1; optional group Part = 2 { optional int32 b = 3; } }"
NEW_TEXT = """
    edition = "2023";
    message New { int32 a = 1 [features.field_presence = IMPLICIT]; int32 b = 2; }
"""


@pytest.mark.parametrize(
    ("text", "body", "path", "value"),
    [
        (ORDER_TEXT, b"\0\x08\x03", "maybe", -2),
        (ORDER_TEXT, b"\0", "maybe", None),
        (ORDER_TEXT, b"\0", "zero", 0),
        (ORDER_TEXT, b"\0\x12\x07\x0a\x01k\x12\x02\x08\x09", "lines.k.n", 9),
        (ORDER_TEXT, b"\0\x25\x07\0\0\0", "account", 7),
        (ORDER_TEXT, b"\0\x25\x07\0\0\0", "card", None),
        (ORDER_TEXT, b"\0\x28" + b"\xff" * 9 + b"\x01", "kind", "VOID"),
        (ORDER_TEXT, b"\4\0\0\x08\x05", "n", 5),
        (OLD_TEXT, b"\0\x08\x01\x13\x18\x06\x14", "part.b", 6),
        (NEW_TEXT, b"\0", "a", 0),
        (NEW_TEXT, b"\0", "b", None),
    ],
    ids=lambda value: "" if len(str(value)) > 12 else None,
)
def test_a_registry_that_has_only_text(registry, text, body, path, value):
    batch = registry.decode(framed(registry.add(text, "PROTOBUF"), body), id=path)
    expected = ([], [(0, "missing_id")]) if value is None else ([event(value)], [])
    assert (listed(batch), reasons(batch)) == expected


@pytest.mark.parametrize("text", ["message A { int32 a = ; }", "message A {} ?", "message A {"])
def test_text_that_is_no_schema_rejects_only_its_messages(registry, capfd, text):
    batch = registry.decode(framed(registry.add(text, "PROTOBUF"), b"\0"), {"id": 1})
    assert (reasons(batch), len(batch.events)) == ([(0, "unknown_schema")], 1)
    assert "line 1" in batch.rejections[0].detail
    assert capfd.readouterr() == ("", "")


JAVA_MAP = """
    syntax = "proto3";
    message Hit {
        repeated LabelsEntry labels = 1;
        message LabelsEntry { option map_entry = true; string key = 1; string value = 2; }
    }
"""


def test_a_map_as_the_java_serialiser_registers_it(registry):
    value = framed(registry.add(JAVA_MAP, "PROTOBUF"), b"\0\x0a\x0c\x0a\x06region\x12\x02eu")
    batch = registry.decode(value, id="labels.region", where="labels.region = 'eu'")
    assert listed(batch) == [event("eu")]


@pytest.mark.parametrize(
    "text",
    [
        """syntax = "proto3"; import "buf/validate/validate.proto";
        message A { int32 id = 1 [(buf.validate.field).int32.gte = 0]; }""",
        """syntax = "proto3"; import "acme/options.proto"; import "google/rpc/status.proto";
        message A { int32 id = 1 [(acme.unit) = "m"]; google.rpc.Status status = 2; }""",
        """edition = "2023"; option features = { field_presence: IMPLICIT };
        message A { reserved old, older; int32 id = 1; enum E { reserved GONE; Z = 0; } }""",
        """edition = "2024"; import option "acme/options.proto";
        option features.field_presence = IMPLICIT; // it's reserved for
        export message A { int32 id = 1; local enum E { Z = 0; } map<string, E> local = 2; }""",
    ],
    ids=["validate", "other imports", "2023", "2024"],
)
def test_text_with_options_from_elsewhere_or_of_an_edition(registry, text):
    assert listed(registry.decode(framed(registry.add(text, "PROTOBUF"), b"\0"))) == [event(0)]


def test_a_schema_that_only_passes_on_another(registry):
    registry.add(PLANE_TEXT, "PROTOBUF", subject="plane")
    text = 'syntax = "proto3"; import public "plane.proto";'
    schema_id = registry.add(text, "PROTOBUF", references={"plane.proto": "plane"})
    assert listed(registry.decode(framed(schema_id, b"\0\x0a\x02N1"), id="tail")) == [event("N1")]


def test_a_registered_type_is_read_beside_an_import_that_is_not(registry):
    money = 'syntax = "proto3"; package google.type; message Money { int64 units = 2; }'
    registry.add(money, "PROTOBUF", subject="money")
    schema_id = registry.add(
        ORDER_TEXT, "PROTOBUF", references={"google/type/money.proto": "money"}
    )
    value = framed(schema_id, b"\0\x32\x02\x10\x05")
    assert listed(registry.decode(value, id="price.units")) == [event(5)]
