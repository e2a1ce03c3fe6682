"""Loading many messages into a topic, each exactly once."""

import asyncio
from collections.abc import Iterable, Sequence

from aiokafka.errors import KafkaError

from gmstream.errors import ConfigError, InputError, UnavailableError
from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from gmstream.kafka.topic_config import NOT_COMPACTED, TopicConfig
from gmstream.kafka.writer import Cause, RefusedError, Writer

_MAX_OUTAGE_S = 60
_STOP_TIMEOUT_S = 1
_MESSAGES_AT_A_TIME = 2000


class Sender:
    """Spreads messages over a topic's partitions round-robin, in order within each partition."""

    def __init__(self, connection: Connection, topic: str) -> None:
        self._connection, self._topic, self._writer = connection, topic, Writer(connection)
        self.acknowledged = 0
        self.partitions = 0

    def send(self, groups: Iterable[Sequence[bytes]], partitions: int | None = None) -> None:
        """Create the topic if it is missing, and return once the broker has every message."""
        # `groups` may block on a pipe, so it is read between runs of the event loop.
        with asyncio.Runner() as runner:
            try:
                runner.run(self._prepare_topic(partitions))
                for messages in groups:
                    runner.run(self._send_group(messages))
            except KafkaError as error:
                raise self._refused(error) from None
            finally:
                runner.run(self._writer.stop(_STOP_TIMEOUT_S))

    async def _prepare_topic(self, partitions: int | None) -> None:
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

    async def _send_group(self, messages: Sequence[bytes]) -> None:
        count, first = self.partitions, self.acknowledged
        writes = (self._write((first + i) % count, messages[i::count]) for i in range(count))
        # Let every write finish before raising, so that `acknowledged` is right.
        for error in filter(None, await asyncio.gather(*writes, return_exceptions=True)):
            raise error

    async def _write(self, partition: int, messages: Sequence[bytes]) -> None:
        for start in range(0, len(messages), _MESSAGES_AT_A_TIME):
            records = [
                (None, value, None) for value in messages[start : start + _MESSAGES_AT_A_TIME]
            ]
            try:
                async with asyncio.timeout(_MAX_OUTAGE_S):
                    await self._writer.write(self._topic, partition, records)
            except TimeoutError:
                raise UnavailableError(
                    f"Kafka at {self._connection} has stopped taking messages: check the broker"
                ) from None
            except RefusedError as refused:
                self.acknowledged += refused.index
                if refused.cause is not Cause.SIZE:
                    raise
                raise InputError(
                    f"a row of {len(records[refused.index][1]):,} bytes is more than topic "
                    f"{self._topic!r} takes: raise its max.message.bytes, or remove the row"
                ) from None
            self.acknowledged += len(records)

    def _refused(self, reason: object) -> UnavailableError:
        return UnavailableError(f"Kafka refused topic {self._topic!r}: {reason}")
