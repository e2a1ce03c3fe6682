"""`add`, where a stream's topic refuses one event, or all of them."""

import json
import os
import sys
from pathlib import Path

import pytest
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType

from gmstream.devkafka import free_port
from tests.cluster import Cluster
from tests.traffic import START_MS
from tests.waiting import wait_until
from tests.workers import Process


@pytest.fixture
def cluster(broker):
    with Cluster(broker, partitions=1) as cluster:
        yield cluster


def start_app(cluster, config):
    """Stream a's topic has `config`."""
    topics = {
        f"{cluster.topic}-a": {"num_partitions": 1, "configs": config},
        f"{cluster.topic}-b": {"num_partitions": 1},
    }
    cluster.admin.create_topics(topics, wait_for_metadata=True)
    port = free_port()
    command = [sys.executable, Path(__file__).with_name("adding_app.py"), "worker"]
    command += ["--web-bind=127.0.0.1", f"--web-port={port}"]
    env = os.environ | {"BROKER": cluster.broker, "TOPIC": cluster.topic}
    app = cluster.enter_context(Process(command, url=f"http://127.0.0.1:{port}", env=env))
    app.answer("/v1/streams/a/cardinality")
    return app


def committed(cluster):
    offsets = cluster.admin.list_group_offsets(cluster.topic)[cluster.topic]
    return sum(each.offset for each in offsets.values())


def ids(cluster, stream):
    values = [each.value for each in cluster.records(f"{cluster.topic}-{stream}")]
    return [json.loads(value)["id"] for value in values if value.startswith(b"{")]


@pytest.mark.parametrize(
    ("config", "fault", "reason"),
    [
        ({"max.message.bytes": "200000"}, {"padding": 300_000}, b"too_large"),
        (
            {"message.timestamp.before.max.ms": "600000"},
            {"timestamp": START_MS / 1000},
            b"bad_time",
        ),
        ({"cleanup.policy": "compact"}, {"key": None}, b"malformed"),
    ],
)
def test_a_refused_event_is_a_dead_letter_or_an_error_and_the_rest_go_on(
    cluster, config, fault, reason
):
    app = start_app(cluster, config)
    # Each of these fits the smallest topic, and together they do not.
    calls = [{"stream": "a", "id": n, "key": f"k{n}", "padding": 20_000} for n in range(40)]
    calls[7] |= fault
    cluster.send([*calls, {"stream": "b", "id": 40}])
    wait_until(lambda: committed(cluster) == 41, "the app to commit")
    assert ids(cluster, "a") == [n for n in range(40) if n != 7]
    assert ids(cluster, "b") == [40]

    reply = app.get("/add", body=calls[7])
    assert (reply.status, f"{cluster.topic}-a refuses" in reply.json["error"]) == (400, True)
    app.answer("/add", body=calls[0] | {"id": 41})
    assert ids(cluster, "a")[-2:] == [39, 41]

    wait_until(lambda: app.status("a")["accepted"] == 40, "the stream to read them")
    answer = app.answer("/v1/streams/a/cardinality").json
    assert (answer["value"], answer["exact"], answer["left_out"]) == (40, False, {"rejected": 1})

    letter = cluster.records(f"{cluster.topic}-a-dead-letters")[0]
    assert json.loads(letter.value) == {"key": "k", "id": 7, "padding": "x" * calls[7]["padding"]}
    assert dict(letter.headers)["gmstream.reason"] == reason


def test_a_topic_that_takes_nothing_holds_back_commits_and_no_other_stream(cluster):
    app = start_app(cluster, {"max.message.bytes": "1"})
    cluster.send([{"stream": "a", "id": 0}, {"stream": "a", "id": 1}])
    for n in range(2, 6):
        cluster.send([{"stream": "b", "id": n}])
        wait_until(lambda n=n: n in ids(cluster, "b"), "the other stream's event")
    app.answer("/add", body={"stream": "b", "id": 6})
    assert committed(cluster) == 0

    cluster.configure(f"{cluster.topic}-a", max_message_bytes=2**20)
    wait_until(lambda: committed(cluster) == 6, "the app to commit")
    assert ids(cluster, "a") == [0, 1]


def test_a_topic_that_the_app_may_not_write_holds_back_no_other_stream(local_kafka):
    settings = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "allow.everyone.if.no.acl.found": "true",
    }
    with Cluster(local_kafka(settings).address, partitions=1) as cluster:

        def allow(operation):
            topic = ResourcePattern(ResourceType.TOPIC, f"{cluster.topic}-a")
            acl = ACL("User:ANONYMOUS", "*", operation, ACLPermissionType.ALLOW, topic)
            assert not cluster.admin.create_acls([acl])["failed"]

        app = start_app(cluster, {})
        allow(ACLOperation.READ)
        cluster.send([{"stream": "a", "id": 0}])
        app.wait_for_log("writing added events: failing.*Authorization")
        cluster.send([{"stream": "b", "id": 1}])
        wait_until(lambda: ids(cluster, "b") == [1], "the other stream's event")
        app.answer("/add", body={"stream": "b", "id": 2})
        assert committed(cluster) == 0

        allow(ACLOperation.WRITE)
        wait_until(lambda: committed(cluster) == 2, "the app to commit")
        assert ids(cluster, "a") == [0]
