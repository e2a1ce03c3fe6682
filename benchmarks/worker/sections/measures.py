"""Five measures of an access log against one, at 100,000 keys. `engines` has them at 100."""

from functools import partial

from benchmarks.worker import access_log, report, truth
from benchmarks.worker.bench import Bench
from benchmarks.worker.contenders import gmstream_worker
from benchmarks.worker.sections.formats import registry
from benchmarks.worker.timing import Run, poll
from benchmarks.worker.workloads import PANE_MS, Workload

ONE = ["sum_distinct(path, bytes) as working_set"]
FIVE = [
    *ONE,
    "count(*) as requests",
    "count(*) filter (where status >= 400) as errors",
    "sum(bytes) as sent",
    "count(distinct client) as clients",
    "1 - working_set / sent as best_hit_ratio",
]
# In the order of FIVE, without its formula.
TRUTHS = {
    "working_set": truth.DISTINCT_WEIGHT,
    "requests": truth.Measure(lambda events: len(events.ids), tolerance=0),
    "errors": truth.Measure(access_log.count_errors, tolerance=0),
    "sent": truth.TOTAL_WEIGHT,
    "clients": truth.Measure(access_log.count_clients),
}
_STREAMS = {"one sum_distinct": ONE, "five measures and a formula": FIVE}
_EVENTS = Workload(events=10_000_000, keys=100_000, panes=10, log_format="JSON")


def run(bench: Bench) -> None:
    with registry() as url:
        once = partial(run_worker, bench, bench.sized(_EVENTS), url)
        report.rates(bench.interleave({name: partial(once, it) for name, it in _STREAMS.items()}))


def run_worker(
    bench: Bench, workload: Workload, url: str, measures: list[str], spans: int = 1
) -> Run:
    settings = access_log.FORMATS[workload.log_format].settings() | {"schema_registry": url}
    settings |= {"id": None, "weight": None, "measure": measures}
    with gmstream_worker.new_stream(bench.broker, workload) as worker, worker.start(**settings):
        span = worker.stopwatch().time_span(spans * bench.plan.span_s)
        error = worker.check(workload, pane=0, counted=access_log.counted)
        if measures is FIVE:
            _check_five(worker, workload)
        return Run(span, error)


def _check_five(worker: gmstream_worker.Worker, workload: Workload) -> None:
    events, pane = (
        workload.pane(0),
        {"start": workload.start_ms, "end": workload.start_ms + PANE_MS},
    )

    def row() -> dict:
        return worker.process.get(f"{worker.routes}/table", **pane).json["rows"][0]

    poll(worker.process, lambda: row()["requests"] >= len(events.ids), "the first pane", 0.05)
    answers = row()
    for name, (true, tolerance) in TRUTHS.items():
        if not abs(answers[name] / true(events) - 1) <= tolerance:
            raise truth.WrongAnswers(f"{name} is {answers[name]}, and should be {true(events)}")
