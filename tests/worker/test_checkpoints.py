"""When a real worker checkpoints and commits."""

import sys

from kafka import TopicPartition

from tests.cluster import Cluster
from tests.waiting import wait_until

RENEWS_OFTEN = """
from gmstream.cli import main
from gmstream.processing import checkpointer

checkpointer._RENEW_COMMITS_S = 0.5
main()
"""

WAITS_WITHOUT_LIMIT = """
from gmstream.cli import main
from gmstream.settings import stream

stream._CHECKPOINT_MS, stream._MAX_CHECKPOINT_MS = 100, 3_600_000
main()
"""


def test_an_idle_partitions_commit_is_renewed_with_its_metadata(cluster):
    def commits():
        found = cluster.admin.list_group_offsets(cluster.group)[cluster.group]
        return {tp: (each.offset, each.metadata) for tp, each in found.items()}

    cluster.send([{"id": n} for n in range(8)])
    cluster.start(program=[sys.executable, "-c", RENEWS_OFTEN], **{"from": "2020-01-01"})
    cluster.wait_for_commits()
    before, written = commits(), cluster.ends(cluster.changelog)
    assert '"from"' in before[TopicPartition(cluster.topic, 0)][1]

    assert cluster.admin.delete_groups([cluster.group]) == {cluster.group: "OK"}  # as expiry does
    wait_until(lambda: commits() == before, "the commits to be back")
    assert cluster.ends(cluster.changelog) == written


def test_a_large_checkpoint_waits_for_input_or_a_stop(broker):
    def many_keys(id):
        """One message, whose checkpoint takes 2 MB."""
        return b"\n".join(b'{"key":"%0600d","id":%d}' % (key, id) for key in range(1_500))

    with Cluster(broker, 1, checkpoint_interval=None, grace="1h") as cluster:
        program = [sys.executable, "-c", WAITS_WITHOUT_LIMIT]
        cluster.send([many_keys(1)])
        worker = cluster.start(program=program, distinct=True)
        cluster.wait_for_commits()

        cluster.send([{"id": 2}])
        wait_until(lambda: worker.metric("checkpoint_age_seconds") > 1, "ten ticks to pass it by")
        assert worker.status(cluster.topic)["accepted"] == 1_501
        assert cluster.committed() == {0: 1}

        cluster.send([{"id": 3, "padding": "x" * 900_000}] * 5)
        cluster.wait_for_commits()

        cluster.send([many_keys(4)])
        cluster.wait_for_commits()
        cluster.send([{"id": 5}])
        worker.wait_for_events(cluster.topic, 3_007)
        assert cluster.committed() == {0: 8}
        assert worker.stop() == 0
        assert cluster.committed() == {0: 9}
