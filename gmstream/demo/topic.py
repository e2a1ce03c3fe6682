"""The demo's topics: creating them, and writing events."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from itertools import chain

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from gmstream.demo.traffic import TOPIC, Messages
from gmstream.errors import ConfigError, UnavailableError
from gmstream.kafka.connection import Connection
from gmstream.kafka.writer import Writer
from gmstream.state.topics import TopicNames

_PARTITIONS = 4
_BROKER_DEFAULT = -1
# A demo that is forgotten overnight must not fill the disk.
_EVENTS_CONFIG = {"retention.bytes": str(32 * 2**20), "segment.bytes": str(8 * 2**20)}
_CHANGELOG_CONFIG = {
    "cleanup.policy": "compact",
    "segment.bytes": str(4 * 2**20),
    "min.cleanable.dirty.ratio": "0.3",
    "delete.retention.ms": "60000",
}
_PARTING_S = 2


@dataclass(frozen=True)
class KafkaSink:
    connection: Connection
    writer: Writer
    partitions: int

    async def send(self, messages: Messages) -> None:
        nodes = list(messages.values())
        try:
            for number in range(self.partitions):
                values = chain.from_iterable(nodes[number :: self.partitions])
                await self.writer.write(TOPIC, number, ((None, value, None) for value in values))
        except errors.KafkaError as error:
            raise UnavailableError(
                f"cannot write to topic {TOPIC} at {self.connection}: {error}"
            ) from None


@contextlib.asynccontextmanager
async def kafka_sink(connection: Connection) -> AsyncIterator[KafkaSink]:
    """Create the topic, unless it is there, and give a way into it."""
    partitions = await _create_topic(connection, TOPIC, _EVENTS_CONFIG)
    writer = Writer(connection)
    try:
        yield KafkaSink(connection, writer, partitions)
    finally:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(writer.stop(), _PARTING_S)


async def create_changelog(connection: Connection, prefix: str) -> None:
    """Get there before the worker, whose own settings suit a larger disk."""
    await _create_topic(connection, TopicNames(f"{prefix}-{TOPIC}").changelog, _CHANGELOG_CONFIG)


async def _create_topic(connection: Connection, name: str, config: Mapping[str, str]) -> int:
    """Return how many partitions it has."""
    admin = AIOKafkaAdminClient(**connection.options, request_timeout_ms=10_000)
    try:
        await admin.start()
        if name not in await admin.list_topics():
            topic = NewTopic(name, _PARTITIONS, 1, topic_configs=config)
            topic.replication_factor = _BROKER_DEFAULT  # which the constructor refuses
            ((_, code, message),) = (await admin.create_topics([topic])).topic_errors
            if errors.for_code(code) not in (errors.NoError, errors.TopicAlreadyExistsError):
                raise ConfigError(f"cannot create topic {name} at {connection}: {message}")
        while not (partitions := (await admin.describe_topics([name]))[0]["partitions"]):
            await asyncio.sleep(0.1)  # brokers learn of a new topic a moment after it is made
        return len(partitions)
    except (errors.KafkaError, OSError):
        raise connection.unreachable() from None
    finally:
        await admin.close()
