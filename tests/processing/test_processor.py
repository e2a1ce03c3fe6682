import asyncio

from gmstream.kafka.connection import Connection
from gmstream.kafka.reader import Reader
from gmstream.kafka.reader.leaders import Leaders
from gmstream.processing.folding import Aggregator
from gmstream.processing.processor import SourceProcessor
from gmstream.settings.stream import Settings
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.topics import TopicNames
from tests.state.partitions import running_replica


def assigned_at(cluster, offsets):
    settings = Settings.parse(cluster.topic, {})
    assigned = AssignedPartitions(settings, TopicNames("stem"), lease=None)
    for number, offset in enumerate(offsets):
        assigned.replicas[number] = running_replica(settings, number, offset=offset)
    return assigned


def process_until(cluster, assigned, condition):
    async def process(processor):
        while True:
            for fetched in await processor.fetch():
                await processor.process(*fetched)

    async def run():
        async with asyncio.timeout(60), Reader(Connection.parse(cluster.broker)) as reader:
            processor = SourceProcessor(
                assigned, reader, Aggregator(assigned, {}), lambda: asyncio.sleep(0), None
            )
            agent = asyncio.create_task(process(processor))
            while not condition():
                if (await asyncio.wait([agent], timeout=0.05))[0]:
                    agent.result()
                await processor.watch()
            agent.cancel()

    asyncio.run(run())


def positions(assigned):
    return [source.offsets.position for _, source in assigned.sources()]


def test_a_gap_is_lost_only_where_messages_were_missed(cluster, caplog):
    cluster.send([{"id": 1}] * 3, partition=0)
    cluster.send([{"id": 1}] * 5, partition=2)
    cluster.trim(cluster.topic, {0: 2, 2: 5})
    assigned = assigned_at(cluster, [0, 7, 1])
    process_until(cluster, assigned, lambda: positions(assigned) == [3, 0, 5])
    gaps = [each.message for each in caplog.records if each.name.startswith("gmstream")]
    assert sorted(gaps) == [
        f"{cluster.topic}: partition 0 deleted 2 messages before offset 2 that were never read",
        f"{cluster.topic}: partition 1 is shorter than it was; reading all of it",
        f"{cluster.topic}: partition 2 deleted 4 messages before offset 5 that were never read",
    ]
    counts = [source.counts for _, source in assigned.sources()]
    assert [(each.accepted, each.lost) for each in counts] == [(1, 2), (0, 0), (0, 4)]


def test_a_leader_that_knows_of_no_later_epoch_is_not_believed_to_have_lost_messages(
    cluster, monkeypatch
):
    """The source has been read to offset 7 from a later leader, which this one has not heard of."""
    asked, ask = [], Leaders.end_of_epoch
    monkeypatch.setattr(Leaders, "end_of_epoch", lambda *it: asked.append(it) or ask(*it))
    cluster.send([{"id": 1}] * 5, partition=0)
    assigned, rest = assigned_at(cluster, [7]), [{"id": 1}] * 4
    ((_, source),) = assigned.sources()
    source.topic_id, source.offsets.leader_epoch = "id", 3

    def has_caught_up():
        if asked and rest:
            cluster.send(rest, partition=0)
            rest.clear()
        return positions(assigned) == [9]

    process_until(cluster, assigned, has_caught_up)
    assert source.counts.accepted == 2


def test_dead_letters_and_an_open_transaction_stall_only_their_partitions(cluster, monkeypatch):
    monkeypatch.setattr("gmstream.processing.stalls._MIN_STALL_S", 0.5)
    monkeypatch.setattr("gmstream.processing.stalls._MAX_TRANSACTION_S", 0.5)
    producer = cluster.new_producer(transactional_id=cluster.topic)
    producer.init_transactions()
    producer.begin_transaction()
    cluster.send([{"id": 1}], 1, producer)
    cluster.send([{"id": 1}] * 6, among=3)
    assigned = assigned_at(cluster, [0, 0, 0])
    assigned.restored[0].dead_letter_bytes = 2**30

    def is_settled():
        lags = [source.offsets.lag for _, source in assigned.sources()]
        return len(assigned.stalls) == 2 and lags == [2, 3, 0] and positions(assigned)[2]

    process_until(cluster, assigned, is_settled)
    assert positions(assigned) == [0, 0, 2]
    assert [each.cause for each in assigned.stalls] == ["dead_letters", "open_transaction"]
