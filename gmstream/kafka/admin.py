"""Listing, creating and growing topics."""

import asyncio
import contextlib
from collections.abc import Collection, Mapping
from typing import Any, Self

from aiokafka import TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from gmstream.errors import ConfigError
from gmstream.kafka.connection import Connection
from gmstream.kafka.topic_id import topic_id

_BROKER_DEFAULT = -1
_REQUEST_TIMEOUT_MS = 10_000
_METADATA_POLL_S = 0.1


class Admin:
    """Its methods raise `KafkaError` for a failure that is worth retrying."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._client: Any = None

    async def __aenter__(self) -> Self:
        try:
            await self.start()
        except BaseException:
            await self.stop()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def start(self) -> None:
        options = self.connection.options
        self._client = AIOKafkaAdminClient(**options, request_timeout_ms=_REQUEST_TIMEOUT_MS)
        try:
            await self._client.start()
        except (errors.KafkaError, OSError):
            raise self.connection.unreachable() from None

    async def stop(self) -> None:
        if self._client:
            await self._client.close()

    async def list_topics(self) -> list[str]:
        """Check here that a topic exists: asking for it by name can make the broker create it."""
        return list(await self._client.list_topics())

    async def count_partitions(self, topics: Collection[str]) -> dict[str, int]:
        described = await self._client.describe_topics(list(topics)) if topics else []
        return {topic["topic"]: len(topic["partitions"]) for topic in described}

    async def topic_id(self, topic: str) -> str | None:
        return await topic_id(self._client, topic)

    async def topic_setting(self, topic: str, name: str) -> str | None:
        """A topic's setting, or None if this client is not allowed to see it."""
        asked = ConfigResource(ConfigResourceType.TOPIC, topic, {name: None})
        with contextlib.suppress(errors.KafkaError):
            (reply,) = await self._client.describe_configs([asked])
            for _, value, *_ in reply.resources[0][-1]:
                return None if value is None else str(value)
        return None

    async def commit_metadata(
        self, group: str, tps: Collection[TopicPartition]
    ) -> dict[TopicPartition, str]:
        """The metadata of each commit that a group has for these partitions."""
        commits = await self._client.list_consumer_group_offsets(group, partitions=list(tps))
        return {tp: each.metadata or "" for tp, each in commits.items() if each.offset >= 0}

    async def create(
        self,
        topic: str,
        partitions: int | None,
        config: Mapping[str, str],
        replication: int | None = None,
    ) -> None:
        """Create a topic, unless another client was first. None takes the broker's default."""
        new = NewTopic(topic, 1, 1, topic_configs=config)
        # The constructor refuses the value that asks for the broker's default.
        new.num_partitions = partitions or _BROKER_DEFAULT
        new.replication_factor = replication or _BROKER_DEFAULT
        ((_, code, message),) = (await self._client.create_topics([new])).topic_errors
        error = errors.for_code(code)
        if error.retriable:
            raise error(message)
        if error not in (errors.NoError, errors.TopicAlreadyExistsError):
            raise ConfigError(f"cannot create topic {topic}: {message or error.__name__}")

    async def ensure(self, topic: str, partitions: int | None, config: Mapping[str, str]) -> int:
        """Create a topic if it is missing, and return how many partitions it has."""
        if topic not in await self.list_topics():
            await self.create(topic, partitions, config)
        while not (found := (await self.count_partitions([topic]))[topic]):
            await asyncio.sleep(_METADATA_POLL_S)  # brokers learn of a new topic a moment later
        return found

    async def grow(self, topic: str, partitions: int) -> None:
        with contextlib.suppress(errors.InvalidPartitionsError):  # another client was first
            await self._client.create_partitions({topic: NewPartitions(partitions)})
