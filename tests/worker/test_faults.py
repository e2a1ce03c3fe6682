"""Whatever fails, the sketches end byte for byte as an offline run's, and no reply on the way
lacks an event whose offset had been committed. tests/traffic.py holds both checks.
"""

import signal
import sys

import pytest

from gmstream import Sketch
from tests.cluster import Cluster
from tests.traffic import PANE_MS, START_MS, Audit, Traffic, event, sketch_of
from tests.waiting import wait_until

COMMITS_TOO_EARLY = """
from gmstream.cli import main
from gmstream.processing.checkpointer import Checkpointer

finish = Checkpointer._finish

async def commit_first(self, checkpoint):
    for source, position in checkpoint.positions.items():
        source.offsets.checkpointed = position
    await self._commit()
    await finish(self, checkpoint)

Checkpointer._finish = commit_first
main()
"""

STOPS_IN_A_REBALANCE = """
import asyncio
from gmstream.cli import main
from gmstream.plugin.table import SketchTable

on_stop = SketchTable.on_stop

async def once_rebalancing(self):
    print("stopping", flush=True)
    while not self.app.rebalancing:
        await asyncio.sleep(0.01)
    await on_stop(self)

SketchTable.on_stop = once_rebalancing
main()
"""


def test_a_worker_that_stops_in_a_rebalance_leaves_its_group(cluster):
    leaver = cluster.start(program=[sys.executable, "-c", STOPS_IN_A_REBALANCE], verbose=True)
    leaver.answer("/readyz")
    leaver.send(signal.SIGTERM)
    leaver.wait_for_log("stopping")
    cluster.start()
    assert leaver.wait() == 0
    assert "LeaveGroup request succeeded" in leaver.log


def test_a_worker_paused_past_its_timeout_then_compaction(cluster):
    sleeper, other = cluster.start_sharing(2)
    with Audit(cluster) as audit:
        with Traffic(cluster) as traffic:
            traffic.flow()
            audit.freeze_until_replaced(sleeper, other, traffic, events=600)
            traffic.flow()
        audit.confirm_the_end()
        cluster.stop_all()
        cluster.compact_changelog()
        cluster.start_sharing(2)
        audit.confirm_the_end()


def test_a_query_names_the_worker_that_is_down(cluster):
    dead, alive = cluster.start_sharing(2, session_timeout="30s", standbys=0)
    dead.kill()
    refusal = alive.get(f"{cluster.routes}/cardinality")
    assert refusal.status == 503
    assert refusal.headers["Retry-After"] == "1"
    assert len(refusal.json["missing"]) == 2
    assert f"{dead.url}: it is down" in refusal.json["error"]


def test_a_stale_write_survives_compaction_harmlessly(cluster):
    """What a worker would do that was paused between deciding to write and writing."""
    first = cluster.start()
    cluster.send(map(event, range(200)))
    cluster.wait_for_commits()
    stale = [each for each in cluster.records(cluster.changelog) if each.key != b"v1/claim"]
    first.kill()
    cluster.start()
    cluster.send(map(event, range(200, 1000)))
    cluster.wait_for_commits()
    cluster.stop_all()
    for each in stale:
        cluster.producer.send(
            cluster.changelog, each.value, each.key, partition=each.partition
        ).get()
    cluster.compact_changelog()
    cluster.start()
    Audit(cluster).confirm_the_end()


def test_the_broker_restarts(local_kafka):
    kafka = local_kafka()
    with Cluster(kafka.address) as cluster:
        workers = cluster.start_sharing(2)
        with Audit(cluster) as audit:
            with Traffic(cluster) as traffic:
                traffic.flow()
                kafka.stop()
                wait_until(lambda: workers[0].get("/readyz").status == 503, "the lease to end")
                assert workers[0].get("/healthz").status == 200
                workers[0].wait_for_log("a Kafka broker cannot be reached")
                kafka.start()
                traffic.flow()
            audit.confirm_the_end()
        assert cluster.running == workers


def test_nothing_is_committed_while_the_changelog_refuses(cluster):
    refuse_the_changelog_for_a_while(cluster)


def test_that_test_fails_a_worker_that_commits_too_early(cluster):
    cluster.settings["program"] = [sys.executable, "-c", COMMITS_TOO_EARLY]
    with pytest.raises(AssertionError, match="committed what the changelog lacks"):
        refuse_the_changelog_for_a_while(cluster)


def refuse_the_changelog_for_a_while(cluster):
    workers = cluster.start_sharing(2)
    cluster.send(map(event, range(300)))
    cluster.wait_for_commits()
    before = cluster.committed()
    cluster.configure(cluster.changelog, max_message_bytes=150)
    wait_until(lambda: is_refused(cluster), "the broker to take the setting")
    with Audit(cluster) as audit:
        with Traffic(cluster) as traffic:
            for worker in workers:
                worker.wait_for_log("checkpoints: failing")
            traffic.flow(1000)
            assert cluster.committed() == before, "committed what the changelog lacks"
            assert workers[0].status(cluster.topic)["accepted"] > 300  # and it keeps answering
            workers[1].kill()
            wait_until(lambda: len(cluster.owned(workers[0])) == 4, "the takeover")
            assert cluster.committed() == before
            cluster.configure(cluster.changelog, max_message_bytes=2**21)
            workers[0].wait_for_log("checkpoints: working again")
            traffic.flow()
        audit.confirm_the_end()


def is_refused(cluster):
    sent = cluster.producer.send(cluster.changelog, b" " * 200 + b"{}", b"v1/claim", partition=0)
    cluster.producer.flush()
    return sent.failed()


def test_the_whole_input_is_replayed(cluster):
    cluster.start_sharing(2)
    with Audit(cluster) as audit:
        with Traffic(cluster) as traffic:
            traffic.flow(2000)
            cluster.stop_all()
            cluster.rewind()
            workers = cluster.start_sharing(2)
            traffic.flow()
        audit.confirm_the_end()
    assert "reading from offset 0" in workers[0].log + workers[1].log


@pytest.mark.parametrize("share", [0.5, 1])
def test_a_changelog_whose_head_was_trimmed(cluster, share):
    cluster.start_sharing(2)
    with Audit(cluster) as audit:
        with Traffic(cluster) as traffic:
            traffic.flow(2500)
            cluster.stop_all()
            ends = cluster.ends(cluster.changelog)
            cluster.trim(cluster.changelog, {n: int(end * share) for n, end in ends.items()})
            cluster.start_sharing(2)
            traffic.flow()
        audit.confirm_the_end()


def test_a_changelog_that_is_deleted_stops_the_worker_and_is_rebuilt(cluster):
    worker = cluster.start()
    cluster.send(map(event, range(1000)))
    cluster.wait_for_commits()
    cluster.admin.delete_topics([cluster.changelog])
    assert worker.wait() == 2
    assert "has been deleted" in worker.log
    cluster.send(map(event, range(1000, 1100)))
    cluster.start()
    with Audit(cluster) as audit:
        audit.confirm_the_end()


def test_a_changelog_that_something_else_makes_anew(cluster):
    """As a broker does that creates any topic that a client asks for."""
    cluster.settings["session_timeout"] = "30s"
    cluster.start()
    cluster.send(map(event, range(1000)))
    cluster.wait_for_commits()
    cluster.stop_all()
    worker = cluster.start()
    worker.answer("/readyz")
    worker.send(signal.SIGSTOP)
    cluster.make_anew(cluster.changelog)
    worker.send(signal.SIGCONT)
    assert worker.wait() == 2
    assert "changelog has been deleted" in worker.log
    assert "cleanup.policy" not in worker.log
    cluster.send(map(event, range(1000, 1100)))  # their commit shows that the rebuild is written
    worker = cluster.start()
    Audit(cluster).confirm_the_end()
    assert "changelog has cleanup.policy=delete" in worker.log


@pytest.mark.parametrize("count", [100, 400, 800], ids=["shorter", "as long", "longer"])
def test_a_source_that_was_made_anew_is_read_from_its_start(cluster, count):
    events = [event(index) | {"key": "all"} for index in range(400 + count)]
    cluster.start()
    cluster.send(events[:400])
    cluster.wait_for_commits()
    cluster.stop_all()
    cluster.make_anew(cluster.topic)
    cluster.send(events[400:])
    for is_first in (True, False):
        worker = cluster.start()
        cluster.wait_for_commits()
        assert worker.answer(f"{cluster.routes}/sketch").body == sketch_of(events).to_bytes()
        assert worker.status(cluster.topic)["accepted"] == len(events)
        assert ("made anew" in worker.log) == is_first
        cluster.stop_all()


def test_a_source_that_is_made_anew_behind_a_workers_back(cluster):
    events = [event(index) | {"key": "all"} for index in range(1200)]
    worker = cluster.start(session_timeout="30s")
    cluster.send(events[:400])
    cluster.wait_for_commits()
    worker.send(signal.SIGSTOP)
    cluster.make_anew(cluster.topic)
    cluster.send(events[400:])
    worker.send(signal.SIGCONT)
    assert worker.wait() == 2
    assert "has been deleted and made anew" in worker.log
    worker = cluster.start()
    cluster.wait_for_commits()
    assert worker.answer(f"{cluster.routes}/sketch").body == sketch_of(events).to_bytes()


def test_a_loss_that_cannot_be_rebuilt_is_refused(cluster):
    cluster.start()
    cluster.send(map(event, range(1000)))
    cluster.wait_for_commits()
    cluster.stop_all()
    cluster.trim(cluster.changelog, {0: cluster.ends(cluster.changelog)[0] - 1})
    cluster.trim(cluster.topic, {0: 100})
    worker = cluster.start()
    assert worker.wait() == 2
    assert "no longer has the events to rebuild them" in worker.log


def test_strays_a_restart_and_an_idle_partition(cluster):
    retention_ms, day_ms = 2 * PANE_MS, 1440 * PANE_MS
    cluster.settings["retention"] = f"{retention_ms}ms"
    cluster.send(map(event, range(40)), partition=3)  # and nothing more
    cluster.start_sharing(2)
    with Audit(cluster) as audit:
        with Traffic(cluster, partitions=3) as traffic:
            for days in (1, 365, 3_650):
                traffic.flow(300)
                stray = event(days) | {"key": "stray", "time": START_MS + days * day_ms}
                cluster.send([stray], partition=0)
            cluster.stop_all()
            workers = cluster.start_sharing(2)
            traffic.flow(4000)
        audit.confirm_the_end(retention_ms)
    assert workers[0].answer(f"{cluster.routes}/cardinality", key="key-0").json["value"] == 0
    assert workers[0].answer(f"{cluster.routes}/sketch", key="stray").body != Sketch().to_bytes()


def test_aborted_transactions_do_not_count(cluster):
    worker, _ = cluster.start_sharing(2)
    producer = cluster.new_producer(transactional_id=cluster.topic)
    producer.init_transactions()
    with Audit(cluster) as audit:
        for turn in range(8):
            events = list(map(event, range(turn * 200, turn * 200 + 200)))
            producer.begin_transaction()
            if turn % 2:
                cluster.send([each | {"key": "aborted"} for each in events], producer=producer)
                producer.abort_transaction()
            else:
                cluster.send(events, producer=producer)
                producer.commit_transaction()
        audit.confirm_the_end()
    assert worker.status(cluster.topic)["accepted"] == 800
    assert worker.answer(f"{cluster.routes}/cardinality", key="aborted").json["value"] == 0
