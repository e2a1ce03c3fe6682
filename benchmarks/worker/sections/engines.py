"""Flink and ClickHouse on the access log: one measure and five, in Avro and in JSON."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from benchmarks.worker import access_log, report
from benchmarks.worker.bench import Bench
from benchmarks.worker.contenders.programs import Program
from benchmarks.worker.sections import measures
from benchmarks.worker.sections.formats import registry
from benchmarks.worker.timing import Run
from benchmarks.worker.workloads import Workload

# A quarter of this lasts long enough for the JVM to warm up.
_EVENTS = Workload(events=40_000_000, keys=100, panes=40)
# Two consumers do not commit at the same instant, which a short span would magnify.
_SPANS = 3
_JOBS = {"one": measures.ONE, "five": measures.FIVE}


def run(bench: Bench) -> None:
    with registry() as url:
        for format in ("Avro", "JSON"):
            workload = bench.sized(replace(_EVENTS, log_format=format))
            for job in _JOBS:
                results = bench.interleave(_entries(bench, workload, url, job))
                print(f"{format} at {workload.keys} keys, {job} of the five measures.\n")
                report.rates(results, of_rivals=True)


def _entries(bench: Bench, workload: Workload, url: str, job: str) -> dict[str, Callable[[], Run]]:
    entries = {"gmstream": partial(measures.run_worker, bench, workload, url, _JOBS[job], _SPANS)}
    schema = access_log.FORMATS[workload.log_format].schema
    for_flink = (job, json.dumps(schema[0])) if schema else (job,)
    computes = tuple(measures.TRUTHS.values())[: len(_JOBS[job])]
    program = partial(Program, computes=computes, needs_whole_window=True)
    # A Flink task with nothing left to read commits only when its poll of 10 s ends.
    flink = partial(program, source="Flink", is_java=True, timed_share=0.75)
    # Which parallelism is quicker depends on how much of the second core the broker leaves.
    rivals = [flink(f"Flink, parallelism {n}", arguments=(str(n), *for_flink)) for n in (1, 2)]
    rivals.append(program("ClickHouse", "clickhouse", arguments=(job, url) if schema else (job,)))
    return entries | {rival.name: partial(rival.run, bench, workload, _SPANS) for rival in rivals}
