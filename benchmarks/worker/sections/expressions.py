"""A condition on two fields and a computed weight, against the same worker with neither."""

from functools import partial

from benchmarks.worker import report
from benchmarks.worker.bench import Bench
from benchmarks.worker.contenders import gmstream_worker
from benchmarks.worker.workloads import FEW_KEYS, Events

# About 99% of the events pass, so the condition saves next to no work.
_SETTINGS = {"where": "weight >= 1000 and key <> 'key-7'", "weight": "expr:weight * 8 + 40"}


def _counted(events: Events) -> Events:
    events = events.where((events.weights >= 1000) & (events.keys != 7))
    return events._replace(weights=events.weights * 8 + 40)


def run(bench: Bench) -> None:
    plain = partial(gmstream_worker.run, bench, bench.sized(FEW_KEYS))
    computed = partial(plain, counted=_counted, **_SETTINGS)
    results = bench.interleave({"plain": plain, "with `where` and `expr:`": computed})
    flags = " ".join(f'--{name} "{value}"' for name, value in _SETTINGS.items())
    print(f"One JSON event a message at 100 keys, with and without `{flags}`.\n")
    report.rates(results)
