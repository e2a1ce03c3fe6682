"""10 GB of state under a `memory_limit` of 500 MB, against workers that hold theirs in memory.

Three brokers and three workers, with one standby of each partition. Every 100 ms a sketch is asked
for, and audited against the commits. It needs 70 GB of disk and 16 GB of memory.
"""

import argparse
import asyncio
import contextlib
import logging
import os
import random
import re
import shutil
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from kafka import TopicPartition

from benchmarks.worker import broker, report
from benchmarks.worker.prefill import EVENTS_A_MESSAGE, prefill
from benchmarks.worker.workloads import PANE_MS, PARTITIONS, Workload
from gmstream import Sketch
from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from gmstream.settings.stream import Settings
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.disk.stores import Stores
from gmstream.state.topics import TopicNames
from gmstream.windows import Pane
from tests.brokers import ThreeBrokers
from tests.cluster import Cluster
from tests.traffic import Repeating
from tests.waiting import wait_until

_SOURCE = "events"
_KEYS, _EVENTS_A_PANE, _PANES_A_GB = 970, 1_000_000, 63  # so every sketch is full
_PATIENCE_S = 1_800
_FIELDS = {field: field for field in ("key", "id", "weight", "time")}
_STREAM = _FIELDS | {"session_timeout": None, "checkpoint_interval": "5s"}


class _Truth:
    """The keys take turns and each has one partition, so an offset tells which events it covers."""

    def __init__(self, workload):
        self.workload = workload
        events = (np.bincount(workload.pane(n).partitions) for n in range(workload.panes))
        self.ends = np.cumsum([-(-each // EVENTS_A_MESSAGE) for each in events], axis=0)
        """By pane and partition, the offset after the pane's last message."""

    def pane_at(self, partition, offset):
        return int(self.ends[:-1, partition].searchsorted(offset, "right"))

    def sketch(self, key, pane, offset=None):
        """Of a key's events in a pane, or of those before an offset."""
        first, partition = pane * _EVENTS_A_PANE, key % PARTITIONS
        own = first + (key - first) % _KEYS
        events = self.workload.between(own, first + _EVENTS_A_PANE, _KEYS)
        if offset is not None:
            turn = self.workload.between(first, first + _KEYS).partitions == partition
            places = turn[: own - first].sum() + turn.sum() * np.arange(len(events.ids))
            messages = offset - (self.ends[pane - 1, partition] if pane else 0)
            events = events.where(places < messages * EVENTS_A_MESSAGE)
        sketch = Sketch()
        sketch.update(np.ascontiguousarray(events.ids), events.weights)
        return sketch


class _Stream(Repeating):
    """Three workers, and the audit of their replies."""

    pause_s = 0.1

    def __init__(self, cluster, truth):
        self.cluster, self.truth = cluster, truth
        self.workers, self.committed, self.statuses = [], {}, Counter()
        self._draw, self._pool, self._questions = random.Random(0), ThreadPoolExecutor(50), []

    def start(self, folder=None):
        """Start all three at once, and wait until each is ready and every key can be had."""
        new = [
            self.cluster.start(
                topic=_SOURCE, name=self.cluster.topic, state_dir=folder and folder / str(number)
            )
            for number in range(3)
        ]
        for worker in new:
            wait_until(lambda w=worker: w.get("/readyz").status == 200, "/readyz", _PATIENCE_S)
        wait_until(lambda: self.ask(new[0], 0, 0).status == 200, "an answer", _PATIENCE_S)
        self.workers = new

    def stop(self):
        old, self.workers = self.workers, []
        for worker in old:
            worker.send(signal.SIGTERM)
        if any(worker.process.wait(_PATIENCE_S) for worker in old):
            raise RuntimeError("a worker that was stopped exited with an error")

    def wait_for_pane(self, pane, each_second=lambda: None):
        ends = self.truth.ends[pane]
        while any(self.committed.get(number, 0) < end for number, end in enumerate(ends)):
            time.sleep(1)
            self.check()
            each_second()

    def step(self):
        for question in [each for each in self._questions if each.done()]:
            self._questions.remove(question)
            self.statuses[question.result()] += 1
        if (workers := self.workers) and (committed := self.cluster.committed()):
            self.committed, draw = committed, self._draw
            key = draw.randrange(_KEYS)
            offset = committed.get(key % PARTITIONS, 0)
            latest = self.truth.pane_at(key % PARTITIONS, offset)
            pane = draw.choice([latest, draw.randint(0, latest)])
            question = draw.choice(workers), key, pane, offset
            self._questions.append(self._pool.submit(self._audit, *question))

    def ask(self, worker, key, pane):
        start_ms = self.truth.workload.start_ms + pane * PANE_MS
        path = f"{self.cluster.routes}/sketch"
        return worker.get(path, key=f"key-{key}", start=start_ms, end=start_ms + PANE_MS)

    def _audit(self, worker, key, pane, offset):
        """A reply must hold every committed event, and none that was not sent."""
        reply = self.ask(worker, key, pane)
        if reply.status == 200:
            found, whole = Sketch.from_bytes(reply.body), self.truth.sketch(key, pane)
            if found | self.truth.sketch(key, pane, offset) != found or found | whole != whole:
                raise RuntimeError(f"key {key} is wrong in pane {pane}, at offset {offset}")
        elif worker in self.workers:
            print(time.strftime("%X"), reply.status, reply.body.decode(), flush=True)
        return reply.status if worker in self.workers else "asked while stopping"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.disk", description=__doc__)
    parser.add_argument("--gigabytes", type=int, default=10, help="of state, without standbys")
    panes = _PANES_A_GB * parser.parse_args().gigabytes
    workload = Workload(_EVENTS_A_PANE * panes, _KEYS, panes, packing="arrow", even=True)
    for name in ("aiokafka", "kafka"):
        logging.getLogger(name).setLevel(logging.CRITICAL)  # they report each retry
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # leave no worker running
    os.environ["_JAVA_OPTIONS"] = broker.JVM_OPTIONS
    truth, rows = _Truth(workload), {}

    @contextlib.contextmanager
    def measured(name, stream):
        began = time.perf_counter()
        for worker in stream.workers:
            _status_file(worker).with_name("clear_refs").write_text("5")  # resets the peak
        yield
        rows[name] = time.perf_counter() - began, max(map(_peak_mb, stream.workers))
        print(name, *map(report.number, rows[name]), dict(stream.statuses), flush=True)

    with ThreeBrokers(broker.SETTINGS | {"log.cleaner.backoff.ms": 15_000}) as kafka:
        with _new_stream(kafka, truth, memory_limit="20GB") as stream:
            _fill_source(stream.cluster, workload)
            stream.start()
            with measured("ingest of half, all in memory", stream):  # with standbys, 10 GB
                stream.wait_for_pane(panes // 2 - 1)
        with (
            tempfile.TemporaryDirectory() as name,
            _new_stream(kafka, truth, memory_limit="500MB") as stream,
        ):
            folder = Path(name)
            stream.start(folder)
            with measured("ingest", stream):
                stream.wait_for_pane(panes - 1, lambda: _trim_source(stream))
            stores_gb = sum(each.metric("disk_bytes") for each in stream.workers) / 1e9
            print(f"The stores take {stores_gb:.1f} GB.")
            with measured("one key over all panes", stream):
                stream.workers[0].answer(f"{stream.cluster.routes}/cardinality", key="key-0")
            with measured("all keys over all panes", stream):
                _rank_all(stream)
            stream.stop()
            with measured("a restart, until ready", stream):
                stream.start(folder)
            stream.stop()
            for each in folder.iterdir():
                shutil.rmtree(each)
            with measured("a cold start, until ready", stream):
                stream.start(folder)
            stream.stop()
            _compare(stream, folder)

    heads = ["", "seconds", "peak resident MB of a worker"]
    report.table(heads, ([name, *map(report.number, row)] for name, row in rows.items()))
    seconds = {name: row[0] for name, row in rows.items()}
    ingest = 2 * seconds["ingest of half, all in memory"] / seconds["ingest"]
    restart = seconds["a cold start, until ready"] / seconds["a restart, until ready"]
    print(f"Ingest keeps {ingest:.2f} x its rate, and a restart is ready {restart:.1f} x sooner.")
    print(f"Audited replies, by status: {dict(stream.statuses)}")


@contextlib.contextmanager
def _new_stream(kafka, truth, **settings):
    with Cluster(kafka.address, PARTITIONS, **_STREAM | settings) as cluster:
        with _Stream(cluster, truth) as stream:
            yield stream
        for worker in cluster.workers:
            worker.kill()
        cluster.admin.delete_topics([cluster.changelog])


def _fill_source(cluster, workload):
    """With one replica, to save disk."""
    configs = {"min.insync.replicas": "1", "segment.bytes": str(2**27), "retention.ms": "-1"}
    options = {"num_partitions": PARTITIONS, "replication_factor": 1, "configs": configs}
    cluster.admin.create_topics({_SOURCE: options}, wait_for_metadata=True)
    asyncio.run(prefill(cluster.broker, _SOURCE, workload))
    os.sync()  # or writing it out would slow the first run


def _trim_source(stream):
    """Make room on the disk for the changelog and the stores."""
    done = {TopicPartition(_SOURCE, number): at for number, at in stream.committed.items()}
    stream.cluster.admin.delete_records(done)


def _rank_all(stream):
    ranking = stream.workers[0].get(f"{stream.cluster.routes}/keys", timeout=_PATIENCE_S).json
    if ranking["total"] != _KEYS:
        raise RuntimeError(f"the ranking has {ranking['total']} keys")


def _compare(stream, folder):
    """Every sketch that the cold start has stored, on standbys too, must be the library's."""
    cluster, truth = stream.cluster, stream.truth
    names = TopicNames(cluster.changelog.removesuffix("-changelog"))

    async def changelog_id():
        async with Admin(Connection.parse(cluster.broker)) as admin:
            return await admin.topic_id(names.changelog)

    found_id, replicas = asyncio.run(changelog_id()), []
    for state_dir in folder.iterdir():
        settings = Settings.parse("s", _FIELDS | {"topic": _SOURCE, "state_dir": str(state_dir)})
        stores = Stores(AssignedPartitions(settings, names, lease=None), lambda: found_id)
        stores.start()
        replicas += map(stores.open, stores.numbers())
    if {replica.number for replica in replicas} != set(range(PARTITIONS)):
        raise RuntimeError("no worker has stored one of the partitions")
    for number in range(truth.workload.panes):
        start_ms = truth.workload.start_ms + number * PANE_MS
        expected = [(b"key-%d" % key, truth.sketch(key, number).to_bytes()) for key in range(_KEYS)]
        for replica in replicas:
            chunks = replica.panes.first.tiers[0].stored[Pane(start_ms, start_ms + PANE_MS)].read()
            found = {key: value for chunk in chunks for key, value in zip(*chunk, strict=True)}
            if found != dict(expected[replica.number :: PARTITIONS]):
                raise RuntimeError(f"pane {number} differs from the library's")
    sketches = truth.workload.panes * _KEYS
    print(f"All {sketches:,} sketches are the library's, in {len(replicas)} stores.\n")


def _status_file(worker):
    return Path(f"/proc/{worker.process.pid}/status")


def _peak_mb(worker):
    return int(re.findall(r"VmHWM:\s*(\d+)", _status_file(worker).read_text())[0]) * 1024 / 1e6


if __name__ == "__main__":
    main()
