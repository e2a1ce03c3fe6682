"""Workers die, freeze, leave and join, and every query is answered in full."""

import re
import signal

import pytest

from tests.cluster import Cluster
from tests.traffic import Audit, Traffic, event, sketch_of
from tests.waiting import wait_until


def test_a_standby_answers_before_the_group_knows_that_the_owner_is_gone(cluster):
    events = [event(index) | {"key": "all"} for index in range(600)]
    gone, other = cluster.start_sharing(2, session_timeout="60s")
    cluster.wait_for_standbys()
    cluster.send(events)
    cluster.wait_for_commits()
    number = min(cluster.owned(gone))
    gone.send(signal.SIGSTOP)
    assert other.get(f"{cluster.routes}/sketch").body == sketch_of(events).to_bytes()
    gone.kill()
    cluster.send(events[:7], number)
    answer = other.get(f"{cluster.routes}/cardinality").json
    assert (answer["value"], answer["lag"]) == (sketch_of(events).cardinality().value, 7)
    assert other.status(cluster.topic)["accepted"] == 600
    assert len(cluster.owned(other)) == 2


def test_a_standby_that_takes_over_reads_only_the_tail(cluster):
    dead, other = cluster.start_sharing(2)
    cluster.wait_for_standbys()
    with Audit(cluster) as audit:
        with Traffic(cluster) as traffic:
            traffic.flow(1500)
            audit.paused.add(dead)
            audit.ask(other)  # after any question that is on its way to the other
            refusals, logged = audit.refusals, len(other.log)
            dead.kill()
            wait_until(lambda: len(cluster.owned(other)) == 4, "the takeover")
            traffic.flow()
        audit.confirm_the_end()
    assert audit.refusals == refusals
    tails = re.findall(r"changelog offsets (\d+) to (\d+)", other.log[logged:])
    assert [int(first) > 20 > int(end) - int(first) for first, end in tails] == [True, True]


@pytest.mark.parametrize("standbys", [0, 1])
def test_a_rolling_restart_refuses_no_query(broker, standbys):
    with Cluster(broker, 4, standbys=standbys, session_timeout="10s") as cluster:
        workers = cluster.start_sharing(2)
        with Audit(cluster, only_ready=True) as audit:
            with Traffic(cluster) as traffic:
                for worker, other in (workers, (workers[1], None)):
                    other = other or cluster.running[-1]
                    audit.paused.add(worker)
                    audit.ask(other)
                    assert worker.stop() == 0
                    assert "assigned partitions []" in worker.log
                    cluster.start().answer("/readyz")
                    assert other.get("/readyz").status == 200
                    cluster.wait_until_shared()
                    traffic.flow(100)
            audit.confirm_the_end()
        assert (audit.refusals, audit.replies > 50) == (0, True)
        assert not any(re.search("WARNING|ERROR", each.log) for each in cluster.workers)


def test_a_standby_does_not_answer_from_a_changelog_that_has_lost_records(broker):
    with Cluster(broker, 1, session_timeout="60s") as cluster:
        owner = cluster.start()
        cluster.send(map(event, range(1000)))
        cluster.wait_for_commits()
        cluster.trim(cluster.changelog, {0: cluster.ends(cluster.changelog)[0] - 1})
        standby = cluster.start()
        standby.answer("/readyz")
        assert standby.status(cluster.topic)["accepted"] == 1000
        owner.kill()
        assert standby.get(f"{cluster.routes}/cardinality").status == 503
