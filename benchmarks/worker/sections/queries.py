"""Queries over a day of panes in every partition, while the worker reads as fast as it can."""

import contextlib
import http.client
import time
from collections import Counter, defaultdict
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np

from benchmarks.worker import report
from benchmarks.worker.bench import Bench
from benchmarks.worker.contenders.gmstream_worker import new_stream
from benchmarks.worker.timing import poll
from benchmarks.worker.workloads import FEW_KEYS, PANE_MS, PARTITIONS, START_MS, Workload

_PANES = 1440
DAY = Workload(
    events=_PANES * 10_000,
    keys=1,
    panes=_PANES,
    packing="arrow",
    start_ms=START_MS - _PANES * PANE_MS,
    spread=True,
)
# key-0 has a full sketch in each pane and partition, and key-1 about 10 ids.
HISTORY = (DAY, replace(DAY, events=_PANES * 400, keys=10))
_BACKLOG = replace(FEW_KEYS, spread=True)
_BUSY_SPANS = 6
_IDLE_REQUESTS = {"/healthz": 1000, "/readyz": 100}
_IDLE_QUERIES = 20


class Requests:
    """Round trips on one kept-alive connection."""

    def __init__(self, url: str, paths: dict[str, str]) -> None:
        self._connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
        self._paths = paths
        self.times_ms: dict[str, list[float]] = defaultdict(list)
        self.failures: Counter[str] = Counter()

    def make(self, name: str) -> None:
        began = time.perf_counter()
        self._connection.request("GET", self._paths[name])
        with self._connection.getresponse() as response:
            response.read()
        self.times_ms[name].append(1000 * (time.perf_counter() - began))
        self.failures[name] += response.status != 200

    def close(self) -> None:
        self._connection.close()

    def percentile(self, name: str, percent: int) -> float:
        return float(np.percentile(self.times_ms[name], percent, method="higher"))

    def row(self, name: str, state: str) -> list[str]:
        times = (report.number(self.percentile(name, percent)) for percent in (50, 99, 100))
        return [name, state, f"{len(self.times_ms[name]):,}", *times]


def run(bench: Bench) -> None:
    workloads = [bench.sized(workload) for workload in (*HISTORY, _BACKLOG)]
    history, everything = (sum(each.events for each in workloads[:end]) for end in (-1, None))
    with new_stream(bench.broker, *workloads) as worker, worker.start(retention="2d") as process:
        queries = {
            "key with small sketches": f"{worker.routes}/cardinality?key=key-1",
            "key with full sketches": f"{worker.routes}/cardinality?key=key-0",
        }
        paths = {path: path for path in _IDLE_REQUESTS} | queries
        busy, idle = Requests(process.url, paths), Requests(process.url, paths)

        poll(process, lambda: worker.accepted() >= history, "the history", 0.1)
        generations = bench.broker.count_rebalances(worker.group)
        if not generations:
            raise RuntimeError("the broker's log does not show rebalances in the expected words")
        deadline = time.monotonic() + _BUSY_SPANS * bench.plan.span_s
        with contextlib.closing(busy):
            while True:
                for name in paths:
                    busy.make(name)
                    time.sleep(0.005)  # or each would meet the worker just after a batch
                if worker.accepted() == everything or time.monotonic() > deadline:
                    break
        poll(process, lambda: worker.durable() == everything, "the last commit", 0.1)
        rebalances = bench.broker.count_rebalances(worker.group) - generations

        with contextlib.closing(idle):
            for name in paths:
                for _ in range(_IDLE_REQUESTS.get(name, _IDLE_QUERIES)):
                    idle.make(name)
        worker.check(workloads[-1], workloads[-1].panes - 1)

    print(
        f"One key over {_PANES:,} panes and {PARTITIONS} partitions, one request at a time. "
        "Of fewer than 100 requests the p99 is the longest. `/healthz` under full ingest shows "
        "how long any request, or a heartbeat, waits for its turn.\n"
    )
    states = {"idle": idle, "full ingest": busy}
    report.table(
        ["request", "worker", "requests", "median, ms", "p99, ms", "longest, ms"],
        (requests.row(name, state) for state, requests in states.items() for name in paths),
    )
    print(
        f"Under ingest there were {rebalances} rebalances, and {busy.failures.total()} requests "
        "were refused or found the worker not ready.\n"
    )
