import asyncio
import contextlib

from gmstream.kafka.connection import Connection
from gmstream.kafka.reader import Reader
from gmstream.processing.processor import SourceProcessor
from gmstream.settings import Settings
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.topics import TopicNames
from tests.state.partitions import partition_of


def test_a_gap_is_logged_only_where_messages_were_missed(cluster, caplog):
    cluster.send([{"id": 1}] * 3, partition=0)
    cluster.send([{"id": 1}] * 5, partition=2)
    cluster.trim(cluster.topic, {0: 2, 2: 5})
    settings = Settings.parse(cluster.topic, {})
    assigned = AssignedPartitions(settings, TopicNames("stem"), lease=None)
    for number, offset in enumerate([0, 7, 1]):
        assigned.restored[number] = partition_of(settings, number, offset=offset)
    sources = [source for _, source in assigned.sources()]

    async def run():
        async with Reader(Connection.parse(cluster.broker)) as reader:
            processor = SourceProcessor(assigned, reader)
            while [each.offsets.position for each in sources] != [3, 0, 5]:
                with contextlib.suppress(TimeoutError):  # a position may move with no fetch
                    for fetched in await asyncio.wait_for(processor.fetch(), 1):
                        await processor.process(*fetched)

    asyncio.run(run())
    gaps = [each.message for each in caplog.records if each.name.startswith("gmstream")]
    assert sorted(gaps) == [
        f"{cluster.topic}: partition 1 is shorter than it was; reading all of it",
        f"{cluster.topic}: partition 2 deleted offsets 1 to 4 before they were read",
    ]
    assert [each.counts.accepted for each in sources] == [1, 0, 0]
