import json
import random
from base64 import b64encode
from decimal import Decimal

import pyarrow as pa
import pytest

from gmstream.pipeline import json_strings
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.times.reader import parse_time
from tests.formats.decoding import STAMP, Message, decode, event, ids_and_weights, listed, reasons
from tests.formats.files.samples import read
from tests.formats.messages import writing
from tests.formats.messages.test_decoder import damage
from tests.formats.messages.test_scanner import outcome, scan
from tests.pipeline.nested.test_unnest import as_parquet

CONNECT, DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."
VARIABLE = {
    "type": "struct",
    "name": "io.debezium.data.VariableScaleDecimal",
    "fields": [{"type": "int32", "field": "scale"}, {"type": "bytes", "field": "value"}],
}


def decimal(scale):
    return {"type": "bytes", "name": f"{CONNECT}Decimal", "parameters": {"scale": str(scale)}}


def unscaled(number):
    return number.to_bytes(number.bit_length() // 8 + 1, signed=True)


def base64(number):
    return b64encode(unscaled(number)).decode()


def connect(kind, value, **more):
    """A message of Connect's JSON converter, whose field `x` has this schema."""
    schema = {"type": "struct", "fields": [kind | {"field": "x"}]}
    return {"schema": schema, "payload": {"id": 1, "x": value} | more}


def in_avro(registry, kind, value, **settings):
    schema = writing.avro_record("Row", id="int", x=["null", kind])
    value = writing.avro(registry.add(schema), schema, {"id": 1, "x": value})
    return registry.decode(value, **settings)


def test_random_decimals(registry):
    rng, fixed, variable, expected = random.Random(0), [], [], []
    for _ in range(1500):
        number = rng.choice([-1, 1]) * rng.getrandbits(rng.randrange(1, 90))
        scale = rng.choice([0, 1, 2, 2, 5, 22, 23, 38, -2])
        fixed.append(connect(decimal(scale), base64(number)))
        variable.append(connect(VARIABLE, {"scale": scale, "value": base64(number)}))
        expected.append(float(Decimal(f"{number}e{-scale}")))
    weight = "expr:case when payload.x < 0 then -payload.x else payload.x end"
    for values, field in ((fixed, "x"), (variable, "x"), (variable, "x.value")):
        settings = {"id": "payload.id", "weight": weight.replace(".x", f".{field}")}
        assert decode(*values, **settings).events.measures["cardinality"].weights.tolist() == list(
            map(abs, expected)
        )
        assert read(writing.json_lines(values), **settings).weights == list(map(abs, expected))
        negative = decode(*values, id="payload.id", where=f"payload.{field} < 0")
        assert negative.events.rows.tolist() == [n for n, x in enumerate(expected) if x < 0]


def test_base64_that_spells_a_number_is_not_read_as_one():
    assert reasons(decode(connect(decimal(2), "1234"), id="payload.id", weight="payload.x")) == [
        (0, "bad_weight")  # It is -26,507.88.
    ]
    batch = decode(connect({"type": "bytes"}, "1234"), id="payload.id", weight="expr:2 * payload.x")
    assert "'payload.x' holds binary data" in batch.rejections[0].detail


@pytest.mark.parametrize(
    ("value", "weight"), [(19.99, 19.99), (20, 20), ("B88", None), ("", None), (None, None)]
)
def test_a_decimal_that_is_not_in_base64(value, weight):
    batch = decode(connect(decimal(2), value), id="payload.id", weight="payload.x")
    assert ids_and_weights(batch.events)[1] == [weight] * bool(weight)


TIMES = [
    (f"{CONNECT}Date", 19849, "2024-05-05T22:00:00Z"),
    (f"{DEBEZIUM}Date", 19849, "2024-05-05T22:00:00Z"),
    (f"{DEBEZIUM}Date", -1, "1969-12-30T23:00:00Z"),
    (f"{CONNECT}Timestamp", 86_400_001, "1970-01-02T00:00:00.001Z"),
    (f"{DEBEZIUM}Timestamp", 86_400_001, "1970-01-01T23:00:00.001Z"),
    (f"{DEBEZIUM}MicroTimestamp", 86_400_001_000, "1970-01-01T23:00:00.001Z"),
    (f"{DEBEZIUM}NanoTimestamp", 86_400_001_000_000, "1970-01-01T23:00:00.001Z"),
    (f"{DEBEZIUM}Date", 2**31 - 1, None),
    (f"{DEBEZIUM}MicroTimestamp", 9_223_372_036_825_200_000, None),  # PostgreSQL's infinity
]


@pytest.mark.parametrize(("name", "value", "time"), TIMES)
def test_times(registry, name, value, time):
    message, zone = connect({"type": "int64", "name": name}, value), "Europe/Paris"
    for batch in (
        decode(message, id="payload.id", time="payload.x", timezone=zone),
        decode(message, id="payload.id", time="expr:payload.x", timezone=zone),
        in_avro(registry, {"type": "long", "connect.name": name}, value, time="x", timezone=zone),
    ):
        assert batch.events.times_ms.tolist() == ([parse_time(time)] if time else [])
        assert reasons(batch) == [(0, "bad_time")] * (not time)


@pytest.mark.parametrize(
    ("name", "per_second"), [("Time", 10**3), ("MicroTime", 10**6), ("NanoTime", 10**9)]
)
def test_a_date_and_a_time_of_day(name, per_second):
    message = connect(
        {"type": "int64", "name": DEBEZIUM + name}, 3661 * per_second, day="2024-05-06"
    )
    batch = decode(message, id="payload.id", time=["payload.day", "payload.x"])
    assert batch.events.times_ms.tolist() == [parse_time("2024-05-06T01:01:01Z")]


def test_ids_and_times_that_are_keys_stay_as_they_were_written(registry):
    date = {"type": "int32", "name": f"{DEBEZIUM}Date"}
    assert listed(decode(connect(decimal(0), "Bw=="), id="payload.x")) == [event("Bw==")]
    assert listed(decode(connect(date, 19849), id="payload.x", key="payload.x")) == [
        event(19849, "19849")
    ]
    assert listed(in_avro(registry, "bytes", b"\xff\0", id="x")) == [event(b"\xff\0")]
    date = {"type": "int", "connect.name": f"{DEBEZIUM}Date"}
    assert listed(in_avro(registry, date, 19849, id="x", key="expr:x")) == [
        event(19849, "2024-05-06")
    ]


def test_a_decimal_is_its_number_in_a_key_or_an_expression():
    batch = decode(connect(decimal(0), "Bw=="), id="expr:payload.x", key="payload.x")
    assert listed(batch) == [event(7, "7")]
    batch = decode(connect(VARIABLE, {"scale": 0, "value": base64(2**70)}), id="payload.x")
    assert listed(batch) == [event(2**70)]


def test_avro_bytes_are_a_number_only_if_the_schema_says_so(registry):
    kind = {"type": "bytes", "connect.name": f"{CONNECT}Decimal"}
    batch = in_avro(registry, kind | {"connect.parameters": {"scale": "2"}}, b"7", weight="x")
    assert listed(batch) == [event(1, weight=0.55)]
    for kind in ("bytes", {"type": "fixed", "name": "F", "size": 1}):
        for role in ("weight", "time"):
            (rejection,) = in_avro(registry, kind, b"7", **{role: "x"}).rejections
            assert "holds binary data" in rejection.detail


@pytest.mark.parametrize("weight", ["x", "x.value"])
def test_a_variable_decimal_in_a_table(weight):
    rows = [{"id": 1, "x": {"scale": 2, "value": b"7"}}, {"id": 2, "x": None}]
    assert read(as_parquet(rows), weight=weight).weights == [0.55]
    batch = decode(writing.arrow(pa.Table.from_pylist(rows)), weight=weight)
    assert (listed(batch), reasons(batch)) == ([event(1, weight=0.55)], [(0, "missing_weight")])


def test_types_in_arrays_and_maps():
    line = {"type": "struct", "fields": [decimal(2) | {"field": "price"}]}
    message = connect({"type": "array", "items": line}, [{"price": "B88="}, {"price": "Nw=="}])
    batch = decode(message, unnest="payload.x", weight="price")
    assert listed(batch) == [event(1, weight=19.99), event(1, weight=0.55)]
    message = connect({"type": "map", "values": decimal(2)}, {"net": "B88="})
    assert decode(message, id="payload.id", weight="payload.x.net").events.measures[
        "cardinality"
    ].weights == [19.99]


@pytest.mark.parametrize("value", ["B88=", "AMNQ", {"scale": 2, "value": "Nw=="}])
@pytest.mark.parametrize("weight", ["after.x", "expr:after.x * 2"])
def test_without_a_schema_the_message_names_the_cure(value, weight):
    (rejection,) = decode({"id": 1, "after": {"x": value}}, weight=weight).rejections
    assert "schemas.enable=true" in rejection.detail


def test_a_bad_byte_elsewhere_in_the_schema():
    text = json.dumps(connect(decimal(2) | {"doc": "HERE"}, "B88=")).encode()
    values = [text.replace(b"HERE", bad) for bad in (b"caf\xe9", b"a\ttab")]
    assert (
        decode(*values, id="payload.id", weight="payload.x")
        .events.measures["cardinality"]
        .weights.tolist()
        == [19.99] * 2
    )


def test_a_word_is_not_taken_for_base64():
    assert "base64" not in decode({"id": 1, "weight": "free"}).rejections[0].detail


def test_an_ordinary_field_named_schema_beside_a_payload():
    rows = [{"schema": schema, "payload": {"id": 1}} for schema in ("v1", 2, {"name": "n"})]
    for lead in (b"", b"\xef\xbb\xbf"):
        values = [lead + json.dumps(row).encode() for row in rows]
        assert list(decode(*values, key="schema", id="payload.id").events.keys) in (
            ["v1", "2"],
            ["2", "v1"],
        )
        assert listed(decode(*values, key="schema.name", id="payload.id")) == [event(1, "n", row=2)]


def test_the_scanner_takes_them_and_each_schema_is_parsed_once():
    values = [connect(decimal(900 + n % 2), "AA==") for n in range(100)]
    assert scan(values, "payload.x", "schema").counts.all()
    before = json_strings._parse_once.cache_info().misses
    assert len(decode(*values, id="payload.id", weight="payload.x").events) == 100
    assert len(read(writing.json_lines(values), id="payload.id", weight="payload.x").ids) == 100
    assert json_strings._parse_once.cache_info().misses == before + 2


@pytest.mark.parametrize(
    "settings",
    [
        {"weight": "payload.x"},
        {"weight": "payload.x.value", "key": "payload.x"},
        {"time": "payload.x", "where": "payload.x is not null"},
        {"weight": "expr:payload.x + 1", "id": ["payload.id", "payload.x"]},
    ],
)
def test_random_messages_give_the_same_without_the_scanner(settings):
    rng = random.Random(str(settings))
    kinds = [decimal(2), decimal("x"), decimal(10**7), VARIABLE, {"type": "bytes"}, {"name": []}]
    kinds += [{"type": "int64", "name": name} for name, _, _ in TIMES]
    kinds += [{"type": "int64", "name": f"{DEBEZIUM}MicroTime"}, {"type": "array"}]
    values = ["B88=", "Nw==", "é", "", 7, -1, 2**63, 2**70, 1.5, True, None, [1], {}]
    values += [{"scale": s, "value": v} for s in (2, None, 2**70, "2") for v in ("Nw==", "?", 7)]
    fields = Fields(**{"id": "payload.id"} | settings)
    for size in [600] + [1, 2, 5] * 5:
        texts = [json.dumps(connect(rng.choice(kinds), rng.choice(values))) for _ in range(size)]
        texts = [t.encode() for text in texts for t in [text] * rng.choice([1, 1, 2])]
        messages = [
            Message(damage(t, rng) if rng.random() < 0.2 else t, None, STAMP) for t in texts
        ]
        assert outcome(messages, fields, scanning=True) == outcome(messages, fields, scanning=False)
