"""100,000 keys: what many small sketches cost, and how much of that is the changelog."""

from functools import partial

from benchmarks.worker import report
from benchmarks.worker.bench import Bench
from benchmarks.worker.contenders import gmstream_worker, programs
from benchmarks.worker.workloads import FEW_KEYS, MANY_KEYS

_FEW, _ON, _OFF = "gmstream at 100 keys", "gmstream", "gmstream, changelog off"
_RIVALS = (programs.STREAMS_PROCESSOR,)


def run(bench: Bench) -> None:
    many = bench.sized(MANY_KEYS)
    results = bench.interleave(
        {
            _FEW: partial(gmstream_worker.run, bench, bench.sized(FEW_KEYS)),
            # Checkpoints are long here, and it takes longer to see several.
            _ON: partial(gmstream_worker.run, bench, many, spans=2),
            _OFF: partial(gmstream_worker.run, bench, many, changelog=False),
        }
        | {program.name: partial(program.run, bench, many) for program in _RIVALS}
    )
    print(f"{many.keys:,} keys, and {many.per_pane:,} events in each 1-minute window.\n")
    report.rates({name: results[name] for name in (_FEW, _ON, _OFF)})
    compared = [_ON, *(program.name for program in _RIVALS)]
    report.rates({name: results[name] for name in compared}, of_rivals=True)
