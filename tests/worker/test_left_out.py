"""Events that were never counted mark the answers, results and alerts that lack them."""

import json
import time

import pytest

from gmstream import read_changelog
from tests.cluster import Cluster
from tests.traffic import PANE_MS
from tests.waiting import wait_until
from tests.worker.watched import FELL, ROSE, Watched, brief

HIGH = '{name = "high", above = 120}'
DAY_MINUTES = 1440


def test_a_source_that_was_trimmed_past_a_stopped_worker(cluster, tmp_path):
    stream = Watched(cluster, tmp_path, FELL, ROSE, HIGH)
    stream.send(0, 1, 2, 3)
    stream.run()
    cluster.stop_all()
    stream.send(4, 5)
    stream.send(6, count=200)
    cluster.trim(cluster.topic, dict.fromkeys(range(4), 25 * 6 + 10))
    stream.send(7, 8, 9)
    stream.send(10, count=20)
    stream.send(11)
    stream.run()
    stream.wait_until_closed(10)

    def check_answers():
        assert brief(stream.ask(end=10)) == (860, False, {"lost": 240})
        assert brief(stream.ask(4, 5)) == (0, False, {"lost": 240})
        assert brief(stream.ask(0, 3)) == brief(stream.ask(7, 10)) == (300, True, {})

    check_answers()
    results = {minute: brief(each) for minute, each in stream.results().items() if minute < 10}
    assert results == dict.fromkeys([0, 1, 2, 7, 8, 9], (100, True, {})) | {
        3: (100, False, {"lost": 240}),
        6: (160, False, {"lost": 240}),
    }
    assert not stream.results()[7]["drift"]["exact"]
    # Had the lost windows been in its baseline, minute 7 would have risen.
    assert stream.alerts()[:3] == [
        (6, "high", "", "firing"),
        (7, "high", "", "resolved"),
        (10, "fell", "", "firing"),
    ]
    assert stream.alert_records()[0]["left_out"] == {"lost": 240}
    assert stream.worker.metric("messages_lost_total") == 240
    assert stream.worker.status(cluster.topic)["lost"] == 240
    reply = stream.worker.answer(f"{cluster.routes}/sketch")
    assert json.loads(reply.headers["Gmstream-Left-Out"]) == {"lost": 240}
    stored = [each.left_out for each in read_changelog(cluster.broker, cluster.changelog)]
    assert stored[2:6] == [{}, {"lost": 240}, {"lost": 240}, {}]

    cluster.stop_all()
    cluster.rewind()  # a replay meets the gap again, and counts it once
    stream.run()
    check_answers()


def test_a_topic_that_was_made_anew_with_unread_events(cluster, tmp_path):
    stream = Watched(cluster, tmp_path, FELL)
    stream.send(0, 1, 2, 3)
    stream.run()
    cluster.stop_all()
    stream.send(4)
    cluster.make_anew(cluster.topic)
    stream.send(5, 6, 7)
    stream.run()
    stream.wait_until_closed(6)
    assert brief(stream.ask(4, 5)) == (0, False, {"lost": 4})
    assert [stream.results()[minute]["exact"] for minute in (2, 3, 5, 6)] == [1, 0, 0, 1]
    assert stream.alerts() == []


def test_a_rebuild_from_a_trimmed_source(cluster, tmp_path):
    stream = Watched(cluster, tmp_path, ROSE)
    stream.send(0, 1, 2)
    stream.run()
    cluster.stop_all()
    cluster.admin.delete_topics([cluster.changelog])
    wait_until(lambda: cluster.changelog not in cluster.admin.list_topics(), "its deletion")
    cluster.trim(cluster.topic, dict.fromkeys(range(4), 70))
    stream.send(3, 4, 5)
    stream.run()
    stream.wait_until_closed(4)
    assert brief(stream.ask()) == (320, False, {"lost": 280})
    assert brief(stream.ask(0, 1)) == (0, False, {"lost": 280})
    assert brief(stream.results()[3]) == (100, True, {})
    assert stream.alerts() == []


def test_messages_that_compaction_removed_before_they_were_read(broker, tmp_path):
    with Cluster(broker, partitions=1) as cluster:
        stream = Watched(cluster, tmp_path)

        def send_compacted(minute):
            for n, event in enumerate(stream.events(minute)):
                key = f"{minute}-{n % 50}".encode()
                cluster.producer.send(cluster.topic, json.dumps(event).encode(), key).get()

            def compacted():
                cluster.producer.send(cluster.topic, None, b"%d" % time.time_ns()).get()
                return sum(r.key.startswith(b"%d-" % minute) for r in cluster.records(topic)) == 50

            wait_until(compacted, "compaction")

        topic = cluster.topic
        cluster.configure(
            topic, cleanup_policy="compact", segment_ms=1, min_cleanable_dirty_ratio=0
        )
        send_compacted(0)
        stream.run()
        assert brief(stream.ask()) == (50, True, {})  # a new stream takes the topic as it is
        cluster.stop_all()
        send_compacted(1)
        stream.run()
        assert brief(stream.ask(1, 2)) == (50, False, {"lost": 50})


def test_rejected_events_mark_their_own_window_and_null_ones_do_not(cluster, tmp_path):
    stream = Watched(cluster, tmp_path, FELL)
    stream.send(0, 1, 2)
    stream.send(2, count=40, weight=None)
    stream.send(2, count=40, id=None)
    stream.send(3, count=10)
    stream.send(3, count=90, weight="heavy")
    stream.send(4)
    cluster.send([b"not JSON"] * 8)
    stream.send(5, 6)
    stream.run()
    stream.wait_until_closed(5)

    expected = {
        2: (100, True, {}),
        3: (10, False, {"rejected": 90}),
        4: (100, False, {"rejected": 8}),
        5: (100, True, {}),
    }
    assert {minute: brief(stream.ask(minute, minute + 1)) for minute in expected} == expected
    assert list(map(brief, stream.ask(2, 6, "series")["windows"])) == list(expected.values())
    assert {minute: brief(stream.results()[minute]) for minute in expected} == expected
    assert brief(stream.ask(route="keys")["keys"][0]) == (610, False, {"rejected": 98})
    assert stream.ask(5, 6, "drift")["windows"][0]["left_out"] == {"rejected": 8}
    body = {"expression": "a | b", "operands": {"a": {}, "b": {"start": stream.time_ms(5)}}}
    assert brief(stream.worker.answer("/v1/query", body=body).json)[1:] == (0, {"rejected": 98})
    fired = stream.alert_records()[0]
    assert (fired["rule"], fired["left_out"]) == ("fell", {"rejected": 90})

    stream.send(1, count=4, weight=-1)
    wait_until(lambda: brief(stream.results()[1]) == (100, False, {"rejected": 4}), "a revision")


def test_a_live_producer_that_sends_nothing_readable_marks_the_present(cluster, tmp_path):
    stream = Watched(cluster, tmp_path)
    for minute in range(4):
        for n, event in enumerate(stream.events(minute)):
            value = json.dumps(event).encode() if minute < 2 else b"<event/>"
            cluster.producer.send(cluster.topic, value, None, None, n % 4, event["time"])
    cluster.producer.flush()
    stream.run()
    assert brief(stream.ask(1, 2)) == (100, True, {})
    assert brief(stream.ask(3, 4)) == (0, False, {"rejected": 100})


def test_a_partition_that_begins_with_unreadable_messages(cluster, tmp_path):
    stream = Watched(cluster, tmp_path)
    for minute in range(3):
        cluster.send(stream.events(minute), among=3)
    cluster.send([b"<event/>"] * 5, partition=3)
    stream.run()
    assert brief(stream.ask(0, 1)) == (100, False, {"rejected": 5})  # they may belong anywhere
    cluster.send(stream.events(2.2, 20), partition=3)
    cluster.wait_for_commits()
    assert brief(stream.ask(0, 1)) == (100, True, {})
    assert brief(stream.ask(2, 4)) == (120, False, {"rejected": 5})


def test_deletes_mark_every_window_that_the_row_may_be_in(cluster, tmp_path):
    stream = Watched(
        cluster,
        tmp_path,
        '{name = "high", above = 50}',
        settings='results = true\nid = "after.id"\ntime = "after.time"',
    )

    def insert(minute):
        cluster.send({"op": "c", "after": row} for row in stream.events(minute))

    for minute in range(2):
        insert(minute)
    stream.run()
    stream.wait_until_closed(0)
    assert brief(stream.results()[0]) == (100, True, {})
    cluster.send({"op": "d", "before": {"id": f"0-{n}"}, "after": None} for n in range(95))
    cluster.wait_for_commits()
    assert brief(stream.ask(0, 1)) == (100, False, {"deletes": 95})
    assert brief(stream.ask()) == (200, False, {"deletes": 95})
    wait_until(lambda: stream.worker.metric("left_out") == 95, "the metric")
    wait_until(lambda: not stream.results()[0]["exact"], "a revision")
    assert stream.results()[0]["left_out"]["deletes"] > 0


@pytest.mark.parametrize("workers", [1, 2])
def test_a_partition_whose_clock_is_two_days_behind(cluster, tmp_path, workers):
    stream = Watched(cluster, tmp_path)
    stream.worker, *_ = cluster.start_sharing(workers)
    cluster.send(stream.events(0, 300), among=3)
    cluster.send(stream.events(-2 * DAY_MINUTES), partition=3)
    cluster.wait_for_commits()
    assert brief(stream.ask()) == (300, False, {"rejected": 100})
    assert stream.worker.status(cluster.topic)["left_out"] == {"rejected": 100}


def test_a_partition_that_has_only_been_idle_for_days_marks_nothing(cluster, tmp_path):
    stream = Watched(cluster, tmp_path)
    for event in stream.events(-2 * DAY_MINUTES):
        value = json.dumps(event).encode()
        cluster.producer.send(cluster.topic, value, partition=3, timestamp_ms=event["time"])
    cluster.send(stream.events(0, 300), among=3)
    stream.worker = cluster.start()
    cluster.wait_for_commits()
    assert brief(stream.ask()) == (300, True, {})


@pytest.mark.parametrize("start", ["earliest", "-1d"])
def test_a_new_stream_begins_where_all_partitions_of_a_trimmed_topic_have_data(
    cluster, tmp_path, start
):
    stream = Watched(cluster, tmp_path, ROSE, FELL, settings=f'results = true\nfrom = "{start}"')
    stream.send(*range(10))
    cluster.trim(cluster.topic, {0: 10, 1: 110, 2: 105, 3: 90})
    stream.run()
    stream.wait_until_closed(8)
    results = {minute: brief(each) for minute, each in stream.results().items() if minute < 9}
    assert results == dict.fromkeys(range(5, 9), (100, True, {}))
    assert stream.alerts() == []
    early, whole = stream.ask(2, 3), stream.ask(5, 9)
    assert (brief(early), early["truncated"]) == ((25, False, {}), True)
    assert (brief(whole), whole["truncated"]) == ((400, True, {}), False)
    status = stream.worker.status(cluster.topic)
    assert (status["lost"], status["settings"]["from"][14:16]) == (
        0,
        f"{stream.time_ms(4) // PANE_MS % 60:02}",
    )


def test_distinct_counts_ids_of_weight_0(cluster, tmp_path):
    stream = Watched(cluster, tmp_path, settings="results = true\ndistinct = true\nk = 256")
    stream.send(0, key="200", weight=5)
    stream.send(0.1, count=59, key="200", weight=0)
    stream.send(0.1, count=30, key="304", weight=0)
    stream.send(1, count=2_000, key="empty", weight=0)
    for _ in range(2):  # the second worker has only the changelog
        stream.run()
        assert brief(stream.ask(route="distinct", key="200")) == (159, True, {})
        unchanged = stream.ask(route="distinct", key="304")
        assert (unchanged["value"], unchanged["mean_weight"]["value"]) == (30, 0)
        empty = stream.ask(route="distinct", key="empty")
        assert empty["low"] < 2_000 < empty["high"]
        assert empty["mean_weight"]["high"] == 0
        assert brief(stream.ask()) == (500, True, {})
        stream.wait_until_closed(0)
        cluster.stop_all()
    assert brief(stream.results("304")[0]) == (0, True, {})
    assert not any("rebuilding" in each.log for each in cluster.workers)


def test_a_stream_of_another_streams_changelog_lacks_what_that_one_lacks(cluster, tmp_path):
    stream = Watched(cluster, tmp_path, settings="retention = '5m'")
    stream.send(*range(10))
    stream.send(8, count=7, weight="heavy")
    stream.run()
    cluster.stop_all()
    cluster.compact_changelog()
    name = f"{cluster.topic}-kept"
    worker = cluster.start(topic=cluster.changelog, name=name, format="sketch")

    def ask(first, end):
        bounds = {"start": stream.time_ms(first), "end": stream.time_ms(end)}
        return worker.answer(f"/v1/streams/{name}/cardinality", **bounds).json

    wait_until(lambda: brief(ask(7, 10)) == (300, False, {"rejected": 7}), "the marks")
    assert (brief(ask(6, 7)), ask(6, 7)["truncated"]) == ((100, True, {}), False)
    assert ask(0, 1)["truncated"]
