"""Kafka Streams, Quix Streams and plain Faust, on JSON events of four fields at 100 keys."""

from functools import partial

from benchmarks.worker import report
from benchmarks.worker.bench import Bench
from benchmarks.worker.contenders import gmstream_worker, programs
from benchmarks.worker.workloads import FEW_KEYS

_RIVALS = programs.STREAMS_PROCESSOR, programs.STREAMS_DSL, programs.QUIX, programs.FAUST_TABLE


def run(bench: Bench) -> None:
    workload = bench.sized(FEW_KEYS)
    results = bench.interleave(
        {"gmstream": partial(gmstream_worker.run, bench, workload)}
        | {program.name: partial(program.run, bench, workload) for program in _RIVALS}
    )
    print(f"{workload.keys} keys, and {workload.per_pane:,} events in each 1-minute window.\n")
    report.rates(results, of_rivals=True)
