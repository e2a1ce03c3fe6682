"""Exporting 1 GB of state, against a worker that restores it. Both are whole commands."""

import asyncio
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.worker import broker, report
from gmstream import Sketch
from gmstream.kafka.connection import Connection
from gmstream.kafka.packed_records import PackedRecords
from gmstream.kafka.writer import Writer
from gmstream.sketch.texts import Texts
from gmstream.state.records import sketch_prefix
from gmstream.windows import Pane
from tests.cluster import Cluster
from tests.traffic import PANE_MS, START_MS
from tests.workers import GMSTREAM

_PANES, _PARTITIONS, _REPEATS = 60, 4, 3
_SHAPES = {"full sketches": (1_020, 2_000), "sketches of 5 ids": (100_000, 5)}  # keys, ids
_READ = "import gmstream, sys; sum(1 for _ in gmstream.read_changelog(*sys.argv[1:]))"


def main():
    rows = []
    with broker.running_broker() as kafka, tempfile.TemporaryDirectory() as folder:
        for shape, (keys, ids) in _SHAPES.items():
            with Cluster(
                kafka.address, _PARTITIONS, memory_limit="8GB", session_timeout=None
            ) as cluster:
                rows += _measure(cluster, Path(folder), shape, keys, ids)
    report.table(["", "seconds", "against the restore", "resident memory, MB"], rows)


def _measure(cluster, folder, shape, keys, ids):
    options = {"num_partitions": _PARTITIONS, "configs": {"cleanup.policy": "compact"}}
    cluster.admin.create_topics({cluster.changelog: options}, wait_for_metadata=True)
    asyncio.run(_fill(cluster, keys, ids))
    state_mb = _restore(cluster)[2]
    place = "--broker", cluster.broker, "--name"
    export = [*GMSTREAM, "export", *place, cluster.topic, "--save"]
    work = {
        f"Restoring {_PANES * keys:,} {shape}, {state_mb:,.0f} MB": lambda _: _restore(cluster)[:2],
        "`export`": lambda _: _run(*export, folder / "all.gms"),
        "`export` to Parquet": lambda _: _run(*export, folder / "all.parquet"),
        "`import`": lambda n: _run(*GMSTREAM, "import", folder / "all.gms", *place, f"{ids}-{n}"),
        "`read_changelog()`": lambda _: _run(
            sys.executable, "-c", _READ, cluster.broker, cluster.changelog
        ),
    }
    medians = np.median([[run(n) for run in work.values()] for n in range(_REPEATS)], axis=0)
    return [
        [name, report.number(seconds), f"{seconds / medians[0][0]:.2f} x", report.number(mb)]
        for name, (seconds, mb) in zip(work, medians, strict=True)
    ]


async def _fill(cluster, keys, ids):
    """As an earlier worker would have left it."""
    values = []
    for number in range(keys):
        (sketch := Sketch()).update(np.arange(ids) + ids * number)
        values.append(sketch.to_bytes())
    names = [f"key-{number}" for number in np.random.default_rng(0).permutation(keys)]
    writer = Writer(Connection.parse(cluster.broker))
    for number in range(_PARTITIONS):
        own = [Texts.of(each[number::_PARTITIONS]) for each in (names, values)]
        starts = range(START_MS, START_MS + _PANES * PANE_MS, PANE_MS)
        runs = (PackedRecords(sketch_prefix(0, Pane(ms, ms + PANE_MS)), *own) for ms in starts)
        await writer.write_packed(cluster.changelog, number, runs)
    await writer.stop()


def _restore(cluster):
    """Seconds until a new worker is ready, its resident memory, and its state."""
    began, worker = time.monotonic(), cluster.start()
    worker.answer("/readyz")
    seconds, state_mb = time.monotonic() - began, worker.metric("state_bytes") / 1e6
    peak_mb = _peak_mb(worker.process.pid)
    cluster.wait_for_commits()
    cluster.stop_all()
    return seconds, peak_mb, state_mb


def _run(*command):
    began, peak_mb = time.monotonic(), 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak_mb = _peak_mb(process.pid) or peak_mb
            time.sleep(0.05)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return time.monotonic() - began, peak_mb


def _peak_mb(pid):
    """0 once the process has ended."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1000


if __name__ == "__main__":
    main()
