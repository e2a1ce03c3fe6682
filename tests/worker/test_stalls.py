"""Source partitions that cannot advance, or whose log is truncated, on three real brokers."""

import contextlib
import json
import re
import threading
import time

import pytest
from aiokafka.protocol.metadata import MetadataRequest
from kafka import KafkaProducer, OffsetAndMetadata, TopicPartition

from tests.brokers import ThreeBrokers, require_local_kafka
from tests.cluster import Cluster
from tests.formats.conftest import registry  # noqa: F401
from tests.waiting import wait_until
from tests.worker.asking import ask, coordinator_of

pytestmark = pytest.mark.kafka

MAX_NOTICE_S = 15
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


def stalls_in_metric(worker):
    pattern = r'^gmstream_stalled_seconds\{cause="(\w+)",partition="(\d)",.*\} (\S+)$'
    found = re.findall(pattern, worker.get("/metrics").body.decode(), re.MULTILINE)
    assert all(float(seconds) >= 5 for *_, seconds in found)
    return {int(number): cause for cause, number, _ in found}


def answer(cluster, worker):
    reply = worker.answer(f"{cluster.routes}/cardinality").json
    return reply["value"], reply["lag"]


def see_stall(cluster, worker, number, cause, *, lag, asked=None):
    """Call this as the fault begins. Only this partition stalls, and `asked` knows of it too."""
    asked, deadline = asked or worker, time.monotonic() + MAX_NOTICE_S
    wait_until(lambda: stalls_in_metric(worker) == {number: cause}, "the stall", MAX_NOTICE_S)
    assert answer(cluster, asked)[1] == lag
    assert time.monotonic() < deadline
    status = asked.status(cluster.topic)
    assert status["lag_known"] == (lag is not None)
    assert [(each["topic"], each["partition"], each["cause"]) for each in status["stalls"]] == [
        (cluster.topic, number, cause)
    ]
    assert re.search(rf"partition {number} of \S+ stalled for \d+ s \({cause}\)", worker.log)


def see_answer(cluster, worker, value, lag):
    wait_until(lambda: answer(cluster, worker) == (value, lag), f"{value} ids and a lag of {lag}")


def see_recovery(cluster, worker, value):
    see_answer(cluster, worker, value, lag=0)
    worker.wait_for_log("no longer stalled")
    assert stalls_in_metric(worker) == {}
    assert worker.status(cluster.topic)["accepted"] == value
    assert "Traceback" not in worker.log


def test_healthy_work_raises_no_warning(kafka):
    """A backlog, a rebalance, a transaction, and then idleness for longer than a stall takes."""
    settings = {"results": True, "window": "1s", "grace": "7s", "session_timeout": "10s"}
    with Cluster(kafka.address, 3, **settings) as cluster:
        cluster.send(ids(0, 100) * 30, among=2)
        producer = cluster.new_producer(transactional_id=cluster.topic)
        producer.init_transactions()
        producer.begin_transaction()
        cluster.send(ids(100, 105), 2, producer)
        first = cluster.start()
        see_answer(cluster, first, 100, lag=5)
        producer.commit_transaction()
        cluster.start_sharing(1)
        see_answer(cluster, first, 105, lag=0)
        wait_until(cluster.results, "the grace period to pass")
        for worker in cluster.workers:
            assert not re.search("WARNING|ERROR", worker.log)
            assert worker.metric("stalled_partitions") == 0


def test_a_registry_that_hangs(kafka, registry):  # noqa: F811
    def framed(schema_id, events):
        return [b"\0" + schema_id.to_bytes(4) + json.dumps(each).encode() for each in events]

    old, new = (registry.add({"title": title}, "JSON") for title in ("old", "new"))
    with Cluster(kafka.address, 2, session_timeout="10s") as cluster:
        worker = cluster.start(schema_registry=registry.url)
        cluster.send(framed(old, ids(0, 10)))
        see_answer(cluster, worker, 10, lag=0)
        registry.shutdown()  # it still accepts connections
        try:
            cluster.send(framed(new, ids(10, 17)), 1)
            see_stall(cluster, worker, 1, "schema_registry", lag=7)
            cluster.send(framed(old, ids(20, 30)))
            see_answer(cluster, worker, 15, lag=12)
        finally:
            threading.Thread(target=registry.serve_forever, args=(0.01,), daemon=True).start()
        see_recovery(cluster, worker, 27)


def test_a_batch_that_is_damaged_on_the_brokers_disk(kafka):
    """In partition 0 its checksum is wrong. In partition 1 it is its length, so nothing is sent."""

    def segment(number):
        return next(kafka.brokers[1].directory.glob(f"**/{cluster.topic}-{number}/*.log"))

    def flip(number, place):
        with segment(number).open("r+b") as file:
            byte = file.read()[place]
            file.seek(place)
            file.write(bytes([byte ^ 0x40]))

    with PlacedCluster(kafka, [[1]] * 3, session_timeout="10s") as cluster:
        cluster.send(ids(0, 9))
        places = {0: segment(0).stat().st_size + 30, 1: segment(1).stat().st_size + 9}
        cluster.send(ids(9, 15))
        for number, place in places.items():
            flip(number, place)
        worker = cluster.start()
        worker.answer("/readyz")
        see_stall(cluster, worker, 0, "damaged_batch", lag=4)
        assert "fails its checksum, at offset 3" in worker.log
        cluster.send(ids(15, 21))
        see_answer(cluster, worker, 13, lag=8)
        wait_until(
            lambda: stalls_in_metric(worker) == {0: "damaged_batch", 1: "broker"}, "both stalls"
        )
        for number, place in places.items():
            flip(number, place)
        see_answer(cluster, worker, 21, lag=0)
        wait_until(lambda: not stalls_in_metric(worker), "both to recover")
        see_recovery(cluster, worker, 21)


def test_a_worker_at_its_memory_limit_and_with_a_full_disk(kafka):
    with Cluster(kafka.address, 2, session_timeout="10s", standbys=0) as cluster:
        full, other = cluster.start(memory_limit="100kB"), cluster.start()
        cluster.wait_until_shared()
        (number,) = cluster.owned(full)
        full.limit_files(40_000)
        cluster.send([{"id": n, "key": str(n)} for n in range(2000)], number)
        wait_until(lambda: full.metric("memory_full"), "the limit")
        cluster.send(ids(-10, 0), number)
        accepted = full.status(cluster.topic)["accepted"]
        lag = cluster.ends(cluster.topic)[number] - accepted
        assert lag >= 10
        see_stall(cluster, full, number, "memory_limit", lag=lag, asked=other)
        cluster.send(ids(-15, -10), 1 - number)
        wait_until(lambda: other.status(cluster.topic)["accepted"] == accepted + 5, "the other")
        assert stalls_in_metric(other) == {}


def test_a_leader_that_hangs_and_has_no_successor(kafka):
    with PlacedCluster(kafka, [[1], [2], [3]], session_timeout="30s") as cluster:
        worker = cluster.start()
        cluster.send(ids(0, 9))
        see_answer(cluster, worker, 9, lag=0)
        coordinator = coordinator_of(f"gmstream-{cluster.topic}", kafka.brokers[1])
        victim = coordinator % 3 + 1
        with frozen(kafka.brokers[victim]):
            see_stall(cluster, worker, victim - 1, "broker", lag=None)
            metrics = worker.get("/metrics").body.decode()
            assert f'lag_messages{{partition="{victim - 1}"' not in metrics
            assert f'lag_messages{{partition="{coordinator - 1}"' in metrics
            cluster.send_through(coordinator, ids(9, 14), coordinator - 1)
            see_answer(cluster, worker, 14, lag=None)
        see_recovery(cluster, worker, 14)


def test_an_unclean_election_loses_none_of_the_new_leaders_events(kafka):
    """The old leader alone has offsets 10 to 29. The new one's log of partition 0 grows past 30."""
    unclean = {"unclean.leader.election.enable": "true"}
    with PlacedCluster(kafka, [[1, 2]] * 2, unclean, session_timeout="30s") as cluster:
        cluster.wait_for_leader(1, {1, 2}, asking=3)
        live, restarted = cluster.start(name="live"), cluster.start(name="restarted")
        counting = {"name": "counting", "measure": "count(*) as events"}
        stopped = {"restarted": restarted, "counting": cluster.start(**counting)}
        changelog = "gmstream-counting-changelog"
        for number in (0, 1):
            cluster.send(ids(100 * number, 100 * number + 10), number)
        live.wait_for_events("live", 20)
        for name, worker in stopped.items():
            worker.wait_for_events(name, 20)

        def progress_at_10():
            progress = (r for r in cluster.records(changelog) if b"/progress/" in r.key)
            return [r for r in progress if not r.partition and json.loads(r.value)["offset"] == 10]

        (*_, earlier) = wait_until(progress_at_10, "a checkpoint")
        with frozen(kafka.brokers[2]):
            cluster.wait_for_leader(1, {1}, asking=3)
            for number in (0, 1):
                cluster.send_through(1, ids(100 * number + 10, 100 * number + 30), number)
            live.wait_for_events("live", 60)
            for name, worker in stopped.items():
                worker.wait_for_events(name, 60)
                wait_until(
                    lambda it=worker: it.metric("checkpoint_age_seconds") < 2, "a checkpoint"
                )
                assert worker.stop() == 0
            kafka.brokers[1].freeze()
        try:
            cluster.wait_for_leader(2, {2}, asking=3)
            cluster.send_through(2, ids(1000, 1025), 0)
            cluster.send_through(2, ids(2000, 2005), 1)
        finally:
            kafka.brokers[1].thaw()
        live.wait_for_events("live", 90)
        # As after a crash in a checkpoint, partition 0 has counters beyond its progress record.
        cluster.producer.send(changelog, earlier.value, earlier.key, partition=0).get()
        offsets = {TopicPartition(cluster.topic, 0): OffsetAndMetadata(10, "", -1)}
        cluster.admin.alter_group_offsets("gmstream-counting-offsets", offsets)
        workers = {"live": live, "counting": cluster.start(**counting)}
        workers["counting"].wait_for_events("counting", 70)  # it restores over a shorter log
        cluster.send_through(2, ids(3000, 3020), 1)

        for name, worker in (workers | {"restarted": cluster.start(name="restarted")}).items():
            accepted = 90 if name == "counting" else 110
            assert worker.wait_for_events(name, accepted)["accepted"] == accepted
            assert worker.answer(f"/v1/streams/{name}/cardinality").json["value"] == 110
            lost = re.findall(r"partition (\d) lost offsets (\d+ to \d+)", worker.log)
            assert sorted(lost) == [("0", "10 to 29"), ("1", "10 to 29")]
