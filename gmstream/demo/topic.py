"""The demo's topics: creating them, and writing events."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass
from itertools import chain

from aiokafka import errors

from gmstream.demo.traffic import TOPIC, Round
from gmstream.errors import UnavailableError
from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from gmstream.kafka.topic_config import NOT_COMPACTED, Preference, TopicConfig
from gmstream.kafka.writer import Writer
from gmstream.state.topics import TopicNames

_PARTITIONS = 4
# A demo that is forgotten overnight must not fill the disk.
_MORE_DISK = "the demo takes more of its disk"
_SMALL_EVENTS = {"retention.bytes": str(32 * 2**20), "segment.bytes": str(8 * 2**20)}
_SMALL_CHANGELOG = {
    "segment.bytes": str(4 * 2**20),
    "min.cleanable.dirty.ratio": "0.3",
    "delete.retention.ms": "60000",
}
_EVENTS_CONFIG = TopicConfig({}, [Preference(_SMALL_EVENTS, _MORE_DISK), NOT_COMPACTED])
_CHANGELOG_CONFIG = TopicConfig(
    {"cleanup.policy": "compact"}, [Preference(_SMALL_CHANGELOG, _MORE_DISK)]
)
_STOP_TIMEOUT_S = 2


@dataclass(frozen=True)
class KafkaSink:
    connection: Connection
    writer: Writer
    partitions: int

    async def send(self, messages: Round) -> None:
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
    """Create the topic if it is missing, and yield a sink that writes to it."""
    partitions = await _create_topic(connection, TOPIC, _EVENTS_CONFIG)
    writer = Writer(connection)
    try:
        yield KafkaSink(connection, writer, partitions)
    finally:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(writer.stop(), _STOP_TIMEOUT_S)


async def create_changelog(connection: Connection, prefix: str) -> None:
    """Create the changelog before the worker does, with small segments to save disk."""
    await _create_topic(connection, TopicNames(f"{prefix}-{TOPIC}").changelog, _CHANGELOG_CONFIG)


async def _create_topic(connection: Connection, name: str, config: TopicConfig) -> int:
    """Create the topic if it is missing, and return how many partitions it has."""
    try:
        async with Admin(connection) as admin:
            return await config.ensure(admin, name, _PARTITIONS)
    except (errors.KafkaError, OSError):
        raise connection.unreachable() from None
