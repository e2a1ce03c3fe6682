import asyncio
import contextlib
import time

import pytest
from aiokafka.errors import KafkaError
from kafka import KafkaConsumer

from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from gmstream.kafka.writer import Cause, Writer
from tests.waiting import wait_until


def test_timestamps_that_are_refused_without_warning_block_nothing(broker, topic, monkeypatch):
    async def hidden(*_):
        """As for a client that may not describe the topic."""
        return {}

    monkeypatch.setattr(Admin, "topic_settings", hidden)
    name = topic(1, message_timestamp_before_max_ms=60_000)
    now_ms = int(time.time() * 1000)

    async def write():
        writer = Writer(Connection.parse(broker))
        records = [(None, b"old", None), (None, b"none", None)]
        await writer.write_with_timestamps(name, 0, records, [now_ms - 600_000, -1])
        await writer.stop()

    asyncio.run(write())
    options = {"bootstrap_servers": broker, "auto_offset_reset": "earliest"}
    with contextlib.closing(KafkaConsumer(name, **options)) as consumer:
        found = [next(consumer), next(consumer)]
    assert [each.value for each in found] == [b"old", b"none"]
    assert all(each.timestamp >= now_ms for each in found)


def test_a_topic_that_took_nothing_gets_whole_batches_once_it_is_mended(cluster):
    records = [(None, bytes(100), None)] * 1000

    async def write():
        writer = Writer(Connection.parse(cluster.broker))
        cluster.configure(cluster.topic, max_message_bytes=1)
        wait_until(lambda: not is_taken(cluster), "the broker to take the setting")
        with pytest.raises(KafkaError, match="refuses even"):
            await writer.write(cluster.topic, 0, records)
        cluster.configure(cluster.topic, max_message_bytes=2**20)
        wait_until(lambda: is_taken(cluster), "the broker to take the setting")
        last_batch = await writer.write(cluster.topic, 0, records)
        await writer.stop()
        return last_batch

    assert asyncio.run(write()) == cluster.ends(cluster.topic)[0] - len(records)


def test_an_invalid_record_is_refused_alone_though_its_request_holds_others(broker, topic):
    name, refusals = topic(4, cleanup_policy="compact"), []

    async def write():
        writer = Writer(Connection.parse(broker))
        await writer.write(name, 0, [(b"key", b"opens the producer", None)])
        writes = (
            writer.write(name, number, [(key, b"value", None)], substitute=refusals.append)
            for number, key in enumerate([b"key", None, b"key", b"key"])
        )
        offsets = await asyncio.gather(*writes)
        await writer.stop()
        return offsets

    assert asyncio.run(write()) == [1, -1, 0, 0]
    assert [(each.record[0], each.cause) for each in refusals] == [(None, Cause.INVALID)]


def is_taken(cluster):
    producer = cluster.new_producer()
    sent = producer.send(cluster.topic, b"{}", partition=1)
    producer.flush()
    return sent.succeeded()
