"""A stream's topics on a broker whose policy, StrictPolicy.java, refuses some settings."""

import asyncio
import contextlib
import json
from base64 import b64encode

import pytest
from kafka import KafkaProducer
from kafka.admin import ConfigResource

from gmstream import ConfigError, Sketch
from gmstream.events.limits import MAX_KEY_BYTES
from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from gmstream.settings.stream import Settings
from gmstream.state.topic_admin import StreamTopics
from gmstream.state.topics import TopicNames
from tests.cli.runner import run
from tests.waiting import wait_until
from tests.worker.commands import assert_counts_and_checkpoints, worker
from tests.worker.secured import Way

pytestmark = pytest.mark.kafka


def set_up(kafka, stem, source, **options):
    """Do what a worker does when it starts. Returns the changelog's settings."""

    async def run():
        connection, names = Connection.parse(kafka.address), TopicNames(stem)
        topics = StreamTopics(connection, Settings.parse(source, options), names)
        try:
            await topics.start()
            await topics.check_compacted()
        finally:
            await topics.stop()
        async with Admin(connection) as admin:
            await admin.wait_for_partitions(names.changelog)
            return await admin.topic_settings(names.changelog)

    return asyncio.run(run())


def warnings(caplog):
    return [each.message for each in caplog.records if each.name.startswith("gmstream")]


def test_a_worker_runs_without_any_optional_setting(kafka, source):
    way, prefix = Way(kafka.address), "nobytes-noms-noretention-nosize"
    with worker(way, source, f"--prefix={prefix}") as process:
        assert_counts_and_checkpoints(kafka, process, way, source, f"{prefix}-{source}")
        changelog, dead_letters = [x for x in process.log.splitlines() if "refuses" in x]
    assert "refuses segment.bytes=67108864, so a busy partition" in changelog
    assert "retention.bytes" in dead_letters


def test_only_what_is_refused_is_left_out(kafka, source, caplog):
    settings = set_up(kafka, "nobytes", source)
    assert settings["cleanup.policy"] == "compact"
    assert settings["segment.ms"] == "3600000"
    assert settings["max.message.bytes"] == str(2**20 + 32 * 1024)
    (warning,) = warnings(caplog)
    assert "segment.ms" not in warning


def test_a_large_k_takes_the_least_message_size_that_will_do(kafka, source):
    settings = set_up(kafka, "capped", source, k=65536, result_sketches=True)
    assert settings["max.message.bytes"] == str(16 * 65536 + 8192)

    sketch = Sketch(k=65536)
    sketch.update(dict.fromkeys(range(70_000), 1))
    key, full = "\0" * MAX_KEY_BYTES, sketch.to_bytes()
    largest = {
        "capped-changelog": (f"v1/sketch/{2**63}/{2**63}/{2**63}/{key}", full),
        "capped-results": (json.dumps(key), b64encode(full) + json.dumps(key).encode()),
    }
    producer = KafkaProducer(bootstrap_servers=kafka.address, max_request_size=2**22)
    with contextlib.closing(producer):
        for topic, (name, value) in largest.items():
            assert producer.send(topic, value, name.encode()).get().offset == 0


@pytest.mark.parametrize(
    ("stem", "k", "needed"),
    [("nocompact", 1024, "cleanup.policy=compact"), ("nosize", 65536, "max.message.bytes=1056768")],
)
def test_a_refusal_of_what_is_needed_says_what_to_do(kafka, source, stem, k, needed):
    advice = f"{stem}-changelog: Not on this plan. Have .* create this topic with .*{needed}"
    with pytest.raises(ConfigError, match=advice):
        set_up(kafka, stem, source, k=k)


def test_a_changelog_that_another_made_is_checked_for_its_message_size(kafka, source, caplog):
    changelog = {"num_partitions": 1, "configs": {"cleanup.policy": "compact"}}
    kafka.admin.create_topics({"theirs-changelog": changelog}, wait_for_metadata=True)
    set_up(kafka, "theirs", source, k=65024)
    assert not warnings(caplog)
    set_up(kafka, "theirs", source, k=65536)
    (warning,) = warnings(caplog)
    assert "set it to at least 1056768" in warning


@pytest.fixture
def compacting_by_default(kafka):
    def default():
        broker = ConfigResource("BROKER", "1", ["log.cleanup.policy"])
        return kafka.admin.describe_configs([broker], config_filter="all")["broker"]["1"]

    def choose(policy):
        kafka.admin.alter_configs([ConfigResource("BROKER", "1", {"log.cleanup.policy": policy})])
        wait_until(lambda: default()["log.cleanup.policy"]["value"] == policy, "the new default")

    choose("compact")
    yield
    choose("delete")


def test_no_topic_inherits_compaction(kafka, compacting_by_default):
    async def policy(topic):
        async with Admin(Connection.parse(kafka.address)) as admin:
            await admin.wait_for_partitions(topic)
            return (await admin.topic_settings(topic))["cleanup.policy"]

    run("send", "-", "--broker", kafka.address, "--topic=sent", stdin="id\n1\n")
    rules = [{"name": "fell", "falls_by": 0.3}]
    set_up(kafka, "own", "sent", results=True, alerts=rules, webhook="http://127.0.0.1:1")
    expected = dict.fromkeys(("sent", "own-dead-letters", "own-alerts", "own-notify"), "delete")
    expected |= {"own-results": "compact,delete", "own-monitor": "compact"}
    assert {topic: asyncio.run(policy(topic)) for topic in expected} == expected
