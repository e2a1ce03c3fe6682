"""What a restart with other settings, topics or partitions must not cost."""

import asyncio
import contextlib
import json
import threading

import pytest
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from gmstream.devkafka import free_port
from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from tests import traffic
from tests.cluster import Cluster
from tests.waiting import wait_until
from tests.worker.watched import Watched, brief
from tests.worker.webhook import receiver

DAY = 1440  # minutes


def send_days(stream, days):
    for day in days:
        stream.send(day * DAY, count=200)


def test_a_start_without_retention_or_top_deletes_nothing(cluster, tmp_path):
    stream = Watched(cluster, tmp_path, settings="retention = '30d'\ntop = 2")
    send_days(stream, range(-4, 1))
    stream.send(0, count=1, id="heavy", weight=9)
    stream.run()
    cluster.stop_all()

    stream.settings = "results = true"
    cluster.grow(5)  # which has no progress of its own
    stream.send(0.1, 1, 2, count=200)
    stream.run()
    stream.wait_until_closed(1)
    assert brief(stream.ask(end=0)) == (800, True, {})
    assert stream.results()[-4 * DAY]["value"] == 200
    assert stream.ask(0, 1, "top")["ids"][0]["id"] == "heavy"
    settings = stream.worker.status(cluster.topic)["settings"]
    assert (settings["retention"], settings["top"]) == ("30d", 2)
    cluster.stop_all()

    stream.settings = "retention = '36h'"
    stream.run()
    assert stream.ask(end=0)["value"] == 200
    stream.worker.wait_for_log(r"kept for 36h and not 30d, so partition 0 deletes those from \d")


def test_a_worker_that_joins_without_retention_deletes_nothing(cluster, tmp_path):
    stream = Watched(cluster, tmp_path)
    send_days(stream, range(-4, 1))
    stream.worker = cluster.start(retention="30d")
    cluster.wait_for_commits()
    joined = cluster.start()
    cluster.wait_until_shared()
    stream.send(1, 2)
    cluster.wait_for_commits()
    for worker in (stream.worker, joined):
        stream.worker = worker
        assert brief(stream.ask(end=1)) == (1000, True, {})


@pytest.mark.parametrize("added", ["tier", "topic"])
def test_a_backfill_that_can_be_in_no_answer_is_rejected_as_late(cluster, tmp_path, topic, added):
    stream = Watched(cluster, tmp_path, settings="")
    cluster.send(stream.events(0, 200), among=2)
    stream.run()
    cluster.stop_all()

    backfill, older = stream.events(-40 * DAY, 400), topic(6)
    if added == "tier":
        stream.settings = "history = ['1d:2y']"
        cluster.send(backfill)
    else:
        stream.settings = f"topic = ['{cluster.topic}', '{older}']"
        for n, event in enumerate(backfill):
            cluster.producer.send(older, json.dumps(event).encode(), partition=n % 6)
    status = stream.start().wait_for_events(cluster.topic, 600)
    assert (status["accepted"], status["rejected_by_reason"]) == (200, {"late": 400})
    assert brief(stream.ask(-45 * DAY, -35 * DAY)) == (0, False, {"rejected": 400})
    assert brief(stream.ask(0, 1)) == (200, True, {})
    wait_until(lambda: len(cluster.records(cluster.dead_letters)) == 400, "the dead letters")


def test_a_new_partition_is_read_whole_though_the_commits_have_expired(cluster, tmp_path):
    stream = Watched(cluster, tmp_path, settings="from = 'latest'")
    stream.send(-1)
    stream.run()
    stream.send(0)
    cluster.wait_for_commits()
    cluster.stop_all()
    cluster.admin.delete_groups([cluster.group])
    assert cluster.committed() == {}
    cluster.grow(5)
    for event in stream.events(1, 50):  # stamped before the stream began
        value = json.dumps(event).encode()
        cluster.producer.send(cluster.topic, value, partition=4, timestamp_ms=event["time"]).get()
    stream.run()
    assert stream.ask()["value"] == 150


def test_a_coordinator_that_is_starting_is_not_taken_to_have_no_commits(local_kafka):
    kafka, found = local_kafka(), []
    with Cluster(kafka.address, partitions=1) as cluster:
        cluster.send([{"id": 1}])
        cluster.start()
        cluster.wait_for_commits()
        cluster.stop_all()
        tp = TopicPartition(cluster.topic, 0)
        restart = threading.Thread(target=lambda: (kafka.stop(), kafka.start()))

        async def ask_throughout():
            async with Admin(Connection.parse(kafka.address)) as admin:
                restart.start()
                while restart.is_alive() or not found[-1:] or found[-1] is None:
                    found.append(None)
                    with contextlib.suppress(KafkaError):
                        # A client that knows its coordinator does not look for it again.
                        client = admin._client
                        found[-1] = await client.list_consumer_group_offsets(cluster.group, 1, [tp])
                    await asyncio.sleep(0.005)

        asyncio.run(asyncio.wait_for(ask_throughout(), 120))
        restart.join()
    assert {} not in found
    assert {each and each[tp].offset for each in found} == {None, 1}


def test_a_rule_that_asks_another_question_ends_its_alerts(cluster, tmp_path):
    stream = Watched(cluster, tmp_path, "{name = 'high', above = 50}", settings="key = ['a', 'b']")
    stream.send(0, 1, a="x", b="y")
    stream.run()
    stream.wait_until_closed(0)
    cluster.stop_all()

    stream.rules = ["{name = 'high', above = 50, by = 'b'}"]
    stream.send(2, a="x", b="y")
    stream.run()
    stream.wait_until_closed(1)
    assert stream.alerts()[:3] == [
        (0, "high", "x:y", "firing"),
        (0, "high", "x:y", "resolved"),
        (1, "high", "y", "firing"),
    ]
    firing = wait_until(lambda: stream.ask(route="alerts")["alerts"], "the alerts")
    assert [(each["key"], each["state"]) for each in firing] == [("y", "firing")]


def test_a_webhook_whose_url_is_mended_gets_what_was_waiting(cluster, tmp_path):
    url, posted = cluster.enter_context(receiver())
    wrong = f"webhook = 'http://127.0.0.1:{free_port()}'"
    stream = Watched(cluster, tmp_path, "{name = 'high', above = 50}", settings=wrong)
    stream.settings += "\nwindow = '1h'"  # so that no window is empty
    stream.send(-180, -120, -60, 0, 60, 118)
    stream.run()
    wait_until(lambda: cluster.records(f"gmstream-{cluster.topic}-notify"), "the notification")
    cluster.stop_all()
    stream.settings = stream.settings.replace(wrong, f"webhook = '{url}'")
    stream.run()
    assert wait_until(lambda: posted, "the webhook")[0]["state"] == "firing"


def test_a_baseline_longer_than_retention_outlasts_a_restart(cluster, tmp_path):
    rule = "{name = 'fell', falls_by = 0.5, baseline = 7}"
    stream = Watched(cluster, tmp_path, rule, settings="retention = '3m'")
    stream.send(*range(12))
    stream.run()
    stream.wait_until_closed(10)
    stream.send(12, count=8)
    cluster.wait_for_commits()
    cluster.stop_all()
    stream.send(13)
    stream.run()
    stream.wait_until_closed(12)
    assert stream.alerts()[:1] == [(12, "fell", "", "firing")]


def test_a_changelog_that_kafka_would_trim_is_refused(cluster):
    configs = {"cleanup.policy": "compact,delete", "retention.ms": "604800000"}
    made = {"num_partitions": 4, "configs": configs}
    cluster.admin.create_topics({cluster.changelog: made}, wait_for_metadata=True)
    worker = cluster.start()
    assert worker.wait() == 2
    assert "cleanup.policy=compact,delete, so Kafka would in time delete" in worker.log


def test_a_workers_counters_neither_jump_nor_fall_when_partitions_move(cluster):
    first = cluster.start()
    cluster.send(map(traffic.event, range(400)))
    cluster.wait_for_commits()
    second = cluster.start()
    cluster.wait_until_shared()
    assert [each.metric("events_accepted_total") for each in (first, second)] == [400, 0]
    cluster.send(map(traffic.event, range(400, 800)))
    cluster.wait_for_commits()
    first.kill()
    cluster.wait_until_shared()
    assert second.metric("events_accepted_total") == 200
    assert second.status(cluster.topic)["accepted"] == 800
