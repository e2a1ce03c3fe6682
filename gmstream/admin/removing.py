"""`gmstream remove`: deleting a stopped stream's topics and groups."""

import struct
from typing import NamedTuple

from gmstream.admin.cluster import Cluster
from gmstream.errors import ConfigError


class Remains(NamedTuple):
    topics: list[str]
    groups: list[str]


async def find(cluster: Cluster) -> Remains:
    """Raises ConfigError if a worker is running. Those of a Faust app are in the app's group."""
    names, groups = cluster.names, await cluster.admin.groups()
    subscribed = struct.pack(">h", len(names.changelog)) + names.changelog.encode()
    for group, members in groups.items():
        if running := sum(group == names.stem or subscribed in member for member in members):
            raise ConfigError(
                f"{names.changelog} is in use by {running} of the members of the group {group}: "
                "stop them first. One that was killed leaves after its session_timeout"
            )
    existing = await cluster.admin.count_partitions(names.topics)
    own_groups = [name for name in (names.stem, names.offsets_group) if name in groups]
    return Remains([topic for topic in names.topics if topic in existing], own_groups)


async def remove(cluster: Cluster, remains: Remains) -> None:
    for group in remains.groups:
        await cluster.admin.delete_group(group)
    for topic in remains.topics:
        await cluster.admin.delete_topic(topic)
