"""A year of real events gives the library's sketches, byte for byte, in every format."""

import csv
import datetime as dt
import json
from collections import Counter

import fastavro
import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gmstream.events import Batch
from gmstream.formats.files.input_file import Options
from gmstream.pipeline.fields import Fields
from gmstream.sketch import Sketch
from gmstream.windows import Length, Panes, WindowSpec
from tests import flights
from tests.formats.files.samples import read_file
from tests.formats.messages import writing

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
    panes = Panes(WindowSpec(Length(CENTURY_MS), Length(CENTURY_MS)), k=1024, seed=0)
    for batch in batches:
        panes.fold(batch.events)
    (sketches,) = panes.sketches.values()

    assert {key: sketch.to_bytes() for key, sketch in sketches.items()} == expected[0]
    assert np.concatenate([batch.events.times_ms for batch in batches]).tolist() == expected[1]
    reasons = Counter(rejection.reason for rejection in Batch.join(batches).rejections)
    assert reasons.keys() == {"missing_id", "missing_weight"}
    assert reasons.total() == flights.REJECTED


COMPUTED = {
    "where": "seats >= 100 and tailnum like 'N%' and origin <> 'LGA' and time < '2013-10-01'",
    "key": ["expr:lower(origin) as airport", "expr:seats > 200"],
    "id": "expr:concat(tailnum, '/', seats % 7)",
    "weight": "expr:case when origin = 'JFK' then seats * 1.5 else seats + 1 end",
    "time": "time",
}
OCTOBER_MS = 1_380_585_600_000


@pytest.fixture(scope="module")
def expected_computed(typed):
    weights, passed = {}, 0
    for row in typed:
        seats, tailnum, origin = row["seats"] or 0, row["tailnum"] or "", row["origin"]
        if seats >= 100 and tailnum[:1] == "N" and origin != "LGA" and row["time"] < OCTOBER_MS:
            own = weights.setdefault(f"{origin.lower()}:{str(seats > 200).lower()}", {})
            own[f"{tailnum}/{seats % 7}"] = seats * 1.5 if origin == "JFK" else seats + 1
            passed += 1
    sketches = {key: Sketch() for key in weights}
    for key, sketch in sketches.items():
        sketch.update(weights[key])
    return {key: sketch.to_bytes() for key, sketch in sketches.items()}, passed


@pytest.mark.parametrize(
    "form", ["csv", "parquet", "json of text", "json without nulls", "arrow", "avro", "protobuf"]
)
def test_every_format_gives_the_same_bytes_with_where_and_expr(
    form, texts, typed, expected_computed, registry, tmp_path
):
    path = tmp_path / "flights"
    if form == "csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([flights.COLUMNS, *(row.values() for row in texts)])
    elif form == "parquet":
        table = pa.Table.from_pylist(typed)
        times = table["time"].cast(pa.timestamp("ms", "UTC"))
        pq.write_table(table.set_column(0, "time", times), path)
    if path.exists():
        batch = read_file(path, Fields(**COMPUTED), Options(), timed=True)
    else:
        decoder, values = registry.decoder(**COMPUTED), list(encode(form, texts, typed, registry))
        batch = Batch.join([registry.decode(*run, decoder=decoder) for run in runs(values, 10_000)])
    panes = Panes(WindowSpec(Length(CENTURY_MS), Length(CENTURY_MS)), k=1024, seed=0)
    panes.fold(batch.events)
    (sketches,) = panes.sketches.values()

    expected, passed = expected_computed
    assert len(expected) == 4
    assert {key: sketch.to_bytes() for key, sketch in sketches.items()} == expected
    assert (len(batch.events), batch.rejections) == (passed, [])
    assert batch.filtered == len(batch.filtered_times_ms) == flights.ROWS - passed
