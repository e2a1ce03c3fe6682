"""A stream's own topics, where their max.message.bytes is less than a batch, or than a record."""

import json

from tests.traffic import PANE_MS, START_MS
from tests.waiting import wait_until

KEYS = [f"key-{n}" for n in range(1000)]
SMALL = [{"key": key, "id": 1, "time": START_MS} for key in KEYS]
LARGE = [{"key": "large", "id": n, "time": START_MS} for n in range(2000)]


def make_topic(cluster, name):
    config = {"max.message.bytes": "4000", "cleanup.policy": "compact"}
    options = {"num_partitions": 4, "configs": config}
    cluster.admin.create_topics({name: options}, wait_for_metadata=True)


def test_a_changelog_takes_smaller_batches_and_a_sketch_that_it_refuses_holds_commits(cluster):
    make_topic(cluster, cluster.changelog)
    worker = cluster.start()
    cluster.send(SMALL)
    cluster.wait_for_commits()
    before = cluster.committed()

    cluster.send(LARGE, partition=0)
    worker.wait_for_log("checkpoints: failing.* refuses .*large.* max.message.bytes")
    cluster.send(SMALL[:1], partition=1)
    wait_until(lambda: cluster.committed()[1] > before[1], "another partition's commit")
    assert cluster.committed()[0] < before[0] + len(LARGE)
    value = worker.answer(f"{cluster.routes}/cardinality", key="large").json["value"]

    cluster.configure(cluster.changelog, max_message_bytes=2**20)
    cluster.wait_for_commits()
    worker.kill()
    worker = cluster.start()
    assert worker.answer(f"{cluster.routes}/cardinality", key="large").json["value"] == value
    assert worker.answer(f"{cluster.routes}/cardinality", key=KEYS[-1]).json["value"] == 1


def test_a_result_that_is_too_large_is_published_without_its_sketch(cluster):
    topic = f"gmstream-{cluster.topic}-results"
    make_topic(cluster, topic)
    cluster.send(SMALL + LARGE)
    cluster.send([{"key": "next", "id": 1, "time": START_MS + 2 * PANE_MS}] * 4)
    cluster.start(result_sketches=True)

    def published():
        results = [json.loads(each.value) for each in cluster.records(topic)]
        by_key = {each["key"]: each for each in results}
        return by_key.keys() >= {*KEYS, "large"} and by_key

    results = wait_until(published, "every result")
    assert all("sketch" in results[key] for key in KEYS)
    assert "sketch" not in results["large"]
    assert results["large"]["low"] < len(LARGE) < results["large"]["high"]
