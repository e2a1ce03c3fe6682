"""Partitions made by hand, with no broker."""

from collections import defaultdict

from aiokafka import TopicPartition

from gmstream.state.lifecycle import State
from gmstream.state.partition import Partition
from gmstream.state.records import SourceProgress
from gmstream.state.replica import Replica
from gmstream.state.source import SourcePartition
from gmstream.state.topics import TopicNames

NAMES = TopicNames("stem")


def partition_over(replica, *, offset=0, start=None):
    number, settings = replica.number, replica.settings
    sources = [
        SourcePartition(TopicPartition(topic, number), settings, SourceProgress(offset=offset))
        for topic in settings.topics
    ]
    return Partition(number, settings, replica.panes, sources, 0, start)


def running_replica(settings, number=0, **options):
    replica = Replica(number, settings, NAMES)
    replica.move_to(State.STANDBY)
    replica.move_to(State.RUNNING, partition_over(replica, **options))
    return replica


def partition_of(settings, number=0, **options):
    return running_replica(settings, number, **options).partition


class FakeWriter:
    """Takes a checkpoint's records, and gives those of the changelog to a subclass's `write`."""

    @property
    def last_run(self):
        return defaultdict(lambda: range(getattr(self, "end", 0)))

    async def write_packed(self, topic, number, runs):
        for prefix, keys, values in runs:
            pairs = zip(keys.encoded(), values.encoded(), strict=True)
            await self.write(topic, number, [(prefix + key, value, None) for key, value in pairs])

    async def write_with_timestamps(self, *dead_letters):
        pass
