"""Choosing the alerts to send to webhooks and Alertmanagers.

A stream that reads events from before it began raises alerts that ended long ago. So it sends none
while it catches up with those, and then sends the ones that are still firing. What happened during
an outage is sent in full.
"""

from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from datetime import datetime
from urllib.parse import urlencode

from gmstream.events import wall_clock_ms
from gmstream.events.measures import CARDINALITY
from gmstream.monitor.cursor import Cursor
from gmstream.monitor.watermark import idle_after_ms
from gmstream.query.status import Alert, PartitionStatus
from gmstream.settings.stream import Settings
from gmstream.windows import WindowSpec, format_time, to_datetime

_OLD_MS = 300_000
_MAX_SETTLING_MS = 10_000
_WINDOWS_BEFORE, _WINDOWS_AFTER = 20, 5


class Notifier:
    """`send` returns when the notifications are durable. The state is in the monitor's cursor."""

    def __init__(
        self, settings: Settings, send: Callable[[Sequence[Alert]], Awaitable[None]]
    ) -> None:
        self._settings, self._send = settings, send
        # The last windows of a replay close only once its partitions are idle.
        idle_ms = idle_after_ms(settings.monitoring.grace_ms)
        self._settling_ms = min(idle_ms, _MAX_SETTLING_MS) + 2 * settings.checkpoint_ms
        self._last_step: tuple[int, int] | None = None
        """The wall clock and the watermark at the last step."""
        self._unsettled_ms = wall_clock_ms()

    def begin(self, cursor: Cursor) -> None:
        cursor.watched_ms = cursor.watched_ms or wall_clock_ms()

    async def saw_window(self, cursor: Cursor, end_ms: int, firing: Collection[Alert]) -> None:
        """The window that is being judged ends at this time."""
        watched_ms = cursor.watched_ms or 0
        if end_ms + self._settings.monitoring.grace_ms < watched_ms - _OLD_MS:
            cursor.is_catching_up = True
        elif cursor.is_catching_up and end_ms > watched_ms:
            await self._end_catching_up(cursor, firing)

    async def saw_alerts(self, cursor: Cursor, alerts: Sequence[Alert]) -> None:
        if not cursor.is_catching_up:
            self._note_notified(cursor, alerts)
        await self._send_some(alert for alert in alerts if is_notified(alert, cursor))

    async def saw_step(
        self,
        cursor: Cursor,
        until_ms: int | None,
        statuses: Sequence[PartitionStatus],
        firing: Collection[Alert],
    ) -> None:
        """Every window that ends by the watermark, `until_ms`, has closed."""
        now_ms = wall_clock_ms()
        if (
            until_ms is None
            or self._has_leapt(now_ms, until_ms)
            or any(s.is_behind for s in statuses)
        ):
            self._unsettled_ms = now_ms
        self._last_step = None if until_ms is None else (now_ms, until_ms)
        if cursor.is_catching_up and now_ms - self._unsettled_ms >= self._settling_ms:
            await self._end_catching_up(cursor, firing)

    async def _end_catching_up(self, cursor: Cursor, firing: Collection[Alert]) -> None:
        await self._send_some(alert for alert in firing if not is_notified(alert, cursor))
        self._note_notified(cursor, firing)
        cursor.is_catching_up = False

    def _note_notified(self, cursor: Cursor, alerts: Iterable[Alert]) -> None:
        """An alert may be of a window that is still open."""
        closed_ms = cursor.closed_ms(self._settings.window_spec)
        ends_ms = map(to_ms, {alert.end for alert in alerts})
        cursor.notified_ms = max(closed_ms, cursor.notified_ms or closed_ms, *ends_ms)

    def _has_leapt(self, now_ms: int, until_ms: int) -> bool:
        """Whether stream time moves much faster than the clock, as when old events are sent."""
        if self._last_step is None:
            return True
        then_ms, earlier_ms = self._last_step
        slack_ms = self._settings.window_spec.window.ms + 2 * self._settings.max_checkpoint_ms
        return until_ms - earlier_ms > 2 * (now_ms - then_ms) + slack_ms

    async def _send_some(self, alerts: Iterable[Alert]) -> None:
        receivers = self._settings.monitoring.receivers  # which lacks a rule that has been removed
        if wanted := [alert for alert in alerts if receivers.get(alert.rule)]:
            await self._send(wanted)


def is_notified(alert: Alert, cursor: Cursor) -> bool:
    """Whether receivers were told that it fired, and so must be told when it resolves."""
    fired = alert.fired or alert
    return cursor.notified_ms is not None and fired.end <= to_datetime(cursor.notified_ms)


def link(base_url: str, alert: Alert, spec: WindowSpec) -> str:
    """The dashboard, at the window in which an alert fired, in a range that has its end too."""
    fired = alert.fired or alert
    start_ms = to_ms(fired.start)
    view = {
        "stream": alert.stream,
        "key": alert.key,
        **({} if alert.measure == CARDINALITY else {"measure": alert.measure}),
        "by": alert.by,
        "filter": alert.filter,
        "from": format_time(start_ms - _WINDOWS_BEFORE * spec.hop.ms),
        "to": format_time(to_ms(alert.end) + _WINDOWS_AFTER * spec.hop.ms),
        "window": format_time(start_ms),
    }
    return f"{base_url.rstrip('/')}/gmstream#{urlencode(view, doseq=True)}"


def to_ms(time: datetime) -> int:
    return round(time.timestamp() * 1000)
