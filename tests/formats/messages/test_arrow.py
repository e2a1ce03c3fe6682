import struct

import numpy as np
import pyarrow as pa
import pytest

from gmstream.events.limits import MAX_MESSAGE_EVENTS
from tests.formats.decoding import Message, decode, event, listed, reasons
from tests.formats.messages.writing import arrow

TABLE = pa.table({"id": [1, None, 3], "key": ["a", "b", "a"], "ignored": [[1], [], None]})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rows": 1},
        {"writer": pa.ipc.new_file},
        {"compression": "zstd"},
        {"compression": "lz4"},
    ],
)
@pytest.mark.parametrize("dictionary", [False, True])
def test_streams_and_files(options, dictionary):
    table = TABLE.set_column(1, "key", TABLE["key"].dictionary_encode()) if dictionary else TABLE
    value = arrow(table, **options)
    batch = decode(value, {"id": 9}, value)
    assert listed(batch) == [
        *(event(1, "a"), event(3, "a")),
        event(9, row=1),
        *(event(1, "a", row=2), event(3, "a", row=2)),
    ]
    assert reasons(batch) == [(0, "missing_id"), (2, "missing_id")]


def test_schemas_may_differ_between_messages():
    tables = [{"id": [1]}, {"id": ["1"], "weight": [2]}, {"x": [1]}, {"id": [1.0]}]
    batch = decode(*map(arrow, tables))
    assert listed(batch) == [event(1), event(1, weight=2, row=1), event(1, row=3)]
    assert batch.rejections[0].detail.endswith("is missing. The event has 'x'.")


def test_narrow_dictionaries_of_many_messages_do_not_overflow():
    def value(start):
        texts = [str(number) for number in range(start, start + 100)]
        return arrow({"id": pa.DictionaryArray.from_arrays(np.arange(100, dtype=np.int8), texts)})

    assert decode(value(0), value(100)).events.measures["cardinality"].ids.tolist() == list(
        range(200)
    )


def test_nested_fields_and_the_envelope():
    value = arrow({"meta": [{"id": 1}, {"id": 2}]})
    batch = decode(
        None, Message(value, b"a", 5), Message(value, b"b", 6), id="meta.id", key="kafka:key"
    )
    assert listed(batch) == [
        event(id, key, time=time, row=row)
        for row, key, time in [(1, "a", 5), (2, "b", 6)]
        for id in (1, 2)
    ]


def test_a_message_without_rows_is_skipped():
    assert decode(arrow(TABLE[:0])).skipped == 1


def refusal(value):
    batch = decode(arrow({"id": [1]}), value, arrow({"id": [2]}))
    assert listed(batch) == [event(1), event(2, row=2)]
    [rejection] = batch.rejections
    return f"{rejection.reason}: {rejection.detail}"


def test_a_stream_is_whole_or_rejected():
    value = arrow(TABLE)
    assert "cut short" in refusal(value[:-20])
    assert "after its end" in refusal(value + value)


def test_a_nested_value_is_no_id():
    assert "'id' holds an array or an object" in refusal(arrow({"id": [[1]]}))


def test_contents_are_validated():
    value = arrow({"id": ["abc", "def"]})
    offsets = struct.pack("<3i", 0, 3, 6)
    assert refusal(value.replace(offsets, struct.pack("<3i", 0, 2**30, 6))).startswith("malformed")
    assert refusal(value.replace(b"abc", b"\xff\xff\xff")).startswith("malformed")


@pytest.mark.parametrize("rows", [MAX_MESSAGE_EVENTS, 2**31 - 1])
def test_a_few_bytes_cannot_stand_for_many_events(rows):
    nulls = pa.Array.from_buffers(pa.null(), rows, [None])
    assert refusal(arrow({"id": nulls})).startswith(f"too_large: The message has {rows:,} events")


def test_compression_has_a_limit():
    value = arrow({"id": [1], "padding": ["x" * 10_000_000]}, compression="zstd")
    assert "bytes when unpacked" in refusal(value)


def test_a_false_unpacked_length_is_not_believed():
    value = arrow({"id": ["x" * 12_345]}, compression="zstd")
    lying = value.replace(struct.pack("<q", 12_345), struct.pack("<q", 2**50))
    assert "bytes when unpacked" in refusal(lying)


def test_shared_text_counts_each_time_that_it_is_used():
    text, rows = b"x" * 60_000, 10_000
    views = pa.py_buffer(struct.pack("<i4sii", len(text), text[:4], 0, 0) * rows)
    viewed = pa.Array.from_buffers(pa.string_view(), rows, [None, views, pa.py_buffer(text)])
    indexed = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int8), [text])
    for array in (viewed, indexed):
        assert "bytes when unpacked" in refusal(arrow({"id": array}))


def test_a_false_dictionary_length_is_not_believed():
    entries = pa.array([b""] * 12_345, pa.binary(0))
    value = arrow({"id": pa.DictionaryArray.from_arrays([0], entries)})
    # The batch keeps its length; only its array, whose null count comes next, claims more.
    lying = value.replace(struct.pack("<qq", 12_345, 0), struct.pack("<qq", 10_000_000, 0))
    assert len(pa.ipc.open_stream(lying).read_next_batch()["id"].dictionary) == 10_000_000
    assert "bytes when unpacked" in refusal(lying)


def test_dictionary_deltas_are_refused():
    chunks = [pa.DictionaryArray.from_arrays([0], texts) for texts in (["a"], ["a", "b"])]
    table = {"id": pa.chunked_array(chunks)}
    assert "delta" in refusal(arrow(table, emit_dictionary_deltas=True))
    assert len(decode(arrow(table)).events) == 2


def test_a_header_cannot_repeat_one_long_name():
    value = bytearray(arrow({"x" * 5000: [1]} | {f"f{place}": [1] for place in range(99)}))
    # Point every entry of the schema's vector of 100 fields at the first field.
    at = value.index(struct.pack("<I", 100)) + 4
    [first] = struct.unpack_from("<I", value, at)
    struct.pack_into("<100I", value, at, *range(first, first - 400, -4))
    assert pa.ipc.open_stream(value).schema.names == ["x" * 5000] * 100
    assert "repeats its own parts" in refusal(bytes(value))


def frames(value):
    return [frame.serialize().to_pybytes() for frame in pa.ipc.MessageReader.open_stream(value)]


def test_a_message_cannot_use_the_dictionary_of_its_neighbour():
    value = arrow({"id": pa.array(["a"]).dictionary_encode()})
    schema, _, records = frames(value)
    batch = decode(value, schema + records, value)
    assert (listed(batch), reasons(batch)) == ([event("a"), event("a", row=2)], [(1, "malformed")])


def test_neighbours_cannot_make_up_for_each_other():
    value = arrow({"id": range(1000, 1077)})
    short, long = (
        value.replace(struct.pack("<qq", 77, 0), struct.pack("<qq", 77 + by, 0)) for by in (-1, 1)
    )
    assert reasons(decode(short, long)) == [(0, "malformed"), (1, "malformed")]


def test_a_stream_begins_with_its_only_schema():
    schema, records = frames(arrow({"id": [5]}))
    assert len(decode(schema + records, schema + records + records).events) == 3
    for value in (records, records + schema, schema + records + schema + records):
        assert "one schema" in refusal(value)
