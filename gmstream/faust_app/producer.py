"""Writing the events that an app adds to a stream's topic, and holding its commits until then.

Faust marks an event as done when its agent moves on, whatever became of what the agent sent. So
before each commit of the app's offsets, everything that has been added must be acknowledged.
"""

import asyncio
import contextlib
import logging
from collections import defaultdict
from typing import Any, NamedTuple

import faust
from aiokafka.errors import KafkaError
from aiokafka.partitioner import murmur2

from gmstream.errors import UnavailableError
from gmstream.kafka.retry_log import RetryLog
from gmstream.kafka.writer import Record, Writer
from gmstream.plugin.internals import connection_of
from gmstream.plugin.patches import patches_of
from gmstream.timeouts import give_up_after

log = logging.getLogger(__name__)

_LINGER_S = 0.2  # Batch events, since each write and its fetch delay the agents by a millisecond.
_RETRY_S = 0.5
_CHECK_S = 0.1
_MAX_UNWRITTEN_BYTES = 32 * 2**20
_BYTES_AN_EVENT = 250  # of memory, beside its key and value
_MAX_FLUSH_S = 2
_MAX_WAIT_S = 30


class Outgoing(NamedTuple):
    topic: str
    record: Record
    timestamp_ms: int
    source_partition: int | None
    """The partition of the event that the agent was processing."""


class EventProducer:
    """One for each app. Events are numbered as they are added, and written in that order."""

    def __init__(self, app: faust.App) -> None:
        self._app, self._writer = app, Writer(connection_of(app))
        self._retries = RetryLog("writing added events")
        self._waiting: list[Outgoing] = []
        self._added = self._acknowledged = self._unwritten_bytes = self._rounds = 0
        self._is_flushing = False
        self._writing: asyncio.Future[None] | None = None
        self._progress, self._is_urgent = asyncio.Event(), asyncio.Event()
        patches_of(app).before_commit = self._flush
        app.on_before_shutdown.connect(self._stop)

    async def add(self, event: Outgoing, *, is_in_agent: bool) -> None:
        """The event is queued before any wait, so it is written even if the agent is cancelled."""
        self._waiting.append(event)
        self._added += 1
        self._unwritten_bytes += _size(event)
        if self._writing is None:
            self._writing = asyncio.ensure_future(self._write_all())
        if not is_in_agent:  # so there is no offset to hold back
            if not await self._wait_for(self._added, _MAX_WAIT_S):
                raise UnavailableError(
                    f"Kafka has not taken the event for {event.topic} in {_MAX_WAIT_S} s"
                )
            return
        # In a rebalance or a stop, Faust fetches no more and waits for its agents to finish.
        while self._is_flushing or (
            self._unwritten_bytes > _MAX_UNWRITTEN_BYTES and self._app.flow_control.is_active()
        ):
            async with give_up_after(_CHECK_S):
                await self._progress.wait()

    async def _flush(self) -> bool:
        """Wait for every event to be acknowledged, and return False if that takes too long.

        `add` blocks meanwhile, or this might never end.
        """
        self._is_flushing = True
        try:
            while self._acknowledged < self._added:
                if not await self._wait_for(self._added, _MAX_FLUSH_S):
                    return False
            return True
        finally:
            self._is_flushing = False
            self._saw_progress()

    async def _wait_for(self, number: int, timeout_s: float) -> bool:
        self._is_urgent.set()
        async with give_up_after(timeout_s):
            while self._acknowledged < number:
                await self._progress.wait()
        return self._acknowledged >= number

    def _saw_progress(self) -> None:
        self._progress.set()
        self._progress = asyncio.Event()

    async def _write_all(self) -> None:
        try:
            while self._waiting:
                async with give_up_after(_LINGER_S):
                    await self._is_urgent.wait()
                self._is_urgent.clear()
                events, self._waiting = self._waiting, []
                await self._write(events)
                self._acknowledged += len(events)
                self._unwritten_bytes -= sum(map(_size, events))
                self._saw_progress()
        except Exception as error:
            await self._app.crash(error)
        else:
            self._writing = None

    async def _write(self, events: list[Outgoing]) -> None:
        """Try until the broker has them all. A partition's part may be written twice."""
        parts: dict[tuple[str, int], list[Outgoing]] = {}

        async def write(place: tuple[str, int]) -> None:
            _, records, timestamps_ms, _ = zip(*parts[place], strict=True)
            try:
                await self._writer.write(*place, records, timestamps_ms)
            except KafkaError as error:
                raise UnavailableError(f"{place[0]} takes none: {error!r}") from None
            del parts[place]

        while True:
            with self._retries.attempt():
                parts = parts or await self._partition(events)
                writes = await asyncio.gather(*map(write, parts), return_exceptions=True)
                for error in filter(None, writes):
                    raise error
                return
            await asyncio.sleep(_RETRY_S)

    async def _partition(self, events: list[Outgoing]) -> dict[tuple[str, int], list[Outgoing]]:
        """By key, as Kafka's clients do, or else by source partition, which keeps their order."""
        topics = {event.topic for event in events}
        sizes = {topic: await self._writer.count_partitions(topic) for topic in topics}
        self._rounds += 1
        parts = defaultdict(list)
        for event in events:
            topic, (key, _, _), _, number = event
            if key is not None:
                number = murmur2(key) & 0x7FFFFFFF
            parts[topic, (self._rounds if number is None else number) % sizes[topic]].append(event)
        return parts

    async def _stop(self, *_: Any, **__: Any) -> None:
        if not self._app.crashed:
            await self._flush()
        if self._acknowledged < self._added:
            log.warning(
                "stopping with %d added events not written: their offsets are not committed",
                self._added - self._acknowledged,
            )
        if self._writing:
            self._writing.cancel()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._writer.stop(), _MAX_FLUSH_S)


def _size(event: Outgoing) -> int:
    return _BYTES_AN_EVENT + len(event.record[0] or b"") + len(event.record[1] or b"")
