"""What a dead letter keeps of its message, on topics that accept or refuse its timestamp."""

import contextlib
import time

import pytest
from kafka import KafkaAdminClient

HOUR_MS, DAY_MS = 3_600_000, 86_400_000
MAY_6_MS = 1_714_953_600_000


def reject(cluster, *messages):
    """The letters of these (timestamp, headers), once the worker has committed them."""
    for timestamp_ms, headers in messages:
        cluster.producer.send(
            cluster.topic, b"{", b"k", headers=headers, partition=0, timestamp_ms=timestamp_ms
        ).get()
    cluster.wait_for_commits()
    return cluster.records(cluster.dead_letters)[-len(messages) :]


def test_a_letter_can_be_sent_again_as_it_was(cluster):
    cluster.start()
    own = [("trace", b"\xff"), ("h", b"1"), ("h", b"2"), ("gmstream.mine", b"")]
    (first,) = reject(cluster, (MAY_6_MS, own))
    (second,) = reject(cluster, (first.timestamp, first.headers))
    for offset, letter in enumerate([first, second]):
        assert (letter.timestamp, letter.key, letter.value) == (MAY_6_MS, b"k", b"{")
        assert letter.headers[:4] == own
        assert dict(letter.headers)["gmstream.offset"] == b"%d" % offset
    assert [name for name, _ in second.headers] == [name for name, _ in first.headers]

    (letter,) = reject(cluster, (MAY_6_MS, [("huge", bytes(990_000)), ("small", b"1")]))
    headers = dict(letter.headers)
    assert (headers["small"], headers["gmstream.truncated"]) == (b"1", b"true")
    assert "huge" not in headers


def test_a_short_example_of_each_reason_outlasts_a_flood_and_a_restart(cluster):
    def rejections(worker):
        return worker.answer(f"{cluster.routes}/rejections").json["rejections"]

    worker = cluster.start()
    cluster.send([{"id": 1, "weight": "語" * 1000}], partition=0)
    cluster.send([b"{"] * 30, partition=0)
    cluster.send([b"{"] * 90, partition=1)
    cluster.wait_for_commits()
    *_, newest, rare = sorted(
        rejections(worker), key=lambda it: (it["reason"] != "malformed", it["offset"])
    )
    assert (rare["reason"], rare["offset"], newest["offset"]) == ("bad_weight", 0, 89)
    assert rare["detail"].endswith("…")
    assert len(rare["detail"].encode()) <= 243
    worker.kill()
    worker = cluster.start()
    after = rejections(worker)
    assert len(after) == 3
    assert rare in after
    assert newest in after
    assert worker.status(cluster.topic)["dead_letter_topic"] == cluster.dead_letters


@pytest.mark.parametrize(
    ("config", "age_ms"),
    [
        ({"retention.ms": 7 * DAY_MS}, 6 * DAY_MS),
        ({"message.timestamp.before.max.ms": DAY_MS}, 2 * DAY_MS),
        ({"message.timestamp.after.max.ms": 60_000}, -HOUR_MS // 2),
    ],
)
def test_a_timestamp_that_the_topic_would_not_keep_is_only_in_a_header(cluster, config, age_ms):
    with contextlib.closing(KafkaAdminClient(bootstrap_servers=cluster.broker)) as admin:
        options = {"num_partitions": 4, "configs": {k: str(v) for k, v in config.items()}}
        admin.create_topics({cluster.dead_letters: options}, wait_for_metadata=True)
    cluster.start()
    now_ms = int(time.time() * 1000)
    stamps = [now_ms - age_ms, now_ms - HOUR_MS]
    moved, kept = letters = reject(cluster, *((stamp, []) for stamp in stamps))
    assert now_ms <= moved.timestamp <= time.time() * 1000
    assert kept.timestamp == stamps[1]
    assert [int(dict(each.headers)["gmstream.timestamp"]) for each in letters] == stamps


def make_topic(cluster, name, config):
    options = {"num_partitions": 4, "configs": config}
    cluster.admin.create_topics({name: options}, wait_for_metadata=True)


def test_a_letter_that_is_too_large_for_the_topic_is_cut_and_holds_up_nothing(cluster):
    make_topic(cluster, cluster.dead_letters, {"max.message.bytes": "20000"})
    values = [b"{" * size for size in (*[3000] * 20, 300_000, 10)]
    for partition in range(4):
        cluster.send(values, partition)
        many = [(f"h{n}", bytes(90)) for n in range(400)]
        cluster.producer.send(cluster.topic, b"{", bytes(50_000), many, partition).get()
    cluster.start()
    cluster.wait_for_commits()
    letters = cluster.records(cluster.dead_letters)
    for partition in range(4):
        *whole, cut, last, bare = [each for each in letters if each.partition == partition]
        assert [each.value for each in (*whole, last, bare)] == [*values[:20], values[-1], b"{"]
        assert len(cut.value) > 5000
        truncated = [dict(each.headers).get("gmstream.truncated") for each in (cut, last, bare)]
        assert truncated == [b"true", None, b"true"]
        assert dict(bare.headers)["gmstream.offset"] == b"22"


def test_a_letter_with_no_key_is_given_one_where_the_topic_is_compacted(cluster):
    make_topic(cluster, cluster.dead_letters, {"cleanup.policy": "compact"})
    cluster.send([b"{", b"["], partition=0)
    cluster.start()
    cluster.wait_for_commits()
    letters = cluster.records(cluster.dead_letters)
    assert list({each.key: each.value for each in letters}.values()) == [b"{", b"["]


def test_many_letters_with_no_key_hold_up_nothing_where_the_topic_is_compacted(cluster):
    make_topic(cluster, cluster.dead_letters, {"cleanup.policy": "compact"})
    values = [b"{%d" % number for number in range(3000)]
    cluster.send(values, partition=0)
    cluster.start()
    cluster.wait_for_commits()
    assert [each.value for each in cluster.records(cluster.dead_letters)] == values
