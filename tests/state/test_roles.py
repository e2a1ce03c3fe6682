"""Takeovers of one partition, on a real broker."""

import asyncio
import contextlib

import pytest

from gmstream.kafka.connection import Connection
from gmstream.kafka.writer import Writer
from gmstream.settings.stream import Settings
from gmstream.state import records
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.disk.cache import PaneCache
from gmstream.state.disk.stores import Stores
from gmstream.state.lease import Lease
from gmstream.state.lifecycle import State
from gmstream.state.records import Progress, SourceProgress
from gmstream.state.recovery.follower import Follower
from gmstream.state.recovery.placement import Assignment
from gmstream.state.recovery.roles import Roles
from gmstream.state.recovery.survey import Survey
from gmstream.state.recovery.takeover import Restorer
from gmstream.state.topic_admin import StreamTopics
from gmstream.state.topics import TopicNames
from tests.cluster import Cluster
from tests.golden_release import topic_id


@contextlib.asynccontextmanager
async def roles_of(broker, settings, topics_class=StreamTopics):
    """A worker's roles, its partitions and the tasks of its recoveries."""
    connection, names, tasks = Connection.parse(broker), TopicNames(settings.name), []
    assigned = AssignedPartitions(settings, names, Lease(None, 1))

    def spawn(work):
        tasks.append(asyncio.ensure_future(work()))
        return tasks[-1]

    topics, writer = topics_class(connection, settings, names), Writer(connection)
    stores = Stores(assigned, lambda: None)
    follower = Follower(assigned, PaneCache(assigned, stores), connection, writer)
    survey = Survey(assigned, connection)
    restorer = Restorer(settings, topics, follower, survey, assigned.worker_counts)
    assigned.total = await topics.start()
    async with follower.reader:
        following = asyncio.ensure_future(follower.run())
        yield Roles(assigned, stores, restorer, spawn, lambda: None), assigned, tasks
        following.cancel()
    await asyncio.gather(writer.stop(), topics.stop())


def take_over(cluster, options, reached):
    """The source as a new owner has it, after a progress record with `reached`."""
    settings = Settings.parse(cluster.topic, options)
    progress = Progress(settings=settings.fixed(), sources={cluster.topic: reached})
    record = records.encode_progress(progress), records.progress_key(0)

    async def run():
        async with roles_of(cluster.broker, settings) as (roles, assigned, tasks):
            cluster.producer.send(assigned.names.changelog, *record).get()
            roles.assign(Assignment(owned={0}), 1)
            await asyncio.gather(*tasks)
            return assigned.restored[0].sources[0]

    return asyncio.run(run())


def test_a_takeover_whose_cancellation_is_swallowed_does_not_go_on(broker, topic):
    settings, is_reading = Settings.parse(topic(1), {}), asyncio.Event()

    class Topics(StreamTopics):
        async def read_edits(self, edits):
            is_reading.set()
            with contextlib.suppress(asyncio.CancelledError):  # as a client that is closing does
                await asyncio.Event().wait()
            return False

    async def lose_it_meanwhile():
        async with roles_of(broker, settings, Topics) as (roles, assigned, tasks):
            roles.assign(Assignment(owned={0}), 1)
            await is_reading.wait()
            roles.assign(Assignment(followed={0}), 2)
            await asyncio.wait(tasks)
            return assigned.replicas[0].state

    assert asyncio.run(lose_it_meanwhile()) is State.STANDBY


@pytest.mark.parametrize(("leader_epoch", "position", "lost"), [(3, 7, 0), (None, 0, 1)])
def test_a_shorter_log_is_believed_only_if_no_leader_epoch_can_tell(
    broker, leader_epoch, position, lost
):
    with Cluster(broker, 1) as cluster:
        cluster.send([{"id": 1}] * 5)
        own_id = topic_id(cluster, cluster.topic)
        reached = SourceProgress(offset=7, source_id=own_id, leader_epoch=leader_epoch)
        source = take_over(cluster, {}, reached)
    assert (source.offsets.position, source.counts.lost) == (position, lost)


@pytest.mark.parametrize("was_read", [False, True])
def test_counts_are_marked_if_a_new_topic_may_have_been_read_as_the_old_one(broker, was_read):
    with Cluster(broker, 1) as cluster:
        sent = cluster.send([{"id": 1}] * 5)
        last_ms = sent[-1].timestamp if was_read else sent[0].timestamp - 1
        reached = SourceProgress(offset=5, source_id="old", timestamp_ms=last_ms, recent_ms=[0])
        source = take_over(cluster, {"measure": "count(*) as n"}, reached)
    assert any(mark.start_ms < 0 for mark in source.marks(-120_000, -60_000)) == was_read
