"""When a partition's next checkpoint is due.

A checkpoint rewrites each changed sketch whole. Where many sketches gain a few events each, one
every second would write several times what the stream reads. So after a large checkpoint the next
waits until the partition has read twice as many bytes, as a Raft log waits before a snapshot.
"""

from typing import NamedTuple

from gmstream.monitor.watermark import idle_after_ms
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.partition import Partition
from gmstream.state.source import SourcePartition

_READ_PER_BYTE_WRITTEN = 2  # leaves room for the checkpoints that cannot wait
# A checkpoint is small if it is within its partition's share of the first, or within the second.
_SMALL_STREAM_BYTES, _SMALL_PARTITION_BYTES = 2**20, 2**15
_MAX_WAITING_DEAD_LETTER_BYTES = 2**25  # well below the amount at which reading pauses


class LastCheckpoint(NamedTuple):
    age_ms: float
    written_bytes: int
    """What it added to the changelog."""
    read_bytes: int
    """What the partition has fetched since, before decompression."""


def is_due(assigned: AssignedPartitions, partition: Partition, last: LastCheckpoint) -> bool:
    """Whether a partition that has changes is to be checkpointed at this tick of the timer."""
    settings = assigned.settings
    small_bytes = max(_SMALL_STREAM_BYTES / assigned.total, _SMALL_PARTITION_BYTES)
    return (
        last.written_bytes <= small_bytes
        or last.read_bytes >= _READ_PER_BYTE_WRITTEN * last.written_bytes
        or last.age_ms + settings.checkpoint_ms > settings.max_checkpoint_ms  # by the next tick
        or partition.dead_letter_bytes > _MAX_WAITING_DEAD_LETTER_BYTES / len(assigned.restored)
        or any(_has_gone_idle(partition, source) for source in partition.sources)
        or any(_has_passed_a_window(partition, source) for source in partition.sources)
    )


def _has_gone_idle(partition: Partition, source: SourcePartition) -> bool:
    """No more input may come, and windows wait for an idle source until its events are written."""
    grace_ms = partition.settings.monitoring.grace_ms
    return source.has_unwritten_events and source.idle_ms >= idle_after_ms(grace_ms)


def _has_passed_a_window(partition: Partition, source: SourcePartition) -> bool:
    """Windows close by checkpointed stream time. Whether a checkpoint would let another close."""
    monitoring, spec = partition.settings.monitoring, partition.settings.window_spec
    written_ms, time_ms = source.checkpointed_time_ms, source.retention.clock.time_ms
    if not monitoring.is_on or time_ms is None:
        return False

    def first_open_window(stream_time_ms: int) -> int:
        until_ms = stream_time_ms - monitoring.grace_ms
        return spec.first_with(until_ms)

    return written_ms is None or first_open_window(time_ms) > first_open_window(written_ms)
