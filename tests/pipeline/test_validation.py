import datetime as dt
from decimal import Decimal
from uuid import UUID

import msgspec
import numpy as np
import pyarrow as pa
import pytest

from gmstream.events import ALL_KEY
from gmstream.events.limits import MAX_ID_BYTES, MAX_KEY_BYTES
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.table import Table
from tests.formats.decoding import JULY_4, STAMP, Message, decode, event, listed, reasons


def validate_table(columns, timed=False, **settings):
    table = pa.table(columns)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    events = Table.of(np.arange(len(table)), columns, table.column_names)
    return Pipeline(Fields(**settings), timed=timed).run([events], [])


def test_an_event_with_all_four_fields():
    batch = decode({"key": "JFK", "id": "N1", "weight": 149, "time": "2013-07-04", "other": [1]})
    assert listed(batch) == [event("N1", "JFK", 149, JULY_4)]


def test_absent_defaults_are_decided_for_each_event():
    batch = decode({"id": 1}, {"id": 2, "key": "a", "weight": 3, "time": JULY_4}, {"id": 3})
    assert listed(batch) == [event(1, ALL_KEY), event(2, "a", 3, JULY_4, row=1), event(3, row=2)]


@pytest.mark.parametrize("role", ["key", "id", "weight", "time"])
def test_a_named_field_must_be_there_even_under_its_default_name(role):
    batch = decode({"meta": {"dt": 1}} | ({} if role == "id" else {"id": 1}), **{role: role})
    assert reasons(batch) == [(0, f"missing_{role}")]
    assert (
        f"{role} field '{role}' is missing. The event has 'meta.dt'" in batch.rejections[0].detail
    )


@pytest.mark.parametrize("value", [None, "", "NA", "-", "null"])
def test_a_key_is_its_text_and_a_null_one_is_empty(value):
    assert listed(decode({"id": 1, "key": value})) == [event(1, value or "")]


@pytest.mark.parametrize("role", ["id", "weight", "time"])
@pytest.mark.parametrize("value", [None, "", "NA", "-", "null"])
def test_a_field_that_is_there_but_empty_gets_no_default(role, value):
    assert reasons(decode({"id": 1, role: value})) == [(0, f"missing_{role}")]
    table = {"id": ["1"], role: pa.array([value], pa.string())}
    assert reasons(validate_table(table, timed=role == "time")) == [(0, f"missing_{role}")]


def test_the_missing_markers_can_be_changed():
    batch = decode({"id": 1, "key": "NA"}, {"id": "?"}, {"id": ""}, missing="?")
    assert listed(batch) == [event(1, "NA")]
    assert reasons(batch) == [(1, "missing_id"), (2, "missing_id")]


@pytest.mark.parametrize("role", ["key", "id", "weight", "time"])
@pytest.mark.parametrize(("value", "shown"), [([1], "an array"), ({}, "an object")])
def test_only_scalars_are_values(role, value, shown):
    batch = decode({"id": 1, role: 1}, {"id": 1, role: value}, {"id": 1, role: 1.0}, time_unit="s")
    assert reasons(batch) == [(1, f"bad_{role}")]
    assert f"holds {shown}," in batch.rejections[0].detail


@pytest.mark.parametrize("role", ["weight", "time"])
def test_a_boolean_is_no_weight_or_time(role):
    batch = decode({"id": 1, role: 1}, {"id": 1, role: True}, {"id": 1, role: 1.0}, time_unit="s")
    assert reasons(batch) == [(1, f"bad_{role}")]
    assert "holds True," in batch.rejections[0].detail


def test_a_boolean_key_or_id_is_its_text():
    values = [True, "true", False, 1]
    expected = [
        event(text, text, row=row) for row, text in enumerate(["true", "true", "false", "1"])
    ]
    rows = [{"id": value, "key": value} for value in values]
    assert listed(decode(*rows)) == listed(decode(*map(msgspec.msgpack.encode, rows))) == expected
    assert listed(validate_table({"id": [True], "key": [False]})) == [
        event("true", "false", time=0)
    ]


def test_an_id_that_pandas_wrote_as_a_float_is_its_integer():
    ids = ["101.0", "-7.00", "0.0", "01.0", "1.50", "10.0.0.10"]
    assert listed(decode(*({"id": id} for id in ids))) == [
        event(id, row=row) for row, id in enumerate([101, -7, 0, *ids[3:]])
    ]


def test_an_id_that_a_spreadsheet_has_rounded_is_in_doubt():
    for settings in ({}, {"id": ["id", "id"]}):
        batch = decode({"id": "1.23457E+15"}, {"id": "12e34"}, **settings)
        assert [(each.row, each.is_ambiguous) for each in batch.rejections] == [(0, True)]


def test_one_id_or_key_however_it_is_typed():
    same, others = [42, "42", 42.0], ["042", "42.5", 2**53, 2**53 + 1, 2**64, 2**64 + 1, -1]
    events = decode(*({"id": value, "key": value} for value in same + others)).events
    assert len(set(events.measures["cardinality"].ids[:3])) == len(set(events.key_index[:3])) == 1
    assert len(set(events.measures["cardinality"].ids)) == len(events.keys) == 1 + len(others)
    assert sorted(events.keys) == sorted(map(str, [42, *others]))


@pytest.mark.parametrize("number", [0, -7, 2**53 + 1, 2**63, 2**64 + 1, -(2**63) - 1])
def test_an_integer_is_the_same_id_as_its_text(number):
    assert listed(decode([{"id": number}, {"id": str(number)}])) == [event(number)] * 2


@pytest.mark.parametrize(
    "array",
    [
        pa.array([42], pa.uint8()),
        pa.array([42], pa.float32()),
        pa.array([Decimal("42.00")]),
        pa.array(["42"], pa.large_string()),
        pa.array(["42"], pa.string_view()),
        pa.array([b"42"]),
        pa.array([b"42"], pa.binary(2)),
        pa.array(["x", "42"]).dictionary_encode()[1:],
        pa.chunked_array([[], [42]], pa.int64()),
    ],
    ids=lambda array: str(array.type),
)
def test_arrow_types_give_what_text_gives(array):
    batch = validate_table(
        dict.fromkeys(["key", "id", "weight", "time"], array), True, time_unit="s"
    )
    assert listed(batch) == [event(42, "42", 42, 42_000)]


def test_dates_and_uuids_are_their_text():
    uuid = UUID(int=7)
    table = {"key": [dt.date(2013, 7, 4)], "id": pa.array([uuid.bytes], pa.uuid())}
    assert listed(validate_table(table)) == [event(str(uuid), "2013-07-04", time=0)]


def test_bytes_that_are_not_utf8_are_an_id_but_not_a_key():
    batch = validate_table({"id": [b"\xff", b"a"], "key": ["é".encode(), b"\xff"]})
    assert listed(batch) == [event(b"\xff", "é", time=0)]
    assert reasons(batch) == [(1, "bad_key")]


def test_each_chunk_may_have_a_dictionary_of_its_own():
    chunks = [pa.array(texts).dictionary_encode() for texts in (["1", None], ["x", "2", "y"])]
    batch = validate_table({"id": [1] * 5, "weight": pa.chunked_array(chunks)})
    assert batch.events.measures["cardinality"].weights.tolist() == [1, 2]
    assert reasons(batch) == [(1, "missing_weight"), (2, "bad_weight"), (4, "bad_weight")]
    assert "holds 'y'" in batch.rejections[2].detail


def test_a_key_of_several_fields_keeps_its_parts_apart():
    pairs = [("EWR", 7), ("a:b", "c"), ("a", "b:c"), ("a\\", ":c"), ("EWR", "7"), ("x", None)]
    batch = decode(*({"id": 1, "a": a, "b": b} for a, b in pairs), key=["a", "b"])
    assert [found[1] for found in listed(batch)] == [
        "EWR:7",
        r"a\:b:c",
        r"a:b\:c",
        r"a\\:\:c",
        "EWR:7",
        "x:",
    ]


def test_no_key_gives_one_total_even_where_events_have_one():
    assert listed(decode({"id": 1, "key": "a"}, key=[])) == [event(1, ALL_KEY)]


def test_keys_and_ids_have_a_longest_length():
    key, id = "é" * (MAX_KEY_BYTES // 2), "i" * MAX_ID_BYTES
    batch = decode({"id": id, "key": key}, {"id": id + "i"}, {"id": 1, "key": key + "k"})
    assert listed(batch) == [event(id, key)]
    assert reasons(batch) == [(1, "bad_id"), (2, "bad_key")]
    assert reasons(decode({"id": 1, "a": key}, key=["a", "id"])) == [(0, "bad_key")]


def test_the_weight_can_be_a_constant_or_the_length_of_the_id():
    values = [{"id": value, "weight": "ignored"} for value in ("é", 100, "100", 100.0)]
    assert decode(*values, weight=2.5).events.measures["cardinality"].weights.tolist() == [2.5] * 4
    assert decode(*values, weight="id:length").events.measures["cardinality"].weights.tolist() == [
        2,
        3,
        3,
        3,
    ]


def test_fields_can_come_from_the_message_key_and_timestamp():
    messages = [Message(b'{"time": 1}', b"7", 5), Message(b"{}", None), Message(b"{}", b"8", -1)]
    batch = decode(*messages, id="kafka:key", key="kafka:key", time="kafka:timestamp")
    assert listed(batch) == [event(7, "7", time=5)]
    assert reasons(batch) == [(1, "missing_id"), (2, "missing_time")]


def test_the_message_timestamp_ignores_the_time_settings():
    assert listed(decode({"id": 1}, time_unit="s", timezone="Asia/Tokyo")) == [event(1, time=STAMP)]
    assert reasons(decode(Message(b'{"id": 1}', timestamp=None))) == [(0, "missing_time")]


def test_a_file_has_no_timestamp_to_fall_back_on():
    batch = validate_table({"id": [1], "when": [2]}, timed=True)
    assert batch.rejections[0].detail.endswith("'time' is missing. The event has 'id', 'when'.")


def test_an_event_with_many_faults_is_rejected_once():
    batch = decode({"key": [], "weight": -1, "time": "x"}, {"id": 1, "weight": -1, "time": "x"})
    assert reasons(batch) == [(0, "missing_id"), (1, "bad_weight")]


def test_a_detail_stays_short_and_on_one_line():
    wide = {f"field\n{place}" * 50: 1 for place in range(1000)}
    for rejection in decode(wide, {"id": 1, "weight": "x\n" * 10_000}).rejections:
        assert len(rejection.detail) < 4000
        assert "\n" not in rejection.detail


def test_a_decimal_is_a_number_and_not_text():
    numbers = pa.array([Decimal(text) for text in ("0", "100", "1.234")], pa.decimal128(20, 10))
    batch = validate_table({"id": numbers, "weight": numbers[::-1]}, decimal=",")
    assert listed(batch) == [event(0, weight=1.234, time=0), event(100, "", 100, 0, row=1)]
    assert reasons(batch) == [(2, "bad_id")]
