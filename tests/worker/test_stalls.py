"""Source partitions that cannot advance, or whose log is truncated, on three real brokers."""

import contextlib
import re

import pytest
from aiokafka.protocol.metadata import MetadataRequest
from kafka import KafkaProducer

from tests.brokers import ThreeBrokers, require_local_kafka
from tests.cluster import Cluster
from tests.waiting import wait_until
from tests.worker.asking import ask

pytestmark = pytest.mark.kafka

SETTINGS = {"broker.heartbeat.interval.ms": 500, "broker.session.timeout.ms": 5000}


class PlacedCluster(Cluster):
    """`replicas` has the brokers of each partition of the topic, the leader first."""

    def __init__(self, kafka, replicas, configs=None, **settings):
        self.brokers, self._replicas, self._configs = kafka.brokers, replicas, configs or {}
        super().__init__(kafka.address, len(replicas), **settings)

    def _make(self, topic):
        configs = {"min.insync.replicas": "1"} | self._configs
        options = {"assignments": dict(enumerate(self._replicas)), "configs": configs}
        self.admin.create_topics({topic: options}, wait_for_metadata=True)
        self.producer = self.new_producer()

    def wait_for_leader(self, leader, in_sync, asking):
        def is_so():
            ((*_, partitions),) = ask(self.brokers[asking], MetadataRequest([self.topic])).topics
            return all((each[2], set(each[4])) == (leader, in_sync) for each in partitions)

        wait_until(is_so, f"broker {leader} to lead, with {in_sync} in sync")

    def send_through(self, node_id, events, partition):
        """With a new producer, which asks no broker that is frozen."""
        producer = KafkaProducer(
            bootstrap_servers=self.brokers[node_id].address, enable_idempotence=False
        )
        with contextlib.closing(producer):
            self.send(events, partition, producer)


@pytest.fixture(scope="module")
def kafka():
    require_local_kafka()
    with ThreeBrokers(SETTINGS) as brokers:
        yield brokers


@contextlib.contextmanager
def frozen(broker):
    broker.freeze()
    try:
        yield
    finally:
        broker.thaw()


def ids(start, stop):
    return [{"id": number} for number in range(start, stop)]


def test_an_unclean_election_loses_none_of_the_new_leaders_events(kafka):
    """The old leader alone has offsets 10 to 29. The new one's log of partition 0 grows past 30."""
    unclean = {"unclean.leader.election.enable": "true"}
    with PlacedCluster(kafka, [[1, 2]] * 2, unclean, session_timeout="30s") as cluster:
        live, restarted = cluster.start(name="live"), cluster.start(name="restarted")
        for number in (0, 1):
            cluster.send(ids(100 * number, 100 * number + 10), number)
        live.wait_for_events("live", 20)
        restarted.wait_for_events("restarted", 20)

        with frozen(kafka.brokers[2]):
            cluster.wait_for_leader(1, {1}, asking=3)
            for number in (0, 1):
                cluster.send_through(1, ids(100 * number + 10, 100 * number + 30), number)
            live.wait_for_events("live", 60)
            restarted.wait_for_events("restarted", 60)
            wait_until(lambda: restarted.metric("checkpoint_age_seconds") < 2, "a checkpoint")
            assert restarted.stop() == 0
            kafka.brokers[1].freeze()
        try:
            cluster.wait_for_leader(2, {2}, asking=3)
            cluster.send_through(2, ids(1000, 1025), 0)
            cluster.send_through(2, ids(2000, 2005), 1)
        finally:
            kafka.brokers[1].thaw()
        live.wait_for_events("live", 90)
        cluster.send_through(2, ids(3000, 3020), 1)

        for name, worker in {"live": live, "restarted": cluster.start(name="restarted")}.items():
            assert worker.wait_for_events(name, 110)["accepted"] == 110
            answer = worker.answer(f"/v1/streams/{name}/cardinality").json
            assert (answer["value"], answer["exact"]) == (110, True)
            lost = re.findall(r"partition (\d) lost offsets (\d+ to \d+)", worker.log)
            assert sorted(lost) == [("0", "10 to 29"), ("1", "10 to 29")]
