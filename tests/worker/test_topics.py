"""One stream over several topics, with a condition and dimensions, on real workers."""

import random
import re
from collections import defaultdict

import msgspec
import pytest

from gmstream import Client, read_changelog
from tests.cluster import Cluster
from tests.traffic import PANE_MS, START_MS, event, sketch_of
from tests.waiting import wait_until

DIMENSIONS = ["edge", "country", "customer"]


@pytest.fixture
def other(broker):
    """A second topic, with fewer partitions than `cluster`'s four."""
    with Cluster(broker, partitions=2) as other:
        yield other


def log_line(index):
    draw = random.Random(index)
    path = draw.randrange(4000)
    return {
        "time": START_MS + index * 20,
        "edge": draw.choice(["cdg", "fra", "iad:1"]),
        "country": draw.choice(["FR", "DE", "US"]),
        "customer": draw.choice(["acme", "zeta"]),
        "status": draw.choice([200, 200, 200, 404, "200"]),
        "path": f"/{path}",
        "bytes": 1 + path**2,
    }


def library_sketch(lines, **wanted):
    kept = [each for each in lines if int(each["status"]) == 200 and wanted.items() <= each.items()]
    return sketch_of([{"id": each["path"], "weight": each["bytes"]} for each in kept])


def test_cdn_logs_in_two_topics_through_a_kill(cluster, other):
    lines = list(map(log_line, range(12_000)))

    def send(some):
        cluster.send(some[::2])
        other.send(map(msgspec.msgpack.encode, some[1::2]))

    def check(worker, sent):
        passed = sum(int(each["status"]) == 200 for each in sent)
        status = worker.wait_for_events(cluster.topic, len(sent))
        assert (status["accepted"], status["filtered"]) == (passed, len(sent) - passed)
        client = Client(worker.url)
        assert client.sketch(cluster.topic) == library_sketch(sent)
        acme = client.sketch(cluster.topic, filter={"customer": "acme"})
        assert acme.to_bytes() == library_sketch(sent, customer="acme").to_bytes()
        for name in ("edge", "country"):
            expected = {each[name]: None for each in sent}
            for value in expected:
                sketch = library_sketch(sent, **{name: value})
                assert client.sketch(cluster.topic, value, by=name).to_bytes() == sketch.to_bytes()
                expected[value] = sketch.cardinality().value
            ranking = client.keys(cluster.topic, by=name).keys
            assert {each.key: each.value for each in ranking} == expected

    cluster.settings = {"topic": [cluster.topic, other.topic], "where": "status = 200"}
    first, second = cluster.start_sharing(2, key=DIMENSIONS, id="path", weight="bytes")
    send(lines[:6000])
    check(first, lines[:6000])
    send(lines[6000:9000])
    first.kill()
    send(lines[9000:])
    check(second, lines)

    wait_until(lambda: committed(cluster) == 12_000, "every offset to be committed")
    stored = defaultdict(list)
    for each in lines:
        key = ":".join(each[name].replace(":", "\\:") for name in DIMENSIONS)
        stored[each["time"] // PANE_MS * PANE_MS, key].append(each)
    assert {
        (int(each.start.timestamp() * 1000), each.key): each.sketch
        for each in read_changelog(cluster.broker, cluster.changelog)
    } == {place: library_sketch(some) for place, some in stored.items()}


def committed(cluster):
    offsets = cluster.admin.list_group_offsets(cluster.group)[cluster.group]
    return sum(each.offset for each in offsets.values())


def test_dead_letters_lag_and_metrics_name_the_topic(cluster, other):
    cluster.send([{"id": 1}])
    other.send([{"id": 1}, {"id": 2}, b"junk"], partition=1)
    worker = cluster.start(topic=[cluster.topic, other.topic], key="kafka:topic")
    status = worker.wait_for_events(cluster.topic, 4)
    assert status["lag_by_topic"] == {cluster.topic: 0, other.topic: 0}
    ranking = worker.answer(f"{cluster.routes}/keys").json["keys"]
    assert [(each["key"], each["value"]) for each in ranking] == [
        (other.topic, 2),
        (cluster.topic, 1),
    ]

    (letter,) = wait_until(lambda: cluster.records(cluster.dead_letters), "the dead letter")
    assert (letter.partition, dict(letter.headers)["gmstream.topic"]) == (1, other.topic.encode())
    (rejected,) = worker.answer(f"{cluster.routes}/rejections").json["rejections"]
    assert (rejected["topic"], rejected["partition"], rejected["offset"]) == (other.topic, 1, 2)
    assert f"(malformed) in {other.topic} at partition 1, offset 2" in worker.log
    metrics = worker.answer("/metrics").body.decode()
    labels = f'partition="1",stream="{cluster.topic}",topic="{other.topic}"'
    assert f"gmstream_events_accepted_total{{{labels}}} 2.0" in metrics
    assert len(re.findall(r"^gmstream_lag_messages\{.*topic=", metrics, re.MULTILINE)) == 6


def test_a_topic_is_added_and_then_grows(cluster, other):
    events = [event(index) | {"key": "all"} for index in range(1200)]

    name = cluster.topic

    def check(worker, count):
        assert worker.wait_for_events(name, count)["accepted"] == count
        assert (
            worker.answer(f"{cluster.routes}/sketch").body == sketch_of(events[:count]).to_bytes()
        )

    other.send(events[:400])
    cluster.send(events[400:800])
    check(cluster.start(name=name, topic=other.topic), 400)
    cluster.stop_all()
    worker = cluster.start(name=name, topic=[cluster.topic, other.topic])
    check(worker, 800)
    assert f"offset 200 of {other.topic}" in worker.log

    other.grow(3)
    other.send(events[800:], partition=2)
    check(worker, 1200)
    cluster.stop_all()
    worker = cluster.start(name=name, topic=cluster.topic)
    assert worker.wait() == 2
    assert f"topic is '{cluster.topic}', but" in worker.log


def test_neither_an_idle_topic_nor_a_rare_condition_holds_a_window_open(cluster, other):
    """The events keep coming, so only their times can close the window, and not the wall clock."""
    options = {"where": "rare", "results": True, "grace": "1s"}
    worker = cluster.start(topic=[cluster.topic, other.topic], **options)
    cluster.send([{"id": 1, "time": START_MS, "rare": False}] * 200)
    worker.wait_for_log(
        f"where has filtered every event of {cluster.topic} so far .*rare.*[Ff]alse"
    )
    cluster.send([{"id": 2, "time": START_MS, "rare": True}])

    def closed():
        cluster.send([{"id": 1, "time": START_MS + 2 * PANE_MS, "rare": False}] * 40)
        return cluster.results()

    assert wait_until(closed, "a result") == {("2013-07-04T00:00:00Z", 1)}
    assert worker.metric("events_filtered_total") > 200


def test_a_topic_that_lags_holds_a_window_open(cluster, other):
    producer = other.new_producer(transactional_id=other.topic)
    producer.init_transactions()
    producer.begin_transaction()
    other.send([{"id": 2, "time": START_MS}], producer=producer)
    cluster.send([{"id": 1, "time": START_MS + n * 1000} for n in range(600)])
    worker = cluster.start(topic=[cluster.topic, other.topic], results=True, grace="1s")
    worker.wait_for_events(cluster.topic, 600)

    def is_idle_elsewhere():
        """Where nothing lags, the same events have closed their windows."""
        return cluster.records(f"gmstream-{other.topic}-results")

    cluster.start(name=other.topic, results=True, grace="4s").answer("/readyz")
    wait_until(is_idle_elsewhere, "the other stream's results")
    assert not cluster.results()
    assert worker.status(cluster.topic)["lag_by_topic"] == {cluster.topic: 0, other.topic: 1}
    producer.commit_transaction()
    wait_until(lambda: ("2013-07-04T00:00:00Z", 2) in cluster.results(), "the first window")
    assert ("2013-07-04T00:00:00Z", 1) not in cluster.results()
