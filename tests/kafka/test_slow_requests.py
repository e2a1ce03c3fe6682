"""Failover must leave a healthy broker alone. tests/worker/test_failover.py has the faults."""

import asyncio

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.protocol.fetch import FetchRequest

from gmstream.kafka import health
from gmstream.kafka.internals import pooled


def test_a_request_that_is_slow_by_design_is_not_broken(broker, topic, monkeypatch, caplog):
    monkeypatch.setattr(health, "HUNG_S", 3)
    name = topic(partitions=1)

    async def wait_for_nothing():
        async with pooled(AIOKafkaProducer(bootstrap_servers=broker)) as producer:
            await producer.send_and_wait(name, b"the only message")
            leader = producer.client.cluster.leader_for_partition(TopicPartition(name, 0))
            fetch = FetchRequest(5_000, 1, 1000, 0, [(name, [(0, 1, 1000)])], rack_id="")
            return await producer.client.send(leader, fetch)

    ((_, ((_, error_code, high_watermark, *_),)),) = asyncio.run(wait_for_nothing()).topics
    assert (error_code, high_watermark) == (0, 1)
    assert "Kafka broker" not in caplog.text
