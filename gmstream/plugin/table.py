"""The Faust table of a stream: it follows the group's assignment and restores what it gains."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import faust
from faust.types import TP

from gmstream.kafka.reader import Reader
from gmstream.kafka.retry_log import RetryLog
from gmstream.kafka.writer import Writer
from gmstream.plugin import internals
from gmstream.processing.checkpointer import Checkpointer
from gmstream.settings import Settings
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.lease import Lease
from gmstream.state.restore import Restorer
from gmstream.state.topics import StreamTopics, TopicNames

log = logging.getLogger(__name__)

_LAST_CHECKPOINT_S = 10  # whatever it misses is read again from the source
_RESTORES_AT_A_TIME = 4
_RETRY_S = 1


class SketchTable(faust.Table[Any, Any]):
    """The group assigns the changelog's partitions. Whoever has one reads that of each source.

    The sketches are in `assigned`. Faust's own store stays empty, so its table routes show nothing.
    """

    mundane_level = "debug"

    def __init__(self, app: faust.App, settings: Settings, names: TopicNames) -> None:
        changelog = app.topic(names.changelog, acks=False, has_prefix=True)
        super().__init__(app, name=names.stem, changelog_topic=changelog, store="memory://")
        self._faust = app
        self.connection = connection = internals.connection_of(app)
        internals.use_failover(app, changelog)
        timeout_s = min(app.conf.broker_session_timeout, app.conf.broker_rebalance_timeout)
        self.assigned = AssignedPartitions(
            settings, names, Lease(partial(internals.heartbeat, app), timeout_s)
        )
        self.reader = Reader(connection, group=names.offsets_group)
        self.writer = Writer(connection)
        self._topics = StreamTopics(connection, settings, names)
        self.checkpointer = Checkpointer(self.assigned, self.reader, self.writer)
        self._restorer = Restorer(
            settings, names, connection, self._topics, self.reader, self.writer
        )
        self._metadata = RetryLog(f"{settings.name}: watching {', '.join(settings.topics)}")
        self._generation: int | None = None
        self._restores: dict[int, asyncio.Future[None]] = {}
        self._restore_slots = asyncio.Semaphore(_RESTORES_AT_A_TIME)
        self._timers: list[tuple[float, Callable[[], Awaitable[None]]]] = []
        self._background: set[asyncio.Future[None]] = set()

    def every(self, interval_s: float, work: Callable[[], Awaitable[None]]) -> None:
        """Run work on a timer. The app's own timers would wait for all its tables to recover."""
        self._timers.append((interval_s, work))

    def owners(self) -> dict[int, str | None]:
        """The URL of the worker that has each partition of the stream, where one has it."""
        topic = self.assigned.names.changelog
        urls = {
            number: url
            for url, topics in self.app.assignor.table_metadata(topic).items()
            for number in topics.get(topic, ())
        }
        size = max(self.assigned.total, max(urls, default=0) + 1)
        return {number: urls.get(number) for number in range(size)}

    async def watch_kafka(self) -> None:
        """Notice a refusal by the group, and topics that have grown or been replaced."""
        with self._metadata.attempt():
            await internals.check_group(self._faust)
            self.assigned.total = await self._topics.align()
            for number, partition in list(self.assigned.restored.items()):
                if len(self._topics.sources_of(number)) > len(partition.sources):
                    self._drop(number)  # a smaller topic has grown, and now has this partition too
                    self._begin_restore(number)
            if None in self.owners().values():
                await internals.refresh_metadata(self._faust)

    async def on_start(self) -> None:
        internals.leave_changelog_unread(self._faust, self.assigned.names.changelog)
        self._faust.on_partitions_revoked.connect(self._before_rebalance)
        self.assigned.total = await self._topics.start()
        await self._topics.check_changelog()
        await self.reader.start()
        await super().on_start()
        for interval_s, work in self._timers:
            self._spawn(partial(_repeat, interval_s, work))

    async def on_stop(self) -> None:
        await self._before_rebalance()
        for task in self._background:
            task.cancel()
        self.assigned.restored.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LAST_CHECKPOINT_S / 2):
                await asyncio.gather(self.reader.stop(), self.writer.stop(), self._topics.stop())

    async def _before_rebalance(self, *_: Any, **__: Any) -> None:
        await asyncio.wait(
            [self._spawn(self.checkpointer.checkpoint_all)], timeout=_LAST_CHECKPOINT_S
        )
        self.assigned.lease.end()

    async def on_rebalance(
        self, assigned: set[TP], revoked: set[TP], newly_assigned: set[TP], generation_id: int = 0
    ) -> None:
        held = self.assigned
        mine = {
            tp.partition
            for tp in self.app.assignor.assigned_actives()
            if tp.topic == held.names.changelog
        }
        # After a missed generation, another worker may have had any of them in between.
        kept = held.numbers & mine if self._generation == generation_id - 1 else set()
        for number in held.numbers - kept:
            self._drop(number)
        for number in mine - kept:
            self._begin_restore(number)
        if mine != held.numbers:
            log.info("%s: assigned partitions %s", held.settings.name, sorted(mine))
        held.numbers, self._generation = mine, generation_id
        held.lease.begin(generation_id)
        self._spawn(held.lease.renew)

    def _drop(self, number: int) -> None:
        self._restores.pop(number).cancel()
        self.assigned.restored.pop(number, None)

    def _begin_restore(self, number: int) -> None:
        self._restores[number] = self._spawn(partial(self._restore, number))

    async def _restore(self, number: int) -> None:
        assigned = self.assigned
        retries = RetryLog(f"{assigned.settings.name}: restoring partition {number}")
        async with self._restore_slots:
            began = time.monotonic()
            while True:
                with retries.attempt():
                    partition = assigned.restored[number] = await self._restorer.restore(number)
                if not retries.is_failing:
                    break
                await asyncio.sleep(_RETRY_S)
        log.info(
            "%s: restored partition %d in %.1f s (sketches: %s); reading from %s",
            assigned.settings.name,
            number,
            time.monotonic() - began,
            f"{len(partition.panes):,}",
            ", ".join(f"offset {s.offsets.position} of {s.tp.topic}" for s in partition.sources),
        )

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
