"""Access-log events of 15 fields with text ids, compressed with lz4: each format, and a rival."""

import contextlib
import json
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from benchmarks.worker import access_log, report
from benchmarks.worker.bench import Bench
from benchmarks.worker.contenders import gmstream_worker, programs
from benchmarks.worker.timing import Run
from benchmarks.worker.workloads import Workload
from tests.formats.conftest import Registry

# A third of this lasts long enough for the JVM to warm up.
_EVENTS = Workload(events=20_000_000, keys=100, panes=20)


def run(bench: Bench) -> None:
    workloads = {
        name: bench.sized(replace(_EVENTS, log_format=name)) for name in access_log.FORMATS
    }
    schema, _ = access_log.FORMATS["Avro"].schema
    rival = replace(programs.STREAMS_PROCESSOR, arguments=(json.dumps(schema),))
    with registry() as url:
        runs = bench.interleave(
            {name: _worker(bench, workload, url) for name, workload in workloads.items()}
            | {rival.name: partial(rival.run, bench, workloads["Avro"])}
        )
    print("gmstream at 100 keys, by the format of the messages.\n")
    report.rates({name: runs[name] for name in workloads})
    print("On the Avro topic.\n")
    report.rates({"gmstream": runs["Avro"], rival.name: runs[rival.name]}, of_rivals=True)


def _worker(bench: Bench, workload: Workload, registry_url: str) -> Callable[[], Run]:
    format = access_log.FORMATS[workload.log_format]
    settings = format.settings() | ({"schema_registry": registry_url} if format.schema else {})
    return partial(gmstream_worker.run, bench, workload, counted=access_log.counted, **settings)


@contextlib.contextmanager
def registry() -> Iterator[str]:
    with Registry() as registry:
        threading.Thread(target=registry.serve_forever, daemon=True).start()
        for each in access_log.FORMATS.values():
            if each.schema:
                registry.add(*each.schema)
        yield registry.url
        registry.shutdown()
