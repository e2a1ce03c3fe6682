"""A year of real events gives the library's sketches, byte for byte, in every message format."""

import datetime as dt
import json
from collections import Counter

import fastavro
import msgspec
import numpy as np
import pyarrow as pa
import pytest

from gmstream.events import Batch
from gmstream.sketch import Sketch
from gmstream.windows import Panes, WindowSpec
from tests import flights
from tests.events.messages import writing

CENTURY_MS = 36_525 * 86_400_000
AVRO = writing.avro_record(
    "Flight",
    time={"type": "long", "logicalType": "timestamp-millis"},
    origin="string",
    tailnum=["null", "string"],
    seats=["null", "int"],
)
PROTO = writing.proto_file("""
    name: "flight.proto"
    message_type {
        name: "Flight"
        field { name: "time" number: 1 type: TYPE_INT64 }
        field { name: "origin" number: 2 type: TYPE_STRING }
        field { name: "tailnum" number: 3 type: TYPE_STRING }
        field { name: "seats" number: 4 type: TYPE_INT32 }
    }
""")


@pytest.fixture(scope="module")
def texts():
    return [dict(zip(flights.COLUMNS, row, strict=True)) for row in flights.rows()]


@pytest.fixture(scope="module")
def typed(texts):
    return [
        {
            "time": int(dt.datetime.fromisoformat(row["time"]).timestamp()) * 1000,
            "origin": row["origin"],
            "tailnum": row["tailnum"] or None,
            "seats": int(row["seats"]) if row["seats"] else None,
        }
        for row in texts
    ]


@pytest.fixture(scope="module")
def expected(typed):
    whole = [row for row in typed if row["tailnum"] and row["seats"]]
    sketches = {origin: Sketch() for origin in flights.SEATS}
    for origin, sketch in sketches.items():
        sketch.update({row["tailnum"]: row["seats"] for row in whole if row["origin"] == origin})
    return {key: sketch.to_bytes() for key, sketch in sketches.items()}, [r["time"] for r in whole]


def runs(rows, size=1000):
    return (rows[start : start + size] for start in range(0, len(rows), size))


def encode(form, texts, typed, registry):
    match form:
        case "json of text":
            return map(msgspec.json.encode, texts)
        case "json without nulls":
            return (msgspec.json.encode({k: v for k, v in row.items() if v}) for row in typed)
        case "json arrays":
            return (json.dumps(run).encode() for run in runs(typed))
        case "json lines":
            return map(writing.json_lines, runs(texts))
        case "msgpack":
            return map(msgspec.msgpack.encode, typed)
        case "arrow of text":
            return (writing.arrow(pa.Table.from_pylist(run)) for run in runs(texts))
        case "arrow":
            tables = map(pa.Table.from_pylist, runs(typed))
            return (writing.arrow(table, compression="zstd") for table in tables)
        case "avro":
            schema_id, schema = registry.add(AVRO), fastavro.parse_schema(AVRO)
            return (writing.avro(schema_id, schema, row) for row in typed)
        case "protobuf":
            schema_id = registry.add(writing.serialised(PROTO), "PROTOBUF")
            flight = writing.proto_class("Flight", PROTO)
            return (writing.protobuf(schema_id, flight(**row)) for row in typed)


@pytest.mark.parametrize(
    "form",
    [
        *("json of text", "json without nulls", "json arrays", "json lines", "msgpack"),
        *("arrow of text", "arrow", "avro", "protobuf"),
    ],
)
def test_every_format_gives_the_same_bytes(form, texts, typed, expected, registry):
    decoder = registry.decoder(**flights.FIELDS)
    values = list(encode(form, texts, typed, registry))
    batches = [registry.decode(*run, decoder=decoder) for run in runs(values, 10_000)]
    panes = Panes(WindowSpec(CENTURY_MS, CENTURY_MS), k=1024, seed=0)
    for batch in batches:
        panes.fold(batch.events)
    (sketches,) = panes.sketches.values()

    assert {key: sketch.to_bytes() for key, sketch in sketches.items()} == expected[0]
    assert np.concatenate([batch.events.times_ms for batch in batches]).tolist() == expected[1]
    reasons = Counter(rejection.reason for rejection in Batch.join(batches).rejections)
    assert reasons.keys() == {"missing_id", "missing_weight"}
    assert reasons.total() == flights.REJECTED
