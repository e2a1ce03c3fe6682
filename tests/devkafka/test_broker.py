import asyncio
import contextlib
import socket

import pytest
from aiokafka import AIOKafkaProducer
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from gmstream.devkafka import LocalKafka, free_port
from gmstream.errors import ConfigError, UnavailableError
from tests.waiting import wait_until

JULY_4_2013_MS = 1_372_896_000_000


def send(address, topic, value, **record):
    with contextlib.closing(KafkaProducer(bootstrap_servers=address)) as producer:
        producer.send(topic, value, **record).get(timeout=60)


def read(address, topic, **options):
    """The values in the first partition of `topic`."""
    partition = TopicPartition(topic, 0)
    with contextlib.closing(KafkaConsumer(bootstrap_servers=address, **options)) as consumer:
        consumer.assign([partition])
        consumer.seek_to_beginning()
        end = consumer.end_offsets([partition])[partition]
        records = []
        while consumer.position(partition) < end:
            records += consumer.poll(timeout_ms=100).get(partition, [])
    return [record.value for record in records]


def test_old_records_outlast_retention_a_stop_and_a_crash(local_kafka):
    kafka = local_kafka(
        {
            "auto.create.topics.enable": True,
            "log.initial.task.delay.ms": 0,
            "log.retention.check.interval.ms": 50,
        }
    )
    send(kafka.address, "history", b"before the stop", timestamp_ms=JULY_4_2013_MS)
    kafka.stop()
    assert kafka.pid is None
    kafka.start()
    send(kafka.address, "history", b"before the crash", timestamp_ms=JULY_4_2013_MS)
    kafka.kill()
    assert kafka.pid is None
    kafka.start()
    assert read(kafka.address, "history") == [b"before the stop", b"before the crash"]


def test_further_listeners_are_opened_beside_the_plain_one(local_kafka):
    secured = f"127.0.0.1:{free_port()}"
    kafka = local_kafka(
        {
            "auto.create.topics.enable": True,
            "listeners": f"SASL_PLAINTEXT://{secured}",
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_plaintext.plain.sasl.jaas.config": (
                'org.apache.kafka.common.security.plain.PlainLoginModule required user_a="sésame";'
            ),
        }
    )
    send(kafka.address, "shared", b"hello")
    login = {"sasl_plain_username": "a", "sasl_plain_password": "sésame"}
    values = read(
        secured, "shared", security_protocol="SASL_PLAINTEXT", sasl_mechanism="PLAIN", **login
    )
    assert values == [b"hello"]


def test_aborted_transactions_are_not_read(broker, topic):
    name = topic(partitions=1)

    async def write():
        async with AIOKafkaProducer(bootstrap_servers=broker, transactional_id=name) as producer:
            await producer.begin_transaction()
            await producer.send_and_wait(name, b"aborted")
            await producer.abort_transaction()
            async with producer.transaction():
                await producer.send_and_wait(name, b"committed")

    asyncio.run(write())
    values = wait_until(lambda: read(broker, name, isolation_level="read_committed"), "the commit")
    assert values == [b"committed"]


def test_compaction_can_be_forced(broker, topic):
    name = topic(partitions=1, cleanup_policy="compact", segment_ms=1)
    for value in b"old", b"new", b"newest":
        send(broker, name, value, key=b"key")
    wait_until(lambda: read(broker, name) == [b"new", b"newest"], "compaction")


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        kafka = LocalKafka(port=taken.getsockname()[1])
        with pytest.raises(ConfigError, match=f"{kafka.address}.*in use"), kafka:
            pass
    assert not kafka.directory.exists()


def test_a_refused_setting_is_named(local_kafka):
    with pytest.raises(UnavailableError, match=r"Invalid value many .* num\.partitions"):
        local_kafka({"num.partitions": "many"})


@pytest.mark.usefixtures("local_kafka")
def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ConfigError, match=r"cannot keep its data in .*file/kafka"):
        LocalKafka(tmp_path / "file/kafka").start()


def test_ports_that_are_asked_for_together_differ():
    assert all(len({free_port() for _ in range(60)}) == 60 for _ in range(50))
