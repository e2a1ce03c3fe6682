"""One key over a day of panes in four partitions, asked of an idle worker over HTTP.

The programs hold the same events, and take turns, so that a change in the machine's speed meets
them all. Their sketches must be the same.
"""

import argparse
import asyncio

import psutil

from benchmarks.comparison import parse_with_peer
from benchmarks.worker import report
from benchmarks.worker.prefill import prefill
from benchmarks.worker.sections.queries import HISTORY, Requests
from tests.brokers import any_broker
from tests.cluster import Cluster
from tests.waiting import wait_until
from tests.workers import Process

_KEYS = {"small sketches": "key-1", "full sketches": "key-0"}
_SETTINGS = {field: field for field in ("key", "id", "weight", "time")} | {
    "retention": "2d",
    "session_timeout": None,
}
_REQUESTS_A_TURN = 10


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.day", description=__doc__)
    parser.add_argument("--turns", type=int, default=20, help=f"of {_REQUESTS_A_TURN} requests")
    options, programs = parse_with_peer(parser)
    with any_broker() as broker, Cluster(broker) as cluster:
        for workload in HISTORY:
            asyncio.run(prefill(broker, cluster.topic, workload))
        workers = {}
        for label, program in programs.items():
            name = f"{cluster.topic}-{len(workers)}"
            workers[label] = _Worker(cluster.start(program=program, name=name, **_SETTINGS), name)
            cluster.callback(workers[label].requests.close)
        for key in _KEYS.values():
            if len({worker.sketch(key) for worker in workers.values()}) > 1:
                raise RuntimeError(f"the programs have different sketches of {key}")
        for _ in range(options.turns):
            for kind in _KEYS:
                for worker in workers.values():
                    worker.take_turn(kind)
    report.table(
        ["key with", "program", "least, ms", "median, ms", "CPU, ms"],
        ([kind, label, *it.figures(kind)] for kind in _KEYS for label, it in workers.items()),
    )


class _Worker:
    """Waits until its process has read every event and has no more to write."""

    def __init__(self, process: Process, stream: str) -> None:
        self._process, self._routes = process, f"/v1/streams/{stream}"
        self._usage = psutil.Process(process.process.pid)
        events = sum(workload.events for workload in HISTORY)
        wait_until(lambda: process.status(stream)["accepted"] == events, "every event", timeout=120)
        wait_until(lambda: self._usage.cpu_percent(1) < 10, "the worker to be idle")
        paths = {kind: f"{self._routes}/cardinality?key={key}" for kind, key in _KEYS.items()}
        self.requests, self._cpu_s = Requests(process.url, paths), dict.fromkeys(_KEYS, 0.0)

    def sketch(self, key: str) -> bytes:
        return self._process.answer(f"{self._routes}/sketch", key=key).body

    def take_turn(self, kind: str) -> None:
        before_s = sum(self._usage.cpu_times()[:2])
        for _ in range(_REQUESTS_A_TURN):
            self.requests.make(kind)
        self._cpu_s[kind] += sum(self._usage.cpu_times()[:2]) - before_s

    def figures(self, kind: str) -> list[str]:
        if self.requests.failures.total():
            raise RuntimeError(f"requests failed: {self.requests.failures}")
        cpu_ms = 1000 * self._cpu_s[kind] / len(self.requests.times_ms[kind])
        times_ms = (self.requests.percentile(kind, percent) for percent in (0, 50))
        return list(map(report.number, (*times_ms, cpu_ms)))


if __name__ == "__main__":
    main()
