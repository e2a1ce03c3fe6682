"""Closing a stream's windows one after another, and revising those that late events change."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice, takewhile
from typing import NamedTuple, Protocol

from gmstream.events import wall_clock_ms
from gmstream.monitor.alerts import AlertTracker
from gmstream.monitor.baselines import Baselines
from gmstream.monitor.cursor import Cursor
from gmstream.monitor.evaluation import Evaluation
from gmstream.monitor.notifications import Notifier, is_notified
from gmstream.monitor.open_windows import OpenWindows
from gmstream.monitor.results import WindowResult
from gmstream.monitor.watermark import reached_ms, slowest_clock, watermark
from gmstream.query.ranges import Span
from gmstream.query.selection import Partial
from gmstream.query.status import Alert, AlertPage, PartitionStatus
from gmstream.query.stream import Stream, gatherer_of
from gmstream.windows import BEFORE_ALL_MS, Pane, format_time
from gmstream.windows.left_out import Cause

log = logging.getLogger(__name__)

_MAX_BATCH_WINDOWS, _MAX_BATCH_BYTES = 256, 16 * 2**20


class Changes(NamedTuple):
    keys: dict[int, set[str]]
    """Keys whose measures have changed, by a time in their pane."""
    marked: Iterable[Pane] = ()
    """Ranges whose `left_out` has changed."""


class ResultSink(Protocol):
    """Where a monitor's output goes. Each method returns when its work is durable."""

    async def changes(self, before_ms: int | None) -> Changes:
        """What has changed since the last `save`, in panes before a time. None discards it."""

    async def publish(self, results: Sequence[WindowResult], alerts: Sequence[Alert]) -> None: ...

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
        notifier: Notifier | None = None,
        rest_per_work: float = 0,
    ) -> None:
        """After judging open windows, it leaves them for `rest_per_work` times as long."""
        self._gatherer, self._sink, self._cursor = gatherer_of(stream), sink, cursor
        self._settings = self._gatherer.settings
        self._spec = self._settings.window_spec
        self.alerts = AlertTracker(self._settings, alerts)
        self._notifier = notifier
        if cursor and not notifier:  # so a notifier that is added later sends all firing alerts
            self._cursor = Cursor(cursor.first_ms, cursor.next_ms, fallen=cursor.fallen)
        self._baselines, self._open = Baselines(), OpenWindows(self._spec, rest_per_work)
        self._batch_size = 1
        """How many windows to close at a time. It grows while they are small."""
        self._published_ms = None if cursor is None else cursor.open_ms(self._spec)
        """The first window that is not saved as closed. Workers keep its panes until it is."""
        self.slow_clock: tuple[PartitionStatus, int] | None = None
        """A partition whose clock holds the next window open, and by how much it is slow."""

    @property
    def notified(self) -> list[Alert]:
        """The firing alerts that have been sent to receivers."""
        cursor, firing = self._cursor, list(self.alerts.firing.values())
        return [alert for alert in firing if cursor and is_notified(alert, cursor)]

    @property
    def closed_ms(self) -> int | None:
        """The end of the last closed window."""
        return self._cursor.closed_ms(self._spec) if self._cursor else None

    async def alert_page(self, first: int, end: int) -> AlertPage:
        """The `AlertSource` of a stream that has no monitor topic."""
        return self.alerts.page(first, end)

    async def step(self) -> None:
        """Close the windows that are due. While catching up, more become due meanwhile."""
        while await self._close_due() > _MAX_BATCH_WINDOWS:
            pass

    async def _close_due(self) -> int:
        # Get the stream times before reading the changes. The events that led to those times are
        # then among the changes already, and cannot cause a needless revision at the next step.
        state = await self._gatherer.progress(self._published_ms)
        spec, grace_ms = self._spec, self._settings.monitoring.grace_ms
        until_ms = watermark(state.statuses, spec.window.ms, grace_ms, wall_clock_ms())
        changes = await self._sink.changes(self._open.end_ms(self.closed_ms))
        self._open.note(changes.keys)
        if self._cursor is None:
            if until_ms is None or state.first_ms is None:
                return 0
            next_ms = spec.first_with(state.first_ms)
            if state.from_ms is not None:  # a window that began earlier is incomplete
                next_ms = max(next_ms, state.from_ms)
            self._cursor = Cursor(state.first_ms, next_ms)

        cursor, closed = self._cursor, 0
        cursor.fallen = cursor.fallen.union(*(status.fallen for status in state.statuses))
        if self._notifier:
            self._notifier.begin(cursor)
        evaluation = Evaluation(
            self._gatherer, state, cursor.first_ms, self.alerts, self._baselines, self._publish
        )
        await self._announce(cursor, self.alerts.resolve_obsolete())
        for start_ms, keys in sorted(self._to_revise(cursor, state, changes).items()):
            is_last = spec.after(start_ms) == cursor.open_ms(spec)
            await self._announce(cursor, await evaluation.revise(start_ms, keys, is_last=is_last))
        while until_ms is not None and (starts := self._due(cursor, until_ms)):
            if evaluation.is_truncated(starts[0]):
                self._skip_truncated(cursor, state, starts[0])
            else:
                await self._close(cursor, evaluation, starts)
                await self._save(cursor)  # before the next query, which may fail in a rebalance
                await self._skip_empty(cursor, state, starts[-1], until_ms)
            await self._save(cursor)
            closed += len(starts)
        if self._settings.monitoring.early_rules:
            time_ms = cursor.closed_ms(spec) if until_ms is None else until_ms + grace_ms
            time_ms = reached_ms(state.statuses, time_ms, spec.hop.ms, grace_ms)
            await self._judge_open(cursor, evaluation, time_ms)
        self.slow_clock = slowest_clock(state.statuses, spec.end(cursor.open_ms(spec)), grace_ms)
        if self._notifier:
            firing = self.alerts.firing.values()
            await self._notifier.saw_step(cursor, until_ms, state.statuses, firing)
        await self._save(cursor)
        return closed

    def _due(self, cursor: Cursor, until_ms: int) -> list[int]:
        starts = self._spec.starts(cursor.next_ms, until_ms)
        ended = takewhile(lambda start_ms: self._spec.end(start_ms) <= until_ms, starts)
        return list(islice(ended, self._batch_size))

    async def _save(self, cursor: Cursor) -> None:
        await self._sink.save(cursor, self.alerts)
        self._published_ms = cursor.open_ms(self._spec)

    async def _close(self, cursor: Cursor, evaluation: Evaluation, starts: list[int]) -> None:
        spec = self._spec
        if self._notifier:
            firing = self.alerts.firing.values()
            await self._notifier.saw_window(cursor, spec.end(starts[-1]), firing)
        alerts = await evaluation.close(starts, self._published_ms)
        cursor.next_ms = starts[-1] + 1
        await self._announce(cursor, alerts)
        # Each window of a batch merges its own panes, also those that it shares with others.
        work = evaluation.nbytes * (spec.window.ms // spec.grid.length.ms)
        fitting = _MAX_BATCH_BYTES * len(starts) // max(work, 1)
        self._batch_size = max(1, min(4 * len(starts), fitting, _MAX_BATCH_WINDOWS))

    async def _judge_open(self, cursor: Cursor, evaluation: Evaluation, time_ms: int) -> None:
        with self._open.due(cursor.open_ms(self._spec), time_ms) as due:
            for start_ms, keys in due.items():
                alerts = await evaluation.judge_open(start_ms, keys, cursor.fallen)
                await self._announce(cursor, alerts)
                if alerts and self._notifier:
                    firing = self.alerts.firing.values()
                    await self._notifier.saw_window(cursor, self._spec.end(start_ms), firing)
                await self._save(cursor)

    async def _publish(self, results: Sequence[WindowResult]) -> None:
        await self._sink.publish(results, [])

    async def _announce(self, cursor: Cursor, alerts: Sequence[Alert]) -> None:
        if alerts and self._settings.monitoring.rules:
            await self._sink.publish([], alerts)
        if self._notifier:
            await self._notifier.saw_alerts(cursor, alerts)
        for alert in alerts:
            _log_alert(alert)
            if alert.fired:  # its key may be past the threshold again, in an open window
                self._open.forget()

    def _skip_truncated(self, cursor: Cursor, state: Partial, start_ms: int) -> None:
        whole_ms = (state.horizon_ms or start_ms, state.from_ms or start_ms)
        cursor.next_ms = max(start_ms + 1, *whole_ms)
        log.warning(
            "%s: windows from %s up to %s had expired or were only partly read, and have no "
            "results or alerts",
            self._settings.name,
            format_time(start_ms),
            format_time(cursor.next_ms),
        )

    async def _skip_empty(
        self, cursor: Cursor, state: Partial, start_ms: int, until_ms: int
    ) -> None:
        """Jump to the next events, once every window that the rules look back at is empty.

        Most rules wait for the first window after a loss, so a jump ends there.
        """
        looked_at_ms = start_ms
        for _ in range(self._settings.monitoring.depth + 1):
            looked_at_ms = self._spec.before(looked_at_ms)
        later = await self._gatherer.pane_range(Span(looked_at_ms, None), tier=0)
        ends = (m.end_ms for m in state.marks if m.cause is Cause.LOST and m.end_ms > looked_at_ms)
        resumes_ms = min(until_ms, *ends, until_ms if later.first_ms is None else later.first_ms)
        cursor.next_ms = max(cursor.next_ms, self._spec.first_with(resumes_ms))

    def _to_revise(
        self, cursor: Cursor, state: Partial, changes: Changes
    ) -> dict[int, set[str] | None]:
        """The closed windows that have changed, each with its changed keys, or None for all."""
        spec, open_ms = self._spec, cursor.open_ms(self._spec)

        def windows(start_ms: int, end_ms: int) -> list[int]:
            changed = list(spec.windows(start_ms, end_ms))
            # The window after a changed one has another drift.
            following = [spec.after(each_ms) for each_ms in changed[-1:]]
            return [each_ms for each_ms in changed + following if each_ms < open_ms]

        revised: dict[int, set[str]] = defaultdict(set)
        for time_ms, keys in changes.keys.items():
            for start_ms in windows(time_ms, time_ms + 1):
                revised[start_ms] |= keys
        first_ms = max(state.first_ms or 0, state.horizon_ms or BEFORE_ALL_MS)
        end_ms = min(state.end_ms or 0, cursor.closed_ms(spec))
        marked = (windows(max(a, first_ms), min(b, end_ms)) for a, b in changes.marked)
        return revised | {start_ms: None for starts in marked for start_ms in starts}


def _log_alert(alert: Alert) -> None:
    level = logging.WARNING if alert.state == "firing" else logging.INFO
    rule, key = json.dumps(alert.rule), json.dumps(alert.key)
    text = "%s: alert %s for key %s: %s: %s"
    log.log(level, text, alert.stream, rule, key, alert.state, alert.message)
