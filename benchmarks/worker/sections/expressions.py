"""A condition on two fields and a computed weight, against the same worker with neither."""

from functools import partial

from benchmarks.worker import report
from benchmarks.worker.bench import Bench
from benchmarks.worker.contenders import gmstream_worker
from benchmarks.worker.timing import Run
from benchmarks.worker.workloads import FEW_KEYS, Events, Workload

# About 99% of the events pass, so the condition saves next to no work.
_SETTINGS = {"where": "weight >= 1000 and key <> 'key-7'", "weight": "expr:weight * 8 + 40"}
_PLAIN, _COMPUTED = "plain", "with `where` and `expr:`"


def _counted(events: Events) -> Events:
    events = events.where((events.weights >= 1000) & (events.keys != 7))
    return events._replace(weights=events.weights * 8 + 40)


def _run_computed(bench: Bench, workload: Workload) -> Run:
    with gmstream_worker.new_stream(bench.broker, workload) as worker, worker.start(**_SETTINGS):
        span = worker.stopwatch().time_span(bench.plan.span_s)
        return Run(span, worker.check(workload, pane=0, counted=_counted))


def run(bench: Bench) -> None:
    workload = bench.sized(FEW_KEYS)
    results = bench.interleave(
        {
            _PLAIN: partial(gmstream_worker.run, bench, workload),
            _COMPUTED: partial(_run_computed, bench, workload),
        }
    )
    flags = " ".join(f'--{name} "{value}"' for name, value in _SETTINGS.items())
    print(f"One JSON event a message at 100 keys, with and without `{flags}`.\n")
    report.rates(results)
    rates = {name: report.median_rate(runs) for name, runs in results.items()}
    report.targets(report.at_least("against the plain rate", 0.7, rates[_COMPUTED] / rates[_PLAIN]))
