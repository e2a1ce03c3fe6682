"""Calendar windows, history tiers and backfills, through real workers."""

import json
import random
from collections import Counter, defaultdict
from datetime import datetime

import pytest

import gmstream
from gmstream import Sketch
from gmstream.offline.loading import Loader
from tests.cluster import Cluster
from tests.events_by_hand import MINUTE
from tests.waiting import wait_until

HOUR, DAY = 60 * MINUTE, 1440 * MINUTE
START_MS = 1_672_531_200_000  # 2023-01-01
END_MS = START_MS + 365 * DAY
TIERS = {"window": "1m", "retention": "2h", "history": ["1h:7d", "1d:2y"], "k": 16}


def year_of_events():
    """Every minute of the last hours has events, and every hour before. Some are days late."""
    draw = random.Random(0)
    times = [
        *range(START_MS, END_MS - 4 * HOUR, 30 * MINUTE),
        *range(END_MS - 4 * HOUR, END_MS, MINUTE),
    ]
    return [
        {
            "time": max(START_MS, time - (draw.random() < 0.03) * draw.randrange(20 * DAY)),
            "key": "a",
            "id": draw.randrange(5_000),
            "weight": draw.randrange(1, 100),
        }
        for time in times
        for _ in range(2)
    ]


def ms(moment):
    return round(moment.timestamp() * 1000)


def test_a_year_takes_few_panes_and_each_tier_equals_an_offline_run(broker, tmp_path):
    events, path = year_of_events(), tmp_path / "year.jsonl"
    path.write_text("".join(json.dumps(each) + "\n" for each in events))
    third = len(events) // 6 * 2
    with Cluster(broker, partitions=2, **TIERS) as cluster:
        for part in (events[:third], events[third : 2 * third]):
            worker, before = cluster.start(), sum(cluster.committed().values())
            worker.answer("/readyz")
            cluster.send(part[:2000])
            wait_until(lambda before=before: sum(cluster.committed().values()) > before, "a commit")
            cluster.send(part[2000:])
            worker.kill()
        cluster.send(events[2 * third :])
        cluster.start()
        cluster.wait_for_commits()
        cluster.stop_all()
        cluster.compact_changelog()
        cluster.rewind()
        workers = cluster.start_sharing(2)
        cluster.wait_for_commits()

        assert [600 < worker.metric("sketches") < 700 for worker in workers] == [True, True]
        assert workers[0].status(cluster.topic)["accepted"] == len(events)
        for length, kept in [("1m", 2 * HOUR), ("1h", 7 * DAY), ("1d", 365 * DAY)]:
            offline = Loader({"window": length, "k": 16}).load([str(path)]).panes.sketches
            history = None if length == "1m" else length
            stored = {
                (ms(each.start), ms(each.end)): each.sketch
                for each in gmstream.read_changelog(broker, cluster.changelog, history=history)
            }
            first_ms = min(stored)[0]
            assert first_ms <= END_MS - kept
            assert stored == {p: held["a"] for p, held in offline.items() if p.start_ms >= first_ms}
            windows = workers[1].answer(f"{cluster.routes}/series", every=length).json["windows"]
            assert [each["value"] for each in windows if each["value"]] == [
                sketch.cardinality().value for sketch in stored.values()
            ]
        with pytest.raises(gmstream.ConfigError, match="has no history of 6h"):
            list(gmstream.read_changelog(broker, cluster.changelog, history="6h"))


def test_a_backfill_publishes_every_window_once_whatever_the_partitions_sizes(broker):
    """A day at a retention of an hour. Partition 0 has far more to read than the others."""
    with Cluster(broker, partitions=3, retention="1h", results=True, k=16) as cluster:
        expected = defaultdict(lambda: Sketch(16))
        for partition, per_minute in enumerate((20, 2, 1)):
            events = [
                {"time": time, "key": f"k{partition}", "id": time + number, "pad": "x" * 200}
                for time in range(START_MS, START_MS + DAY, MINUTE)
                for number in range(per_minute)
            ]
            cluster.send(events, partition)
            for each in events:
                expected[each["time"], each["key"]].add(each["id"])
        workers = [cluster.start(grace="2s") for _ in range(2)]
        workers[0].answer("/readyz")
        topic = f"gmstream-{cluster.topic}-results"
        wait_until(lambda: len({r.key for r in cluster.records(topic)}) >= len(expected), "results")

        results = [json.loads(each.value) for each in cluster.records(topic)]
        published = [
            ((ms(datetime.fromisoformat(r["start"])), r["key"]), r["value"]) for r in results
        ]
        assert set(published) == {(at, s.cardinality().value) for at, s in expected.items()}
        assert max(Counter(published).values()) <= 2  # the second worker's joining may repeat some
        wait_until(lambda: sum(w.metric("sketches") for w in workers) < 3 * 80, "panes to expire")
        assert not [worker.log for worker in workers if "WARNING" in worker.log]
