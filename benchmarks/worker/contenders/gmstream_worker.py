"""Running `gmstream worker`, with its default settings unless a section names others.

The exception is `checkpoint_interval`: the stopwatch needs a commit every second.
"""

import contextlib
import time
from collections.abc import Callable, Iterator

from benchmarks.worker import truth
from benchmarks.worker.bench import Bench
from benchmarks.worker.broker import Broker
from benchmarks.worker.timing import Run, Stopwatch, poll
from benchmarks.worker.workloads import PANE_MS, Events, Workload
from gmstream import Sketch
from tests.workers import GMSTREAM, Process, flags

Counted = Callable[[Events], Events]
"""The events that a worker's settings should make of those that were sent."""


def _as_sent(events: Events) -> Events:
    return events


class Worker:
    """A stream over these workloads. Each `start` is a new process with no local state."""

    def __init__(
        self, broker: Broker, name: str, workloads: tuple[Workload, ...], committed: Callable
    ) -> None:
        self._broker, self._name, self._committed = broker, name, committed
        self.topic = broker.topic(*workloads)
        self._messages = broker.count_messages(self.topic)
        self._events = sum(workload.events for workload in workloads)
        self.group = f"gmstream-{name}"
        self.routes = f"/v1/streams/{name}"

    def start(self, **settings: object) -> Process:
        fields = {field: field for field in ("key", "id", "weight", "time")}
        place = {"broker": self._broker.address, "topic": self.topic, "name": self._name}
        arguments = flags(port=0, **place, **fields | {"checkpoint_interval": "1s"} | settings)
        self._is_compact = bool(settings.get("compact"))
        self.process = Process([*GMSTREAM, "worker", *arguments])
        return self.process

    def logged(self, text: str, times: int = 1) -> float:
        """Wait for a line of the log, and give the time."""
        poll(self.process, lambda: self.process.log.count(text) >= times, repr(text), 0.005)
        return time.perf_counter()

    def accepted(self) -> int:
        status = self.process.status(self._name)
        if status["rejected"]:
            raise truth.WrongAnswers(f"events were rejected: {status['rejected_by_reason']}")
        return status["accepted"]

    def durable(self) -> float:
        """How many events have been committed. The messages of a workload are of one size."""
        return sum(self._committed()) * self._events / self._messages

    def stopwatch(self, *, durable: bool = True) -> Stopwatch:
        """Starts when the worker begins to read."""
        self.logged("restored partition")
        progress, poll_s = (self.durable, 0.02) if durable else (self.accepted, 0.5)
        return Stopwatch(self.process, self._broker.process, progress, self._events, poll_s)

    def check(self, workload: Workload, pane: int, counted: Counted = _as_sent) -> float:
        """The error in one pane, whose sketches must come to be the library's, byte for byte."""
        start_ms = workload.start_ms + pane * PANE_MS
        events, answers = counted(workload.pane(pane)), {}
        for key, own in truth.by_key(events).items():
            sketch = Sketch(compact=self._is_compact)
            sketch.update(own.ids, own.weights)
            self._wait_for(sketch, key=key, start=start_ms, end=start_ms + PANE_MS)
            answers[key] = sketch.cardinality().value
        self.accepted()
        return truth.checked_error(answers, events)

    def _wait_for(self, sketch: Sketch, **query: object) -> None:
        def is_served() -> bool:
            return self.process.get(f"{self.routes}/sketch", **query).body == sketch.to_bytes()

        poll(self.process, is_served, f"the true sketch of {query}", 0.05)


@contextlib.contextmanager
def new_stream(broker: Broker, *workloads: Workload) -> Iterator[Worker]:
    topic = broker.topic(*workloads)
    with broker.application() as name, broker.commits(f"gmstream-{name}-offsets", topic) as commits:
        yield Worker(broker, name, workloads, commits)


def run(
    bench: Bench,
    workload: Workload,
    *,
    changelog: bool = True,
    spans: int = 1,
    counted: Counted = _as_sent,
    **settings: object,
) -> Run:
    """Without the changelog nothing is committed, and an event counts once it is folded."""
    settings |= {} if changelog else {"checkpoint_interval": "1h"}
    with new_stream(bench.broker, workload) as worker, worker.start(**settings):
        span = worker.stopwatch(durable=changelog).time_span(spans * bench.plan.span_s)
        return Run(span, worker.check(workload, pane=0, counted=counted))
