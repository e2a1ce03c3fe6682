"""What events give each measure, in every format of message."""

from decimal import Decimal

import pytest

from gmstream.pipeline import pipeline
from tests.formats.decoding import decode, reasons
from tests.formats.messages.writing import (
    arrow,
    avro,
    avro_record,
    json_lines,
    proto_class,
    proto_file,
    protobuf,
    serialised,
)

MEASURES = (
    "count(*) as n",
    "count(x) as known",
    "sum(x) as total",
    "count(distinct a) as ids",
    "sum_distinct(a, x) filter (where x > 0) as weighed",
)
EVENTS = [{"a": "p", "x": 5}, {"a": None, "x": -2}, {"a": "q", "x": None}]
GIVEN = {
    "n": [1, 1, 1],
    "known": [1, 1, 0],
    "total": [5, -2, 0],
    "ids": [1, 0, 1],
    "weighed": [5, 0, 0],
}
PROTO = proto_file("""
    name: "e.proto" syntax: "proto2"
    message_type {
        name: "E"
        field { name: "a" number: 1 label: LABEL_OPTIONAL type: TYPE_STRING }
        field { name: "x" number: 2 label: LABEL_OPTIONAL type: TYPE_SINT32 }
    }
""")


def weights(batch):
    return {name: values.weights.tolist() for name, values in batch.events.measures.items()}


@pytest.mark.parametrize(
    ("values", "settings"),
    [
        (EVENTS, {}),
        ([json_lines(EVENTS)], {}),
        ([arrow({name: [event[name] for event in EVENTS] for name in "ax"})], {}),
        ([b"a,x\np,5\nNA,-2\nq,-\n"], {}),
        (
            [b"p;5,0", b";-2,0", b"q;?"],
            {"columns": "a,x", "separator": ";", "decimal": ",", "missing": "?"},
        ),
    ],
    ids=["json", "lines", "arrow", "csv", "columns"],
)
def test_a_null_leaves_only_its_measure_alone(values, settings):
    batch = decode(*values, measure=MEASURES, **settings)
    assert (weights(batch), batch.rejections) == (GIVEN, [])


@pytest.mark.parametrize(
    ("kind", "number"),
    [("long", int), ({"type": "bytes", "logicalType": "decimal", "precision": 9}, Decimal)],
)
def test_avro(registry, kind, number):
    schema = avro_record("Event", a=["null", "string"], x=["null", kind])
    records = [event | {"x": event["x"] and number(event["x"])} for event in EVENTS]
    values = [avro(registry.add(schema), schema, record) for record in records]
    assert weights(registry.decode(*values, measure=MEASURES)) == GIVEN
    assert weights(registry.decode(*values, measure=MEASURES[0], key="")) == {"n": [1, 1, 1]}


def test_protobuf(registry):
    schema_id, kind = registry.add(serialised(PROTO), "PROTOBUF"), proto_class("E", PROTO)
    values = [protobuf(schema_id, kind(**event)) for event in EVENTS]
    assert weights(registry.decode(*values, measure=MEASURES)) == GIVEN
    assert weights(registry.decode(*values, measure=MEASURES[0], key="")) == {"n": [1, 1, 1]}


def test_unnest():
    batch = decode({"items": EVENTS}, measure=MEASURES, unnest="items")
    assert weights(batch) == GIVEN
    batch = decode({"items": EVENTS}, {"items": []}, measure=MEASURES[0], unnest="items")
    assert weights(batch) == {"n": [1, 1, 1]}


def test_a_message_of_text_needs_a_header_with_a_named_field():
    batch = decode(b"p,5\nq,6\n", b"p,5", measure=MEASURES)
    assert reasons(batch) == [(0, "malformed"), (1, "malformed")]


def test_events_over_the_budget_are_computed_in_parts(monkeypatch):
    def outcome():
        batch = decode(json_lines(EVENTS * 50), measure=(*MEASURES, "count(distinct a, x) as ax"))
        texts, places = batch.events.measures["weighed"].id_texts()
        return weights(batch), [list(texts)[place] for place in places[::3]]

    whole = outcome()
    monkeypatch.setattr(pipeline, "MAX_COMPUTED_BYTES", 500)
    assert outcome() == whole
    assert whole[1] == ["p"] * 50


def test_constants():
    constants = "sum(1) as a", "sum(-2.5) as b", "sum_distinct(x, 2) as c", "count(1) as d"
    batch = decode({"x": 1}, {"x": None}, measure=constants)
    assert weights(batch) == {"a": [1, 1], "b": [-2.5, -2.5], "c": [2, 0], "d": [1, 1]}


@pytest.mark.parametrize(
    ("aggregate", "fields", "reason", "sentence"),
    [
        ("sum(x)", {}, "missing_weight", "the summed field 'x' is missing. The event has 'on'."),
        ("sum(x)", {"x": "a"}, "bad_weight", "holds 'a', which is not 0 or a number from 1e-100 "
         "to 1e100, positive or negative."),
        ("sum(x * 2)", {}, "missing_weight", "the summed expression 'x * 2' has no value"),
        ("sum_distinct(on, x)", {"x": -1}, "bad_weight", "the weight field 'x' holds -1"),
        ("count(distinct x)", {}, "missing_id", "the id field 'x' is missing"),
        ("count(distinct on, x)", {"x": 1.5}, "bad_id", "the id field 'x' holds 1.5"),
    ],
)  # fmt: skip
def test_an_argument_rejects_only_events_that_pass_its_filter(aggregate, fields, reason, sentence):
    definitions = [f"{aggregate} filter (where on = {n}) as m{n}" for n in (1, 2)]
    batch = decode(*({"on": n} | fields for n in (0, 2)), measure=definitions)
    (rejection,) = batch.rejections
    assert (len(batch.events), rejection.row, rejection.reason) == (1, 1, reason)
    assert rejection.detail.startswith("In the measure 'm2', the ")
    assert sentence in rejection.detail
    assert not rejection.is_null


def test_a_filter_that_cannot_be_computed_names_its_measure():
    batch = decode({"x": "a"}, measure="count(*) filter (where x > 1) as big")
    assert batch.rejections[0].detail.startswith("In the measure 'big', the condition 'x > 1' ")
