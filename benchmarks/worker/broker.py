"""The benchmark's own Kafka, and its prefilled topics."""

import asyncio
import contextlib
import os
import re
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import psutil
from confluent_kafka import Consumer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from benchmarks.worker.prefill import prefill
from benchmarks.worker.workloads import PARTITIONS, Workload
from gmstream.devkafka import LocalKafka

# LocalKafka's flags favour a quick start. These are a production broker's, and override them.
JVM_OPTIONS = "-Xms1g -Xmx1g -XX:-UseSerialGC -XX:+UseG1GC -XX:TieredStopAtLevel=4"
SETTINGS = {"log.segment.delete.delay.ms": 0, "socket.send.buffer.bytes": -1}


class Broker:
    def __init__(self, kafka: LocalKafka) -> None:
        self.address = kafka.address
        self.process = psutil.Process(kafka.pid)
        self._log_file = kafka.log_file
        self._options = {"bootstrap.servers": self.address, "log_level": 2}
        self._admin = AdminClient(self._options)
        self._topics: dict[tuple[Workload, ...], str] = {}

    def topic(self, *workloads: Workload) -> str:
        """The one topic that holds these workloads in turn. It is filled on first use."""
        if workloads not in self._topics:
            name = self._topics[workloads] = f"events-{len(self._topics)}"
            self._admin.create_topics([NewTopic(name, PARTITIONS)])[name].result()
            for workload in workloads:
                asyncio.run(prefill(self.address, name, workload))
        self.warm(self._topics[workloads])
        return self._topics[workloads]

    def warm(self, topic: str) -> None:
        """Read its files, so that no run pays for bringing them back into memory."""
        for segment in self._segments(topic):
            with segment.open("rb", buffering=0) as file:
                while file.read(1 << 20):
                    pass

    @contextlib.contextmanager
    def application(self) -> Iterator[str]:
        """A new name. Topics that contain it are deleted, lest compaction slow the next run."""
        name = f"run-{uuid.uuid4().hex[:8]}"
        yield name
        if own := [topic for topic in self._admin.list_topics(timeout=30).topics if name in topic]:
            for deletion in self._admin.delete_topics(own).values():
                deletion.result()

    @contextlib.contextmanager
    def commits(self, group: str, topic: str) -> Iterator[Callable[[], list[int]]]:
        """A function that gives the group's committed offset in each partition."""
        options = self._options | {"group.id": group, "enable.auto.commit": False}
        every = [TopicPartition(topic, number) for number in range(PARTITIONS)]
        with contextlib.closing(Consumer(options)) as consumer:
            yield lambda: [max(each.offset, 0) for each in consumer.committed(every, timeout=60)]

    def count_messages(self, topic: str) -> int:
        options = self._options | {"group.id": "unused"}
        with contextlib.closing(Consumer(options)) as consumer:
            return sum(
                consumer.get_watermark_offsets(TopicPartition(topic, number), timeout=30)[1]
                for number in range(PARTITIONS)
            )

    def stored_bytes(self, topic: str) -> int:
        return sum(segment.stat().st_size for segment in self._segments(topic))

    def count_rebalances(self, group: str) -> int:
        pattern = rf"Stabilized group {re.escape(group)} generation"
        return len(re.findall(pattern, self._log_file.read_text()))

    def _segments(self, topic: str) -> Iterator[Path]:
        return self._log_file.parent.rglob(f"{topic}-*/*.log")


@contextlib.contextmanager
def running_broker() -> Iterator[Broker]:
    with contextlib.ExitStack() as stack:
        with mock.patch.dict(os.environ, _JAVA_OPTIONS=JVM_OPTIONS):
            kafka = stack.enter_context(LocalKafka(settings=SETTINGS))
        yield Broker(kafka)
