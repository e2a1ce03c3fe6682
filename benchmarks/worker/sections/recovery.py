"""Restoring state from the changelog, against making it from the events."""

from dataclasses import replace

from benchmarks.worker import report
from benchmarks.worker.bench import Bench
from benchmarks.worker.contenders.gmstream_worker import new_stream
from benchmarks.worker.truth import WrongAnswers
from benchmarks.worker.workloads import FEW_KEYS, MANY_KEYS, PARTITIONS, Workload

_WORKLOADS = (
    replace(FEW_KEYS, events=16_000_000, panes=16),
    replace(MANY_KEYS, events=2_000_000, panes=2),
)


def run(bench: Bench) -> None:
    rows = []
    for workload in map(bench.sized, _WORKLOADS):
        replay_s, restore_s, sketches = _measure(bench, workload)
        name = f"{workload.keys:,} keys"
        counts = f"{workload.events:,}", f"{sketches:,}"
        seconds = map(report.number, (replay_s, restore_s))
        rows.append([name, *counts, *seconds, report.ratio(replay_s, restore_s)])
    print(
        "One run each, with no local state and before any compaction. Restoring is timed from "
        "the assignment of the partitions until the last one is restored.\n"
    )
    report.table(["", "events", "sketches", "replay, s", "restore, s", "replay takes"], rows)


def _measure(bench: Bench, workload: Workload) -> tuple[float, float, int]:
    with new_stream(bench.broker, workload) as worker:
        with worker.start() as process:
            replay_s = worker.stopwatch().time_all().seconds
            sketches = int(process.metric("sketches"))
            process.stop()  # a killed worker's successor would only wait longer to be assigned
        with worker.start() as process:
            assigned_at = worker.logged("assigned partitions")
            restore_s = worker.logged("restored partition", PARTITIONS) - assigned_at
            worker.check(workload, workload.panes - 1)
            if (restored := process.metric("sketches")) != sketches:
                raise WrongAnswers(f"{restored:,.0f} of {sketches:,} sketches were restored")
    return replay_s, restore_s, sketches
