"""An owner's watch on the end of its changelog, on a real broker."""

import asyncio
from types import SimpleNamespace

import pytest

from gmstream.kafka.connection import Connection
from gmstream.kafka.reader import Reader
from gmstream.kafka.writer import Writer
from gmstream.settings.stream import Settings
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.checkpoint import Checkpoint
from gmstream.state.records import CLAIM
from gmstream.state.recovery import watch
from tests.state.partitions import NAMES, running_replica


class CuttableReader(Reader):
    is_cut = False

    async def end_offsets(self, tps):
        if self.is_cut:
            raise TimeoutError
        return await super().end_offsets(tps)


@pytest.fixture
def watching(broker, topic):
    """Runs a scene with an owner whose changelog has one record of another producer."""
    settings, connection = Settings.parse("s", {}), Connection.parse(broker)
    assigned = AssignedPartitions(settings, NAMES, SimpleNamespace(is_held=True))
    replica = assigned.replicas[0] = running_replica(settings)
    replica.tp = replica.tp._replace(topic=topic(1))

    async def run(scene):
        await (other := Writer(connection)).write(*replica.tp, [CLAIM])
        await other.stop()
        async with CuttableReader(connection) as reader:
            poll = watch.ChangelogWatch(assigned, reader, Writer(connection)).poll
            await scene(assigned, reader, poll)

    return lambda scene: asyncio.run(run(scene))


def test_an_owner_that_is_cut_from_the_leader_stops_answering_until_it_is_back(
    watching, monkeypatch
):
    async def scene(assigned, reader, poll):
        await poll()
        reader.is_cut = True
        await poll()
        assert assigned.unavailable_reason(0) is None
        monkeypatch.setattr(watch, "_MAX_SILENCE_S", 0)
        await poll()
        assert "cannot reach the leader" in assigned.unavailable_reason(0)
        reader.is_cut = False
        await poll()
        assert assigned.unavailable_reason(0) is None

    watching(scene)


def test_a_checkpoint_that_is_stuck_does_not_hide_other_producers_records(watching, monkeypatch):
    async def scene(assigned, _, poll):
        monkeypatch.setattr(watch, "_MAX_CHECKPOINT_S", 3600)
        Checkpoint(replica := assigned.replicas[0])
        await poll()
        assert replica.end == 0
        monkeypatch.setattr(watch, "_MAX_CHECKPOINT_S", 0)
        await poll()
        assert replica.end == 1

    watching(scene)
