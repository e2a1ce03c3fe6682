"""A stream with one partition in this process, and a clock that the test moves."""

import asyncio
import contextlib
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, timedelta, tzinfo

from aiokafka import TopicPartition

from gmstream.events import Message, Messages, wall_clock_ms
from gmstream.events.messages import encode_headers
from gmstream.events.times import simulated_ms
from gmstream.faust_app.handlers import Handler
from gmstream.faust_app.producer import Outgoing
from gmstream.formats.decoder import Transcoder
from gmstream.formats.errors import SchemaNeeded
from gmstream.monitor import Changes, Cursor, Monitor, WindowResult
from gmstream.monitor.alerts import AlertTracker
from gmstream.processing.folding import Aggregator
from gmstream.query.alerts import no_alerts
from gmstream.query.selection import Partial, Selection
from gmstream.query.status import Alert
from gmstream.query.stream import Stream
from gmstream.settings.start import Start
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.lifecycle import State
from gmstream.state.partition import Partition
from gmstream.state.records import SourceProgress
from gmstream.state.replica import Replica
from gmstream.state.source import SourcePartition
from gmstream.windows import parse_length, parse_when, to_datetime

_open: list["LocalStream"] = []


class LocalStream:
    """Runs the worker's own decoder, partition and monitor, and stands in for Kafka around them."""

    def __init__(
        self,
        live: AssignedPartitions,
        transcoders: Mapping[str, Transcoder],
        handlers: Sequence[Handler],
    ) -> None:
        settings, self._handlers = live.settings, handlers
        self._sources = {
            topic: SourcePartition(TopicPartition(topic, 0), settings, SourceProgress())
            for topic in settings.topics
        }
        start = Start("latest", wall_clock_ms()) if settings.start == "latest" else settings.start
        assert not isinstance(start, str)
        replica = Replica(0, settings, live.names)
        sources = list(self._sources.values())
        self._partition = Partition(0, settings, replica.panes, sources, 0, start)
        replica.move_to(State.STANDBY)
        replica.move_to(State.RUNNING, self._partition)
        assigned = AssignedPartitions(settings, live.names, live.lease)
        assigned.replicas[0] = replica
        self._aggregator = Aggregator(assigned, transcoders)
        is_monitored = settings.monitoring.is_on
        self._monitor = Monitor(Stream(settings, self), self, None) if is_monitored else None
        self.alert_source = self._monitor.alert_page if self._monitor else no_alerts
        self._stepping = asyncio.Lock()
        self._undelivered = deque[WindowResult | Alert]()
        self._opened_at = time.time()
        self.results: list[WindowResult] = []
        self.alerts: list[Alert] = []

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        _open.append(self)
        try:
            yield
        finally:
            _open.remove(self)

    def is_default_timestamp(self, timestamp: float) -> bool:
        """Whether an agent's test context stamped a message with the real time, given no other."""
        return self._opened_at <= timestamp <= time.time()

    async def fold(self, event: Outgoing) -> None:
        source, (key, value, headers) = self._sources[event.topic], event.record
        message = Message(0, event.timestamp_ms, key, value, encode_headers(headers or ()))
        messages = Messages.of([message], [source.offsets.position])
        while True:
            try:
                batch = self._aggregator.decode(messages, event.topic)
                break
            except SchemaNeeded as needed:
                self._aggregator.fetch_schemas(needed)
        self._aggregator.fold(self._partition, source, messages, batch)
        await self.step()

    async def step(self) -> None:
        """Do as a checkpoint does, close the windows that are due, and run the handlers."""
        for source in self._sources.values():
            source.offsets.checkpointed = source.offsets.position
            source.checkpointed_time_ms = source.retention.clock.time_ms
            source.saw_end(source.offsets.position, wall_clock_ms())
        if self._monitor:
            async with self._stepping:
                await self._monitor.step()
        while self._undelivered:  # a handler may add events, and so come here again
            record = self._undelivered.popleft()
            for handler in self._handlers:
                if isinstance(record, handler.kind):
                    await handler.function(record)

    async def gather(self, selection: Selection) -> Partial:
        if selection.published_ms is not None:
            self._partition.saw_published(selection.published_ms)
        for source in self._sources.values():
            source.offsets.saw_end(source.offsets.position)
        return await self._partition.for_query().gather(selection)

    async def changes(self, before_ms: int | None) -> Changes:
        changes: dict[int, set[str]] = defaultdict(set)
        for measure in self._partition.panes.measures.values():
            for (level, pane), sketches in measure.take_changes().sketches.items():
                if level == 0 and before_ms is not None and pane.middle_ms < before_ms:
                    changes[pane.middle_ms].update(sketches.entries.keys())
            measure.changes.acknowledge()
        return Changes(changes, self._partition.take_marked())

    async def publish(self, results: Sequence[WindowResult], alerts: Sequence[Alert]) -> None:
        self.results += results
        self.alerts += alerts
        self._undelivered += [*results, *alerts]

    async def save(self, cursor: Cursor, alerts: AlertTracker) -> None:
        """Nothing outlives the test."""


class StreamTestContext:
    """What a stream's `test_context()` gives: its output so far, and its clock."""

    def __init__(self, stream: LocalStream) -> None:
        self._stream = stream

    @property
    def results(self) -> list[WindowResult]:
        """Each window result that has been published, if the stream has `results=True`."""
        return list(self._stream.results)

    @property
    def alerts(self) -> list[Alert]:
        """Each alert that has fired or resolved, the oldest first."""
        return list(self._stream.alerts)

    @property
    def now(self) -> datetime:
        """The time on the test's clock, in UTC."""
        return to_datetime(wall_clock_ms())

    async def advance(self, duration: str | timedelta) -> None:
        """Let time pass with no event, for every stream that is in a test context.

        Windows close once their grace is over, and `on_window` and `on_alert` run. Unlike in a
        worker, an error that they raise is raised here.

        Args:
            duration: A `timedelta`, or text such as `70s`.
        """
        now_ms = simulated_ms[-1] + parse_length(duration, "the time to advance").ms
        simulated_ms[:] = [now_ms] * len(simulated_ms)
        for stream in list(_open):
            await stream.step()


@contextlib.contextmanager
def simulated_clock(now: object, zone: tzinfo) -> Iterator[None]:
    simulated_ms.append(wall_clock_ms() if now is None else parse_when(now, wall_clock_ms(), zone))
    try:
        yield
    finally:
        simulated_ms.pop()
