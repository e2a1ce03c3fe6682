"""Every change that streams make to the behaviour of a Faust app.

Those that need a private name are in `internals.py`. tests/faust_app and tests/worker try each.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import faust
from faust.types import TP

from gmstream.plugin import internals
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
        internals.ignore_rebalance_when_stopping(app)

    def add_changelog(self, changelog: faust.TopicT) -> None:
        """Faust is to assign its partitions, and neither create nor read it."""
        changelog.declare = lambda: asyncio.sleep(0)  # type: ignore[method-assign]
        self._changelogs.update(changelog.topics)

    async def _on_first_start(self) -> None:
        """Faust makes these objects on first use, and by now its settings and loop are final."""
        await self._own_first_start()
        internals.share_connections(self._app, self._changelogs)
        self._leave_changelogs_unread()
        internals.fetch_only_after_seek(self._app)
        self._keep_queued_events()
        internals.guard_commits(self._app, self._may_commit)
        internals.stop_quietly_after_crash(self._app)

    async def _stop(self) -> None:
        try:
            if self._app.started and not self._app.should_stop:
                await asyncio.gather(*(work() for work in self.before_stop))
        finally:
            await self._own_stop()

    async def _may_commit(self) -> bool:
        return self.before_commit is None or await self.before_commit()

    def _leave_changelogs_unread(self) -> None:
        """Faust's recovery takes one record at a time, and holds up the app's agents meanwhile."""

        def skipping(method: Callable[[Any, TP], None]) -> Callable[[Any, TP], None]:
            return lambda first, tp: None if tp.topic in self._changelogs else method(first, tp)

        recovery, consumer = self._app.tables.recovery, self._app.consumer
        recovery.add_active = skipping(recovery.add_active)
        recovery.add_standby = skipping(recovery.add_standby)
        consumer.verify_event_path = skipping(consumer.verify_event_path)  # warns of unread topics

    def _keep_queued_events(self) -> None:
        """Have Faust empty its agents' queues only when it resumes a flow that it had suspended.

        It resumes a second time after it has restored a table. By then the queues may hold events
        that it has noted as read and would not deliver again.
        """
        flow = self._app.flow_control
        own_resume = flow.resume
        flow.resume = lambda: None if flow.is_active() else own_resume()


_patches: dict[faust.App, AppPatches] = {}


def patches_of(app: faust.App) -> AppPatches:
    if app not in _patches:
        _patches[app] = AppPatches(app)
    return _patches[app]
