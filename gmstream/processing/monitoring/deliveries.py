"""Giving each result, alert or notification of a stream to its subscribers, at least once."""

import asyncio
import contextlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import msgspec
from aiokafka import TopicPartition

from gmstream.kafka.connection import Connection
from gmstream.kafka.reader import Fetched, Reader
from gmstream.kafka.retry import Retry
from gmstream.query.nulls import with_floats

log = logging.getLogger(__name__)

_CHECK_S = 0.1

T = TypeVar("T")

Positions = dict[str, dict[int, int]]
"""By subscriber and partition, the next offset to deliver."""


class Subscriber(ABC, Generic[T]):
    """It takes the records of `topic`, which are of `kind`. Its position is saved under `name`."""

    def __init__(self, name: str, topic: str, kind: type[T]) -> None:
        self.name, self.topic, self.kind = name, topic, kind
        self.dropped = 0
        """How many records it has refused, failed on or missed, and will not be given again."""

    @abstractmethod
    async def deliver(self, record: T, /) -> None:
        """Return when the record is done with."""

    async def idle(self) -> None:
        """Called between fetches, about once a second or more often."""


class Deliveries:
    """Each subscriber reads its topic at its own pace, so a slow one holds up nothing else.

    The monitor saves `positions` with its cursor. Its successor repeats what came after them.
    """

    def __init__(
        self,
        connection: Connection,
        subscribers: Sequence[Subscriber[Any]],
        positions: Positions,
        may_deliver: Callable[[], bool],
    ) -> None:
        self._connection, self.positions, self._may_deliver = connection, positions, may_deliver
        self.in_progress = 0
        self._tasks = [asyncio.ensure_future(self._run(subscriber)) for subscriber in subscribers]

    def check(self) -> None:
        """Raise the error that ended a delivery, if any did."""
        for task in self._tasks:
            if task.done():
                task.result()

    def stop(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _run(self, subscriber: Subscriber[Any]) -> None:
        positions = self.positions[subscriber.name]
        retries = Retry(f"reading {subscriber.topic} for {subscriber.name}")
        async with contextlib.AsyncExitStack() as stack:
            reader = await retries.run(lambda: stack.enter_async_context(Reader(self._connection)))
            reader.assign({TopicPartition(subscriber.topic, n): at for n, at in positions.items()})
            while True:
                fetch: list[Fetched] = []
                with retries.attempt():
                    fetch = await reader.fetch()
                for tp, messages, next_offset, *_, is_reset in fetch:
                    if is_reset:  # the topic's retention has ended before the subscriber's outage
                        subscriber.dropped += max(next_offset - positions[tp.partition], 0)
                        positions[tp.partition] = next_offset
                    for offset, _, _, value, _ in messages:
                        if value is not None:  # or it marks a result as erased
                            await self._deliver_in_turn(subscriber, value)
                        positions[tp.partition] = offset + 1
                await subscriber.idle()
                await retries.pause_if_failing()

    async def _deliver_in_turn(self, subscriber: Subscriber[Any], value: bytes) -> None:
        while not self._may_deliver():
            await asyncio.sleep(_CHECK_S)
            await subscriber.idle()
        self.in_progress += 1
        await _deliver(subscriber, value)
        self.in_progress -= 1


async def _deliver(subscriber: Subscriber[Any], value: bytes) -> None:
    try:
        record = msgspec.convert(with_floats(msgspec.json.decode(value)), subscriber.kind)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        subscriber.dropped += 1
        text = "%s passes over a damaged record in %s: %s"
        log.error(text, subscriber.name, subscriber.topic, error)
    else:
        await subscriber.deliver(record)
