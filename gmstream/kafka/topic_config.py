"""Creating a topic with as many of its settings as the broker allows, and reading its limits.

Managed services forbid some settings, or some values of them. A refusal does not say which in any
standard way, so each choice of settings is tried, the fullest first.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple, Self

from gmstream.errors import ConfigError
from gmstream.kafka.admin import Admin, PolicyError
from gmstream.kafka.connection import Connection

log = logging.getLogger(__name__)

_UNLIMITED_MS = 2**63
_MARGIN_MS = 30_000  # for the broker's clock, and for the write to arrive
_KAFKA_DEFAULTS = {
    "retention.ms": 7 * 86_400_000,
    "message.timestamp.before.max.ms": _UNLIMITED_MS,
    "message.timestamp.after.max.ms": 3_600_000,
}


class Preference(NamedTuple):
    """Settings that a topic can do without. They are all kept or all left out."""

    settings: Mapping[str, str]
    cost: str
    """What follows from leaving them out."""


NOT_COMPACTED = Preference(
    {"cleanup.policy": "delete"}, "the topic is compacted if that is the broker's default"
)


class TopicConfig(NamedTuple):
    required: Mapping[str, str]
    preferred: Sequence[Preference] = ()
    """These override `required`."""

    async def create(
        self, admin: Admin, topic: str, partitions: int | None, replication: int | None = None
    ) -> None:
        """Warn of each preference that the broker refuses. Raise if it refuses what is required."""
        for left_out in self._omissions():
            settings = dict(self.required)
            for each in self.preferred:
                if each not in left_out:
                    settings |= each.settings
            try:
                await admin.create(topic, partitions, settings, replication)
            except PolicyError as error:
                refusal = error
                continue
            if left_out:
                costs = (f"{_listed(each.settings)}, so {each.cost}" for each in left_out)
                log.warning("%s: the broker refuses %s", topic, "; and ".join(costs))
            return
        needs = f" with {_listed(self.required)}, which it needs" if self.required else ""
        raise ConfigError(
            f"{str(refusal).rstrip('.')}. Have the cluster's administrator allow or create this "
            f"topic{needs}"
        )

    async def ensure(self, admin: Admin, topic: str, partitions: int | None) -> int:
        """Create the topic if it is missing, and return how many partitions it has."""
        if topic not in await admin.count_partitions([topic]):
            await self.create(admin, topic, partitions)
        return await admin.wait_for_partitions(topic)

    def _omissions(self) -> Iterator[tuple[Preference, ...]]:
        for count in range(len(self.preferred) + 1):
            yield from combinations(self.preferred, count)


class TimestampLimits(NamedTuple):
    """How far before and after the present a topic accepts a timestamp, and would keep it."""

    before_ms: int
    after_ms: int

    @classmethod
    async def of(cls, connection: Connection, topic: str) -> Self:
        """Kafka's defaults stand for the settings that this client may not see."""
        async with Admin(connection) as admin:
            settings = await admin.topic_settings(topic)
        retention, before, after = [
            int(settings.get(name) or default) for name, default in _KAFKA_DEFAULTS.items()
        ]
        # Retention counts from a record's timestamp. An old one would be deleted at once, and a
        # future one would keep its whole segment.
        half = _UNLIMITED_MS if retention < 0 else retention // 2
        return cls(min(before - _MARGIN_MS, half), min(max(after - _MARGIN_MS, 0), half))

    def allow(self, timestamp_ms: int, now_ms: int) -> bool:
        return timestamp_ms >= 0 and -self.before_ms <= timestamp_ms - now_ms <= self.after_ms


def _listed(settings: Mapping[str, str]) -> str:
    return " and ".join(f"{name}={value}" for name, value in settings.items())
