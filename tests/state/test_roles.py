"""A worker takes over only what the group still gives it."""

import asyncio
import contextlib

from gmstream.kafka.connection import Connection
from gmstream.kafka.writer import Writer
from gmstream.settings.stream import Settings
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.disk.cache import PaneCache
from gmstream.state.disk.stores import Stores
from gmstream.state.lease import Lease
from gmstream.state.lifecycle import State
from gmstream.state.recovery.follower import Follower
from gmstream.state.recovery.placement import Assignment
from gmstream.state.recovery.roles import Roles
from gmstream.state.recovery.survey import Survey
from gmstream.state.recovery.takeover import Restorer
from gmstream.state.topic_admin import StreamTopics
from gmstream.state.topics import TopicNames


def test_a_takeover_whose_cancellation_is_swallowed_does_not_go_on(broker, topic):
    source, connection = topic(1), Connection.parse(broker)
    settings, names = Settings.parse(source, {}), TopicNames(source)
    assigned = AssignedPartitions(settings, names, Lease(None, 1))
    is_reading, tasks = asyncio.Event(), []

    class Topics(StreamTopics):
        async def read_edits(self, edits):
            is_reading.set()
            with contextlib.suppress(asyncio.CancelledError):  # as a client that is closing does
                await asyncio.Event().wait()
            return False

    def spawn(work):
        tasks.append(asyncio.ensure_future(work()))
        return tasks[-1]

    async def lose_it_meanwhile():
        topics, writer = Topics(connection, settings, names), Writer(connection)
        stores = Stores(assigned, lambda: None)
        follower = Follower(assigned, PaneCache(assigned, stores), connection, writer)
        survey = Survey(assigned, connection)
        restorer = Restorer(settings, topics, follower, survey, assigned.worker_counts)
        roles = Roles(assigned, stores, restorer, spawn, lambda: None)
        assigned.total = await topics.start()
        async with follower.reader:
            following = asyncio.ensure_future(follower.run())
            roles.assign(Assignment(owned={0}), 1)
            await is_reading.wait()
            roles.assign(Assignment(followed={0}), 2)
            await asyncio.wait(tasks)
            following.cancel()
        await asyncio.gather(writer.stop(), topics.stop())

    asyncio.run(lose_it_meanwhile())
    assert assigned.replicas[0].state is State.STANDBY
