"""Writing the events that an app adds to a stream's topic, and holding its commits until then.

Faust marks an event as done when its agent moves on, whatever became of what the agent sent. So
before each commit of the app's offsets, everything that has been added must be acknowledged.
"""

import asyncio
import contextlib
import logging
import uuid
from collections import defaultdict
from typing import Any, NamedTuple

import faust
from aiokafka.errors import KafkaError
from aiokafka.partitioner import murmur2

from gmstream.errors import InputError, UnavailableError
from gmstream.events import Message, Messages, Reason, Rejection
from gmstream.events.messages import encode_headers
from gmstream.kafka.retry import Retry
from gmstream.kafka.writer import Cause, Record, RefusedError, Writer
from gmstream.plugin.internals import connection_of
from gmstream.plugin.patches import patches_of
from gmstream.state.dead_letters import dead_letters, write_letters
from gmstream.timeouts import give_up_after

log = logging.getLogger(__name__)

_LINGER_S = 0.2  # Batch events, since each write and its fetch delay the agents by a millisecond.
_CHECK_S = 0.1
_MAX_UNWRITTEN_BYTES = 32 * 2**20
_BYTES_AN_EVENT = 250  # of memory, beside its key and value
_MAX_FLUSH_S = 2
_MAX_WAIT_S = 30
_NO_OFFSET = -1
# The stream rejects this, as no format begins so, and its answers then say that they lack an event.
_STAND_IN = b"\xc1 stands for an added event that this topic refused. See the dead letters."
_REASONS = {
    Cause.SIZE: Reason.TOO_LARGE,
    Cause.TIMESTAMP: Reason.BAD_TIME,
    Cause.INVALID: Reason.MALFORMED,
}


class Outgoing(NamedTuple):
    topic: str
    record: Record
    timestamp_ms: int
    source_partition: int | None
    """The partition of the event that the agent was processing."""


class EventProducer:
    """One for each app, with a queue for each stream, so that one topic holds up no other."""

    def __init__(self, app: faust.App) -> None:
        self._app, self._connection = app, connection_of(app)
        self._queues: dict[str, _Queue] = {}
        self._is_not_flushing = asyncio.Event()
        self._is_not_flushing.set()
        patches_of(app).before_commit = self._flush
        app.on_before_shutdown.connect(self._stop)

    async def add(self, event: Outgoing, dead_letters: str, *, is_in_agent: bool) -> None:
        """The event is queued before any wait, so it is written even if the agent is cancelled."""
        if (queue := self._queues.get(dead_letters)) is None:
            queue = _Queue(self._app, Writer(self._connection), event.topic, dead_letters)
            self._queues[dead_letters] = queue
        if not is_in_agent:  # so there is no offset to hold back
            await queue.put_and_wait(event)
            return
        queue.put(event)
        await self._is_not_flushing.wait()
        # In a rebalance or a stop, Faust fetches no more and waits for its agents to finish.
        while queue.unwritten_bytes > _MAX_UNWRITTEN_BYTES and self._app.flow_control.is_active():
            await queue.wait_for_all(_CHECK_S)

    async def _flush(self) -> bool:
        """Wait for every event to be acknowledged, and return False if that takes too long.

        `add` blocks meanwhile, or this might never end. So it does not wait for a failing topic.
        """
        self._is_not_flushing.clear()
        try:
            while busy := [queue for queue in self._queues.values() if queue.unwritten]:
                if any(queue.retries.is_failing for queue in busy):
                    return False
                if not all(await asyncio.gather(*(q.wait_for_all(_MAX_FLUSH_S) for q in busy))):
                    return False
            return True
        finally:
            self._is_not_flushing.set()

    async def _stop(self, *_: Any, **__: Any) -> None:
        if not self._app.crashed:
            await self._flush()
        await asyncio.gather(*(queue.stop() for queue in self._queues.values()))


class _Queue:
    """One stream's events. They are numbered from 1 as they are added, and written in order."""

    def __init__(self, app: faust.App, writer: Writer, topic: str, dead_letters: str) -> None:
        self._app, self._writer, self._topic, self._dead_letters = app, writer, topic, dead_letters
        self.retries = Retry("writing added events")
        self._waiting: list[Outgoing] = []
        self._added = self._acknowledged = self.unwritten_bytes = self._rounds = 0
        self._awaited: dict[int, RefusedError | None] = {}
        """The events whose callers are waiting, and so can be told of a refusal."""
        self._writing: asyncio.Future[None] | None = None
        self._progress, self._is_urgent = asyncio.Event(), asyncio.Event()

    @property
    def unwritten(self) -> int:
        return self._added - self._acknowledged

    def put(self, event: Outgoing) -> None:
        self._waiting.append(event)
        self._added += 1
        self.unwritten_bytes += _size(event)
        if self._writing is None:
            self._writing = asyncio.ensure_future(self._write_all())

    async def put_and_wait(self, event: Outgoing) -> None:
        self.put(event)
        number = self._added
        self._awaited[number] = None
        try:
            is_written = await self.wait_for_all(_MAX_WAIT_S)
        finally:
            refused = self._awaited.pop(number)
        if refused:
            raise InputError(str(refused))
        if not is_written:
            raise UnavailableError(
                f"Kafka has not taken the event for {self._topic} in {_MAX_WAIT_S} s"
            )

    async def wait_for_all(self, timeout_s: float) -> bool:
        """Whether the events that have been added so far are written in that time."""
        number = self._added
        self._is_urgent.set()
        async with give_up_after(timeout_s):
            while self._acknowledged < number:
                await self._progress.wait()
        return self._acknowledged >= number

    async def stop(self) -> None:
        if self.unwritten:
            log.warning(
                "stopping with %d added events not written: their offsets are not committed",
                self.unwritten,
            )
        if self._writing:
            self._writing.cancel()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._writer.stop(), _MAX_FLUSH_S)

    async def _write_all(self) -> None:
        try:
            while self._waiting:
                async with give_up_after(_LINGER_S):
                    await self._is_urgent.wait()
                self._is_urgent.clear()
                events, self._waiting = self._waiting, []
                await self._write(events)
                self._acknowledged += len(events)
                self.unwritten_bytes -= sum(map(_size, events))
                self._progress.set()
                self._progress = asyncio.Event()
        except Exception as error:
            await self._app.crash(error)
        else:
            self._writing = None

    async def _write(self, events: list[Outgoing]) -> None:
        """Try until the broker has them all. A partition's part may be written twice."""
        parts: dict[int, dict[int, Outgoing]] = {}

        async def write(partition: int) -> None:
            await self._write_part(partition, parts[partition])
            del parts[partition]

        async def write_rest() -> None:
            nonlocal parts
            parts = parts or await self._partition(events)
            writes = await asyncio.gather(*map(write, parts), return_exceptions=True)
            for error in filter(None, writes):
                raise error

        await self.retries.run(write_rest)

    async def _write_part(self, partition: int, events: dict[int, Outgoing]) -> None:
        """An event that the topic refuses is a dead letter, unless its caller can be told."""
        _, records, timestamps_ms, _ = zip(*events.values(), strict=True)
        refusals: list[RefusedError] = []
        try:
            await self._writer.write(
                self._topic, partition, records, timestamps_ms, refusals.append
            )
        except KafkaError as error:
            raise UnavailableError(f"{self._topic} takes none: {error}") from None
        numbers, messages, rejections = list(events), list[Message](), list[Rejection]()
        for refused in refusals:
            if (number := numbers[refused.index]) in self._awaited:
                self._awaited[number] = refused
                continue
            (key, value, headers), timestamp_ms = refused.record, timestamps_ms[refused.index]
            rejections.append(Rejection(len(messages), _REASONS[refused.cause], str(refused)))
            messages.append(Message(0, timestamp_ms, key, value, encode_headers(headers or ())))
        if messages:
            unwritten = Messages.of(messages, [_NO_OFFSET] * len(messages))
            letters = dead_letters(self._topic, partition, unwritten, rejections)
            await write_letters(self._writer, self._dead_letters, partition, letters)
            stand_ins = [(uuid.uuid4().hex.encode(), _STAND_IN, None) for _ in letters]
            await self._writer.write(self._topic, partition, stand_ins)
            log.error(
                "%d added events are not counted, and are in %s. %s",
                len(letters),
                self._dead_letters,
                rejections[0].detail,
            )

    async def _partition(self, events: list[Outgoing]) -> dict[int, dict[int, Outgoing]]:
        """By key, as Kafka's clients do, or else by source partition, which keeps their order."""
        size = await self._writer.count_partitions(self._topic)
        self._rounds += 1
        parts: dict[int, dict[int, Outgoing]] = defaultdict(dict)
        for number, event in enumerate(events, self._acknowledged + 1):
            _, (key, _, _), _, partition = event
            if key is not None:
                partition = murmur2(key) & 0x7FFFFFFF
            parts[(self._rounds if partition is None else partition) % size][number] = event
        return parts


def _size(event: Outgoing) -> int:
    return _BYTES_AN_EVENT + len(event.record[0] or b"") + len(event.record[1] or b"")
