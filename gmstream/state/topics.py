"""A stream's own topics: their names, and keeping them in step with its source topics."""

import logging
from dataclasses import dataclass

from aiokafka import TopicPartition, errors

from gmstream.errors import ConfigError, UnavailableError
from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from gmstream.settings import Settings, check_name

log = logging.getLogger(__name__)

_HOUR_MS = 3_600_000
_ONE_MIB_MESSAGES = {"max.message.bytes": str(2**20)}  # the broker's default may be lower
# Dead letters keep their messages' timestamps, so a limit on age would delete those of a backfill.
_DEAD_LETTERS = _ONE_MIB_MESSAGES | {"retention.ms": "-1", "retention.bytes": str(2**30)}


@dataclass(frozen=True)
class TopicNames:
    """The names of a stream's own topics and group, which all begin with `stem`."""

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
        """Not the app's own group, whose agents may read the same topic at other offsets."""
        return f"{self.stem}-offsets"


class StreamTopics:
    """Creates and grows a stream's own topics, and notices a topic that has been deleted."""

    def __init__(self, connection: Connection, settings: Settings, names: TopicNames) -> None:
        self._admin, self._settings, self._names = Admin(connection), settings, names
        self.ids: dict[str, str | None] = {}
        """Kafka's ids of the sources and the changelog, as they were first seen."""
        self._source_sizes: dict[str, int] = {}

    async def start(self) -> int:
        """Connect and `align`, with a plain error if either fails."""
        await self._admin.start()
        try:
            return await self.align()
        except errors.KafkaError as error:
            raise UnavailableError(f"Kafka could not set up the stream's topics: {error}") from None

    async def stop(self) -> None:
        await self._admin.stop()

    def sources_of(self, number: int) -> list[str]:
        """The source topics that had a partition of this number, when they were last counted."""
        return [topic for topic in self._settings.topics if number < self._source_sizes[topic]]

    async def count_source_partitions(self) -> None:
        sizes = await self._admin.count_partitions(self._settings.topics)
        for topic, size in sizes.items():
            if not size:
                raise errors.LeaderNotAvailableError(topic)
        self._source_sizes = sizes

    async def commit_metadata(self) -> dict[TopicPartition, str]:
        """That of each offset which the stream has committed."""
        sizes = self._source_sizes.items()
        tps = [TopicPartition(topic, number) for topic, size in sizes for number in range(size)]
        return await self._admin.commit_metadata(self._names.offsets_group, tps)

    async def align(self) -> int:
        """Give the stream's topics as many partitions as its largest source. Return how many."""
        names = self._names
        existing = await self._admin.list_topics()
        await self._check_not_deleted(existing)
        configs = {names.changelog: self._changelog_config(), names.dead_letters: _DEAD_LETTERS}
        sizes = await self._admin.count_partitions(configs.keys() & set(existing))
        await self.count_source_partitions()
        source, wanted = max(self._source_sizes.items(), key=lambda size: size[1])
        if sizes.get(names.changelog, 0) > wanted:
            raise ConfigError(
                f"{names.changelog} has {sizes[names.changelog]} partitions and {source} has "
                f"only {wanted}, so it was written for another topic: choose another stream "
                "name, or delete that changelog"
            )
        for name, config in configs.items():
            if name not in sizes:
                await self._admin.create(name, wanted, config, self._settings.replication)
            elif sizes[name] < wanted:
                await self._grow(name, wanted, source)
        for name, (partitions, config) in self._monitor_topics(wanted).items():
            if name not in existing:
                await self._admin.create(name, partitions, config, self._settings.replication)
        return wanted

    async def check_compaction(self) -> None:
        """Something else may have created the changelog, so warn if it is not compacted."""
        policy = await self._admin.topic_setting(self._names.changelog, "cleanup.policy")
        if policy not in (None, "compact"):
            log.warning(
                "%s has cleanup.policy=%s, so Kafka will in time delete sketches that are "
                "still needed: set it to compact",
                self._names.changelog,
                policy,
            )

    async def _check_not_deleted(self, existing: list[str]) -> None:
        for source in self._settings.topics:
            if source not in existing:
                raise ConfigError(
                    f"topic {source!r} does not exist at {self._admin.connection}, or may not be "
                    "read: create it, or load a file into it with `gmstream send`"
                )
            if await self._was_deleted(source, existing):
                raise ConfigError(
                    f"topic {source!r} has been deleted and made anew: start the worker again to "
                    "read it from its start"
                )
        changelog = self._names.changelog
        if await self._was_deleted(changelog, existing):
            raise ConfigError(f"{changelog} has been deleted: start the worker again to rebuild it")

    async def _was_deleted(self, topic: str, existing: list[str]) -> bool:
        """Whether the topic that was first seen is gone, though another may have its name."""
        if topic not in existing:
            return topic in self.ids
        found = await self._admin.topic_id(topic)
        first = self.ids[topic] = self.ids.get(topic) or found
        return found is not None and found != first

    def _monitor_topics(self, partitions: int) -> dict[str, tuple[int, dict[str, str]]]:
        """These never grow, so that a revised result lands in the same partition as the first."""
        monitoring, names = self._settings.monitoring, self._names
        topics: dict[str, tuple[int, dict[str, str]]] = {}
        if monitoring.is_on:
            topics[names.monitor] = (1, self._changelog_config())
        if monitoring.rules:
            topics[names.alerts] = (1, _ONE_MIB_MESSAGES)
        if monitoring.results:
            policy = {"cleanup.policy": "compact,delete"}
            topics[names.results] = (partitions, self._changelog_config() | policy)
        return topics

    def _changelog_config(self) -> dict[str, str]:
        return {
            "cleanup.policy": "compact",
            # Kafka never compacts the active segment, and a restore must read it: keep it small.
            "segment.bytes": str(64 * 2**20),
            "segment.ms": str(_HOUR_MS),
            "max.message.bytes": str(2**20 + 32 * self._settings.k),
        }

    async def _grow(self, name: str, partitions: int, source: str) -> None:
        try:
            await self._admin.grow(name, partitions)
        except errors.TopicAuthorizationFailedError:
            raise ConfigError(
                f"{source} now has {partitions} partitions, and this worker may "
                f"not add any to {name}: give that topic {partitions} partitions"
            ) from None
