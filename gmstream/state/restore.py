"""Taking over a partition: claim it, read its changelog, and decide where to read the source."""

import logging

from aiokafka import TopicPartition

from gmstream.errors import ConfigError, FormatError
from gmstream.kafka.connection import Connection
from gmstream.kafka.reader import Reader
from gmstream.kafka.writer import Writer
from gmstream.settings import Settings
from gmstream.state import records
from gmstream.state.offsets import Offsets
from gmstream.state.partition import Partition
from gmstream.state.restored import RestoredState
from gmstream.state.topics import TopicNames

log = logging.getLogger(__name__)


async def restore(
    number: int,
    settings: Settings,
    names: TopicNames,
    connection: Connection,
    writer: Writer,
    committed: int | None,
    source_id: str | None,
) -> Partition:
    epoch = await writer.write(names.changelog, number, [records.CLAIM])
    state = RestoredState(settings, names, epoch)
    changelog = TopicPartition(names.changelog, number)
    source = TopicPartition(settings.topic, number)
    async with Reader(connection, wait_ms=5) as reader:
        await _read_changelog(reader, changelog, state)
        starts = await reader.start_offsets([changelog, source])
        source_end = (await reader.end_offsets([source]))[source]

    partition = Partition(number, settings, state.panes, state.tombstones, state.progress)
    partition.offsets.end = source_end
    _start_at_commit(partition.offsets, committed)
    if state.has_lost_records(is_trimmed=starts[changelog] > 0):
        _start_rebuild(partition, names, starts[source])
    _check_source(partition, source_id, starts[source])
    return partition


async def _read_changelog(reader: Reader, tp: TopicPartition, state: RestoredState) -> None:
    reader.assign({tp: 0})
    # A stale writer may overwrite a record meanwhile, and compaction remove the old one unread.
    # So read until the end has stopped moving.
    while reader.positions[tp] < (ends := await reader.end_offsets([tp]))[tp]:
        async for _, messages, *_ in reader.read_to(ends):
            try:
                state.apply(zip(messages.keys(), messages.values(), strict=True))
            except FormatError as error:
                raise FormatError(f"{tp.topic}, partition {tp.partition}: {error}") from None


def _start_at_commit(offsets: Offsets, committed: int | None) -> None:
    """A commit behind the changelog's offset leads to REPLAYING.

    One ahead of it means that the changelog has been deleted since, and leads to CATCHING_UP.
    """
    offsets.committed = committed
    if committed is not None:
        offsets.position = min(committed, offsets.counted)
        offsets.rebuild_to = committed if committed > offsets.counted else 0


def _start_rebuild(partition: Partition, names: TopicNames, source_start: int) -> None:
    """The changelog has lost sketches, so read the source from its start: REBUILDING."""
    if source_start > 0:
        raise ConfigError(
            f"records were deleted from partition {partition.number} of {names.changelog}, and "
            f"{partition.settings.topic} no longer has the events to rebuild them: to start again "
            "from the events that it has, delete that changelog"
        )
    log.warning("%s: partition %d lacks records; rebuilding it", names.changelog, partition.number)
    offsets = partition.offsets
    offsets.position, offsets.rebuild_to = 0, max(offsets.counted, offsets.committed or 0)


def _check_source(partition: Partition, source_id: str | None, start: int) -> None:
    """If the source was recreated or truncated, the stored offsets are void: read all of it."""
    topic, number, offsets = partition.settings.topic, partition.number, partition.offsets
    if source_id and partition.source_id and source_id != partition.source_id:
        log.warning("%s was made anew; reading all of partition %d", topic, number)
        offsets.position = offsets.counted = start
        # Kafka drops a deleted topic's commits. Any that is there came from a worker that read
        # on at its old offsets, and so skipped the new topic's first events.
        offsets.rebuild_to = offsets.committed or 0
    elif offsets.counted > offsets.end:
        log.warning("%s: partition %d is shorter than it was; reading all of it", topic, number)
        offsets.position = offsets.counted = start
    offsets.rebuild_to = min(offsets.rebuild_to, offsets.end)
    partition.source_id = source_id or partition.source_id
