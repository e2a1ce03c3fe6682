"""Partitions made by hand, with no broker."""

from aiokafka import TopicPartition

from gmstream.state.partition import Partition
from gmstream.state.records import SourceProgress
from gmstream.state.source import SourcePartition
from gmstream.state.tombstones import TombstoneTracker


def partition_of(settings, number=0, *, offset=0, start=None):
    sources = [
        SourcePartition(TopicPartition(topic, number), settings, SourceProgress(offset=offset))
        for topic in settings.topics
    ]
    panes, tombstones = settings.new_panes(), TombstoneTracker(0, settings)
    return Partition(number, settings, sources, panes, tombstones, start)
