"""One worker with 10 GB of state under a `memory_limit` of 500 MB, against one that holds it all.

It needs 45 GB of disk and 12 GB of memory. `--gigabytes` runs a smaller one.
"""

import argparse
import asyncio
import logging
import re
import signal
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.worker import report
from benchmarks.worker.broker import running_broker
from benchmarks.worker.contenders.gmstream_worker import Worker, new_stream
from benchmarks.worker.timing import poll
from benchmarks.worker.workloads import PANE_MS, PARTITIONS, Workload
from gmstream import Sketch
from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from gmstream.settings import Settings
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.disk.stores import Stores
from gmstream.state.topics import TopicNames
from gmstream.windows import Pane
from tests.workers import Process

_KEYS, _EVENTS_A_PANE, _PANES_A_GB = 970, 1_000_000, 63  # so every sketch is full
_FIELDS = {field: field for field in ("key", "id", "weight", "time")}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.disk", description=__doc__)
    parser.add_argument("--gigabytes", type=int, default=10)
    panes = _PANES_A_GB * parser.parse_args().gigabytes
    workload = Workload(_EVENTS_A_PANE * panes, _KEYS, panes, packing="arrow", even=True)
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # it reports each retry
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # leave no worker running
    rows: dict[str, tuple[float, float]] = {}

    def measure(name: str, process: Process, work: Callable[[], object]) -> None:
        began, status = time.perf_counter(), Path(f"/proc/{process.process.pid}/status")
        status.with_name("clear_refs").write_text("5")  # resets the peak
        work()
        peak_kb = re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]
        rows[name] = time.perf_counter() - began, int(peak_kb) * 1024 / 1e6
        print(name, *map(report.number, rows[name]), flush=True)

    with running_broker() as broker:
        with new_stream(broker, workload) as worker, worker.start(memory_limit="20GB") as process:
            worker.logged("restored partition")
            measure("ingest, all in memory", process, lambda: _ingest(worker, workload))
            print(f"The state is {process.metric('state_bytes') / 1e9:.1f} GB.")
            measure("all keys, from memory", process, lambda: _ask_for_all(worker, process))
            measure("one key, from memory", process, lambda: _ask_for_one(worker, process))
        with new_stream(broker, workload) as worker:
            with tempfile.TemporaryDirectory() as folder:
                with worker.start(memory_limit="500MB", state_dir=folder) as process:
                    worker.logged("restored partition")
                    measure("ingest", process, lambda: _ingest(worker, workload))
                    print(f"The stores take {process.metric('disk_bytes') / 1e9:.1f} GB.")
                    measure("all keys", process, lambda: _ask_for_all(worker, process))
                    measure("one key", process, lambda: _ask_for_one(worker, process))
                    process.stop()
                with worker.start(memory_limit="500MB", state_dir=folder) as process:
                    measure("a restart, until ready", process, lambda: _wait_until_ready(process))
                    worker.check(workload, pane=0)
                    process.stop()
            with tempfile.TemporaryDirectory() as folder:
                with worker.start(memory_limit="500MB", state_dir=folder) as process:
                    measure(
                        "a cold start, until ready", process, lambda: _wait_until_ready(process)
                    )
                    process.stop()
                _compare(broker.address, worker, workload, folder)

    report.table(
        ["", "seconds", "peak resident MB"], ([n, *map(report.number, r)] for n, r in rows.items())
    )
    seconds = {name: row[0] for name, row in rows.items()}
    peak_mb = max(row[1] for name, row in rows.items() if "memory" not in name)
    restart = seconds["a cold start, until ready"] / seconds["a restart, until ready"]
    report.targets(
        report.at_most("peak resident", 1000, peak_mb, unit="MB"),
        report.at_least("ingest", 0.7, seconds["ingest, all in memory"] / seconds["ingest"]),
        report.at_least("a restart, against a cold start", 10, restart),
    )


def _ingest(worker: Worker, workload: Workload) -> None:
    done = 0.0
    while done < workload.events:
        done = poll(
            worker.process, lambda d=done: (n := worker.durable()) > d and n, "commits", 0.2
        )


def _wait_until_ready(process: Process) -> None:
    poll(process, lambda: process.get("/readyz").status == 200, "/readyz", 0.05, patience_s=900)


def _ask_for_all(worker: Worker, process: Process) -> None:
    ranking = process.answer(f"{worker.routes}/keys", timeout=300).json
    if ranking["total"] != _KEYS:
        raise RuntimeError(f"the ranking has {ranking['total']} keys")


def _ask_for_one(worker: Worker, process: Process) -> None:
    process.answer(f"{worker.routes}/cardinality", key="key-0")


def _compare(broker: str, worker: Worker, workload: Workload, folder: str) -> None:
    """Every sketch that the cold start has stored must be the library's, byte for byte."""
    names = TopicNames(worker.group)

    async def changelog_id() -> str | None:
        async with Admin(Connection.parse(broker)) as admin:
            return await admin.topic_id(names.changelog)

    settings = Settings.parse("s", _FIELDS | {"topic": worker.topic, "state_dir": folder})
    found_id = asyncio.run(changelog_id())
    stores = Stores(AssignedPartitions(settings, names, lease=None), lambda: found_id)
    stores.start()
    tiers = [stores.open(number).panes.tiers[0] for number in range(PARTITIONS)]
    for number in range(workload.panes):
        start_ms, events, expected = workload.start_ms + number * PANE_MS, workload.pane(number), {}
        for first in range(_KEYS):  # the keys take turns
            sketch = Sketch()
            own = (
                np.ascontiguousarray(each[first::_KEYS]) for each in (events.ids, events.weights)
            )
            sketch.update(*own)
            expected[b"key-%d" % events.keys[first]] = sketch.to_bytes()
        chunks = (
            c for tier in tiers for c in tier.stored[Pane(start_ms, start_ms + PANE_MS)].read()
        )
        if {key: value for chunk in chunks for key, value in zip(*chunk, strict=True)} != expected:
            raise RuntimeError(f"pane {number} differs from the library's")
    stores.stop()
    print(f"All {workload.panes * _KEYS:,} sketches are the library's.\n")


if __name__ == "__main__":
    main()
