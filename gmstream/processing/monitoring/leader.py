"""The worker that owns partition 0 runs the stream's monitor."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from typing import Any

from aiokafka.errors import KafkaError

from gmstream.errors import IncompleteError, QueryError, UnavailableError
from gmstream.kafka.connection import Connection
from gmstream.kafka.reader import Reader
from gmstream.kafka.retry import Retry
from gmstream.kafka.writer import Writer
from gmstream.monitor import Monitor
from gmstream.monitor.notifications import Notifier
from gmstream.processing.monitoring.deliveries import Deliveries, Subscriber
from gmstream.processing.monitoring.receivers import Webhook, receivers_of
from gmstream.processing.monitoring.result_sink import TopicResultSink
from gmstream.processing.monitoring.stalls import WindowStalls
from gmstream.query.status import Alert
from gmstream.query.stream import Stream, gatherer_of
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.partition import Partition
from gmstream.timeouts import give_up_after

_REST_PER_WORK = 9  # so open windows take at most a tenth of the worker's time
_REBALANCE_S = 30  # partitions go missing in any rebalance, so log that only after this long
_FINISH_S, _CHECK_S = 1, 0.01


class MonitorLeader:
    """Starts a monitor and the deliveries when this worker gains partition 0, until that is lost.

    After an error only the monitor begins again.
    """

    def __init__(
        self,
        stream: Stream,
        assigned: AssignedPartitions,
        connection: Connection,
        writer: Writer,
        own_url: Callable[[], str],
    ) -> None:
        self._stream, self._assigned = stream, assigned
        self._connection, self._writer, self._own_url = connection, writer, own_url
        self.subscribers: list[Subscriber[Any]] = []
        self._receivers: list[Webhook] | None = None
        self._retries = Retry(f"{stream.name}: closing windows")
        self._incomplete_since: float | None = None
        self._partition: Partition | None = None
        self._reader: Reader | None = None
        self._monitor: Monitor | None = None
        self._last_monitor: Monitor | None = None
        """It outlives an error, so that Alertmanager is still reminded of what is firing."""
        self._deliveries: Deliveries | None = None
        self._sink: TopicResultSink | None = None
        self._writing = asyncio.Lock()
        self._stalls = WindowStalls(assigned, self._retries)

    async def watch(self) -> None:
        """This runs on a timer of its own, so it goes on while a step hangs."""
        self._assigned.dropped_deliveries = sum(each.dropped for each in self.subscribers)
        if partition := self._partition:
            monitor = self._last_monitor
            partition.closed_ms = monitor.closed_ms if monitor else None
            partition.window_stall = self._stalls.check(monitor.slow_clock if monitor else None)
            failures = (receiver.failure for receiver in self._receivers or ())
            partition.failing_receivers = list(filter(None, failures))

    async def close_windows(self) -> None:
        if self._receivers is None:  # only now is the worker's URL known
            settings, topic = self._assigned.settings, self._assigned.names.notifications
            self._receivers = receivers_of(settings, topic, self._own_url(), self._notified)
            self.subscribers += self._receivers
        partition = self._assigned.restored.get(0)
        if partition is not self._partition:
            await self.resign()
            self._partition = partition
        if partition is None or not self._is_leading():
            return
        if self._deliveries:
            self._deliveries.check()
        with self._retries.attempt():
            try:
                async with self._writing:
                    await self._step(partition)
            except QueryError as error:  # a key lacks the dimensions that a rule needs
                raise UnavailableError(str(error)) from None

    async def finish(self) -> None:
        """Let the step and the deliveries in progress end, so that a successor repeats none."""
        if not (deliveries := self._deliveries):
            return
        async with give_up_after(_FINISH_S):
            while self._writing.locked() or deliveries.in_progress:
                await asyncio.sleep(_CHECK_S)
        if self._sink and not self._writing.locked():
            with contextlib.suppress(KafkaError, OSError, UnavailableError):  # some are repeated
                async with self._writing:
                    await self._sink.save_deliveries()

    async def resign(self, *_: Any, **__: Any) -> None:
        deliveries, self._deliveries = self._deliveries, None
        self._last_monitor = self._sink = None
        if deliveries:
            deliveries.stop()
        for receiver in self._receivers or ():  # another worker may get through to it
            receiver.forget_failure()
        await self._drop_monitor()

    def _is_leading(self) -> bool:
        return self._assigned.owns(self._partition) and not self._assigned.lease.is_ending

    def _notified(self) -> list[Alert]:
        return self._last_monitor.notified if self._last_monitor else []

    async def _drop_monitor(self) -> None:
        reader, self._reader, self._monitor = self._reader, None, None
        if reader is not None:
            await reader.stop()

    async def _step(self, partition: Partition) -> None:
        try:
            monitor = self._monitor or await self._begin(partition)
            self._monitor = self._last_monitor = monitor
            partition.firing_by_rule = monitor.alerts.counts
            await monitor.step()
            partition.firing_by_rule = monitor.alerts.counts
            self._incomplete_since = None
        except Exception as error:
            await self._drop_monitor()
            self._incomplete_since = self._incomplete_since or time.monotonic()
            is_brief = time.monotonic() - self._incomplete_since < _REBALANCE_S
            if not (isinstance(error, IncompleteError) and is_brief):
                raise

    async def _begin(self, partition: Partition) -> Monitor:
        self._reader = Reader(self._connection)
        await self._reader.start()
        sink = TopicResultSink(self._assigned, partition, self._reader, self._writer, self._retries)
        notifier = Notifier(self._assigned.settings, sink.notify) if self._receivers else None
        monitor = Monitor(self._stream, sink, *await sink.load(), notifier, _REST_PER_WORK)
        if erasures := sink.erasures:
            statuses = (await gatherer_of(self._stream).progress(None)).statuses
            if behind := [it.partition for it in statuses if it.generation < erasures[-1].number]:
                raise IncompleteError("an erasure has yet to reach every worker", behind)
            await sink.erase(erasures, monitor.alerts)
        if self._deliveries is None:
            positions = await sink.positions_of(self.subscribers)
            self._deliveries = Deliveries(
                self._connection, self.subscribers, positions, self._is_leading
            )
        sink.delivered, self._sink = self._deliveries.positions, sink
        return monitor
