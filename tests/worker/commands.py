"""Commands that reach a secured broker by some `Way`, and the check that they got in."""

import contextlib
import json
import uuid

from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from gmstream import Sketch, read_changelog
from tests.waiting import wait_until
from tests.workers import GMSTREAM, Process

TOKEN = "token-hunter2"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
WEIGHTS = {"a": 1.5, "b": 2.0, "c": 4.0}
EVENTS = [{"id": id, "weight": weight, "time": "2024-01-01"} for id, weight in WEIGHTS.items()]


def new_source(kafka):
    """A new topic with EVENTS in it, and one message for the dead letters."""
    name = f"events-{uuid.uuid4().hex[:8]}"
    kafka.admin.create_topics({name: {"num_partitions": 1}}, wait_for_metadata=True)
    with contextlib.closing(KafkaProducer(bootstrap_servers=kafka.address)) as producer:
        for event in (*EVENTS, {"no": "id"}):
            producer.send(name, json.dumps(event).encode()).get()
    return name


def run(way, *arguments):
    env = way.env | {"GMSTREAM_TOKEN": TOKEN}
    return Process([*GMSTREAM, *map(str, arguments), *way.flags], env=env, headers=BEARER)


def worker(way, topic, *more):
    return run(way, "worker", "--topic", topic, "--port=0", "--checkpoint-interval=200ms", *more)


def send(way, topic, folder):
    (folder / "events.json").write_text(json.dumps(EVENTS))
    return run(way, "send", folder / "events.json", "--topic", topic)


def messages_in(kafka, topic):
    with contextlib.closing(KafkaConsumer(bootstrap_servers=kafka.address)) as consumer:
        if topic not in consumer.topics():
            return 0
        partitions = [TopicPartition(topic, n) for n in consumer.partitions_for_topic(topic)]
        return sum(consumer.end_offsets(partitions).values())


def assert_counts_and_checkpoints(kafka, process, way, topic, stem, **options):
    """Every one of a worker's Kafka clients has got in, and so has `read_changelog`."""
    assert process.wait_for_events(topic, len(EVENTS) + 1)["accepted"] == len(EVENTS)

    def committed():
        (offsets,) = kafka.admin.list_group_offsets(f"{stem}-offsets").values()
        return [each.offset for each in offsets.values()] == [len(EVENTS) + 1]

    wait_until(committed, "the offset to be committed")
    assert messages_in(kafka, f"{stem}-dead-letters") == 1
    expected = Sketch()
    expected.update(WEIGHTS)
    (pane,) = read_changelog(way.broker, f"{stem}-changelog", **way.options | options)
    assert pane.sketch == expected
    assert "hunter2" not in process.log
