"""What hosted brokers and the networks before them do: limits, quotas, restarts and silence."""

import os
import subprocess
import time

import psutil
import pytest
from aiokafka import errors

from gmstream.devkafka import LocalKafka
from gmstream.devkafka.jars import kafka_jars
from gmstream.devkafka.java import find_java
from gmstream.kafka.pool import IDLE_S
from tests import brokers
from tests.cluster import Cluster
from tests.managed.proxy import FETCH, METADATA, Proxy
from tests.traffic import START_MS, event, sketch_of
from tests.waiting import wait_until
from tests.workers import flags

pytestmark = pytest.mark.kafka

EVENT_HUBS_REQUEST_BYTES = 1_046_528


@pytest.fixture(scope="module")
def hosted():
    brokers.require_local_kafka()
    with Proxy() as proxy:
        settings = {
            "advertised.listeners": f"PLAINTEXT://{proxy.address}",
            "socket.request.max.bytes": EVENT_HUBS_REQUEST_BYTES,
        }
        kafka = LocalKafka(settings=brokers.SETTINGS | settings)
        proxy.broker_port = kafka.port
        with kafka:
            yield proxy


@pytest.fixture
def proxy(hosted):
    yield hosted
    hosted.rewrites, hosted.forgets_after_s, hosted.lost_requests = {}, float("inf"), 0


@pytest.fixture
def cluster(proxy):
    with Cluster(proxy.address) as cluster:
        yield cluster
        assert not any("Traceback" in worker.log for worker in cluster.workers)


def assert_counted(cluster, events):
    cluster.wait_for_commits()
    for worker in cluster.running:
        assert worker.answer(f"{cluster.routes}/sketch").body == sketch_of(events).to_bytes()


def set_quota(broker, client_id, quota):
    tool = [
        find_java(),
        "-cp",
        os.pathsep.join(map(str, kafka_jars())),
        "kafka.admin.ConfigCommand",
    ]
    options = flags(bootstrap_server=broker, alter=True, client=client_id, add_config=quota)
    subprocess.run([*tool, *options], check=True)


def watch_for(seconds):
    """For what must not happen, however long it is given."""
    end = time.monotonic() + seconds
    wait_until(lambda: time.monotonic() > end, "the time to pass")


@pytest.mark.parametrize("lists_brokers", [True, False])
def test_a_worker_outlasts_a_broker_that_knows_no_topic_yet(cluster, proxy, lists_brokers):
    """A broker under ZooKeeper answers so when it has just started."""
    events, denied = [event(n) for n in range(200)], []
    worker = cluster.start()
    cluster.send(events[:100])
    assert_counted(cluster, events[:100])

    def deny(reply):
        unknown = errors.UnknownTopicOrPartitionError.errno
        denied.extend(name for _, name, *_ in reply.topics if name == cluster.changelog)
        reply.topics = [(unknown, name, False, []) for _, name, *_ in reply.topics]
        reply.brokers = reply.brokers if lists_brokers else []

    proxy.rewrites[METADATA] = deny
    wait_until(lambda: len(denied) > 1 or not cluster.running, "the worker to ask twice")
    proxy.rewrites.clear()
    assert cluster.running, worker.log
    cluster.send(events[100:])
    assert_counted(cluster, events)


def test_a_takeover_uses_no_connection_that_a_nat_has_forgotten(cluster, proxy):
    proxy.forgets_after_s = IDLE_S + 2  # Azure allows 240 s
    events = [event(n) for n in range(200)]
    first, _ = cluster.start_sharing(2)
    cluster.send(events[:100])
    assert_counted(cluster, events[:100])
    watch_for(proxy.forgets_after_s + 1)
    first.kill()
    cluster.send(events[100:])
    assert_counted(cluster, events)
    assert proxy.lost_requests == 0


def test_checkpoints_fit_the_request_limit_of_event_hubs(cluster):
    events = [{"key": f"key-{n}", "id": n, "weight": 1, "time": START_MS} for n in range(60_000)]
    cluster.send(events, producer=cluster.new_producer(max_request_size=500_000))
    worker = cluster.start(checkpoint_interval="2s")
    assert_counted(cluster, events)
    assert "checkpoints" not in worker.log


def test_a_worker_over_its_quota_is_slow_but_not_stalled(cluster):
    padding = "x" * 1000
    events = [event(n) | {"padding": padding} for n in range(8_000)]
    cluster.send(events)
    set_quota(cluster.broker, "slow", "consumer_byte_rate=500000")
    worker = cluster.start(client_id="slow")
    worker.wait_for_log("over its quota")

    def is_done():
        status = worker.status(cluster.topic)
        assert (status["stalls"], status["lag"] is None) == ([], False)
        return status["accepted"] == len(events)

    wait_until(is_done, "the events", timeout=120)
    cluster.send(events[:1])
    events.append(events[0])
    wait_until(is_done, "one more, after the pause", timeout=120)
    assert_counted(cluster, events)
    assert "stalled" not in worker.log


def test_a_storage_error_is_met_with_a_pause_and_new_metadata(cluster, proxy):
    events = [event(n) for n in range(100)]
    cluster.start_sharing(2)
    cluster.wait_for_standbys()

    def fail(reply):
        code = errors.KafkaStorageError.errno
        reply.topics = [
            (topic, [(number, code, *rest, b"") for number, _, *rest, _ in partitions])
            for topic, partitions in reply.topics
        ]

    proxy.rewrites[FETCH] = fail
    cluster.send(events)
    before, began = proxy.requests.copy(), time.monotonic()
    wait_until(lambda: (proxy.requests - before)[FETCH] > 40, "some failed fetches")
    asked, seconds = proxy.requests - before, time.monotonic() - began
    proxy.rewrites.clear()
    assert asked[FETCH] < 30 * seconds  # each of the four readers may ask five times a second
    assert asked[METADATA] > asked[FETCH] / 2
    assert_counted(cluster, events)


def test_quiet_streams_share_their_sockets_and_wake_for_an_event(cluster, proxy, tmp_path):
    names = [f"{cluster.topic}-{n}" for n in range(12)]
    config = tmp_path / "streams.toml"
    config.write_text("".join(f'[streams.{name}]\ntopic = "{cluster.topic}"\n' for name in names))
    worker = cluster.start(config=config, topic=None, checkpoint_interval=None)
    worker.answer("/readyz")

    def count_sockets():
        return len(psutil.Process(worker.process.pid).net_connections("all"))

    wait_until(lambda: count_sockets() < 2 * len(names), "the spare connections to close")
    events = [event(n) for n in range(10)]
    cluster.send(events)
    for name in names:
        worker.wait_for_events(name, len(events))
        assert worker.answer(f"/v1/streams/{name}/sketch").body == sketch_of(events).to_bytes()
