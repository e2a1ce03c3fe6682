import asyncio
import contextlib
import time

from kafka import KafkaConsumer

from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from gmstream.kafka.writer import Writer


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
