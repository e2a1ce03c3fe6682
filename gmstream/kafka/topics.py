"""The topics of a stream: their names, and keeping them in step with the source."""

import contextlib
import logging
from dataclasses import dataclass
from typing import Any

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from gmstream.errors import ConfigError, UnavailableError
from gmstream.kafka.connection import Connection
from gmstream.kafka.topic_id import topic_id
from gmstream.settings import Settings, check_name

log = logging.getLogger(__name__)

_HOUR_MS = 3_600_000
_BROKER_DEFAULT = -1
_ROOMY = {"max.message.bytes": str(2**20)}  # whatever the broker's default is


@dataclass(frozen=True)
class Names:
    """What a stream keeps in Kafka is named after one stem."""

    stem: str

    def __post_init__(self) -> None:
        check_name(self.dead_letters, "the name of the dead-letter topic")

    @property
    def changelog(self) -> str:
        return f"{self.stem}-changelog"

    @property
    def dead_letters(self) -> str:
        return f"{self.stem}-dead-letters"

    @property
    def results(self) -> str:
        return f"{self.stem}-results"

    @property
    def alerts(self) -> str:
        return f"{self.stem}-alerts"

    @property
    def monitor(self) -> str:
        return f"{self.stem}-monitor"

    @property
    def offsets_group(self) -> str:
        """Apart from the app's own group, whose agents may read the same topic."""
        return f"{self.stem}-offsets"


class Topics:
    def __init__(self, connection: Connection, settings: Settings, names: Names) -> None:
        self._connection, self._settings, self._names = connection, settings, names
        self._admin: Any = None
        self.ids: dict[str, str | None] = {}
        """Those of the source and the changelog, as they were first seen."""

    async def start(self) -> int:
        """Connect and `align`, with a plain error if either fails."""
        self._admin = AIOKafkaAdminClient(**self._connection.options, request_timeout_ms=10_000)
        try:
            await self._admin.start()
        except (errors.KafkaError, OSError):
            raise self._connection.unreachable() from None
        try:
            return await self.align()
        except errors.KafkaError as error:
            raise UnavailableError(f"Kafka could not set up the stream's topics: {error}") from None

    async def stop(self) -> None:
        if self._admin:
            await self._admin.close()

    async def align(self) -> int:
        """Give the stream's own topics as many partitions as the source, and return how many."""
        source, names = self._settings.topic, self._names
        # Asking for a topic by name would create it on a broker that is set to do so.
        existing = await self._admin.list_topics()
        await self._check_identities(existing)
        configs = {names.changelog: self._changelog_config(), names.dead_letters: _ROOMY}
        described = await self._admin.describe_topics([source, *(configs.keys() & set(existing))])
        sizes = {topic["topic"]: len(topic["partitions"]) for topic in described}
        wanted = sizes[source]
        if not wanted:
            raise errors.LeaderNotAvailableError(source)
        if sizes.get(names.changelog, 0) > wanted:
            raise ConfigError(
                f"{names.changelog} has {sizes[names.changelog]} partitions and {source} has "
                f"only {wanted}, so it was written for another topic: choose another stream "
                "name, or delete that changelog"
            )
        for name, config in configs.items():
            if name not in sizes:
                await self._create(name, wanted, config)
            elif sizes[name] < wanted:
                await self._grow(name, wanted)
        for name, (partitions, config) in self._monitor_topics(wanted).items():
            if name not in existing:
                await self._create(name, partitions, config)
        return wanted

    async def check_compaction(self) -> None:
        """Warn of a changelog that something else made, if this worker may see its settings."""
        changelog = self._names.changelog
        asked = ConfigResource(ConfigResourceType.TOPIC, changelog, {"cleanup.policy": None})
        with contextlib.suppress(errors.KafkaError):
            (reply,) = await self._admin.describe_configs([asked])
            for _, policy, *_ in reply.resources[0][-1]:
                if policy != "compact":
                    log.warning(
                        "%s has cleanup.policy=%s, so Kafka will in time delete sketches that are "
                        "still needed: set it to compact",
                        changelog,
                        policy,
                    )

    async def _check_identities(self, existing: list[str]) -> None:
        source, changelog = self._settings.topic, self._names.changelog
        if source not in existing:
            raise ConfigError(
                f"topic {source!r} does not exist at {self._connection}, or may not be read: "
                "create it, or load a file into it with `gmstream send`"
            )
        if await self._was_deleted(source, existing):
            raise ConfigError(
                f"topic {source!r} has been deleted and made anew: start the worker again to "
                "read it from its start"
            )
        if await self._was_deleted(changelog, existing):
            raise ConfigError(f"{changelog} has been deleted: start the worker again to rebuild it")

    async def _was_deleted(self, topic: str, existing: list[str]) -> bool:
        """Whether the topic that was first seen is gone, though another may have its name."""
        if topic not in existing:
            return topic in self.ids
        found = await topic_id(self._admin, topic)
        first = self.ids[topic] = self.ids.get(topic) or found
        return found is not None and found != first

    def _monitor_topics(self, partitions: int) -> dict[str, tuple[int, dict[str, str]]]:
        """These never grow, so that a revised result lands in the same partition as the first."""
        monitoring, names = self._settings.monitoring, self._names
        topics: dict[str, tuple[int, dict[str, str]]] = {}
        if monitoring.is_on:
            topics[names.monitor] = (1, self._changelog_config())
        if monitoring.rules:
            topics[names.alerts] = (1, _ROOMY)
        if monitoring.results:
            policy = {"cleanup.policy": "compact,delete"}
            topics[names.results] = (partitions, self._changelog_config() | policy)
        return topics

    def _changelog_config(self) -> dict[str, str]:
        return {
            "cleanup.policy": "compact",
            # Recovery reads whatever has not been compacted, and the open segment never is.
            "segment.bytes": str(64 * 2**20),
            "segment.ms": str(_HOUR_MS),
            "max.message.bytes": str(2**20 + 32 * self._settings.k),
        }

    async def _create(self, name: str, partitions: int, config: dict[str, str]) -> None:
        topic = NewTopic(name, partitions, 1, topic_configs=config)
        # The constructor refuses the value that asks for the broker's default.
        topic.replication_factor = self._settings.replication or _BROKER_DEFAULT
        _check(await self._admin.create_topics([topic]), errors.TopicAlreadyExistsError)

    async def _grow(self, name: str, partitions: int) -> None:
        try:
            await self._admin.create_partitions({name: NewPartitions(partitions)})
        except errors.InvalidPartitionsError:
            pass  # another worker was first
        except errors.TopicAuthorizationFailedError:
            raise ConfigError(
                f"{self._settings.topic} now has {partitions} partitions, and this worker may "
                f"not add any to {name}: give that topic {partitions} partitions"
            ) from None


def _check(response: Any, harmless: type[Exception]) -> None:
    for name, code, message in response.topic_errors:
        error = errors.for_code(code)
        if error.retriable:
            raise error(message)
        if error not in (errors.NoError, harmless):
            raise ConfigError(f"cannot create topic {name}: {message or error.__name__}")
