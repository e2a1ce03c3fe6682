"""What queries return."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal

from gmstream.query.ranges import Span
from gmstream.query.status import FailingReceiver, Stall, TopId
from gmstream.sketch import Estimate
from gmstream.terminal import incomplete, number
from gmstream.windows import to_datetime

Activity = Literal["live", "rejecting", "idle", "catching_up", "stalled"]


@dataclass(frozen=True, kw_only=True)
class Answer(Estimate):
    """An estimate and the range that it covers, in UTC.

    It has the `value`, `low`, `high` and `exact` of an `Estimate`.

    Attributes:
        start: Where the covered range begins. None only if no range was given and the stream is
            empty.
        end: Where it ends, exclusive. None in the same case.
        truncated: Whether part of the range that was asked for has expired, or lies before the
            stream's `from`.
        widened: Whether it covers more than was asked for, because it is made of whole panes or is
            a whole window.
        lag: How many messages of the stream's topics are not yet in it. None if that is unknown.
        left_out: By cause (`lost`, `rejected` or `deletes`), how many messages or events belong to
            the range, or may, and are not in it. If there are any, `exact` is false, and `low` and
            `high` bound only what was read.
    """

    start: datetime | None
    end: datetime | None
    truncated: bool
    widened: bool = False
    lag: int | None = None
    left_out: dict[str, int] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        if self.left_out:
            return f"{number(self.value, self.low == self.high)} ({incomplete(self.left_out)})"
        return super().__str__()


@dataclass(frozen=True, kw_only=True)
class KeyAnswer(Answer):
    """An answer about one key.

    Attributes:
        key: The key, or the value of a dimension. Several fields are joined by colons.
    """

    key: str


@dataclass(frozen=True, kw_only=True)
class DistinctAnswer(Answer):
    """The number of distinct ids, and their mean weight, which is None if there are none.

    Attributes:
        mean_weight: The total weight over the number of ids, which is `value`.
    """

    mean_weight: Estimate | None


@dataclass(frozen=True, kw_only=True)
class DriftAnswer(Answer):
    """A window's similarity to the window before it, and the weight of its ids that are new.

    Attributes:
        new: The weight that the window has beyond the window before it. The similarity is `value`,
            which is NaN for compact sketches of unequal weights.
    """

    new: Estimate


@dataclass(frozen=True, kw_only=True)
class CohortAnswer(Answer):
    """How much of a cohort, the ids of one window, came back in the window from `start` to `end`.

    Attributes:
        cohort_start: When the cohort's own window begins. If that is `start`, `value` is its size.
        cohort_end: When that window ends.
        share: `value` over the cohort's size. None if the cohort is empty.
    """

    cohort_start: datetime
    cohort_end: datetime
    share: Estimate | None


@dataclass(frozen=True, kw_only=True)
class TopAnswer(Answer):
    """A range's cardinality and its heaviest ids, the heaviest first. That list is exact.

    If the range reaches back to before the stream kept names, the answer begins where they were
    first kept, and is `truncated`.

    Attributes:
        ids: The heaviest ids.
    """

    ids: list[TopId]


@dataclass(frozen=True)
class Ranking:
    """One page of keys, the best first, out of `total`.

    Attributes:
        keys: An answer for each key on this page.
        total: How many keys there are on all pages.
    """

    keys: list[KeyAnswer]
    total: int


@dataclass(frozen=True)
class Status:
    """A stream's settings, the range that it holds, and what became of its events.

    Attributes:
        name: The stream's name.
        settings: Its settings, by name.
        start: Where the range that it holds begins, in UTC. None if it is empty.
        end: Where that range ends.
        time: The latest stream time of any partition.
        lag: How many messages are not yet read, as the brokers last reported.
        accepted: How many events were counted, repeats included.
        skipped: How many messages were null, had no events, or were deletes.
        rejected: How many events were dead-lettered.
        rejected_by_reason: The same, for each reason.
        filtered: How many events `where` or `from` left out.
        lag_by_topic: The lag of each topic. None for a file.
        dimensions: The names that `filter` and `by` take, in the order in which a key has them.
        lost: How many messages were deleted before they were read.
        left_out: As in an `Answer`, for all that it holds.
        unseen_fields: The fields that its settings name and no event has had since the workers
            took over their partitions. They may be misspelt.
        measures: The names that `measure` takes. The first is the default.
        state: `live`, `rejecting`, `idle`, `catching_up` or `stalled`. None for a file.
        lag_known: If False, `lag` and `lag_by_topic` are out of date and may be too low.
        stalls: The source partitions that cannot advance or hold windows open, each with its
            `topic`, `partition`, `cause`, `detail` and `seconds`.
        failing_receivers: The webhooks and Alertmanagers that have not accepted the last alert,
            each with its `kind`, `origin`, `detail` and `seconds`.
        dead_letter_topic: Where rejected messages are kept. None for a file.
    """

    name: str
    settings: dict[str, Any]
    start: datetime | None
    end: datetime | None
    time: datetime | None
    lag: int
    accepted: int
    skipped: int
    rejected: int
    rejected_by_reason: dict[str, int]
    filtered: int = 0
    lag_by_topic: dict[str, int] | None = None
    dimensions: tuple[str, ...] = ()
    lost: int = 0
    left_out: dict[str, int] = field(default_factory=dict)
    unseen_fields: tuple[str, ...] = ()
    measures: tuple[str, ...] = ()
    state: Activity | None = None
    lag_known: bool = True
    stalls: list[Stall] = field(default_factory=list)
    failing_receivers: list[FailingReceiver] = field(default_factory=list)
    dead_letter_topic: str | None = None


def answer(estimate: Estimate, span: Span) -> Answer:
    return Answer(**members(estimate, span))


def bounds(span: Span) -> dict[str, Any]:
    return {
        "start": None if span.start_ms is None else to_datetime(span.start_ms),
        "end": None if span.end_ms is None else to_datetime(span.end_ms),
    }


def members(estimate: Estimate, span: Span) -> dict[str, Any]:
    """What every kind of answer has."""
    return {
        "value": estimate.value,
        "low": estimate.low,
        "high": estimate.high,
        "exact": estimate.exact and span.is_complete,
        "truncated": span.truncated,
        "widened": span.widened,
        "lag": span.lag,
        "left_out": dict(span.left_out),
        **bounds(span),
    }
