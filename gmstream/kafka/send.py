"""Loads many messages into a topic, through aiokafka's producer, a batch at a time."""

import asyncio
import contextlib
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError, MessageSizeTooLargeError, UnknownError

from gmstream.errors import ConfigError, InputError, UnavailableError
from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from gmstream.kafka.internals import pooled
from gmstream.kafka.retry import Retry, is_transient
from gmstream.kafka.topic_config import NOT_COMPACTED, TopicConfig

_REQUEST_TIMEOUT_MS = 15_000
_MAX_OUTAGE_S = 60
_STOP_TIMEOUT_S = 1
_MAX_BATCH_BYTES = 256 << 10


class Sender:
    """Spreads messages over a topic's partitions round-robin, in order within each partition.

    If an acknowledgement is lost the batch is written twice, which changes no sketch. So unlike
    `Writer`, the producer is not idempotent, and it can carry on after a batch is refused.
    """

    def __init__(self, connection: Connection, topic: str) -> None:
        self._connection, self._topic = connection, topic
        self.acknowledged = 0
        self.partitions = 0
        self._batch_bytes = _MAX_BATCH_BYTES
        self._producer: Any = None

    def send(self, groups: Iterable[Sequence[bytes]], partitions: int | None = None) -> None:
        """Create the topic if it is missing, and return once the broker has every message."""
        # `groups` may block on a pipe, so it is read between runs of the event loop.
        with asyncio.Runner() as runner:
            try:
                runner.run(self._start(partitions))
                for messages in groups:
                    runner.run(self._send_group(messages))
            except KafkaError as error:
                raise self._refused(error) from None
            finally:
                runner.run(self._stop())

    async def _start(self, partitions: int | None) -> None:
        async with Admin(self._connection) as admin:
            try:
                async with asyncio.timeout(_MAX_OUTAGE_S):
                    config = TopicConfig({}, [NOT_COMPACTED])
                    self.partitions = await config.ensure(admin, self._topic, partitions)
            except ConfigError as error:
                raise self._refused(error) from None
            except TimeoutError:
                raise self._refused("it shows no partitions to this client") from None
        if partitions not in (None, self.partitions):
            raise ConfigError(
                f"topic {self._topic!r} exists with {self.partitions} partitions, not "
                f"{partitions}: leave --partitions out, or choose another topic"
            )
        self._producer = AIOKafkaProducer(
            **self._connection.options,
            acks="all",
            max_batch_size=_MAX_BATCH_BYTES,
            request_timeout_ms=_REQUEST_TIMEOUT_MS,
        )
        await pooled(self._producer).start()

    async def _stop(self) -> None:
        """The producer flushes before it stops. If the broker is down, do not wait for that."""
        if self._producer is not None:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._producer.stop(), _STOP_TIMEOUT_S)
            await self._producer.client.close()

    async def _send_group(self, messages: Sequence[bytes]) -> None:
        """Write one batch to each partition at once, and repeat until no message is left."""
        count, first = self.partitions, self.acknowledged
        unsent = {(first + i) % count: messages[i::count] for i in range(count)}
        while unsent := {partition: rest for partition, rest in unsent.items() if rest}:
            # Let every write finish before raising, so that `acknowledged` is right.
            results = await asyncio.gather(
                *(self._send_batch(partition, rest) for partition, rest in unsent.items()),
                return_exceptions=True,
            )
            for partition, sent in zip(list(unsent), results, strict=True):
                if isinstance(sent, BaseException):
                    raise sent
                unsent[partition] = unsent[partition][sent:]

    async def _send_batch(self, partition: int, messages: Sequence[bytes]) -> int:
        """As `_try_batch`, but it waits out an outage."""
        try:
            return await Retry().run(partial(self._try_batch, partition, messages), _MAX_OUTAGE_S)
        except UnknownError:
            # aiokafka reports INVALID_RECORD as this, and drops the broker's explanation.
            raise self._refused(
                "the broker rejected a batch, and its log may say why. Check that the topic is "
                "not compacted, as these messages have no key"
            ) from None
        except KafkaError as error:
            if not is_transient(error):
                raise
            raise UnavailableError(
                f"Kafka at {self._connection} has taken nothing for "
                f"{_MAX_OUTAGE_S} seconds ({error}): check the broker"
            ) from None

    async def _try_batch(self, partition: int, messages: Sequence[bytes]) -> int:
        """Write the first messages that fit in a batch. Returns how many, or 0 to try fewer."""
        batch, size = self._producer.create_batch(), 0
        for message in messages:
            if size and size + len(message) > self._batch_bytes:
                break
            if batch.append(key=None, value=message, timestamp=None) is None:
                break
            size += len(message)
        count: int = batch.record_count()
        try:
            await (await self._producer.send_batch(batch, self._topic, partition=partition))
        except MessageSizeTooLargeError:
            if count == 1:
                raise InputError(
                    f"a row of {size:,} bytes is more than topic {self._topic!r} takes: "
                    "raise its max.message.bytes, or remove the row"
                ) from None
            self._batch_bytes = min(self._batch_bytes, size // 2)
            return 0
        self.acknowledged += count
        return count

    def _refused(self, reason: object) -> UnavailableError:
        return UnavailableError(f"Kafka refused topic {self._topic!r}: {reason}")
