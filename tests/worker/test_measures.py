"""Counts and sums equal the topic's contents in every tier, whatever fails.

tests/traffic.py audits each reply on the way, and the workers and the changelog at the end.
"""

import itertools
import json
import signal
import struct
from collections import Counter, defaultdict
from datetime import datetime

import pytest

from gmstream import ConfigError, read_changelog
from tests.traffic import COUNTERS, PANE_MS, START_MS, TERMS, Audit, Traffic, event
from tests.waiting import wait_until

RETENTION_MS, HISTORY = 2 * PANE_MS, {3 * PANE_MS: 1000 * PANE_MS}
TIERS = {"retention": "2m", "history": "3m:1000m"}


def spaced(first, end):
    """Two events a second."""
    return [event(10 * index) for index in range(first, end)]


def truth(events, measure, pane_ms=PANE_MS):
    totals = Counter()
    for each in events:
        totals[each["time"] // pane_ms * pane_ms, each["key"]] += TERMS[measure](each)
    return dict(totals)


def table(cluster, worker, every="1m", **more):
    rows = worker.answer(f"{cluster.routes}/table", by="key", every=every, **more).json["rows"]
    return {
        (int(datetime.fromisoformat(row["start"]).timestamp() * 1000), row["key"]): row
        for row in rows
    }


def column(rows, measure):
    return {place: row[measure] for place, row in rows.items()}


def read_by_the_documented_rule(records, name):
    """As a program in any language would, from docs/changelog-topic.md."""
    latest, prefix = {}, f"v1/note/measure/{name}/".encode()
    for record in records:
        if record.value is not None and record.key.startswith(prefix):
            _, start, _, key = record.key.removeprefix(prefix).decode().split("/", 3)
            magic, version, count = struct.unpack_from("<4sII", record.value)
            assert (magic, version, len(record.value)) == (b"GMCT", 1, 20 + 24 * count)
            for log, *tally in struct.iter_unpack("<Qqd", record.value[12:-8]):
                place = int(start), key, log
                latest[place] = max(latest.get(place, tally), tally)
    totals = defaultdict(float)
    for (start, key, _), (_, total) in latest.items():
        totals[start, key] += total
    return totals


def test_a_frozen_worker_a_standby_and_a_kill(cluster):
    cluster.settings = COUNTERS | TIERS
    cluster.send(spaced(0, 300))
    sleeper, other = cluster.start_sharing(2)
    cluster.wait_for_standbys()
    with Audit(cluster) as audit:
        with Traffic(cluster, events_a_step=4) as traffic:
            traffic.flow(200)
            audit.freeze_until_replaced(sleeper, other, traffic, events=0)
            cluster.wait_for_standbys()
            traffic.flow(200)
            other.kill()
            audit.ask(sleeper)  # as a standby, until the session has timed out
            traffic.flow(200)
        audit.confirm_the_end(RETENTION_MS, HISTORY)
    assert audit.counters_judged > 50


def test_the_audit_fails_a_counter_that_is_off_by_one(cluster):
    cluster.settings = COUNTERS
    cluster.send(spaced(0, 200))
    worker = cluster.start()
    own_get = worker.get
    Audit(cluster).confirm_the_end()
    for measure, error in itertools.product(TERMS, (-1, 1)):

        def get(path, wrong=measure, error=error, **given):
            reply = own_get(path, **given)
            if (given.get("measure"), given.get("key"), reply.status) != (wrong, "hot", 200):
                return reply
            answer = reply.json | {"value": reply.json["value"] + error}
            return reply._replace(body=json.dumps(answer).encode())

        worker.get = get
        with pytest.raises(AssertionError, match=f"'{measure}', 'hot'"):
            Audit(cluster).confirm_the_end()


def test_transactions_eviction_a_replay_and_a_changelog_that_is_trimmed_or_gone(cluster, tmp_path):
    cluster.settings = COUNTERS | TIERS | {"state_dir": tmp_path, "memory_limit": "20kB"}
    producer = cluster.new_producer(transactional_id=cluster.topic)
    producer.init_transactions()
    audit, firsts = Audit(cluster), iter(range(0, 10_000, 200))

    def run_and_confirm():
        worker, first = cluster.start(), next(firsts)
        for end in (producer.abort_transaction, producer.commit_transaction):
            producer.begin_transaction()
            cluster.send(spaced(first, first + 200), producer=producer)
            end()
        worker.wait_for_events(cluster.topic, first + 200)
        audit.confirm_the_end(RETENTION_MS, HISTORY)
        cluster.stop_all()
        return worker.log

    run_and_confirm()
    cluster.rewind()
    log = run_and_confirm()
    assert "reading from offset 0" in log
    assert "changelog offsets 0 to" not in log  # it began from its snapshots
    cluster.settings["state_dir"] = None
    ends = cluster.ends(cluster.changelog)
    cluster.trim(cluster.changelog, {number: end * 3 // 4 for number, end in ends.items()})
    assert "lacks records" in run_and_confirm()
    cluster.admin.delete_topics([cluster.changelog])
    wait_until(lambda: cluster.changelog not in cluster.admin.list_topics(), "it to be gone")
    run_and_confirm()


def test_a_topic_that_is_made_anew_behind_a_workers_back(cluster):
    cluster.settings = {"measure": COUNTERS["measure"], "history": "3m:30d"}
    events = spaced(0, 200) + spaced(100, 700)
    worker = cluster.start(session_timeout="30s")
    cluster.send(events[:200])
    cluster.wait_for_commits()
    worker.send(signal.SIGSTOP)
    cluster.make_anew(cluster.topic)
    cluster.send(events[200:])
    worker.send(signal.SIGCONT)
    assert worker.wait() == 2
    assert "has been deleted and made anew" in worker.log

    worker = cluster.start()
    cluster.wait_for_commits()
    records = cluster.records(cluster.changelog)
    for measure in TERMS:
        assert read_by_the_documented_rule(records, measure) == truth(events, measure)
        for minutes in (1, 3):
            rows = table(cluster, worker, f"{minutes}m")
            assert column(rows, measure) == truth(events, measure, minutes * PANE_MS)
    with pytest.raises(ConfigError, match=r"no measure 'cardinality'.* events, net"):
        list(read_changelog(cluster.broker, cluster.changelog))


def test_a_copy_of_the_topic_and_its_changelog_gives_no_count_as_exact(cluster):
    cluster.settings = {"measure": COUNTERS["measure"]}
    cluster.start()
    cluster.send(spaced(0, 600))
    cluster.wait_for_commits()
    cluster.stop_all()
    for topic in (cluster.topic, cluster.changelog):
        records = cluster.records(topic)
        cluster.make_anew(topic)
        for each in records:
            cluster.producer.send(topic, each.value, each.key, partition=each.partition)
        cluster.producer.flush()
    cluster.configure(cluster.changelog, cleanup_policy="compact")
    worker = cluster.start()
    cluster.wait_for_commits()
    assert "are copies" in worker.log
    assert all("lost" in row["left_out"] for row in table(cluster, worker).values())


def test_a_measure_and_then_a_tier_are_added(cluster):
    events, (count, total) = spaced(0, 1200), COUNTERS["measure"]
    ids = "sum_distinct(id, weight) as ids"
    cluster.send(events[:400])
    cluster.start(measure=[count, ids], top="ids=2")
    cluster.wait_for_commits()
    cluster.stop_all()
    cluster.rewind()

    whole_ms = max(each["time"] for each in events[:400]) // PANE_MS * PANE_MS + PANE_MS
    cluster.settings = {"measure": [total, count, ids]}
    cluster.send(events[400:800])
    worker = cluster.start()
    cluster.wait_for_commits()
    rows = table(cluster, worker)
    assert column(rows, "events") == truth(events[:800], "events")
    assert column(rows, "net") == dict.fromkeys(rows, 0) | truth(events[400:800], "net")
    assert all(row["truncated"] == (start < whole_ms) for (start, _), row in rows.items())
    assert not any(row["truncated"] for row in table(cluster, worker, measure="events").values())
    assert len(worker.answer(f"{cluster.routes}/top", measure="ids").json["ids"]) == 2
    for pane in read_changelog(cluster.broker, cluster.changelog, measure="net"):
        assert pane.truncated == (pane.start.timestamp() * 1000 < whole_ms)
    worker.kill()

    cluster.settings |= TIERS | {"memory_limit": "20kB"}
    cluster.send(events[800:])
    worker = cluster.start()
    cluster.wait_for_commits()
    rows = table(cluster, worker, "3m", start=START_MS, measure="events")
    assert column(rows, "events") == truth(events, "events", 3 * PANE_MS)
    stored = read_changelog(cluster.broker, cluster.changelog, history="3m", measure="net")
    assert {(int(it.start.timestamp() * 1000), it.key): it.value for it in stored if it.value} == (
        truth(events[400:], "net", 3 * PANE_MS)
    )
