"""Creating and growing a stream's own topics, and noticing a topic that has been deleted."""

import asyncio
import logging
from collections.abc import Collection, Mapping
from functools import partial

from aiokafka import TopicPartition, errors

from gmstream.errors import ConfigError, UnavailableError
from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from gmstream.kafka.retry import Retry
from gmstream.settings.stream import Settings
from gmstream.state.edits import Edits
from gmstream.state.topics import TopicNames, max_changelog_bytes, topic_configs
from gmstream.timeouts import give_up_after

log = logging.getLogger(__name__)

_CHECK_S = 2  # a broker may have yet to learn of a new topic
_NEW_TOPIC_S = 10
_MISSING_S = 10  # before a topic that has been seen is taken for deleted


class StreamTopics:
    def __init__(self, connection: Connection, settings: Settings, names: TopicNames) -> None:
        self._admin, self._settings, self._names = Admin(connection), settings, names
        self.ids: dict[str, str | None] = {}
        """Kafka's ids of the sources and the changelog, as they were first seen."""
        self.source_sizes: dict[str, int] = {}

    async def start(self, just_created: Collection[str] = ()) -> int:
        """Connect and `align`, with a plain error if either fails."""
        await self._admin.start()
        try:
            async with give_up_after(_NEW_TOPIC_S):  # `align` then says that it is missing
                for topic in just_created:
                    await self._admin.wait_for_partitions(topic)
            return await self.align()
        except errors.KafkaError as error:
            raise UnavailableError(f"Kafka could not set up the stream's topics: {error}") from None

    async def stop(self) -> None:
        await self._admin.stop()

    def sources_of(self, number: int) -> list[str]:
        """The source topics that had a partition of this number, when they were last counted."""
        return [topic for topic in self._settings.topics if number < self.source_sizes[topic]]

    async def count_source_partitions(self) -> None:
        self._note_sizes(await self._admin.count_partitions(self._settings.topics))

    def _note_sizes(self, sizes: Mapping[str, int]) -> None:
        for topic in self._settings.topics:
            if not sizes.get(topic):
                raise errors.LeaderNotAvailableError(topic)
        self.source_sizes = {topic: sizes[topic] for topic in self._settings.topics}

    async def commits(self, number: int | None = None) -> dict[TopicPartition, tuple[int, str]]:
        """Each committed offset and its metadata, of one of the stream's partitions or of all."""
        sizes = self.source_sizes.items()
        tps = [TopicPartition(topic, n) for topic, size in sizes for n in range(size)]
        wanted = [tp for tp in tps if number in (None, tp.partition)]
        return await self._admin.commits(self._names.offsets_group, wanted)

    async def read_edits(self, edits: Edits) -> bool:
        return await edits.read(self._admin, self._names.edits)

    async def align(self) -> int:
        """Give the stream's topics as many partitions as its largest source. Return how many."""
        names, configs = self._names, topic_configs(self._settings, self._names)
        topics = [*self._settings.topics, *configs]
        if self.ids:
            sizes = await self._admin.count_expected(topics, self.ids, _MISSING_S)
        else:
            sizes = await self._admin.count_expected(topics, self._settings.topics)
        await self._check_not_deleted(sizes)
        self._note_sizes(sizes)
        source, wanted = max(self.source_sizes.items(), key=lambda size: size[1])
        if sizes.get(names.changelog, 0) > wanted:
            raise ConfigError(
                f"{names.changelog} has {sizes[names.changelog]} partitions and {source} has "
                f"only {wanted}, so it was written for another topic: choose another stream "
                "name, or delete that changelog"
            )
        for name, config in configs.items():
            if name not in sizes:
                size = 1 if name in (names.monitor, names.alerts, names.notifications) else wanted
                await config.create(self._admin, name, size, self._settings.replication)
            # Results never grow, so that a revised one lands in the same partition as the first.
            elif sizes[name] < wanted and name in (names.changelog, names.dead_letters):
                await self._grow(name, wanted, source)
        return wanted

    async def check_compacted(self) -> None:
        """Something else may have created the topics that hold state, so check their settings."""
        await self._check_compacted(self._names.changelog)
        if self._settings.monitoring.is_on:
            await self._check_compacted(self._names.monitor)

    async def _check_compacted(self, name: str) -> None:
        needed = max_changelog_bytes(self._settings)
        try:
            settings = await Retry().run(partial(self._admin.topic_settings, name), _CHECK_S)
        except (errors.KafkaError, OSError):
            return
        policy, limit = settings.get("cleanup.policy"), settings.get("max.message.bytes")
        is_kept = all(settings.get(f"retention.{by}") == "-1" for by in ("ms", "bytes"))
        if policy is None:
            log.warning(
                "cannot see the settings of %s, which needs cleanup.policy=compact and "
                "max.message.bytes of at least %d: allow DescribeConfigs on it to have them "
                "checked",
                name,
                needed,
            )
        elif policy != "compact" and not is_kept:
            raise ConfigError(
                f"{name} has cleanup.policy={policy}, so Kafka would in time delete state that is "
                "still needed: set it to compact"
            )
        elif policy != "compact":
            log.warning("%s has cleanup.policy=%s: set it to compact", name, policy)
        if limit is not None and int(limit) < needed:
            log.warning(
                "%s has max.message.bytes=%s, so checkpoints will fail as sketches fill: "
                "set it to at least %d",
                name,
                limit,
                needed,
            )

    async def confirm(self, sources: Collection[str]) -> None:
        """Raise unless these are still the topics that were first seen."""
        deleted = await asyncio.gather(*(self._was_deleted(source, sources) for source in sources))
        for source, was_deleted in zip(sources, deleted, strict=True):
            if was_deleted:
                raise ConfigError(
                    f"topic {source!r} has been deleted and made anew: start the worker again to "
                    "read it from its start"
                )

    async def _check_not_deleted(self, existing: Collection[str]) -> None:
        for source in self._settings.topics:
            if source not in existing:
                raise ConfigError(
                    f"topic {source!r} does not exist at {self._admin.connection}, or may not be "
                    "read: create it, or load a file into it with `gmstream send`. A Faust app "
                    "creates a topic that it declares with internal=True"
                )
        await self.confirm(self._settings.topics)
        changelog = self._names.changelog
        if await self._was_deleted(changelog, existing):
            raise ConfigError(f"{changelog} has been deleted: start the worker again to rebuild it")

    async def _was_deleted(self, topic: str, existing: Collection[str]) -> bool:
        """Whether the topic that was first seen is gone, though another may have its name."""
        if topic not in existing:
            return topic in self.ids
        current = await self._admin.topic_id(topic)
        first = self.ids[topic] = self.ids.get(topic) or current
        return current is not None and current != first

    async def _grow(self, name: str, partitions: int, source: str) -> None:
        try:
            await self._admin.grow(name, partitions)
        except errors.TopicAuthorizationFailedError:
            raise ConfigError(
                f"{source} now has {partitions} partitions, and this worker may "
                f"not add any to {name}: give that topic {partitions} partitions"
            ) from None
