"""The reader, and the private names of aiokafka that it rests on, against a real broker."""

import asyncio
import contextlib
import time
import uuid

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRecord, TopicPartition
from kafka import KafkaAdminClient
from kafka import TopicPartition as AdminPartition

from gmstream.kafka.connection import Connection
from gmstream.kafka.ledger import Ledger
from gmstream.kafka.partition import Partition
from gmstream.kafka.reader import Reader
from gmstream.kafka.records import Progress
from gmstream.settings import Settings
from gmstream.windows import Panes


def partition_at(number, offset):
    settings = Settings.parse("events", {})
    panes, progress = Panes(settings.grid, 16, 0), Progress(settings={}, offset=offset)
    return Partition(number, settings, panes, Ledger(0, settings), progress)


@contextlib.asynccontextmanager
async def reading(broker, name):
    reader = Reader(Connection.parse(broker), name, uuid.uuid4().hex)
    await reader.start()
    try:
        yield reader
    finally:
        await reader.stop()


async def read_until(reader, ends):
    """The messages of each partition, read until it has reached its end."""
    found = {partition: [] for partition in ends}
    while any(partition.position != end for partition, end in ends.items()):
        for partition, messages, next_offset, _ in await reader.fetch(list(ends)):
            found[partition] += messages
            partition.reach(next_offset)
    return list(found.values())


async def send(producer, name, values, partition=0):
    """What the reader should give for these values."""
    now_ms = int(time.time() * 1000)  # aiokafka reports a batch's first time for all of it
    sent = [await producer.send(name, value, b"key", partition, now_ms) for value in values]
    places = zip(await asyncio.gather(*sent), values, strict=True)
    return [(place.offset, place.timestamp, b"key", value) for place, value in places]


@pytest.mark.parametrize("codec", [None, "gzip", "snappy", "lz4", "zstd"])
def test_many_fetches_from_inside_a_batch(broker, topic, codec):
    name = topic(2, message_timestamp_type="LogAppendTime")
    values = [None, b"", *(b"%d" % number * 1000 for number in range(1000))]

    async def run():
        async with AIOKafkaProducer(bootstrap_servers=broker, compression_type=codec) as producer:
            first, second = [await send(producer, name, values, number) for number in (0, 1)]
        async with reading(broker, name) as reader:
            ends = dict.fromkeys([partition_at(0, 0), partition_at(1, 3)], len(values))
            assert await read_until(reader, ends) == [first, second[3:]]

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
        async with reading(broker, name) as reader:
            assert await read_until(reader, {partition_at(0, 0): 15}) == [committed]

    asyncio.run(run())


def test_what_was_fetched_ahead_is_dropped_when_partitions_change(broker, topic):
    name = topic(1)

    async def run():
        async with AIOKafkaProducer(bootstrap_servers=broker, compression_type="zstd") as producer:
            sent = await send(producer, name, [bytes(500_000)] * 12)
        async with reading(broker, name) as reader:
            revoked = partition_at(0, 0)
            while not (fetched := await reader.fetch([revoked])):
                pass
            assert fetched[-1].next_offset < 12
            assert await read_until(reader, {partition_at(0, 1): 12}) == [sent[1:]]

    asyncio.run(run())


def test_partitions_change_while_the_coordinator_is_being_found(broker, topic):
    name = topic(1)

    async def run():
        async with AIOKafkaProducer(bootstrap_servers=broker) as producer:
            sent = await send(producer, name, [b"a", b"b"])
        async with reading(broker, name) as reader:
            async with asyncio.TaskGroup() as changes:
                for _ in range(20):  # one at each step of the event loop
                    changes.create_task(reader.idle([partition_at(0, 0)]))
                    await asyncio.sleep(0)
            partition = partition_at(0, 0)
            assert await read_until(reader, {partition: 2}) == [sent]
            await reader.commit({partition: 2})
            assert await reader.committed(0) == 2

    asyncio.run(run())


def test_a_position_that_the_log_no_longer_has(broker, topic, caplog):
    name = topic(3)

    async def run():
        async with AIOKafkaProducer(bootstrap_servers=broker) as producer:
            sent = await send(producer, name, [b"a", b"b", b"c"])
            await send(producer, name, [b"a"] * 5, partition=2)
        with contextlib.closing(KafkaAdminClient(bootstrap_servers=broker)) as admin:
            admin.delete_records({AdminPartition(name, 0): 2, AdminPartition(name, 2): 5})
        async with reading(broker, name) as reader:
            ends = {partition_at(0, 0): 3, partition_at(1, 7): 0, partition_at(2, 1): 5}
            assert await read_until(reader, ends) == [sent[2:], [], []]

    asyncio.run(run())
    gaps = [each.message for each in caplog.records if each.name.startswith("gmstream")]
    assert gaps == [f"{name}: partition 2 deleted offsets 1 to 4 before they were read"]


def test_other_consumers_still_get_records(broker, topic):
    name = topic(1)

    async def run():
        async with AIOKafkaProducer(bootstrap_servers=broker) as producer:
            await send(producer, name, [b"a"])
        other = AIOKafkaConsumer(bootstrap_servers=broker, auto_offset_reset="earliest")
        async with reading(broker, name), other:
            other.assign([TopicPartition(name, 0)])
            assert isinstance(await other.getone(), ConsumerRecord)

    asyncio.run(run())
