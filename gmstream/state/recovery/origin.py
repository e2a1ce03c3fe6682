"""Where a stream began, and so where to begin a source partition that it has not yet read."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from aiokafka import TopicPartition

from gmstream.events import wall_clock_ms
from gmstream.kafka.reader import Reader
from gmstream.settings.start import Start
from gmstream.settings.stream import Settings
from gmstream.state import records
from gmstream.state.records import Progress
from gmstream.state.topic_admin import StreamTopics


class Origin(NamedTuple):
    start: Start | None
    first_sizes: dict[str, int]
    """The partitions that each topic had when the stream began to read it."""
    first_offsets: Mapping[TopicPartition, int]
    """Where `from` passes over messages."""
    added_since: set[TopicPartition]
    """The partitions that were made while the stream ran. It is owed all of their messages."""


async def find_origin(
    settings: Settings,
    topics: StreamTopics,
    reader: Reader,
    known: Sequence[Progress],
    ends: Mapping[TopicPartition, int],
) -> Origin:
    """`known` has progress records of any partitions, and `ends` the sources that are unread.

    The setting may have changed since the first start, and `latest` would lose events. So the
    start comes from the changelog. Only if all of that has been deleted does it come from the
    commits, and only if there are none does the setting apply.
    """
    sizes, setting = dict(topics.source_sizes), settings.start
    commits = await topics.commits() if ends else {}
    metadata = {tp: records.parse_commit_metadata(text) for tp, (_, text) in commits.items()}
    for progress in reversed(known):
        sizes |= progress.partitions or dict.fromkeys(records.topics_of(progress.settings), 0)
    added = {tp for tp in ends if tp.partition >= sizes[tp.topic]}
    if known:
        start = known[0].start
    elif commits:
        start = next((each.start for each in metadata.values() if each.start), None)
    elif setting == "latest":
        return Origin(Start("latest", wall_clock_ms()), sizes, ends, added)
    else:
        start = setting
    ends = {tp: end for tp, end in ends.items() if tp not in added}
    if start is None or not ends:
        return Origin(start, sizes, {}, added)
    # A partition with no message so late begins at the end that it had before this call.
    at_start = await reader.offsets_at(ends, start.time_ms)
    firsts = {tp: min(at_start.get(tp, end), end) for tp, end in ends.items()}
    # If the first offset is the log's start, earlier messages that the stream needed may have
    # been deleted. Leave it at 0 then, so that the log is known to be incomplete.
    log_starts = await reader.start_offsets(ends)
    firsts = {tp: first for tp, first in firsts.items() if first > log_starts[tp]}
    firsts |= {tp: each.first_offset for tp, each in metadata.items() if each.start}
    return Origin(start, sizes, firsts, added)
