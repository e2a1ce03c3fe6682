"""What each source partition reports beside its sketches: its progress, stalls and rejections."""

import json
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

import msgspec

from gmstream.events.measures import CARDINALITY


@dataclass(frozen=True)
class TopId:
    """One of the heaviest ids of a range.

    Attributes:
        id: Its text, cut to 200 bytes.
        weight: Its largest weight in the range.
        share: That weight over the range's cardinality.
        new: True if the range before did not have the id at this weight or more, and False if it
            may have. None if that range is not held in full, or the query has no `start`.
    """

    id: str
    weight: float
    share: float
    new: bool | None

    def __str__(self) -> str:
        id = json.dumps(self.id, ensure_ascii=False)
        return f"{id}: {self.weight:,.10g} ({self.share:.1%}{', new' if self.new else ''})"


@dataclass(frozen=True, kw_only=True)
class Alert:
    """A rule began or stopped firing for a key, in the window from `start` to `end`.

    Attributes:
        stream: The stream's name.
        rule: The rule's name.
        key: The key that it is about, as the rule's `by` groups keys.
        state: `firing` or `resolved`.
        start: When the window begins, in UTC.
        end: When the window ends, in UTC.
        measure: The name of the measure that the rule watches.
        value: That measure or its similarity in that window, which may still be open.
        low: The lower end of its interval, at the rule's `confidence`.
        high: The upper end of that interval.
        threshold: What the value was compared with.
        message: A sentence that says what happened.
        filter: The rule's filter, as `DIMENSION=VALUE` terms. Pass it and `by` to a query to ask
            about the same events.
        by: The dimensions by which the rule groups keys.
        top: The window's heaviest ids, if the alert is firing and the stream has `top`.
        fired: For an alert that has resolved, the record with which it fired.
        left_out: By cause, how many messages or events may belong to the window and are not in it.
    """

    stream: str
    rule: str
    key: str
    state: Literal["firing", "resolved"]
    start: datetime
    end: datetime
    measure: str = CARDINALITY
    value: float
    low: float
    high: float
    threshold: float
    message: str
    filter: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    top: tuple[TopId, ...] = ()
    fired: "Alert | None" = None
    left_out: dict[str, int] = field(default_factory=dict, hash=False)


@dataclass(frozen=True)
class AlertPage:
    """Some of a stream's alerts. It has `total` of them, of which the first `firing` are firing."""

    alerts: list[Alert]
    total: int
    firing: int


@dataclass(frozen=True)
class Rejected:
    """An event or message that was dead-lettered, and when.

    Attributes:
        at: When it was rejected, in UTC.
        partition: The partition of its message.
        offset: The offset of its message.
        reason: The kind of error, such as `missing_id` or `late`.
        detail: A sentence that says what was found.
        topic: The topic of its message.
    """

    at: datetime
    partition: int
    offset: int
    reason: str
    detail: str
    topic: str | None = None


@dataclass(frozen=True)
class Stall:
    """A source partition that cannot advance or holds windows open. `detail` says what to do."""

    topic: str
    partition: int
    cause: str
    detail: str
    seconds: float

    def __str__(self) -> str:
        return f"stalled for {self.seconds:.0f} s ({self.cause}): {self.detail}"


@dataclass(frozen=True)
class FailingReceiver:
    """A webhook or Alertmanager that has not accepted the last alert that was posted to it."""

    kind: str
    origin: str
    """Its scheme, host and port. The rest of its URL may be a secret."""
    detail: str
    seconds: float


class PartitionStatus(msgspec.Struct, kw_only=True):
    """Workers send this to each other."""

    topic: str | None = None
    partition: int = 0
    time_ms: int | None = None
    """Stream time as of the last checkpoint, so the changelog has all that led up to it."""
    latest_ms: int | None = None
    """The latest of the last 31 event times, outliers aside."""
    idle_ms: int = 0
    """For how long the partition has had no event. It is 0 while it lags."""
    is_read: bool = False
    """Whether it has been read to its end in the last few seconds."""
    lag: int = 0
    """As the broker last told."""
    is_lag_known: bool = True
    is_behind: bool = False
    """Whether its checkpoints have yet to reach an end that the broker reported lately."""
    generation: int = 0
    """The last erasure that it has applied."""
    stall: Stall | None = None
    window_stall: Stall | None = None
    """Why the stream's windows do not close. It and the next two come with partition 0."""
    closed_ms: int | None = None
    """The end of the last window that has closed."""
    failing_receivers: list[FailingReceiver] = []
    seen_fields: list[str] = []
    """The fields that the settings read and some event has had, since its owner took over."""
    rejections: list[Rejected] = []
    fallen: list[str] = []
    """The sums that `above` watches and that have had a negative term since its owner took over."""
