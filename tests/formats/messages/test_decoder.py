"""What holds for every format: batching changes nothing, and bad bytes cost only their message."""

import datetime as dt
import json
import random
from decimal import Decimal

import msgspec
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream.errors import ConfigError
from tests.formats.decoding import decode, listed
from tests.formats.messages import writing

SCALARS = st.one_of(
    st.sampled_from([None, True, "", "NA", "007", "1,5", "2013-07-04", "2013-02-30T00:00:00Z"]),
    st.sampled_from(["2013-07-04T01:02:03Z", "2013-07-04 01:02:03", "03/04/2013", "1e3", 20130704]),
    st.integers(-2, 3),
    st.integers(-(2**65), 2**65),
    st.integers(0, 2**65).map(str),
    st.floats(),
    st.text(max_size=3),
)
VALUES = st.one_of(SCALARS, SCALARS, SCALARS, st.just([1]), st.fixed_dictionaries({"a": SCALARS}))
RECORDS = st.fixed_dictionaries(
    {"id": st.integers(0, 3) | VALUES},
    optional=dict.fromkeys(["key", "weight", "time", "key.a"], VALUES),
)
MESSAGES = st.one_of(RECORDS, RECORDS, st.lists(RECORDS, max_size=3), st.binary(), st.none())
SETTINGS = st.sampled_from(
    [
        {},
        {"key": ["key.a", "id"], "weight": "id:length"},
        {"decimal": ",", "time_format": "day-first", "timezone": "Europe/Paris"},
        {"key": [], "weight": 1, "time_format": "%Y%m%d"},
        {"key": [], "weight": 1, "time_unit": "s"},
    ]
)


def outcome(batch, row):
    events = [found[1:] for found in listed(batch) if found[0] == row]
    return events, sorted((r.reason, r.detail) for r in batch.rejections if r.row == row)


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.lists(MESSAGES, max_size=8), SETTINGS)
def test_a_message_gives_the_same_in_a_batch_as_alone(values, fields):
    together = decode(*values, **fields)
    alone = [decode(value, **fields) for value in values]
    assert [outcome(together, row) for row in range(len(values))] == [outcome(b, 0) for b in alone]
    assert together.skipped == sum(batch.skipped for batch in alone)
    for value, batch in zip(values, alone, strict=True):
        if value and isinstance(value, list):
            assert len(batch.events) + len(batch.rejections) == len(value)
        else:
            assert len(batch.events) + len(batch.rejections) + batch.skipped == 1


def samples(registry):
    """Good messages of every format, by its name."""
    record = {"id": "N14228", "key": "EWR", "weight": 149, "time": "2013-07-04T01:02:03Z"}
    schema = writing.avro_record(
        "Event", id=["null", "string"], key="string", weight="long", time="string"
    )
    file = writing.proto_file("""
        name: "event.proto" syntax: "proto3"
        message_type {
            name: "Event"
            field { name: "id" number: 1 type: TYPE_STRING }
            field { name: "key" number: 2 type: TYPE_STRING }
            field { name: "weight" number: 3 type: TYPE_DOUBLE }
            field { name: "time" number: 4 type: TYPE_STRING }
        }
    """)
    proto_id = registry.add(writing.serialised(file), "PROTOBUF")
    typed = {
        "id": pa.array(["an id too long to be inlined", "b"], pa.string_view()),
        "key": pa.array(["EWR", "JFK"]).dictionary_encode(),
        "weight": [Decimal("1.50"), Decimal(2)],
        "time": pa.array([dt.datetime(2013, 7, 4)] * 2, pa.timestamp("us", "Europe/Paris")),
        "other": [{"a": [1]}, None],
    }
    return {
        "json": json.dumps(record).encode(),
        "json lines": writing.json_lines([record] * 2),
        "msgpack": msgspec.msgpack.encode(record),
        "arrow": writing.arrow(pa.Table.from_pylist([record] * 2)),
        "typed arrow": writing.arrow(typed),
        "compressed arrow": writing.arrow(typed, compression="zstd"),
        "avro": writing.avro(registry.add(schema), schema, record),
        "protobuf": writing.protobuf(proto_id, writing.proto_class("Event", file)(**record)),
    }


def damage(value, rng):
    damaged = bytearray(value)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randrange(len(damaged) + 1)
        match rng.randrange(8):
            case 0:
                del damaged[at : at + rng.choice([1, 8, 10_000])]
            case 1:
                damaged[at:at] = rng.randbytes(rng.choice([1, 8]))
            case 2:
                damaged[at : at + 4] = rng.choice([b"\xff\xff\xff\x7f", b"\xff" * 4, b"\0" * 4])
            case _:
                damaged[at : at + 1] = [rng.choice([rng.randrange(256), rng.randrange(28)])]
    return bytes(damaged)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_damaged_messages_cost_only_themselves(registry, seed):
    rng = random.Random(seed)
    decoder = registry.decoder()
    for name, good in samples(registry).items():
        expected = [found[1:] for found in listed(registry.decode(good, decoder=decoder))]
        assert expected, name
        values = [value for _ in range(200) for value in (good, damage(good, rng))]
        batch = registry.decode(*values, decoder=decoder)
        assert [found[1:] for found in listed(batch) if found[0] % 2 == 0] == expected * 200, name
        assert {rejection.row % 2 for rejection in batch.rejections} == {1}, name


def test_sketches_are_not_events():
    with pytest.raises(ConfigError, match="sketch"):
        decode(format="sketch")
