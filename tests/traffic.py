"""A producer that keeps running, and an audit of what workers answer meanwhile.

The truth is read back from the topic and sketched with the library alone.
"""

import json
import random
import threading
import time
from collections import defaultdict
from datetime import datetime

from kafka import TopicPartition
from kafka.errors import KafkaError

from gmstream import Sketch, read_changelog
from tests.waiting import wait_until

START_MS = 1_372_896_000_000  # 2013-07-04
PANE_MS = 60_000


def event(index):
    """Twenty events a second. `hot` outgrows k; each other key stays exact, so that the loss of
    even one of its events changes its sketch. Ids repeat, with other weights, across partitions.
    """
    draw = random.Random(index)
    is_hot = draw.random() < 0.3
    return {
        "key": "hot" if is_hot else f"key-{index // 500}",
        "id": draw.randrange(50_000) if is_hot else index - draw.randrange(3),
        "weight": draw.lognormvariate(0, 2),
        "time": START_MS + index * 50 - draw.randrange(5_000) + 5_000,
    }


def sketch_of(events):
    sketch = Sketch()
    sketch.update([each["id"] for each in events], [each["weight"] for each in events])
    return sketch


class Repeating:
    """Runs `step` in a thread until the block ends, and raises there what it raised."""

    pause_s = 0.02

    def __enter__(self):
        self._stop, self._failure = threading.Event(), None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self.check()

    def check(self):
        if self._failure:
            raise self._failure

    def _run(self):
        try:
            while not self._stop.wait(self.pause_s):
                self.step()
        except Exception as error:
            self._failure = error


class Traffic(Repeating):
    def __init__(self, cluster, events_a_step=12, partitions=None):
        self._cluster, self._events_a_step = cluster, events_a_step
        self._producer = cluster.new_producer()
        self._partitions = partitions
        self.sent = 0

    def step(self):
        events = map(event, range(self.sent, self.sent + self._events_a_step))
        self._cluster.send(events, producer=self._producer, among=self._partitions)
        self.sent += self._events_a_step

    def flow(self, events=600):
        """Wait until this many more events have been sent."""
        goal = self.sent + events
        wait_until(lambda: self.check() or self.sent >= goal, f"{events} more events")


class Audit(Repeating):
    """No reply may lack an event whose offset was committed before it was asked for."""

    def __init__(self, cluster, **consumer_options):
        self._cluster, self._draw = cluster, random.Random(0)
        self._consumer = cluster.new_consumer(isolation_level="read_committed", **consumer_options)
        self._by_key = defaultdict(list)
        self._assigned = 0
        self._lock = threading.RLock()
        self.paused = set()
        self.replies = self.refusals = 0

    def step(self):
        if workers := [each for each in self._cluster.running if each not in self.paused]:
            worker = self._draw.choice(workers)
            if "serving" in worker.log:
                self.ask(worker)

    def ask(self, worker):
        with self._lock:
            try:
                committed = self._cluster.committed()
                self._read(committed)
            except KafkaError:
                return  # the broker is away
            keys = list(self._by_key)
            for key in keys and [*keys[-2:], self._draw.choice(keys)]:
                if self.judge(worker, key, committed).status != 200:
                    self.refusals += 1
                    return
                self.replies += 1

    def judge(self, worker, key, committed):
        """Ask for a key's sketch. The reply must be a refusal, or hold all that is `committed`."""
        reply = worker.get(f"{self._cluster.routes}/sketch", key=key, start=START_MS)
        assert reply.status in (0, 200, 503), reply.body
        if reply.status == 200:
            owed = self._events(key, _start_of(reply), committed)
            found = Sketch.from_bytes(reply.body)
            assert found | sketch_of(owed) == found, f"a reply for {key} lacks committed events"
        return reply

    def confirm_the_end(self, retention_ms=1440 * PANE_MS):
        """Every worker, and the changelog, must now give what an offline run does."""
        cluster = self._cluster
        cluster.wait_for_commits()
        with self._lock:
            committed = cluster.committed()
            self._read(committed)
            start_ms = max(self._horizon(retention_ms), START_MS)
            panes = defaultdict(list)
            for key in self._by_key:
                events = self._events(key, start_ms, committed)
                for worker in cluster.running:
                    reply = worker.answer(f"{cluster.routes}/sketch", key=key, start=START_MS)
                    assert _start_of(reply) == start_ms
                    assert reply.body == sketch_of(events).to_bytes(), key
                for each in events:
                    panes[each["time"] // PANE_MS * PANE_MS, key].append(each)
            total = sum(map(len, self._by_key.values()))
        stored = {
            (int(each.start.timestamp() * 1000), each.key): each.sketch.to_bytes()
            for each in read_changelog(cluster.broker, cluster.changelog)
        }
        assert stored == {place: sketch_of(events).to_bytes() for place, events in panes.items()}
        status = cluster.running[0].status(cluster.topic)
        assert (status["accepted"], status["rejected"]) == (total, 0)
        assert total

    def _events(self, key, start_ms, committed):
        return [
            each
            for partition, offset, each in self._by_key[key]
            if offset < committed.get(partition, 0) and each["time"] >= start_ms
        ]

    def _horizon(self, retention_ms):
        times = defaultdict(list)
        placed = [entry for entries in self._by_key.values() for entry in entries]
        for partition, _, each in sorted(placed, key=lambda entry: entry[:2]):
            if each["time"] < 1000 * time.time():  # stream time ignores the far future
                times[partition].append(each["time"])
        medians = (
            sorted(run[first : first + 31])[15]
            for run in times.values()
            for first in range(len(run) - 30)
        )
        return (max(medians, default=0) - retention_ms) // PANE_MS * PANE_MS

    def _read(self, offsets):
        topic, consumer = self._cluster.topic, self._consumer
        if self._assigned < (size := self._cluster.partitions):
            consumer.assign([TopicPartition(topic, number) for number in range(size)])
            self._assigned = size
        while any(consumer.position(TopicPartition(topic, n)) < end for n, end in offsets.items()):
            for batch in consumer.poll(timeout_ms=100, max_records=10_000).values():
                for record in batch:
                    each = json.loads(record.value)
                    self._by_key[each["key"]].append((record.partition, record.offset, each))


def _start_of(reply):
    return int(datetime.fromisoformat(reply.headers["Gmstream-Start"]).timestamp() * 1000)
