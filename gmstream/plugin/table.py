"""The Faust table of a stream: it joins the group, and starts and stops the stream's work."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import faust
from faust.types import TP

from gmstream.kafka.reader import Reader
from gmstream.kafka.retry import Retry
from gmstream.kafka.writer import Writer
from gmstream.plugin import internals
from gmstream.plugin.patches import patches_of
from gmstream.processing.checkpointer import Checkpointer
from gmstream.settings.stream import Settings
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.disk.cache import PaneCache
from gmstream.state.disk.stores import Stores
from gmstream.state.lease import Lease
from gmstream.state.lifecycle import State
from gmstream.state.recovery.follower import Follower
from gmstream.state.recovery.placement import Report
from gmstream.state.recovery.queries import ReplicaQueries
from gmstream.state.recovery.roles import Roles
from gmstream.state.recovery.survey import Survey
from gmstream.state.recovery.takeover import Restorer
from gmstream.state.recovery.watch import ChangelogWatch
from gmstream.state.topic_admin import StreamTopics
from gmstream.state.topics import TopicNames
from gmstream.timeouts import give_up_after

log = logging.getLogger(__name__)

MAX_HAND_OVER_S = 60
_LAST_CHECKPOINT_S = 10  # whatever it misses is read again from the source
_CHECK_HAND_OVER_S = 0.05


class SketchTable(faust.Table[Any, Any]):
    """The worker that is assigned partition n of the changelog reads partition n of each source.

    The sketches are in `assigned`. Faust's own store stays empty, so its table routes show nothing.
    """

    mundane_level = "debug"

    def __init__(
        self, app: faust.App, settings: Settings, names: TopicNames, rack: str | None
    ) -> None:
        changelog = app.topic(names.changelog, acks=False, has_prefix=True)
        super().__init__(app, name=names.stem, changelog_topic=changelog, store="memory://")
        self._faust = app
        self.connection = connection = internals.connection_of(app)
        patches = patches_of(app)
        patches.add_changelog(changelog)
        patches.before_stop.append(self._hand_over)
        timeout_s = min(app.conf.broker_session_timeout, app.conf.broker_rebalance_timeout)
        self.assigned = assigned = AssignedPartitions(
            settings, names, Lease(partial(internals.confirmed_at, app), timeout_s)
        )
        self.reader = Reader(connection, group=names.offsets_group, rack=rack)
        self.writer = Writer(connection)
        self.topics = topics = StreamTopics(connection, settings, names)
        self.checkpointer = Checkpointer(assigned, self.reader, self.writer)
        self._stores = Stores(assigned, lambda: topics.ids.get(names.changelog))
        self.cache = PaneCache(assigned, self._stores)
        self._follower = Follower(assigned, self.cache, connection, self.writer)
        self.queries = ReplicaQueries(assigned, self._follower, topics)
        self.changelog_watch = ChangelogWatch(assigned, self._follower.reader, self.writer)
        self._survey = Survey(assigned, connection)
        restorer = Restorer(settings, topics, self._follower, self._survey, assigned.worker_counts)
        self._roles = Roles(assigned, self._stores, restorer, self._spawn, self._wake_readers)
        self._assignor = patches.assignor
        self._assignor.reporters[names.changelog] = self._report
        self._metadata = Retry(f"{settings.name}: watching {', '.join(settings.topics)}")
        self._timers: list[tuple[float, Callable[[], Awaitable[None]]]] = []
        self.finishers: list[Callable[[], Awaitable[None]]] = [self.checkpointer.checkpoint_all]
        """They save the work in hand before a rebalance or a stop, while the lease is held."""
        self.own_topics: list[faust.TopicT] = []
        """The source topics that the app declares, and so creates."""
        self._background: set[asyncio.Future[None]] = set()

    def every(self, interval_s: float, work: Callable[[], Awaitable[None]]) -> None:
        """Run work on a timer. The app's own timers would wait for all its tables to recover."""
        self._timers.append((interval_s, work))

    async def watch_kafka(self) -> None:
        """Notice a refusal by the group, and topics that have grown or been replaced."""
        assigned = self.assigned
        with self._metadata.attempt():
            await internals.check_group(self._faust)
            assigned.total = await self.topics.align()
            for number, partition in assigned.restored.items():
                if len(self.topics.sources_of(number)) > len(partition.sources):
                    self._roles.release(number)  # a smaller topic has grown to have it too
            if len(assigned.urls) < assigned.total:
                await internals.refresh_metadata(self._faust)

    async def watch_replicas(self) -> None:
        self._roles.reconcile()
        if any(replica.offset < replica.end for replica in self.assigned.replicas.values()):
            self._follower.reader.wake()
        if self.assigned.lease.is_held and self._roles.is_rebalance_due():
            await internals.rejoin(self._faust)

    async def on_start(self) -> None:
        self.assigned.settings.monitoring.check_secrets()
        self._faust.on_partitions_revoked.connect(self._before_rebalance)
        self._stores.start()
        for topic in self.own_topics:
            await topic.maybe_declare()
        declared = [name for topic in self.own_topics for name in topic.topics]
        self.assigned.total = await self.topics.start(declared)
        await self.topics.check_compacted()
        await self._metadata.run(partial(self.topics.read_edits, self.assigned.edits))
        await asyncio.gather(self.reader.start(), self._follower.reader.start())
        await super().on_start()
        self._spawn(self._survey.run)
        self._spawn(self._follower.run)
        self._spawn(self.cache.run)
        for interval_s, work in self._timers:
            self._spawn(partial(_repeat, interval_s, work))

    async def on_stop(self) -> None:
        await self._before_rebalance()
        await asyncio.wait([self._spawn(self.cache.write_snapshots)], timeout=_LAST_CHECKPOINT_S)
        for task in self._background:
            task.cancel()
        while self.assigned.replicas:
            self.assigned.replicas.popitem()[1].move_to(State.CLOSED)
        self._stores.stop()
        clients = self.reader, self.writer, self.topics, self._follower.reader
        async with give_up_after(_LAST_CHECKPOINT_S / 2):
            # aiokafka may raise CancelledError here, on which Faust would leave the rest running.
            await asyncio.gather(*(client.stop() for client in clients), return_exceptions=True)

    async def on_rebalance(
        self, assigned: set[TP], revoked: set[TP], newly_assigned: set[TP], generation_id: int = 0
    ) -> None:
        self._roles.assign(self._assignor.assignment(self.assigned.names.changelog), generation_id)
        url = str(self._faust.conf.canonical_url)
        if any(url in urls for urls in self.assigned.urls.values()):
            log.warning("another worker advertises %s too: give each its own URL", url)
        self.assigned.lease.begin(generation_id)
        self._spawn(self.assigned.lease.renew)

    async def _before_rebalance(self, *_: Any, **__: Any) -> None:
        self.assigned.lease.is_ending = True
        await asyncio.wait(list(map(self._spawn, self.finishers)), timeout=_LAST_CHECKPOINT_S)
        self.assigned.lease.end()

    async def _hand_over(self) -> None:
        """Go on working until other workers have warmed up and been given every partition."""
        assigned, deadline = self.assigned, time.monotonic() + MAX_HAND_OVER_S
        assigned.is_leaving, asked_in = True, None
        while assigned.numbers and self._roles.assignment.has_successor and assigned.is_in_touch:
            if time.monotonic() > deadline:
                log.warning("%s: stopping before the others have warmed up", assigned.settings.name)
                return
            assignment = self._roles.assignment
            if not assignment.is_leaving and assigned.lease.is_held and assignment is not asked_in:
                asked_in = assignment
                await internals.rejoin(self._faust)
            await asyncio.sleep(_CHECK_HAND_OVER_S)

    def _wake_readers(self) -> None:
        self.reader.wake()
        self._follower.reader.wake()

    def _report(self) -> Report:
        return self._roles.report(str(self._faust.conf.canonical_url))

    def _spawn(self, work: Callable[[], Awaitable[None]]) -> asyncio.Future[None]:
        """Run work in the background. An error that it does not retry stops the app."""

        async def run() -> None:
            try:
                await work()
            except Exception as error:
                if not self.app.crashed:  # each partition may raise the same error
                    await self.app.crash(error)

        task = asyncio.ensure_future(run())
        self._background.add(task)
        task.add_done_callback(self._background.discard)
        return task


async def _repeat(interval_s: float, work: Callable[[], Awaitable[None]]) -> None:
    while True:
        await asyncio.sleep(interval_s)
        await work()
