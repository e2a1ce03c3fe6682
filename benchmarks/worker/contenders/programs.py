"""Running gmstream's rivals."""

import functools
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.worker import truth
from benchmarks.worker.bench import Bench
from benchmarks.worker.timing import Run, Stopwatch, poll
from benchmarks.worker.workloads import Workload
from gmstream.devkafka.java import find_java
from tests.workers import Process

ROOT = Path(__file__).parents[3]
_MAVEN_PROJECT = Path(__file__).parent / "java"
_ENVIRONMENT = {
    "PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path]),
    # ClickHouse has the AWS SDK, which would otherwise look for credentials on the network.
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": "unused",
    "AWS_SECRET_ACCESS_KEY": "unused",
}


@dataclass(frozen=True)
class Program:
    name: str
    source: str
    """A module of this package, or a Java class."""
    computes: tuple[truth.Measure, ...]
    """In the order of its answers. A run's error is that of the first."""
    is_java: bool = False
    needs_whole_window: bool = False
    """Whether its answers match its commits only once it has read past the first window."""
    timed_share: float = 1
    """The span ends at the latest when this much of the topic is committed."""
    arguments: tuple[str, ...] = ()

    def run(self, bench: Bench, workload: Workload, spans: int = 1) -> Run:
        broker, plan, topic = bench.broker, bench.plan, bench.broker.topic(workload)
        with broker.application() as name, broker.commits(name, topic) as committed:
            command = [*self._command(), broker.address, topic, name, str(workload.start_ms)]
            command += self.arguments
            with Process(command, env=os.environ | _ENVIRONMENT) as process:
                total = int(self.timed_share * workload.events)
                stopwatch = Stopwatch(process, broker.process, lambda: sum(committed()), total)
                warm_up_s = plan.jvm_warm_up_s if self.is_java else 0
                span = stopwatch.time_span(spans * plan.span_s, warm_up_s)
                events = workload.pane(0)
                if self.needs_whole_window:
                    ends = np.bincount(events.partitions)
                    poll(process, lambda: all(ends < committed()), "the first window", 0.05)
                process.stop()
                found = re.findall(r"^answer (\S+) (.+)$", process.log, re.MULTILINE)
            events = truth.before(events, committed())
        errors = [
            truth.checked_error({key: float(row.split()[n]) for key, row in found}, events, measure)
            for n, measure in enumerate(self.computes)
        ]
        return Run(span, errors[0])

    def _command(self) -> list[str]:
        if not self.is_java:
            return [sys.executable, "-m", f"{__package__}.{self.source}"]
        # The collector for throughput, and a heap that need not grow.
        options = ["-XX:+UseParallelGC", "-Xms3g", "-Xmx3g"]
        options.append("-Dorg.slf4j.simpleLogger.defaultLogLevel=warn")
        return [find_java(), *options, "-cp", _built_class_path(), self.source]


@functools.cache
def _built_class_path() -> str:
    build = ["mvn", "--batch-mode", "--quiet", "package"]
    maven = subprocess.run(build, cwd=_MAVEN_PROJECT, capture_output=True, text=True)
    if maven.returncode:
        raise RuntimeError(f"Maven could not build {_MAVEN_PROJECT}:\n{maven.stdout}")
    target = _MAVEN_PROJECT / "target"
    return f"{target / 'classes'}{os.pathsep}{target / 'dependency' / '*'}"


_SKETCH = (truth.DISTINCT_WEIGHT,)
FAUST_TABLE = Program("Faust, sketch in a windowed table", "faust_table", _SKETCH)
QUIX = Program("Quix Streams, plain windowed sum", "quix_sum", (truth.TOTAL_WEIGHT,))
STREAMS_DSL = Program("Kafka Streams DSL, record cache", "Aggregate", _SKETCH, is_java=True)
STREAMS_PROCESSOR = Program(
    "Kafka Streams processor, sketches on the heap", "HeapProcessor", _SKETCH, is_java=True
)
