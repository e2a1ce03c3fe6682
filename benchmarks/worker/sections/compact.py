"""A stream of compact sketches against one of full ones: rate, state, changelog and queries."""

import contextlib
from dataclasses import replace
from functools import partial

from benchmarks.worker import report
from benchmarks.worker.bench import Bench
from benchmarks.worker.contenders import gmstream_worker
from benchmarks.worker.contenders.gmstream_worker import new_stream
from benchmarks.worker.sections.queries import DAY, Requests
from benchmarks.worker.timing import poll
from benchmarks.worker.workloads import FEW_KEYS, MANY_KEYS, Workload

_KINDS = {"full": None, "compact": True}
# Each sketch gets 10,000 events, 2,000, 200 or 10.
_WORKLOADS = (
    FEW_KEYS,
    replace(FEW_KEYS, keys=2_000, panes=8),
    replace(FEW_KEYS, keys=5_000),
    MANY_KEYS,
)
_QUERIES = 200


def run(bench: Bench) -> None:
    for workload in map(bench.sized, _WORKLOADS):
        once = partial(gmstream_worker.run, bench, workload, spans=1 + (workload.keys > 100))
        print(f"{workload.keys:,} keys, {workload.per_pane // workload.keys:,} events a sketch.\n")
        report.rates(bench.interleave({n: partial(once, compact=it) for n, it in _KINDS.items()}))
    day = bench.sized(DAY)
    full, compact = (_costs(bench, day, kind) for kind in _KINDS.values())
    print(f"One key with a full sketch in each of {day.panes:,} panes and each partition.\n")
    report.table(
        ["", *_KINDS, "full is"],
        (
            [name, report.number(a), report.number(b), report.ratio(a, b)]
            for (name, a), b in zip(full.items(), compact.values(), strict=True)
        ),
    )


def _costs(bench: Bench, day: Workload, compact: bool | None) -> dict[str, float]:
    with (
        new_stream(bench.broker, day) as worker,
        worker.start(retention="2d", compact=compact) as process,
    ):
        poll(process, lambda: worker.durable() == day.events, "the last commit", 0.1)
        worker.check(day, day.panes - 1)
        requests = Requests(process.url, {"day": f"{worker.routes}/cardinality?key=key-0"})
        with contextlib.closing(requests):
            for _ in range(_QUERIES):
                requests.make("day")
        if requests.failures.total():
            raise RuntimeError("a query was refused")
        return {
            "state, MB": process.metric("state_bytes") / 1e6,
            "changelog, MB": bench.broker.stored_bytes(f"{worker.group}-changelog") / 1e6,
            "the day's cardinality over HTTP, median ms": requests.percentile("day", 50),
        }
