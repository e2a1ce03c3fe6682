"""A producer that keeps running, and an audit of what workers answer meanwhile.

The truth is read back from the topic and sketched with the library alone.
"""

import json
import math
import random
import signal
import threading
import time
from collections import defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import numpy as np
from kafka import TopicPartition
from kafka.errors import KafkaError

from gmstream import Sketch, read_changelog
from tests.ledger import Ledger, is_owed
from tests.waiting import wait_until

START_MS = 1_372_896_000_000  # 2013-07-04
PANE_MS = 60_000
EDITED = "edited-"
"""Begins the keys that are erased or imported, which `Audit` leaves to another."""
TERMS = {"events": lambda each: np.ones_like(each["id"]), "net": lambda each: each["id"] - 5_000}
COUNTERS = {"id": "id", "measure": ["count(*) as events", "sum(id - 5000) as net"]}
"""The settings of a stream that has the counters of `TERMS`, which an audit then checks too."""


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
    """They are dicts, or a ledger's rows."""
    sketch = Sketch()
    if isinstance(events, np.ndarray):
        sketch.update(events["id"], events["weight"])
    else:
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
    """No reply may lack an event whose offset was committed before it was asked for.

    Only one that was unreadable or has been trimmed may be missing, and the reply must say so.
    A count or sum may also hold only events that were sent before the reply came, each once.
    """

    def __init__(self, cluster, *, only_ready=False, **consumer_options):
        """With `only_ready`, it asks a worker only once that has been ready."""
        self._cluster, self._draw = cluster, random.Random(0)
        self._consumer = cluster.new_consumer(isolation_level="read_committed", **consumer_options)
        self._ledger = Ledger()
        self._counters = list(TERMS) if "measure" in cluster.settings else []
        self._unjudged, self._read_to_ms = deque(), {}
        """Counts and sums wait until each partition has been read up to the time of their reply."""
        self.counters_judged = 0
        self._assigned = 0
        self._lock = threading.RLock()
        self._only_ready, self._begun = only_ready, set()
        self.paused = set()
        self.replies = self.refusals = 0

    @property
    def keys(self):
        return [key for key in self._ledger.keys if not key.startswith(EDITED)]

    def rows_of(self, key):
        return self._ledger[key]

    def step(self):
        if workers := [each for each in self._cluster.running if each not in self.paused]:
            worker = self._draw.choice(workers)
            if worker in self._begun:
                self.ask(worker)
            elif "serving" in worker.log and (
                not self._only_ready or worker.get("/readyz").status == 200
            ):
                self._begun.add(worker)

    def ask(self, worker):
        with self._lock:
            try:
                committed = self._cluster.committed()
                self._read(committed)
            except KafkaError:
                return  # the broker is away
            keys = self.keys
            for key in keys and [*keys[-2:], self._draw.choice(keys)]:
                if self.judge(worker, key, committed).status != 200:
                    self.refusals += 1
                    return
                self.replies += 1

    def freeze_until_replaced(self, sleeper, other, traffic, events):
        """Pause one of two workers past its timeout, and wake it to a question."""
        self.paused.add(sleeper)
        sleeper.send(signal.SIGSTOP)
        wait_until(lambda: len(self._cluster.owned(other)) == 4, "the other worker to take over")
        traffic.flow(events)
        # This question waits in the sleeper's socket, and is the first thing it sees.
        with ThreadPoolExecutor() as pool:
            question = pool.submit(self.ask, sleeper)
            traffic.flow(200)
            sleeper.send(signal.SIGCONT)
            question.result()
        self.paused.clear()
        self._cluster.wait_until_shared()

    def judge(self, worker, key, committed, start=START_MS, end=None):
        """Ask for a key's sketch. The reply must be a refusal, or hold all that is `committed`."""
        reply = self._get_sketch(worker.get, key, start, end)
        assert reply.status in (0, 200, 503), reply.body
        if reply.status == 200:
            left_out = json.loads(reply.headers.get("Gmstream-Left-Out", "{}"))
            owed = self._ledger.owed(key, start_of(reply), committed, end, sure="lost" in left_out)
            found = Sketch.from_bytes(reply.body)
            assert found | sketch_of(owed) == found, f"a reply for {key} lacks committed events"
            for measure in self._counters:
                self._ask_counter(worker.get, measure, key, committed, start, end)
        return reply

    def _ask_counter(self, get, measure, key, committed, start, end):
        bounds = {"start": start} if end is None else {"start": start, "end": end}
        reply = get(f"{self._cluster.routes}/cardinality", key=key, measure=measure, **bounds)
        assert reply.status in (0, 200, 503), reply.body
        if reply.status == 200:
            answer = reply.json
            span = _parse_ms(answer["start"]), end and _parse_ms(answer["end"])
            self._unjudged.append((time.time() * 1000, measure, key, committed, *span, answer))

    def _judge_counters(self, until_ms):
        while self._unjudged and self._unjudged[0][0] < until_ms:
            replied_ms, measure, key, committed, start, end, answer = self._unjudged.popleft()
            rows = self._ledger.between(key, start, end)
            owed = is_owed(rows, committed, sure="lost" in answer["left_out"])
            is_right = _is_between(
                measure, answer["value"], rows, owed, rows["sent_ms"] <= replied_ms
            )
            assert is_right, (measure, key, answer)
            self.counters_judged += 1

    def judge_total(self, worker, key, committed, start, end):
        """Ask for a key's total. If it lacks anything, it may not be exact. Say which it was."""
        bounds = {"start": start} if end is None else {"start": start, "end": end}
        reply = worker.get(f"{self._cluster.routes}/cardinality", key=key, **bounds)
        assert reply.status in (0, 200, 503), reply.body
        if reply.status != 200:
            return None
        answer, left_out = reply.json, reply.json["left_out"]
        is_whole = start <= START_MS and end is None  # so it has those with no time, too
        since, until = (-math.inf, None) if is_whole else (start, end)
        unreadable = self._ledger.owed(None, since, committed, until)
        lacks = f"{answer} lacks events"
        assert left_out.get("rejected", 0) >= np.sum(~unreadable["at_risk"]), lacks
        if answer["exact"]:
            owed = sketch_of(self._ledger.owed(key, start, committed, end)).cardinality().value
            assert answer["value"] >= owed * (1 - 1e-12), lacks
            assert not len(unreadable), lacks
            assert not left_out
        return "totals marked incomplete" if left_out else "totals marked complete"

    def confirm_the_end(self, retention_ms=1440 * PANE_MS, history=None):
        """Every worker, and the changelog, must now give what an offline run does.

        `history` has the retention of each coarser tier by the length of its panes, finest first.
        """
        cluster = self._cluster
        cluster.wait_for_commits()
        with self._lock:
            committed = cluster.committed()
            self._read(committed)
            for pane_ms, kept_ms in {PANE_MS: retention_ms, **(history or {})}.items():
                start_ms = max(self._horizon(kept_ms) // pane_ms * pane_ms, START_MS)
                self._confirm_tier(pane_ms, start_ms, committed, ask_for_panes=bool(history))
            for key in self.keys:
                expected = [
                    sketch_of(self._ledger.owed(key, start_ms, committed, sure=sure))
                    for sure in (True, False)
                ]
                for worker in cluster.running:
                    reply = self._get_sketch(worker.answer, key, START_MS)
                    assert start_of(reply) == start_ms
                    assert _is_as_expected(*_sketch_and_marks(reply), *expected), key
                    for measure in self._counters:
                        self._ask_counter(worker.answer, measure, key, committed, START_MS, None)
            self._judge_counters(math.inf)
            total, unreadable = len(self._readable()), len(self._ledger[None])
        status = cluster.running[0].status(cluster.topic)
        accepted, rejected, lost = status["accepted"], status["rejected"], status["lost"]
        assert accepted + rejected + lost == total + unreadable
        assert 0 < accepted <= total
        assert rejected <= unreadable
        assert lost <= self._ledger.offsets_at_risk

    def _confirm_tier(self, pane_ms, start_ms, committed, ask_for_panes):
        cluster, panes = self._cluster, {}
        for key in self.keys:
            rows = self._ledger.owed(key, start_ms, committed)
            starts = rows["time"] // pane_ms * pane_ms
            for start in np.unique(starts).tolist():
                panes[start, key] = rows.compress(starts == start)
        tier = None if pane_ms == PANE_MS else f"{pane_ms}ms"
        stored = {
            (int(each.start.timestamp() * 1000), each.key): (each.sketch, each.left_out)
            for each in read_changelog(cluster.broker, cluster.changelog, history=tier)
            if each.start.timestamp() * 1000 >= START_MS and not each.key.startswith(EDITED)
        }
        assert stored.keys() <= panes.keys(), f"the changelog has other panes of {pane_ms} ms"
        for (start, key), rows in panes.items():
            sure, place = rows.compress(~rows["at_risk"]), (key, start, pane_ms)
            expected = sketch_of(sure), sketch_of(rows)
            assert (start, key) in stored or not len(sure), place
            if (start, key) in stored:
                assert _is_as_expected(*stored[start, key], *expected), place
            if ask_for_panes:
                worker = self._draw.choice(cluster.running)
                reply = self._get_sketch(worker.answer, key, start, start + pane_ms)
                assert _is_as_expected(*_sketch_and_marks(reply), *expected), place
                for measure in self._counters:
                    span = start, start + pane_ms
                    self._ask_counter(worker.answer, measure, key, committed, *span)
        for measure in self._counters:
            found = read_changelog(cluster.broker, cluster.changelog, history=tier, measure=measure)
            found = (each for each in found if not each.key.startswith(EDITED))
            stored = {(int(each.start.timestamp() * 1000), each.key): each for each in found}
            assert {place for place in stored if place[0] >= START_MS} <= panes.keys()
            for place, rows in panes.items():
                if not rows["at_risk"].all() or place in stored:
                    pane = stored[place]
                    owed = is_owed(rows, committed, sure="lost" in pane.left_out)
                    assert _is_between(measure, pane.value, rows, owed), pane

    def _get_sketch(self, get, key, start, end=None):
        bounds = {"start": start} if end is None else {"start": start, "end": end}
        return get(f"{self._cluster.routes}/sketch", key=key, **bounds)

    def _readable(self):
        return np.concatenate([self._ledger[key] for key in self._ledger.keys])

    def _horizon(self, retention_ms):
        rows, medians = self._readable(), [0]
        rows = rows.compress(
            rows["time"] < 1000 * time.time()
        )  # stream time ignores the far future
        for partition in range(self._cluster.partitions):
            own = rows.compress(rows["partition"] == partition)
            if len(times := own["time"][np.argsort(own["offset"])]) >= 31:
                runs = np.lib.stride_tricks.sliding_window_view(times, 31)
                medians.append(int(np.partition(runs, 15)[:, 15].max()))
        return max(medians) - retention_ms

    def _read(self, offsets):
        topic, consumer = self._cluster.topic, self._consumer
        if self._assigned < (size := self._cluster.partitions):
            consumer.assign([TopicPartition(topic, number) for number in range(size)])
            self._assigned = size
        while any(consumer.position(TopicPartition(topic, n)) < end for n, end in offsets.items()):
            for batch in consumer.poll(timeout_ms=100, max_records=10_000).values():
                self._add(batch)
        self._judge_counters(min(self._read_to_ms.get(number, 0) for number in range(size)))

    def _add(self, records):
        by_key = defaultdict(list)
        for record in records:
            each = json.loads(record.value) if record.value.startswith(b"{") else {}
            origin = record.partition, record.offset, record.timestamp
            if isinstance(each.get("weight", ""), str):
                by_key[None].append((*origin, each.get("time") or 0, 0, 0, False))
            else:
                by_key[each["key"]].append(
                    (*origin, each["time"], each["id"], each["weight"], False)
                )
            self._read_to_ms[record.partition] = record.timestamp
        for key, rows in by_key.items():
            self._ledger.add(key, rows)


def _is_between(measure, value, rows, owed, possible=True):
    """Whether a count or sum has all the rows `owed`, and any others that are `possible`."""
    terms = TERMS[measure](rows)
    optional, beyond = terms[possible & ~owed], value - terms[owed].sum()
    return optional[optional < 0].sum() <= beyond <= optional[optional > 0].sum()


def _sketch_and_marks(reply):
    return Sketch.from_bytes(reply.body), json.loads(reply.headers["Gmstream-Left-Out"])


def _is_as_expected(found, left_out, least, whole):
    """It has the bytes of all the events, or says that it lost some and has the others."""
    is_between = found | least == found and found | whole == whole
    return found.to_bytes() == whole.to_bytes() or ("lost" in left_out and is_between)


def start_of(reply):
    return _parse_ms(reply.headers["Gmstream-Start"])


def _parse_ms(text):
    return int(datetime.fromisoformat(text).timestamp() * 1000)
