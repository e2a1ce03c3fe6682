"""Listing, creating and growing topics."""

import contextlib
import time
from collections.abc import Collection, Mapping
from typing import Any

from aiokafka import TopicPartition, errors
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.protocol.admin import DeleteGroupsRequest
from aiokafka.protocol.metadata import MetadataRequest

from gmstream.errors import ConfigError
from gmstream.kafka.connection import Connection, Lifecycle
from gmstream.kafka.internals import pooled, send_to_any_broker, send_to_coordinator
from gmstream.kafka.retry import Backoff
from gmstream.kafka.topic_id import topic_id

_BROKER_DEFAULT = -1
_REQUEST_TIMEOUT_MS = 10_000
_PATIENCE_S = 2
_NOT_VISIBLE = (
    errors.UnknownTopicOrPartitionError,
    errors.TopicAuthorizationFailedError,
    errors.InvalidTopicError,
)
_BY_POLICY = (errors.PolicyViolationError, errors.InvalidConfigurationError)


class PolicyError(ConfigError):
    """The broker will not create a topic as it was asked for."""


class Admin(Lifecycle):
    """Its methods raise `KafkaError` for a failure that is worth retrying."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._client: Any = None

    async def start(self) -> None:
        options = self.connection.options
        self._client = AIOKafkaAdminClient(**options, request_timeout_ms=_REQUEST_TIMEOUT_MS)
        try:
            await pooled(self._client).start()
        except (errors.KafkaError, OSError):
            raise self.connection.unreachable() from None

    async def stop(self) -> None:
        if self._client:
            await self._client.close()

    async def list_topics(self) -> list[str]:
        """Slow on a large cluster, since the broker describes every partition."""
        return list(await self._client.list_topics())

    async def count_partitions(self, topics: Collection[str]) -> dict[str, int]:
        """Leaves out each topic that does not exist, or that this client may not see."""
        request = MetadataRequest(list(topics), allow_auto_topic_creation=False)
        reply = await send_to_any_broker(self._client, request)
        return {
            topic: len(partitions)
            for code, topic, *_, partitions in reply.topics
            if errors.for_code(code) not in _NOT_VISIBLE
        }

    async def count_expected(
        self, topics: Collection[str], expected: Collection[str], patience_s: float = _PATIENCE_S
    ) -> dict[str, int]:
        """As `count_partitions`, but a topic in `expected` is left out only if it stays missing.

        A broker that has just started may not know of any topic yet.
        """
        deadline, backoff = time.monotonic() + patience_s, Backoff()
        while True:
            sizes = await self.count_partitions(topics)
            if all(map(sizes.get, expected)) or time.monotonic() > deadline:
                return sizes
            await backoff.pause()

    async def topic_id(self, topic: str) -> str | None:
        return await topic_id(self._client, topic)

    async def topic_settings(self, topic: str) -> dict[str, str]:
        """Empty if this client is not allowed to see them."""
        asked = ConfigResource(ConfigResourceType.TOPIC, topic)
        (reply,) = await self._client.describe_configs([asked])
        ((code, *_, settings),) = reply.resources
        if (error := errors.for_code(code)).retriable:
            raise error(topic)
        return {name: value for name, value, *_ in settings if value is not None}

    async def commits(
        self, group: str, tps: Collection[TopicPartition]
    ) -> dict[TopicPartition, tuple[int, str]]:
        """The offset and metadata of each commit that a group has for these partitions."""
        commits = await self._client.list_consumer_group_offsets(group, partitions=list(tps))
        return {
            tp: (each.offset, each.metadata or "")
            for tp, each in commits.items()
            if each.offset >= 0
        }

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
            kind = PolicyError if error in _BY_POLICY else ConfigError
            raise kind(f"cannot create topic {topic}: {message or error.__name__}")

    async def wait_for_partitions(self, topic: str) -> int:
        """How many a topic has. Brokers learn of a new one a moment after it is created."""
        backoff = Backoff()
        while not (size := (await self.count_partitions([topic])).get(topic)):
            await backoff.pause()
        return size

    async def grow(self, topic: str, partitions: int) -> None:
        with contextlib.suppress(errors.InvalidPartitionsError):  # another client was first
            await self._client.create_partitions({topic: NewPartitions(partitions)})

    async def delete_topic(self, topic: str) -> None:
        ((_, code),) = (await self._client.delete_topics([topic])).topic_error_codes
        if (error := errors.for_code(code)) not in (errors.NoError, _NOT_VISIBLE[0]):
            raise error(topic)

    async def groups(self) -> dict[str, list[bytes]]:
        """Each group that this client may see, with what each of its members has subscribed to."""
        groups: dict[str, list[bytes]] = {}
        for name, protocol, *_ in await self._client.list_consumer_groups():
            groups[name] = []
            if protocol:  # One at a time, as aiokafka misreads a reply for several.
                (reply,) = await self._client.describe_consumer_groups([name])
                groups[name] = [
                    it["member_metadata"] for it in reply.to_object()["groups"][0]["members"]
                ]
        return groups

    async def delete_group(self, group: str) -> None:
        reply = await send_to_coordinator(self._client, group, DeleteGroupsRequest([group]))
        ((_, code),) = reply.results
        if (error := errors.for_code(code)) not in (errors.NoError, errors.GroupIdNotFound):
            raise error(group)
