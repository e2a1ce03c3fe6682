"""One of three brokers is killed or frozen under two workers. `pytest -rP` shows the seconds."""

import asyncio
import contextlib
import time

import pytest
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaConnectionError
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.metadata import MetadataRequest
from kafka import KafkaAdminClient, KafkaProducer
from kafka.errors import KafkaError

from gmstream.kafka.connection import Connection
from gmstream.kafka.internals import pooled
from gmstream.kafka.reader import Reader
from tests.brokers import Broker, ThreeBrokers, require_local_kafka
from tests.cluster import Cluster
from tests.traffic import event, sketch_of
from tests.waiting import wait_until
from tests.worker.asking import ask, coordinator_of

pytestmark = pytest.mark.kafka

# Kafka takes 9 s, and the shortest request timeout that would otherwise end the wait is 40 s.
MAX_RECOVERY_S = 20
SETTINGS = {"auto.create.topics.enable": "true", "leader.imbalance.check.interval.seconds": 1}
SELECTOR = {"replica.selector.class": "org.apache.kafka.common.replica.RackAwareReplicaSelector"}


def listed_by(broker):
    return {node_id for node_id, *_ in ask(broker, MetadataRequest([])).brokers}


class Scene:
    """A stream whose two groups have one coordinator. Every broker leads a partition of it."""

    def __init__(self, kafka, stack):
        self.brokers, self.events = kafka.brokers, []
        while True:
            self.cluster = stack.enter_context(Cluster(kafka.address, 3, session_timeout="10s"))
            if len(self.coordinators()) == 1:
                break
            self.cluster.close()
        self.workers = self.cluster.start_sharing(2)

    def coordinators(self):
        groups = self.cluster.group, self.cluster.group.removesuffix("-offsets")
        return {coordinator_of(group, self.brokers[1]) for group in groups}

    def wait_for_balance(self):
        def is_balanced(broker):
            names = [self.cluster.topic, self.cluster.changelog, "__consumer_offsets"]
            return all(
                leader == replicas[0] and len(in_sync) == 3
                for *_, partitions in ask(broker, MetadataRequest(names, False)).topics
                for _, _, leader, replicas, in_sync, *_ in partitions
            )

        wait_until(lambda: all(map(is_balanced, self.brokers.values())), "preferred leaders")

    def send_and_see_committed(self, brokers):
        """With new clients, which know only the brokers that are left."""
        servers = [each.address for each in brokers]
        events = [event(len(self.events) + n) | {"key": "all"} for n in range(90)]
        self.events += events
        with contextlib.closing(KafkaProducer(bootstrap_servers=servers)) as producer:
            self.cluster.send(events, producer=producer)
        with contextlib.closing(KafkaAdminClient(bootstrap_servers=servers)) as admin:

            def is_committed():
                with contextlib.suppress(KafkaError):
                    offsets = admin.list_group_offsets(self.cluster.group)[self.cluster.group]
                    return sum(each.offset for each in offsets.values()) == len(self.events)

            wait_until(is_committed, "the commits")

    def see_answered(self):
        for worker in self.workers:
            reply = worker.answer(f"{self.cluster.routes}/sketch", key="all")
            assert reply.body == sketch_of(self.events).to_bytes()


@pytest.fixture(scope="module")
def scene():
    require_local_kafka()
    brokers = [Broker(settings={"broker.rack": f"rack-{n}"}) for n in (1, 2, 3)]
    with ThreeBrokers(SETTINGS | SELECTOR, brokers) as kafka, contextlib.ExitStack() as stack:
        yield Scene(kafka, stack)


def test_healthy_brokers_raise_no_warning(scene):
    scene.send_and_see_committed(scene.brokers.values())
    scene.see_answered()
    assert not any("Kafka broker" in worker.log for worker in scene.workers)


def test_a_follower_in_the_rack_is_read_and_only_the_leader_resets_a_position(scene):
    scene.wait_for_balance()
    scene.send_and_see_committed(scene.brokers.values())
    tp = TopicPartition(scene.cluster.topic, 0)
    ((*_, partitions),) = ask(scene.brokers[1], MetadataRequest([tp.topic], False)).topics
    (leader,) = [leader for _, number, leader, *_ in partitions if number == tp.partition]
    follower, asked = leader % 3 + 1, []

    async def read():
        connection = Connection.parse(scene.cluster.broker)
        async with asyncio.timeout(60), Reader(connection, rack=f"rack-{follower}") as reader:
            client = reader._client

            async def noting(node, request, send=client.send, **options):
                if isinstance(request, FetchRequest):
                    asked.append((node, request.topics[0][1][0][1]))
                return await send(node, request, **options)

            client.send = noting
            reader.assign({tp: 0})
            assert sum([len(each.messages) async for each in reader.read_to({tp: 1})]) > 0
            assert asked[0] == (leader, 0)
            assert (follower, 0) in asked
            reader.seek(tp, 10**6)
            while not any(each.is_reset for each in await reader.fetch()):
                pass

    asyncio.run(read())
    assert [node for node, offset in asked if offset == 10**6] == [follower, leader]


@pytest.mark.parametrize("role", ["coordinator", "leader"])
@pytest.mark.parametrize(("fault", "remedy"), [("freeze", "thaw"), ("kill", "start")])
def test_workers_follow_kafka_off_a_broker(scene, role, fault, remedy):
    scene.wait_for_balance()
    scene.send_and_see_committed(scene.brokers.values())
    (coordinator,) = scene.coordinators()
    victim = scene.brokers[coordinator if role == "coordinator" else coordinator % 3 + 1]
    others = [each for each in scene.brokers.values() if each is not victim]
    logged = {worker: len(worker.log) for worker in scene.workers}

    def have_logged(text):
        line = f"Kafka broker {victim.node_id} at {victim.address} {text}"
        return all(line in worker.log[start:] for worker, start in logged.items())

    getattr(victim, fault)()
    began = time.monotonic()
    try:
        wait_until(
            lambda: all(victim.node_id not in listed_by(each) for each in others),
            "Kafka to recover",
        )
        recovered = time.monotonic()
        scene.send_and_see_committed(others)
        scene.see_answered()
        delay_s = time.monotonic() - recovered
        wait_until(lambda: have_logged("has left the cluster"), "the workers to say so")
    finally:
        getattr(victim, remedy)()
    print(f"Kafka took {recovered - began:.1f} s, and commits and answers {delay_s:.1f} s more")
    assert delay_s < MAX_RECOVERY_S

    assert have_logged("has not answered")
    wait_until(lambda: have_logged("is back"), "the workers to see the broker again")
    for worker, start in logged.items():
        assert "restored" not in worker.log[start:]
        assert "Traceback" not in worker.log


def test_a_worker_starts_beside_a_broker_that_has_just_frozen(scene):
    scene.wait_for_balance()
    victim, *others = scene.brokers.values()
    victim.freeze()
    try:
        scene.workers.append(scene.cluster.start())
        scene.workers[-1].answer("/readyz")
        wait_until(lambda: all(1 not in listed_by(each) for each in others), "Kafka to recover")
        scene.send_and_see_committed(others)
        scene.see_answered()
    finally:
        victim.thaw()


def test_a_coordinator_that_is_left_alone_is_not_believed(scene):
    """It cannot be told from one that is cut off, while the others have moved the group on."""
    scene.wait_for_balance()
    # A commit that awaits the frozen replicas would hold up heartbeats too, so leave none due.
    scene.send_and_see_committed(scene.brokers.values())
    scene.see_answered()
    (coordinator,) = scene.coordinators()
    frozen = [each for each in scene.brokers.values() if each.node_id != coordinator]

    async def ask_a_frozen_broker():
        admin = pooled(AIOKafkaAdminClient(bootstrap_servers=frozen[0].address))
        await admin.start()
        try:
            await admin._send_request(MetadataRequest([]), frozen[0].node_id)
            for broker in frozen:
                broker.freeze()
            await admin._send_request(MetadataRequest([]), frozen[0].node_id)
        finally:
            await admin.close()

    try:
        # With no quorum, Kafka drops nobody. The request fails all the same, and not by timeout.
        with pytest.raises(KafkaConnectionError):
            asyncio.run(ask_a_frozen_broker())
        for worker in scene.workers:
            wait_until(lambda: worker.get("/readyz").status == 503, "the lease to end")  # noqa: B023
    finally:
        for broker in frozen:
            broker.thaw()
    scene.see_answered()


def test_a_host_app_may_still_have_its_own_topics_created(scene):
    async def ask_for_both():
        producer = AIOKafkaProducer(bootstrap_servers=scene.cluster.broker.split(","))
        async with pooled(producer, may_create=lambda topic: topic == "its-own"):
            await producer.client.set_topics(["its-own", "a-changelog"])
            await producer.partitions_for("its-own")
            return (await producer.client.fetch_all_metadata()).topics()

    assert "a-changelog" not in asyncio.run(ask_for_both())


def test_a_deleted_changelog_is_not_created_again(scene):
    """This ends the workers, so it comes last."""
    scene.wait_for_balance()
    cluster, broker = scene.cluster, scene.brokers[1]
    servers = [each.address for each in scene.brokers.values()]
    with (
        contextlib.closing(KafkaAdminClient(bootstrap_servers=servers)) as admin,
        contextlib.closing(KafkaProducer(bootstrap_servers=servers)) as producer,
    ):
        admin.delete_topics([cluster.changelog])
        cluster.send(map(event, range(90)), producer=producer)  # so that they try to write to it
        for worker in scene.workers:
            assert worker.wait() == 2
            assert "changelog has been deleted" in worker.log
        ask(broker, MetadataRequest(["asked-for"], True))
        wait_until(lambda: "asked-for" in admin.list_topics(), "the broker to create a topic")
        assert cluster.changelog not in admin.list_topics()
