"""What each source partition reports beside its sketches: its progress, alerts and rejections."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import msgspec


@dataclass(frozen=True, kw_only=True)
class Alert:
    """A rule began or stopped firing for a key, in the window from `start` to `end`."""

    stream: str
    rule: str
    key: str
    state: Literal["firing", "resolved"]
    start: datetime
    end: datetime
    value: float
    low: float
    high: float
    threshold: float
    message: str


@dataclass(frozen=True)
class Rejected:
    """An event or message that was dead-lettered, and when."""

    at: datetime
    partition: int
    offset: int
    reason: str
    detail: str
    topic: str | None = None


@dataclass(frozen=True)
class Stall:
    """A source partition that cannot advance, why, and for how long. `detail` says what to do."""

    topic: str
    partition: int
    cause: str
    detail: str
    seconds: float

    def __str__(self) -> str:
        return f"stalled for {self.seconds:.0f} s ({self.cause}): {self.detail}"


class PartitionStatus(msgspec.Struct, kw_only=True):
    """Workers send this to each other, so its members keep their released names on the wire."""

    topic: str | None = None
    time_ms: int | None = None
    """Stream time as of the last checkpoint, so the changelog has all that led up to it."""
    latest_ms: int | None = None
    """The latest of the last 31 event times, outliers aside."""
    idle_ms: int = msgspec.field(default=0, name="quiet_ms")
    """For how long the partition has had no event. It is 0 while it lags."""
    lag: int = 0
    """As the broker last told."""
    is_lag_known: bool = True
    stall: Stall | None = None
    rejections: list[Rejected] = []
    alerts: list[Alert] | None = []
    """None until they have been loaded."""
