"""Noticing that a stream's windows cannot close, and why."""

import logging
import time

from gmstream.kafka.retry import Retry
from gmstream.query.status import PartitionStatus, Stall
from gmstream.state.assignment import AssignedPartitions
from gmstream.windows import format_duration

log = logging.getLogger(__name__)

_MIN_STALL_S = 5


class WindowStalls:
    def __init__(self, assigned: AssignedPartitions, retries: Retry) -> None:
        """`retries` is that of the monitor's steps."""
        self._assigned, self._retries = assigned, retries
        self._since: float | None = None
        self._goal_ms: int | None = None
        """How far the other partitions were when a slow one was first seen."""
        self._stall: Stall | None = None

    def check(self, slow_clock: tuple[PartitionStatus, int] | None) -> Stall | None:
        """Call this about once a second."""
        now, cause = time.monotonic(), self._cause(slow_clock)
        self._since = None if cause is None else self._since or now
        before, self._stall = self._stall, None
        if cause and (seconds := now - (self._since or now)) >= _MIN_STALL_S:
            self._stall = Stall(*cause, round(seconds, 1))
        if self._stall and not before:
            log.warning("%s: closing windows is %s", self._assigned.settings.name, self._stall)
        elif before and not self._stall:
            log.info("%s: windows close again", self._assigned.settings.name)
        return self._stall

    def _cause(
        self, slow_clock: tuple[PartitionStatus, int] | None
    ) -> tuple[str, int, str, str] | None:
        """The topic, partition, cause and detail of a stall."""
        if self._retries.is_failing:
            detail = f"no window closes: {self._retries.cause}"
            return self._assigned.names.monitor, 0, "monitor", detail
        if slow_clock is None:
            self._goal_ms = None
            return None
        status, slow_ms = slow_clock
        latest_ms = status.latest_ms or 0
        # While old events are being sent, a partition that trails soon gets where the others were.
        if self._goal_ms is None or (latest_ms >= self._goal_ms and not self._stall):
            self._goal_ms = latest_ms + slow_ms
            return None
        detail = (
            f"its newest events are dated {format_duration(slow_ms // 60_000 * 60_000)} before "
            "those of another partition, and windows wait for them. Check its producer's clock "
            "and time zone"
        )
        return status.topic or "", status.partition, "slow_clock", detail
