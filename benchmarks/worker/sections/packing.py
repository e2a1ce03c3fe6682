"""1,000 events in each message."""

from functools import partial

from benchmarks.worker import report
from benchmarks.worker.bench import Bench
from benchmarks.worker.contenders import gmstream_worker
from benchmarks.worker.workloads import FEW_KEYS, Workload

_SINGLY, _LINES, _ARROW = "one JSON event", "1,000 as JSON Lines", "1,000 as Arrow"
_WORKLOADS = {
    _SINGLY: FEW_KEYS,
    _LINES: Workload(events=40_000_000, keys=100, panes=40, packing="lines"),
    _ARROW: Workload(events=80_000_000, keys=100, panes=80, packing="arrow"),
}


def run(bench: Bench) -> None:
    results = bench.interleave(
        {
            name: partial(gmstream_worker.run, bench, bench.sized(workload))
            for name, workload in _WORKLOADS.items()
        }
    )
    print("The same events at 100 keys, by what one message holds.\n")
    report.rates(results)
