"""Every change that streams make to the behaviour of a Faust app.

Most replace a private method, so Faust is pinned. tests/faust_app and tests/worker try each.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import Any

import faust
from faust.types import TP

from gmstream.kafka.internals import pooled
from gmstream.plugin.assignor import StreamAssignor


class AppPatches:
    """Patches an app once, however many streams it has. `patches_of` gives an app's."""

    def __init__(self, app: Any) -> None:
        self._app = app
        self._changelogs: set[str] = set()
        self.assignor = StreamAssignor(app.assignor)
        self.before_stop: list[Callable[[], Awaitable[None]]] = []
        """Run when the app is told to stop. Faust's own hooks come after its last rebalance."""
        self.before_commit: Callable[[], Awaitable[bool]] | None = None
        """Run before each commit of the app's offsets, which goes ahead only if it gives True."""
        self._own_first_start, self._own_stop = app.on_first_start, app.stop
        app.on_first_start, app.stop = self._on_first_start, self._stop
        # If a rebalance begins while the app is stopping, Faust's handler closes the consumer from
        # the wrong thread. That member then sends heartbeats but neither rejoins nor leaves, and
        # the whole group waits for it. With no handler, it leaves the group a moment later.
        app._on_rebalance_when_stopped = lambda: None

    def add_changelog(self, changelog: faust.TopicT) -> None:
        """Faust is to assign its partitions, and neither create nor read it."""
        changelog.declare = lambda: asyncio.sleep(0)  # type: ignore[method-assign]
        self._changelogs.update(changelog.topics)

    async def _on_first_start(self) -> None:
        """Faust makes these objects on first use, and by now its settings and loop are final."""
        await self._own_first_start()
        self._share_connections()
        self._leave_changelogs_unread()
        self._fetch_only_after_seek()
        self._keep_queued_events()
        self._guard_commits()
        self._stop_quietly_after_crash()

    async def _stop(self) -> None:
        try:
            if self._app.started and not self._app.should_stop:
                await asyncio.gather(*(work() for work in self.before_stop))
        finally:
            await self._own_stop()

    def _share_connections(self) -> None:
        """Have the app's clients use the pool, and so fail over as the streams' own do.

        The broker may still create the app's topics when they ask for them. It must not create a
        changelog, which would then lack its settings.
        """

        def may_create(topic: str) -> bool:
            return topic not in self._changelogs

        def pooling(create: Callable[..., Any], **more: bool) -> Callable[..., Any]:
            return lambda *given, **named: pooled(create(*given, **named), may_create, **more)

        thread, producer = self._app.consumer._thread, self._app.producer
        thread._create_consumer = pooling(thread._create_consumer)
        # `broker_producer` may name another transport. A pool needs a reply to each request.
        if hasattr(producer, "_new_producer") and producer.acks != 0:
            # Faust looks up the partition of a key in its metadata, even before it first sends.
            producer._new_producer = pooling(producer._new_producer, lists_all=True)

    def _leave_changelogs_unread(self) -> None:
        """Faust's recovery takes one record at a time, and holds up the app's agents meanwhile."""

        def skipping(method: Callable[[Any, TP], None]) -> Callable[[Any, TP], None]:
            return lambda first, tp: None if tp.topic in self._changelogs else method(first, tp)

        recovery, consumer = self._app.tables.recovery, self._app.consumer
        recovery.add_active = skipping(recovery.add_active)
        recovery.add_standby = skipping(recovery.add_standby)
        consumer.verify_event_path = skipping(consumer.verify_event_path)  # warns of unread topics

    def _fetch_only_after_seek(self) -> None:
        """After a rebalance, take no event from aiokafka until Faust has sought to its commits.

        Faust pauses a partition by taking it out of the set that it fetches, and to aiokafka an
        empty set means all. Faust drops what it is then given. Its seek would bring that back, but
        not in a partition with no commit yet. And a seek that ends after events have been
        delivered sets back Faust's own record of its offsets, which can end its commits for good.
        """
        app, consumer = self._app, self._app.consumer
        own_seek, own_fetch = consumer.perform_seek, consumer._thread._fetch_records
        one_at_a_time, sought_in = asyncio.Lock(), None

        async def perform_seek() -> None:
            nonlocal sought_in
            async with one_at_a_time:
                if (generation := app.consumer_generation_id) != sought_in and not app.crashed:
                    await own_seek()
                    sought_in = generation

        class Readable:
            """Never empty, and up to date even in a fetch that waits through a rebalance."""

            def __contains__(self, tp: TP) -> bool:
                return tp in consumer._active_partitions and (
                    sought_in == app.consumer_generation_id or consumer._is_changelog_tp(tp)
                )

        def fetch(client: Any, active: set[TP] | None, **options: Any) -> Any:
            return own_fetch(client, None if active is None else Readable(), **options)

        consumer.perform_seek, consumer._thread._fetch_records = perform_seek, fetch

    def _keep_queued_events(self) -> None:
        """Have Faust empty its agents' queues only when it resumes a flow that it had suspended.

        It resumes a second time after it has restored a table. By then the queues may hold events
        that it has noted as read and would not deliver again.
        """
        flow = self._app.flow_control
        own_resume = flow.resume
        flow.resume = lambda: None if flow.is_active() else own_resume()

    def _guard_commits(self) -> None:
        """Commit no event that is in progress, and nothing unless `before_commit` allows it.

        Faust's own hooks would not do. They run once it has taken the offsets off its list, when
        it is too late to leave them for the next commit.
        """
        consumer = self._app.consumer
        own_commit, own_new_offset = consumer.force_commit, consumer._new_offset

        async def force_commit(*arguments: Any, **options: Any) -> bool:
            is_allowed = self.before_commit is None or await self.before_commit()
            return is_allowed and await own_commit(*arguments, **options)

        def new_offset(tp: TP) -> Any:
            # With `concurrency`, Faust would commit past a first event that is still in progress.
            first = min(consumer._acked[tp], default=-1)
            busy = (each for each in consumer._unacked_messages if each.tp == tp and not each.acked)
            return None if any(each.offset < first for each in busy) else own_new_offset(tp)

        consumer.force_commit, consumer._new_offset = force_commit, new_offset

    def _stop_quietly_after_crash(self) -> None:
        """A crash ends the consumer's thread. If Faust stops it after that, it logs a traceback."""
        thread = self._app.consumer._thread
        own_signal = thread._stopped_set

        def signal_stop() -> None:
            with contextlib.suppress(RuntimeError):  # the thread has closed its loop
                own_signal()

        thread._stopped_set = signal_stop


_patches: dict[faust.App, AppPatches] = {}


def patches_of(app: faust.App) -> AppPatches:
    if app not in _patches:
        _patches[app] = AppPatches(app)
    return _patches[app]
