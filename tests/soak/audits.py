"""Traffic, and audits of replies and of memory, that carry on while hosts are away."""

import json
import threading
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

import psutil
from kafka import TopicPartition

from tests.soak.site import HISTORY, QUICK_CLIENT
from tests.traffic import PANE_MS, START_MS, Audit, Repeating, event, start_of
from tests.waiting import wait_until

MAX_GROWTH = 1.2
_RECENT_KEYS = 12  # those that the stream's retention holds


def message(index):
    """Every third pane has some events with a bad weight, and some that are not JSON."""
    each = event(index)
    if each["time"] // PANE_MS % 3 or index % 101 > 1:
        return json.dumps(each).encode()
    return json.dumps(each | {"weight": "heavy"}).encode() if index % 101 else b"<event/>"


class SteadyTraffic(Repeating):
    """Waits for no acknowledgement, so a broker that hangs holds up only its own partitions.

    A retry may write an event twice. That does no harm, as the truth is read from the topic.
    """

    pause_s = 0.1

    def __init__(self, cluster, events_a_step):
        self._cluster, self._events_a_step = cluster, events_a_step
        self._producer = cluster.new_producer(
            enable_idempotence=False, max_in_flight_requests_per_connection=1, **QUICK_CLIENT
        )
        self._sent = 0
        self.ends = Counter()
        """By partition, the offset after the last event that was acknowledged."""

    def __exit__(self, kind, *_):
        super().__exit__()
        if kind is None:
            self._producer.flush(timeout=60)

    @property
    def time_ms(self):
        return event(self._sent)["time"]

    def step(self):
        cluster = self._cluster
        for index in range(self._sent, self._sent + self._events_a_step):
            value, partition = message(index), index % cluster.partitions
            self._producer.send(cluster.topic, value, partition=partition).add_callback(self._note)
        self._sent += self._events_a_step

    def _note(self, record):
        self.ends[record.partition] = record.offset + 1


class SteadyAudit(Audit):
    """Asks the workers in turn, frozen ones too, without waiting for the last reply or for Kafka.

    A reply must hold the events up to the highest offsets that were seen committed before it was
    asked for, or say what it leaves out.
    """

    pause_s = 0.08
    max_unanswered = 6  # by one worker, or on a slow machine the questions would pile up for good

    def __init__(self, site):
        super().__init__(site.cluster, **QUICK_CLIENT)
        self._site, self._questions = site, {}
        self._pool, self._counting = ThreadPoolExecutor(200), threading.Lock()
        self._reader = ThreadPoolExecutor(1)
        self._reading = self._reader.submit(self._follow_commits)
        self.committed, self.seen = Counter(), Counter()
        self.answered = set()
        """The workers that have answered a question asked since this was last replaced."""

    def __exit__(self, *_):
        try:
            super().__exit__()
        finally:
            self._reader.shutdown(wait=False)
            self._pool.shutdown()
        for question in self._questions:
            question.result()

    def step(self):
        if self._reading.done():
            self._reading.result()
            self._reading = self._reader.submit(self._follow_commits)
        for question in [each for each in self._questions if each.done()]:
            del self._questions[question]
            question.result()
        if self.committed and (workers := list(self._site.workers.values())):
            worker = self._draw.choice(workers)
            if list(self._questions.values()).count(worker) < self.max_unanswered:
                question = worker, self.committed, self.answered, *self._draw_subject()
                self._questions[self._pool.submit(self._ask, *question)] = worker

    def trim(self, ends):
        """Delete the source's messages before these offsets, having read them for the audit."""
        with self._lock:
            self._read(ends)
            for number, end in ends.items():
                self._ledger.put_at_risk(number, range(self.committed[number], end))
        before = {TopicPartition(self._cluster.topic, n): end for n, end in ends.items()}
        wait_until(
            lambda: self._site.ask_kafka(lambda admin: admin.delete_records(before)), "the trim"
        )

    def _draw_subject(self):
        """A key, most often one that is being written, and all of time or a pane of some tier."""
        draw, keys = self._draw, self.keys  # the first two include "hot"
        key = draw.choice(draw.choice([keys, keys[-_RECENT_KEYS:], keys[:2], *[keys[-2:]] * 4]))
        pane_ms = draw.choice([None, PANE_MS, *HISTORY])
        if pane_ms is None:
            return key, START_MS, None
        start_ms = int(self._ledger[key]["time"][-1]) // pane_ms * pane_ms
        return key, start_ms, start_ms + pane_ms

    def _follow_commits(self):
        if committed := self._site.committed():
            with self._lock:
                self._read(committed)
            self.committed = self.committed | Counter(committed)

    def _ask(self, worker, committed, answered, key, start_ms, end_ms):
        reply = self.judge(worker, key, committed, start_ms, end_ms)
        verdict = self.judge_total(worker, key, committed, start_ms, end_ms)
        with self._counting:
            self.seen.update([verdict] if verdict else [])
            self.replies += reply.status == 200
            self.refusals += reply.status != 200
        if reply.status == 200:
            assert start_of(reply) <= start_ms, "a reply left out time that the history holds"
            answered.add(worker)


class MemoryAudit:
    """A worker's lowest resident memory in its last rounds may not outgrow that in its first.

    One sample would not do: glibc keeps up to 32 MB that is free, until the worker next trims it.
    """

    def __init__(self, rounds=8):
        self._rounds, self._samples_mb = rounds, defaultdict(list)

    def check(self, processes):
        for process in processes:
            samples = self._samples_mb[process]
            samples.append(psutil.Process(process.pid).memory_info().rss >> 20)
            first, last = min(samples[: self._rounds]), min(samples[-self._rounds :])
            assert last <= first * MAX_GROWTH, f"a worker grew from {first} MB to {last} MB"

    def summary_mb(self):
        """For each worker, its lowest in the first rounds and in the last, and its highest."""
        return [
            (min(each[: self._rounds]), min(each[-self._rounds :]), max(each))
            for each in self._samples_mb.values()
        ]
