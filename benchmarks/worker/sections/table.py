"""The top 20 and the whole table of up to a million keys on two workers, against DuckDB."""

import contextlib
import statistics
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path

import duckdb
import psutil
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.worker import report, truth
from benchmarks.worker.bench import Bench
from benchmarks.worker.contenders.gmstream_worker import Worker, new_stream
from benchmarks.worker.timing import poll
from benchmarks.worker.workloads import Workload
from tests.workers import Process

_EVENTS_A_KEY = 10
_MEASURES = ["sum_distinct(id, weight) as bytes", "count(*) as events", "sum(weight) as total"]
_TOP = """
    select key, sum(weight) as bytes
    from (select key, id, max(weight) as weight from read_parquet(?) group by key, id)
    group by key order by bytes desc, key limit 20
"""
_HEADS = (
    *("keys", "partitions of a key", "top 20, s", "DuckDB, s", "as fast"),
    *("table as Arrow, s", "as CSV, s", "as JSON, s", "memory beyond the state, MB"),
)


def run(bench: Bench) -> None:
    rows = [
        _measure(bench, keys // bench.plan.shrink, spread)
        for spread in (False, True)
        for keys in (100_000, 1_000_000)
    ]
    report.table(_HEADS, rows)


def _measure(bench: Bench, keys: int, spread: bool) -> list[str]:
    workload = Workload(keys * _EVENTS_A_KEY, keys, panes=1, packing="arrow", spread=spread)
    with tempfile.TemporaryDirectory() as folder, two_workers(bench, workload) as (worker, both):
        events, path = workload.pane(0), str(Path(folder, "events.parquet"))
        names = pc.binary_join_element_wise("key", pa.array(events.keys).cast("str"), "-")
        pq.write_table(pa.table({"key": names, "id": events.ids, "weight": events.weights}), path)
        del events, names

        def ours() -> list[tuple[str, float]]:
            ranked = both[0].get(f"{worker.routes}/keys", limit=20, timeout=120).json["keys"]
            return [(each["key"], each["value"]) for each in ranked]

        def theirs() -> list[tuple[str, float]]:
            return duckdb.execute(_TOP, [path]).fetchall()

        with _peak_growth(both) as growth:
            url = f"{both[0].url}{worker.routes}/table?by=key&format="
            tables_s = [_median_s(lambda f=f: _drain(url + f), 3) for f in ("arrow", "csv", "json")]
        if ours() != theirs():
            raise truth.WrongAnswers(f"the top 20 are {ours()}, and not {theirs()}")
        with urllib.request.urlopen(url + "arrow") as reply:
            table = pa.ipc.open_stream(reply).read_all()
        if pc.sum(table["events"]).as_py() != workload.events:
            raise truth.WrongAnswers("the table lacks events")
        rounds = [(_median_s(ours, 1), _median_s(theirs, 1)) for _ in range(7)]
        ours_s, theirs_s = map(statistics.median, zip(*rounds, strict=True))
    seconds = [f"{each:.3f}" for each in (ours_s, theirs_s)]
    tables = [f"{each:.2f}" for each in tables_s]
    shape = [f"{len(table):,}", "4" if spread else "1"]
    return [*shape, *seconds, report.ratio(theirs_s, ours_s), *tables, f"{max(growth) / 1e6:.0f}"]


@contextlib.contextmanager
def two_workers(
    bench: Bench, workload: Workload, **settings: object
) -> Iterator[tuple[Worker, list[Process]]]:
    """Each owns half of the partitions, and has no standby of the others."""
    settings |= {"id": None, "weight": None, "measure": _MEASURES, "standbys": 0}
    with (
        new_stream(bench.broker, workload) as worker,
        worker.start(**settings) as first,
        worker.start(**settings) as second,
    ):

        def is_settled() -> bool:
            owned = (each.get("/metrics").body.count(b"\ngmstream_sketches{") for each in both)
            return set(owned) == {2} and worker.durable() >= workload.events

        both = [first, second]
        poll(first, is_settled, "both workers to hold their halves", 1)
        worker.accepted()
        yield worker, both


@contextlib.contextmanager
def _peak_growth(workers: list[Process]) -> Iterator[list[int]]:
    """By how much each worker's resident memory rises above what it was."""
    processes, done = [psutil.Process(each.process.pid) for each in workers], threading.Event()
    before, growth = [each.memory_info().rss for each in processes], [0] * len(workers)

    def watch() -> None:
        while not done.wait(0.01):
            for n, process in enumerate(processes):
                growth[n] = max(growth[n], process.memory_info().rss - before[n])

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield growth
    finally:
        done.set()
        watcher.join()


def _drain(url: str) -> None:
    with urllib.request.urlopen(url) as reply:
        while reply.read(2**20):
            pass


def _median_s(work: Callable[[], object], times: int) -> float:
    def once() -> float:
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return statistics.median(once() for _ in range(times))
