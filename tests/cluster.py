"""Workers on one topic, and the means to disturb and inspect what they keep in Kafka."""

import contextlib
import json
import uuid

from kafka import (
    KafkaAdminClient,
    KafkaConsumer,
    KafkaProducer,
    OffsetAndMetadata,
    TopicPartition,
    errors,
)
from kafka.admin import ConfigResource

from tests.waiting import wait_until
from tests.workers import start_worker

_COORDINATOR_IS_STARTING = (
    errors.CoordinatorLoadInProgressError,
    errors.CoordinatorNotAvailableError,
    errors.NotCoordinatorError,
)


class Cluster(contextlib.ExitStack):
    """A new topic. The stream has its name, and `settings` go to every worker."""

    def __init__(self, broker, partitions=4, **settings):
        super().__init__()
        self.broker, self.settings = broker, settings
        self.topic = f"test-{uuid.uuid4().hex[:12]}"
        self.changelog = f"gmstream-{self.topic}-changelog"
        self.dead_letters = f"gmstream-{self.topic}-dead-letters"
        self.group = f"gmstream-{self.topic}-offsets"
        self.routes = f"/v1/streams/{self.topic}"
        self.workers = []
        self.admin = self._closing(KafkaAdminClient(bootstrap_servers=broker))
        self.partitions = partitions
        self._make(self.topic)

    def _make(self, topic):
        options = {"num_partitions": self.partitions}
        self.admin.create_topics({topic: options}, wait_for_metadata=True)
        self.producer = self.new_producer()  # an old one would go on with its sequence numbers

    def make_anew(self, topic):
        self.admin.delete_topics([topic])
        wait_until(lambda: topic not in self.admin.list_topics(), "the topic to be gone")
        self._make(topic)

    def grow(self, partitions):
        self.admin.create_partitions({self.topic: partitions})
        self.partitions = partitions

        def is_known():
            self.producer = self.new_producer()
            return len(self.producer.partitions_for(self.topic)) == partitions

        wait_until(is_known, "the new partitions")

    def new_producer(self, **options):
        return self._closing(KafkaProducer(bootstrap_servers=self.broker, linger_ms=5, **options))

    def new_consumer(self, **options):
        settings = {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 50} | options
        return self._closing(KafkaConsumer(bootstrap_servers=self.broker, **settings))

    def start(self, **settings):
        worker = self.enter_context(
            start_worker(self.broker, **{"topic": self.topic} | self.settings | settings)
        )
        self.workers.append(worker)
        return worker

    def start_sharing(self, count, **settings):
        """Start workers, and wait until each has its part of the partitions."""
        workers = [self.start(**settings) for _ in range(count)]
        self.wait_until_shared()
        return workers

    def wait_until_shared(self):
        def shared():
            owned = [self.owned(worker) for worker in self.running]
            return all(owned) and sum(map(len, owned)) == self.partitions

        wait_until(shared, "the workers to share the partitions")

    def wait_for_standbys(self):
        def count():
            return sum(worker.metric("standby_partitions") for worker in self.running)

        wait_until(lambda: count() == self.partitions, "a warm standby of each partition")

    def owned(self, worker):
        """The partitions that a ready worker has taken over."""
        if worker.get("/readyz").status != 200:
            return set()
        lines = worker.get("/metrics").body.decode().splitlines()
        labels = [line for line in lines if line.startswith("gmstream_sketches{")]
        return {int(line.split('partition="')[1].split('"')[0]) for line in labels}

    @property
    def running(self):
        return [worker for worker in self.workers if worker.process.poll() is None]

    def stop_all(self):
        assert {worker.stop() for worker in self.running} <= {0}

    def send(self, events, partition=None, producer=None, among=None):
        """Send dicts as JSON and bytes as they are, to one partition or round the first few."""
        producer = producer or self.producer
        sent = [
            producer.send(
                self.topic,
                event if isinstance(event, bytes) else json.dumps(event).encode(),
                partition=index % (among or self.partitions) if partition is None else partition,
            )
            for index, event in enumerate(events)
        ]
        producer.flush()
        return [future.get() for future in sent]

    def committed(self):
        def ask():
            with contextlib.suppress(*_COORDINATOR_IS_STARTING):
                return self.admin.list_group_offsets(self.group)

        offsets = wait_until(ask, "the group's coordinator")[self.group]
        return {tp.partition: found.offset for tp, found in offsets.items()}

    def wait_for_commits(self):
        def caught_up():
            with contextlib.suppress(errors.KafkaConnectionError, errors.NodeNotReadyError):
                ends, committed = self.ends(self.topic), self.committed()  # after a restart
                return all(committed.get(number) == end for number, end in ends.items())

        wait_until(caught_up, "every offset to be committed")

    def rewind(self):
        start = OffsetAndMetadata(0, "", -1)
        self.admin.alter_group_offsets(self.group, dict.fromkeys(self._all(self.topic), start))
        assert set(self.committed().values()) == {0}

    def ends(self, topic):
        found = self.admin.list_partition_offsets(dict.fromkeys(self._all(topic), -1))
        return {tp.partition: each.offset for tp, each in found.items()}

    def records(self, topic):
        """Every record that a topic holds now."""
        with contextlib.closing(
            KafkaConsumer(
                bootstrap_servers=self.broker, auto_offset_reset="earliest", fetch_max_wait_ms=20
            )
        ) as consumer:
            every = [TopicPartition(topic, n) for n in consumer.partitions_for_topic(topic)]
            consumer.assign(every)
            ends, records = consumer.end_offsets(every), []
            while any(consumer.position(tp) < end for tp, end in ends.items()):
                for batch in consumer.poll(timeout_ms=100, max_records=10_000).values():
                    records += batch
            return records

    def results(self):
        """The start and value of each window result that has been published."""
        published = [
            json.loads(each.value) for each in self.records(f"gmstream-{self.topic}-results")
        ]
        return {(each["start"], each["value"]) for each in published}

    def live_keys(self):
        """The changelog's (partition, key) pairs that compaction would keep."""
        last = {(each.partition, each.key): each.value for each in self.records(self.changelog)}
        return {place for place, value in last.items() if value is not None}

    def configure(self, topic, **config):
        values = {name.replace("_", "."): str(value) for name, value in config.items()}
        self.admin.alter_configs([ConfigResource("TOPIC", topic, values)])

    def compact_changelog(self):
        """Wait until only the last record of each key is left. No worker may be writing."""
        self.configure(self.changelog, segment_ms=1, min_cleanable_dirty_ratio=0)

        def compacted():
            for number in range(self.partitions):  # a later write closes the open segment
                self.producer.send(self.changelog, b"{}", b"v1/claim", partition=number).get()
            places = [(each.partition, each.key) for each in self.records(self.changelog)]
            places = [place for place in places if place[1] != b"v1/claim"]
            return len(places) == len(set(places))

        wait_until(compacted, "compaction")
        self.configure(self.changelog, segment_ms=3_600_000)

    def trim(self, topic, offsets):
        policy = "compact,delete" if topic == self.changelog else "delete"
        self.configure(topic, cleanup_policy=policy, retention_ms=-1)
        before = {TopicPartition(topic, number): offset for number, offset in offsets.items()}

        def trimmed():
            with contextlib.suppress(errors.PolicyViolationError):  # the new policy has not arrived
                return self.admin.delete_records(before)

        wait_until(trimmed, "the records to be deleted")

    def _all(self, topic):
        return [TopicPartition(topic, number) for number in range(self.partitions)]

    def _closing(self, client):
        self.callback(client.close)
        return client
