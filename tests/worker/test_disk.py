"""A worker with more state than its memory limit, whose store is harmed in each way."""

import os
import re
import shutil
import sys

import pytest

from tests.cluster import Cluster
from tests.traffic import Audit, Traffic, event
from tests.waiting import wait_until

DIES_IN_MID_WRITE = """
import os, signal, sqlite3
from gmstream.cli import main
from gmstream.state.disk import cache
from gmstream.state.disk.store import Store

cache._SNAPSHOT_S, put, snapshots = 0, Store._put, []

def put_and_die(self, ids, values):
    if len(snapshots) < 4:
        snapshots.extend(id for id in ids if id == 1)
        return put(self, ids, values)
    with self._transaction() as connection:  # so much that SQLite writes before it commits
        connection.execute("UPDATE chunks SET value = zeroblob(4000000)")
        os.kill(os.getpid(), signal.SIGKILL)

Store._put = put_and_die
main()
"""


@pytest.fixture
def cluster(broker, tmp_path):
    with Cluster(broker, 2, memory_limit="20kB", state_dir=tmp_path / "state") as cluster:
        yield cluster


def stores(cluster):
    return sorted(cluster.settings["state_dir"].glob("*/*.db"))


def first_offsets(worker):
    return [int(each) for each in re.findall(r"changelog offsets (\d+)", worker.log)]


def test_with_no_state_dir_it_stays_within_the_limit_and_leaves_no_file(broker, tmp_path):
    with Cluster(broker, 2, memory_limit="50kB", env=os.environ | {"TMPDIR": str(tmp_path)}) as it:
        it.send(map(event, range(8000)))
        for _ in range(2):  # by events, and then by a restore
            worker = it.start()
            Audit(it).confirm_the_end()
            wait_until(lambda: worker.metric("state_bytes") <= 50_000, "room")  # noqa: B023
            assert worker.metric("disk_bytes") > 50_000
            assert not re.search("WARNING|ERROR", worker.log)
            worker.kill()
    assert not [each for each in tmp_path.rglob("*") if each.is_file()]


def test_a_restart_reads_only_the_tail_and_another_worker_is_refused(cluster):
    first = cluster.start()
    cluster.send(map(event, range(3000)))
    cluster.wait_for_commits()
    second = cluster.start()
    assert second.wait() == 2
    assert "is in use by another worker" in second.log
    assert first.stop() == 0
    ends = cluster.ends(cluster.changelog)
    cluster.send(map(event, range(3000, 3500)))
    worker = cluster.start(memory_limit="1GB")
    Audit(cluster).confirm_the_end()
    assert min(first_offsets(worker)) >= min(ends.values()) - 2
    wait_until(lambda: worker.metric("state_bytes") > 50_000, "the panes to be back in memory")


def test_a_worker_that_is_killed_in_mid_write(cluster):
    with Audit(cluster) as audit:
        with Traffic(cluster) as traffic:
            assert cluster.start(program=[sys.executable, "-c", DIES_IN_MID_WRITE]).wait() == -9
            worker = cluster.start()
            traffic.flow()
        audit.confirm_the_end()
    assert min(first_offsets(worker)) > 0
    assert "WARNING" not in worker.log


def truncate(path):
    with path.open("r+b") as file:
        file.truncate(path.stat().st_size // 2)


def test_a_store_that_is_truncated_or_deleted_under_a_worker_or_between_its_runs(cluster):
    worker = cluster.start()
    with Audit(cluster) as audit:
        with Traffic(cluster) as traffic:
            wait_until(lambda: len(stores(cluster)) == 2, "the stores")
            shutil.rmtree(cluster.settings["state_dir"], ignore_errors=True)  # it writes meanwhile
            worker.wait_for_log("reading partition . from the changelog again, as .* is damaged")
            wait_until(lambda: len(stores(cluster)) == 2, "new stores")
            traffic.flow()
            for path in stores(cluster):
                truncate(path)
            traffic.flow(1000)
        audit.confirm_the_end()
        assert worker.stop() == 0
        for path in stores(cluster):
            truncate(path)
        worker = cluster.start()
        audit.confirm_the_end()
    assert "is damaged" in worker.log
    assert not any("Traceback" in each.log for each in cluster.workers)


def test_a_full_disk_stops_a_worker_loudly_until_there_is_room(cluster):
    worker = cluster.start()
    worker.answer("/readyz")
    worker.limit_files(40_000)
    with Audit(cluster) as audit:
        with Traffic(cluster) as traffic:
            worker.wait_for_log("stopped consuming, because .* takes no writes")
            assert worker.metric("memory_full") == worker.metric("disk_full") == 1
            status = worker.status(cluster.topic)
            traffic.flow(200)
            wait_until(lambda: worker.status(cluster.topic)["lag"] > status["lag"], "more lag")
            assert worker.status(cluster.topic)["accepted"] == status["accepted"]
            worker.limit_files()
            worker.wait_for_log("no longer stalled")
        audit.confirm_the_end()
    assert worker.metric("memory_full") == worker.metric("disk_full") == 0


def test_a_standby_is_dropped_when_the_disk_is_full(broker):
    with Cluster(broker, 2) as cluster:
        short, _ = cluster.start(memory_limit="150kB"), cluster.start()
        cluster.wait_until_shared()
        cluster.wait_for_standbys()
        short.limit_files(40_000)
        (own,) = cluster.owned(short)
        cluster.send([{"id": n, "key": str(n)} for n in range(2000)], 1 - own)
        short.wait_for_log("dropping the standby")
        cluster.send([{"id": 1}], own)
        cluster.wait_for_commits()
        assert short.metric("standby_partitions") == 0
