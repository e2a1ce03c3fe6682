"""Closing a stream's windows one after another, and revising those that late events change."""

import asyncio
import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Protocol

import msgspec

from gmstream.events import wall_clock_ms
from gmstream.monitor.alerts import AlertTracker
from gmstream.monitor.results import Result, results_of
from gmstream.monitor.watermark import watermark
from gmstream.monitor.window import Window
from gmstream.query import Alert, Stream, gatherer_of
from gmstream.query.ranges import Span
from gmstream.windows import format_time

log = logging.getLogger(__name__)

_WINDOWS_PER_SAVE = 50
_MAX_NAMED = 100  # for more keys than these, it is quicker to ask for all

Changes = dict[int, set[str]]
"""Keys by pane, or by window."""


class Cursor(msgspec.Struct):
    first_ms: int
    """The stream's first pane."""
    next_ms: int
    """Windows that begin before this have closed."""


class ResultSink(Protocol):
    """Where a monitor's output goes. Each method returns when its work is durable."""

    async def changes(self, before_ms: int | None) -> Changes:
        """The keys that have changed since the last `save`, in panes before a time, if any."""

    async def publish(self, results: Sequence[Result], alerts: Sequence[Alert]) -> None: ...

    async def save(self, cursor: Cursor, alerts: AlertTracker) -> None: ...


class Monitor:
    """Publishes before it saves, so a crash may repeat a window but cannot lose one.

    After an error, discard it and begin again from what was saved.
    """

    def __init__(
        self,
        stream: Stream,
        sink: ResultSink,
        cursor: Cursor | None,
        alerts: Iterable[Alert] = (),
    ) -> None:
        self._gatherer, self._sink, self._cursor = gatherer_of(stream), sink, cursor
        self._settings, self._spec = (
            self._gatherer.settings,
            self._gatherer.settings.window_spec,
        )
        self.alerts = AlertTracker(self._settings, alerts)
        self._before: Window | None = None
        self._has_baselines = False

    async def step(self) -> None:
        # Get the stream times before reading the changes. The events that led to those times are
        # then among the changes already, and cannot cause a needless revision at the next step.
        state, _ = await self._gatherer.statuses()
        spec, grace_ms = self._spec, self._settings.monitoring.grace_ms
        until_ms = watermark(state.statuses, spec.window_ms, grace_ms, wall_clock_ms())
        if self._cursor is None:
            if until_ms is None or state.first_ms is None:
                return
            await self._sink.changes(None)
            next_ms = self._first_window(state.first_ms)
            if state.from_ms is not None:  # a window that began earlier is incomplete
                next_ms = max(next_ms, state.from_ms)
            self._cursor = Cursor(state.first_ms, next_ms)
        else:
            await self._revise(self._cursor)

        cursor, closed = self._cursor, 0
        while (
            until_ms is not None and (start_ms := self._next(cursor)) + spec.window_ms <= until_ms
        ):
            await self._close(cursor, start_ms, until_ms)
            if (closed := closed + 1) % _WINDOWS_PER_SAVE == 0:
                await self._sink.save(cursor, self.alerts)
        await self._sink.save(cursor, self.alerts)

    async def _close(self, cursor: Cursor, start_ms: int, until_ms: int) -> None:
        if not self._has_baselines:
            await self._load_baselines(cursor, start_ms)
        before = self._before or await Window.gather(self._gatherer, start_ms - self._spec.hop_ms)
        window = self._before = await Window.gather(self._gatherer, start_ms)
        cursor.next_ms = start_ms + 1
        if window.truncated:
            await self._skip_expired(cursor, start_ms)
            return
        whole_windows = -((cursor.first_ms - start_ms) // self._spec.hop_ms)
        alerts = await asyncio.to_thread(
            self.alerts.evaluate, window, before, whole_windows=whole_windows
        )
        await self._sink.publish(await self._results(window, before), alerts)
        for alert in alerts:
            _log_alert(alert)
        if not window.sketches:
            await self._skip_empty(cursor, start_ms, until_ms)

    async def _load_baselines(self, cursor: Cursor, start_ms: int) -> None:
        hop_ms = self._spec.hop_ms
        for earlier_ms in range(start_ms - self.alerts.depth * hop_ms, start_ms, hop_ms):
            window = await Window.gather(self._gatherer, earlier_ms)
            if earlier_ms > cursor.first_ms and not window.truncated:
                await asyncio.to_thread(self.alerts.remember, window)
        self._has_baselines = True

    async def _skip_expired(self, cursor: Cursor, start_ms: int) -> None:
        state = await self._gatherer.pane_range(Span(start_ms, None))
        cursor.next_ms, self._before = max(cursor.next_ms, state.horizon_ms or start_ms), None
        log.warning(
            "%s: windows from %s up to %s expired before they closed, and have no results or "
            "alerts: lengthen retention",
            self._settings.name,
            format_time(start_ms),
            format_time(cursor.next_ms),
        )

    async def _skip_empty(self, cursor: Cursor, start_ms: int, until_ms: int) -> None:
        """Jump to the next events, once every window that the rules look back at is empty."""
        spec = self._spec
        looked_at_ms = start_ms - (self.alerts.depth + 1) * spec.hop_ms
        state = await self._gatherer.pane_range(Span(looked_at_ms, None))
        resumes_ms = until_ms if state.first_ms is None else min(state.first_ms, until_ms)
        cursor.next_ms = max(cursor.next_ms, self._first_window(resumes_ms))

    async def _revise(self, cursor: Cursor) -> None:
        spec, next_ms = self._spec, self._next(cursor)
        closed_end_ms = next_ms - spec.hop_ms + spec.window_ms
        revised: Changes = defaultdict(set)
        for pane, keys in (await self._sink.changes(closed_end_ms)).items():
            # The window after a changed one has another drift.
            for start_ms in spec.windows(pane, pane + spec.pane_ms + spec.hop_ms):
                if start_ms < next_ms:
                    revised[start_ms] |= keys
        for start_ms, keys in sorted(revised.items()):
            named, self._before = tuple(keys) if len(keys) <= _MAX_NAMED else None, None
            window = await Window.gather(self._gatherer, start_ms, named)
            before = await Window.gather(self._gatherer, start_ms - spec.hop_ms, named)
            if not window.truncated:
                await self._sink.publish(await self._results(window.only(keys), before), [])

    async def _results(self, window: Window, before: Window) -> list[Result]:
        name, monitoring = self._settings.name, self._settings.monitoring
        if not monitoring.results:
            return []
        return await asyncio.to_thread(
            results_of, name, window, before, with_sketch=monitoring.result_sketches
        )

    def _next(self, cursor: Cursor) -> int:
        """The first window that has not closed, though window and hop may have changed since."""
        return self._first_window(cursor.next_ms + self._spec.window_ms - 1)

    def _first_window(self, time_ms: int) -> int:
        return self._spec.windows(time_ms, time_ms + 1)[0]


def _log_alert(alert: Alert) -> None:
    level = logging.WARNING if alert.state == "firing" else logging.INFO
    rule, key = json.dumps(alert.rule), json.dumps(alert.key)
    log.log(
        level,
        "%s: alert %s for key %s: %s: %s",
        alert.stream,
        rule,
        key,
        alert.state,
        alert.message,
    )
