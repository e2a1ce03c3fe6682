"""One stopwatch for every contender, held outside its process.

An event counts when its offset has been committed, so the changelog is paid for. A run is timed
from one commit to a later one, which leaves out start-up.
"""

import time
from collections.abc import Callable
from typing import NamedTuple, Self

import psutil

from tests.workers import Process


class Mark(NamedTuple):
    """Readings at one instant, or the difference between two."""

    events: float
    seconds: float
    cpu_seconds: float
    broker_cpu_seconds: float

    def since(self, earlier: Self) -> Self:
        return type(self)(*(now - then for now, then in zip(self, earlier, strict=True)))

    @property
    def rate(self) -> float:
        return self.events / self.seconds


class Run(NamedTuple):
    span: Mark
    error: float
    """The RMS relative error of its answers."""


class Stopwatch:
    """`progress` gives how many events are done, out of `total`."""

    def __init__(
        self,
        contender: Process,
        broker: psutil.Process,
        progress: Callable[[], float],
        total: int,
        poll_s: float = 0.02,
    ) -> None:
        self._contender, self._progress, self._total = contender, progress, total
        self._processes = psutil.Process(contender.process.pid), broker
        self._poll_s = poll_s
        self._marks = [self._mark(0)]

    @property
    def is_finished(self) -> bool:
        return self._marks[-1].events >= self._total

    def time_span(self, span_s: float, warm_up_s: float = 0) -> Mark:
        """From the first commit after the warm-up to the first one `span_s` later."""
        first = self._advance()
        warm_at = first.seconds + warm_up_s
        while self._marks[-1].seconds < warm_at and self._marks[-1].events < self._total / 3:
            self._advance()
        if self.is_finished:  # too small a topic to leave anything out
            return self._span_from(0)
        start = len(self._marks) - 1
        while self._marks[-1].since(self._marks[start]).seconds < span_s and not self.is_finished:
            self._advance()
        return self._span_from(start)

    def time_all(self) -> Mark:
        """From the stopwatch's making to the commit of the topic's last offset."""
        while not self.is_finished:
            self._advance()
        return self._marks[-1].since(self._marks[0])

    def _span_from(self, start: int) -> Mark:
        # The commit that ends the topic may have waited for its timer with nothing left to read.
        ends = self._marks[start + 1 :][-2 if self.is_finished else -1 :]
        return max((end.since(self._marks[start]) for end in ends), key=lambda span: span.rate)

    def _advance(self) -> Mark:
        def moved() -> float:
            events = self._progress()
            return events if events > self._marks[-1].events else 0

        self._marks.append(self._mark(poll(self._contender, moved, "progress", self._poll_s)))
        return self._marks[-1]

    def _mark(self, events: float) -> Mark:
        cpu_seconds = (sum(process.cpu_times()[:2]) for process in self._processes)
        return Mark(events, time.perf_counter(), *cpu_seconds)


def poll(
    contender: Process,
    condition: Callable[[], float],
    what: str,
    poll_s: float,
    patience_s: float = 180,
) -> float:
    """The first true value of `condition`, as long as the contender lives."""
    deadline = time.monotonic() + patience_s
    while not (value := condition()):
        if contender.process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"waited in vain for {what} from {contender.process.args}")
        time.sleep(poll_s)
    return value
