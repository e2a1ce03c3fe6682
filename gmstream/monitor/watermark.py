"""The time up to which a stream's windows may close."""

from collections.abc import Sequence
from operator import itemgetter

from gmstream.query.status import PartitionStatus

_MIN_IDLE_MS = 2_000
_SLOW_MS = 60_000


def idle_after_ms(grace_ms: int) -> int:
    """A partition that has had no event for this long holds no window open."""
    return max(grace_ms, _MIN_IDLE_MS)


def watermark(
    statuses: Sequence[PartitionStatus], window_ms: int, grace_ms: int, now_ms: int
) -> int | None:
    """The stream time of the slowest partition, less the grace. None holds every window open.

    A partition that lags holds the others back. One that has been idle for as long as the grace
    does not.
    """
    busy = [status.time_ms for status in statuses if status.idle_ms < idle_after_ms(grace_ms)]
    if busy:
        known = [time_ms for time_ms in busy if time_ms is not None]
        return min(known) - grace_ms if len(known) == len(busy) else None
    latest = [status.latest_ms for status in statuses if status.latest_ms is not None]
    if not latest:
        return None
    # Every partition is idle, so live windows close by the wall clock. After a replay of old
    # events, the last window closes at once, and the empty ones after it in real time.
    idle_ms = min(status.idle_ms for status in statuses)
    return min(now_ms - grace_ms, max(latest) + window_ms + idle_ms - grace_ms)


def reached_ms(
    statuses: Sequence[PartitionStatus], time_ms: int, hop_ms: int, grace_ms: int
) -> int:
    """How far every busy partition has come, from a stream time that they have all passed.

    Stream time trails the newest events by 15 of them, so this looks up to a hop beyond it.
    """
    busy = [status.latest_ms for status in statuses if status.idle_ms < idle_after_ms(grace_ms)]
    latest_ms = min((time_ms if ms is None else ms for ms in busy), default=time_ms)
    return min(max(latest_ms, time_ms), time_ms + hop_ms)


def slowest_clock(
    statuses: Sequence[PartitionStatus], due_ms: int, grace_ms: int
) -> tuple[PartitionStatus, int] | None:
    """A partition whose events keep the window that ends at `due_ms` open, and how late they are.

    It has no lag, and yet its newest events are dated well before those of another partition.
    """
    dated = [(status.latest_ms, status) for status in statuses if status.latest_ms is not None]
    leading_ms, idle_ms = max((ms for ms, _ in dated), default=due_ms), idle_after_ms(grace_ms)
    for latest_ms, status in sorted(dated, key=itemgetter(0)):
        is_slow = latest_ms + idle_ms + _SLOW_MS < leading_ms and due_ms + grace_ms <= leading_ms
        if is_slow and status.is_read and status.idle_ms < idle_ms:
            return status, leading_ms - latest_ms
    return None
