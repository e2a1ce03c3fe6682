"""Record batches give what aiokafka's own code gives for the same bytes."""

import random
import struct

import pytest
from aiokafka import TopicPartition
from aiokafka.errors import CorruptRecordException
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.legacy_records import LegacyRecordBatchBuilder
from aiokafka.record.util import calc_crc32c

from gmstream.events._ingest import lib
from gmstream.events.messages import parse_headers
from gmstream.kafka import compression
from gmstream.kafka.batches import RUN_BYTES, before_damage, unpack
from gmstream.kafka.internals import RawFetch

APPEND_TIME, TRANSACTIONAL, CONTROL = 0x08, 0x10, 0x20


def sealed(batch):
    """With the length and the checksum of what it now holds."""
    struct.pack_into(">i", batch, 8, len(batch) - 12)
    struct.pack_into(">I", batch, 17, calc_crc32c(bytes(batch[21:])))
    return batch


def record_batch(base, records, *, span=None, codec=0, flags=0, producer=-1):
    """`records` are (offset delta, timestamp, key, value, headers)."""
    builder = DefaultRecordBatchBuilder(2, codec, 0, producer, 0, 0, 1 << 30)
    for record in records:
        builder.append(*record)
    batch = bytearray(builder.build())
    struct.pack_into(">q", batch, 0, base)
    struct.pack_into(">i", batch, 23, (span or len(records)) - 1)
    batch[22] |= flags
    return sealed(batch)


def plain(*values):
    return [(delta, 1000 + delta, None, value, []) for delta, value in enumerate(values)]


def random_log(rng):
    """Batches of every kind, some of them compacted, and the transactions that were aborted."""
    data, offset, begun, aborted = b"", rng.choice([0, 2**40]), {}, []
    codecs = rng.choice([[rng.randrange(5)], range(5)])

    def text():
        return rng.choice([None, b"", rng.randbytes(3), b"v" * 300])

    def headers():
        return [(rng.choice(["h", "é"]), text()) for _ in range(rng.randrange(4))]

    for _ in range(rng.randint(1, 25)):
        producer, span = rng.choice([-1, 1, 2]), rng.choice([1, 3, 80])
        flags = rng.choice([0, APPEND_TIME]) | TRANSACTIONAL * (producer > 0)
        if producer in begun and rng.random() < 0.4:
            first, commits, span = begun.pop(producer), rng.randrange(2), 1
            aborted += [(producer, first)] * (1 - commits)
            marker = [(0, 0, struct.pack(">hh", 0, commits), bytes(6), [])]
            data += record_batch(offset, marker, flags=flags | CONTROL, producer=producer)
        else:
            if producer > 0:
                begun.setdefault(producer, offset)
            records = [
                (delta, rng.randrange(2**41), text(), text(), headers())
                for delta in range(span)
                if rng.random() < 0.8
            ]
            codec = rng.choice(codecs) if records else 0
            data += record_batch(
                offset, records, span=span, codec=codec, flags=flags, producer=producer
            )
        offset += span + rng.choice([0, 0, 5])
    return data, aborted


def fetch_of(data, offset=0, aborted=None):
    return RawFetch(TopicPartition("events", 3), bytes(data), aborted or [], offset)


def ours(fetch):
    runs, next_offset = unpack(fetch)
    runs = list(runs)
    assert next_offset == (runs[-1].next_offset if runs else fetch.offset)
    for messages, *_ in runs:
        assert list(messages) == [messages[row] for row in range(len(messages))]
        assert not messages or messages.key_array().to_pylist() == messages.keys()
        named = [dict(parse_headers(each.headers)).get("h") for each in messages]
        assert messages.header_array("h").to_pylist() == named
    found = [message for run in runs for message in run.messages]
    return [(*each[:4], *parse_headers(each.headers)) for each in found], next_offset


def theirs(fetch):
    records, next_offset = fetch.read_slowly()
    return [(r.offset, r.timestamp, r.key, r.value, *r.headers) for r in records], next_offset


def test_random_logs_give_what_aiokafka_gives():
    rng, hidden = random.Random(0), 0
    for _ in range(300):
        data, aborted = random_log(rng)
        base, last_delta = struct.unpack_from(">q15xi", data)
        inside_first_batch = base + rng.randint(0, last_delta)
        cut = data[: rng.choice([len(data), rng.randrange(len(data))])]
        fetch = fetch_of(cut, inside_first_batch, aborted)
        assert ours(fetch) == theirs(fetch)
        hidden += ours(fetch) != ours(fetch_of(cut, inside_first_batch))
    assert hidden > 50


@pytest.mark.parametrize("codec", [0, 1])
def test_a_log_that_is_partly_in_the_old_format(codec):
    builder = LegacyRecordBatchBuilder(1, codec, 1 << 20)
    builder.append(0, 5, b"k", b"old")
    fetch = fetch_of(builder.build() + record_batch(1, plain(b"new")))
    assert ours(fetch) == ([(0, 5, b"k", b"old"), (1, 1000, None, b"new")], 2)


@pytest.mark.parametrize(("codecs", "share"), [([4] * 5, 0.4), ([3, 0, 4, 1, 2], 0.5)])
def test_a_large_fetch_is_decompressed_a_run_at_a_time(codecs, share):
    values = [bytes([offset]) * int(RUN_BYTES * share) for offset in range(5)]
    data = b"".join(record_batch(n, plain(values[n]), codec=codecs[n]) for n in range(5))
    runs = [(run.messages.values(), run.next_offset) for run in unpack(fetch_of(data))[0]]
    assert runs == [(values[:2], 2), (values[2:4], 4), (values[4:], 5)]


@pytest.mark.parametrize("codec", [1, 3, 4])
def test_a_batch_that_holds_too_much_is_set_apart(codec, monkeypatch):
    monkeypatch.setattr(compression, "MAX_BYTES", 50_000)
    monkeypatch.setattr("gmstream.kafka.batches.RUN_BYTES", 45_000)
    values = [b"a" * 40_000, b"b" * 60_000, b"c" * 100]
    data = b"".join(record_batch(n, plain(value), codec=codec) for n, value in enumerate(values))
    runs = list(unpack(fetch_of(data))[0])
    assert [(run.next_offset, run.is_too_large) for run in runs] == [
        (1, False),
        (2, True),
        (3, False),
    ]
    assert runs[0].messages.values() + runs[2].messages.values() == values[::2]


@pytest.mark.parametrize("order", ["<", ">"])
def test_snappy_with_versions_in_either_byte_order(order):
    values = [b"a" * 50_000, b"b" * 50_000]  # several blocks
    batch = record_batch(0, plain(*values), codec=2)
    assert batch[61:69] == b"\x82SNAPPY\0"
    struct.pack_into(f"{order}ii", batch, 69, 1, 1)
    assert [found[3] for found in ours(fetch_of(sealed(batch)))[0]] == values


def test_a_header_that_is_not_text_stops_nothing():
    batch = record_batch(0, [(0, 7, None, b"value", [("name", None)])])
    fetch = fetch_of(sealed(batch.replace(b"name", b"\xffame")))
    assert ours(fetch) == ([(0, 7, None, b"value", ("\ufffdame", None))], 1)


def test_any_changed_byte_fails_the_checksum():
    batch = record_batch(0, plain(b"one", b"two"))
    for place in range(17, len(batch)):
        changed = batch.copy()
        changed[place] ^= 1
        with pytest.raises(CorruptRecordException, match="events, partition 3, fails its checksum"):
            ours(fetch_of(changed))


@pytest.mark.parametrize(
    ("place", "bytes_"),
    [
        pytest.param(57, b"\x7f\xff\xff\xff", id="too many records"),
        pytest.param(57, b"\0\0\0\1", id="too few records"),
        pytest.param(57, b"\xff\xff\xff\xff", id="negative count"),
        pytest.param(61, b"\x7e", id="record past the end"),
        pytest.param(61, b"\x01", id="negative length"),
        pytest.param(61, b"\xff" * 11, id="endless varint"),
        pytest.param(66, b"\x0a", id="value past its record"),
        *(pytest.param(22, bytes([codec]), id=f"not codec {codec}") for codec in range(1, 8)),
    ],
)
def test_a_malformed_batch_with_a_right_checksum(place, bytes_):
    batch = record_batch(0, plain(b"one", b"two"))
    batch[place : place + len(bytes_)] = bytes_
    with pytest.raises(CorruptRecordException):
        ours(fetch_of(sealed(batch)))


@pytest.mark.parametrize("codec", [1, 3, 4])
def test_a_compressed_batch_cannot_take_the_records_of_the_next(codec):
    batches = [record_batch(base, plain(b"a" * 99, b"b" * 99), codec=codec) for base in (0, 2)]
    for batch, count in zip(batches, (3, 1), strict=True):
        struct.pack_into(">i", batch, 57, count)
    with pytest.raises(CorruptRecordException):
        next(unpack(fetch_of(b"".join(map(sealed, batches))))[0])


@pytest.mark.parametrize("codec", [0, 4])
@pytest.mark.parametrize("is_checksum_right", [False, True])
@pytest.mark.parametrize("offset", [0, 3, 4])
def test_the_batches_before_a_damaged_one_are_read(codec, is_checksum_right, offset):
    batches = [record_batch(base, plain(b"a" * 99, b"b"), codec=codec) for base in (0, 2, 4, 6)]
    batches[2][61] ^= 0x7F
    if is_checksum_right:
        sealed(batches[2])
    fetch = fetch_of(b"".join(batches))
    with pytest.raises(CorruptRecordException):
        ours(fetch)
    found = [each.offset for run in before_damage(fetch, offset) for each in run.messages]
    assert found == list(range(offset, 4))


@pytest.mark.parametrize(("stored", "epoch"), [(7, 7), (0, 0), (-1, None)])
def test_runs_have_the_leader_epoch_of_the_last_whole_batch(stored, epoch):
    batches = [record_batch(base, plain(b"a")) for base in range(3)]
    for batch, each in zip(batches, (3, stored, 9), strict=True):
        struct.pack_into(">i", batch, 12, each)
    runs, _ = unpack(fetch_of(b"".join(batches)[:-1]))
    assert [run.leader_epoch for run in runs] == [epoch]


@pytest.mark.parametrize("length", [-12, 0, 48])
def test_a_batch_shorter_than_its_header(length):
    batch = record_batch(0, plain(b"one"))
    struct.pack_into(">i", batch, 8, length)
    with pytest.raises(CorruptRecordException, match="malformed"):
        ours(fetch_of(batch))


@pytest.mark.parametrize("crc32c", [lib.gm_crc32c, lib.gm_crc32c_portable])
def test_both_checksums(crc32c):
    assert crc32c(b"123456789", 9) == 0xE3069283
    for size in range(40):
        data = random.Random(size).randbytes(size)
        assert crc32c(data, size) == calc_crc32c(data)
