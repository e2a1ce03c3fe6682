"""Creating a topic with as many of its settings as the broker allows.

Managed services forbid some settings, or some values of them. A refusal does not say which in any
standard way, so each choice of settings is tried, the fullest first.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

from gmstream.errors import ConfigError
from gmstream.kafka.admin import Admin, PolicyError

log = logging.getLogger(__name__)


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


def _listed(settings: Mapping[str, str]) -> str:
    return " and ".join(f"{name}={value}" for name, value in settings.items())
