"""The reader, and the private names of aiokafka that it rests on, against a real broker."""

import asyncio
import contextlib
import random
import threading
import time
import uuid

import pytest
from aiokafka import AIOKafkaProducer, TopicPartition
from kafka import KafkaAdminClient
from kafka import TopicPartition as AdminPartition

from gmstream.events import Message
from gmstream.kafka.admin import Admin
from gmstream.kafka.batches import RUN_BYTES
from gmstream.kafka.connection import Connection
from gmstream.kafka.reader import Reader


def reading(broker, group=None):
    return Reader(Connection.parse(broker), group=group or uuid.uuid4().hex)


async def read_until(reader, name, spans):
    """The messages of each partition. `spans` has the offset at which it starts and ends."""
    tps = [TopicPartition(name, number) for number in range(len(spans))]
    starts, ends = (dict(zip(tps, offsets, strict=True)) for offsets in zip(*spans, strict=True))
    reader.assign(starts)
    found = {tp: [] for tp in tps}
    while reader.positions != ends:
        for tp, messages, *_ in await reader.fetch():
            found[tp] += messages
    return list(found.values())


async def send(producer, name, values, partition=0):
    """What the reader should give for these values."""
    now_ms = int(time.time() * 1000)  # aiokafka reports a batch's first time for all of it
    sent = [await producer.send(name, value, b"key", partition, now_ms) for value in values]
    places = zip(await asyncio.gather(*sent), values, strict=True)
    return [Message(place.offset, place.timestamp, b"key", value) for place, value in places]


@pytest.mark.parametrize("codec", [None, "gzip", "snappy", "lz4", "zstd"])
def test_many_fetches_from_inside_a_batch(broker, topic, codec):
    name = topic(2, message_timestamp_type="LogAppendTime")
    values = [None, b"", *(b"%d" % number * 1000 for number in range(1000))]

    async def run():
        async with AIOKafkaProducer(bootstrap_servers=broker, compression_type=codec) as producer:
            first, second = [await send(producer, name, values, number) for number in (0, 1)]
        async with reading(broker) as reader:
            spans = [(0, len(values)), (3, len(values))]
            assert await read_until(reader, name, spans) == [first, second[3:]]

    asyncio.run(run())


def test_aborted_transactions_and_markers_are_stepped_over(broker, topic):
    name = topic(1)

    async def run():
        async with AIOKafkaProducer(bootstrap_servers=broker, transactional_id=name) as producer:
            committed = []
            for commits in (False, True, False, True, False):
                await producer.begin_transaction()
                sent = await send(producer, name, [b"a", b"b"])
                await (producer.commit_transaction if commits else producer.abort_transaction)()
                committed += sent * commits
        async with reading(broker) as reader:
            assert await read_until(reader, name, [(0, 15)]) == [committed]

    asyncio.run(run())


def test_what_was_fetched_ahead_is_dropped_when_partitions_change(broker, topic):
    name, count = topic(1), 3 * RUN_BYTES // 500_000

    async def run():
        async with AIOKafkaProducer(bootstrap_servers=broker, compression_type="zstd") as producer:
            sent = await send(producer, name, [bytes(500_000)] * count)
        async with reading(broker) as reader:
            reader.assign({TopicPartition(name, 0): 0})
            while not (fetched := await reader.fetch()):
                pass
            assert fetched[-1].next_offset < count
            assert await read_until(reader, name, [(1, count)]) == [sent[1:]]

    asyncio.run(run())


def test_partitions_change_while_the_coordinator_is_being_found(broker, topic):
    name = topic(1)

    async def run():
        async with AIOKafkaProducer(bootstrap_servers=broker) as producer:
            sent = await send(producer, name, [b"a", b"b"])
        async with reading(broker, group=name) as reader:
            tp = TopicPartition(name, 0)
            for _ in range(20):  # one at each step of the event loop
                reader.assign({tp: 0})
                await asyncio.sleep(0)
            assert await read_until(reader, name, [(0, 2)]) == [sent]
            await reader.commit({tp: (2, "")})
        async with Admin(Connection.parse(broker)) as admin:
            assert await admin.commits(name, [tp]) == {tp: (2, "")}

    asyncio.run(run())


def test_a_position_that_the_log_no_longer_has(broker, topic):
    name = topic(3)

    async def run():
        async with AIOKafkaProducer(bootstrap_servers=broker) as producer:
            sent = await send(producer, name, [b"a", b"b", b"c"])
            await send(producer, name, [b"a"] * 5, partition=2)
        with contextlib.closing(KafkaAdminClient(bootstrap_servers=broker)) as admin:
            admin.delete_records({AdminPartition(name, 0): 2, AdminPartition(name, 2): 5})
        async with reading(broker) as reader:
            assert await read_until(reader, name, [(0, 3), (7, 0), (1, 5)]) == [sent[2:], [], []]

    asyncio.run(run())


@pytest.mark.parametrize("codec", [None, "lz4"])
def test_large_replies_are_prepared_in_threads_and_dropped_by_a_pause(broker, topic, codec):
    name, rng, threads = topic(3), random.Random(0), set()
    values = [rng.randbytes(20_000) * 5 for _ in range(300)]

    def prepare(fetched):
        threads.add(threading.current_thread())
        return fetched.messages.offsets.tolist()

    async def run():
        async with AIOKafkaProducer(bootstrap_servers=broker, compression_type=codec) as producer:
            sent = [await send(producer, name, values, number) for number in range(3)]
        found, turns = {TopicPartition(name, number): [] for number in range(3)}, 0
        async with reading(broker) as reader:
            reader.prepare = prepare
            reader.assign(dict.fromkeys(found, 0))
            while set(reader.positions.values()) != {len(values)}:
                for fetched in await reader.fetch():
                    assert fetched.prepared in (None, fetched.messages.offsets.tolist())
                    found[fetched.tp] += fetched.messages
                if (turns := turns + 1) in (2, 5):
                    for tp, messages in found.items():
                        del messages[len(messages) // 2 :]
                        reader.pause(tp, len(messages))
                        reader.resume(tp)
        assert list(found.values()) == sent

    asyncio.run(run())
    assert threads
    assert threading.main_thread() not in threads
