"""The range that a user asks for, and the one that an answer covers."""

from dataclasses import dataclass, field, replace
from datetime import date, tzinfo

from gmstream.errors import InputError, QueryError
from gmstream.events import wall_clock_ms
from gmstream.sketch import Estimate
from gmstream.windows import parse_when

When = str | int | float | date | None
"""ISO 8601, epoch, `now`, a time before now such as `-1h`, a date or datetime, or no bound."""


@dataclass(frozen=True, slots=True)
class Span:
    """The bounds are None where neither the user nor any event gave one. `Answer` has the rest."""

    start_ms: int | None
    end_ms: int | None
    truncated: bool = False
    widened: bool = False
    lag: int | None = None
    left_out: dict[str, int] = field(default_factory=dict)
    is_complete: bool = True
    """False if the covered range lacks events: by `left_out`, or because its topic was trimmed."""

    def qualify(self, estimate: Estimate) -> Estimate:
        """An estimate from this range's sketches, which is not exact if those lack events."""
        return estimate if self.is_complete else replace(estimate, exact=False)

    @property
    def has_every_id(self) -> bool:
        """Whether an id that its sketches lack is known to have been absent from the range."""
        return not (self.truncated or self.left_out.keys() - {"deletes"})

    def exceeds(self, asked: "Span") -> bool:
        if self.start_ms is None or self.end_ms is None or self.start_ms == self.end_ms:
            return False
        is_earlier = asked.start_ms is not None and self.start_ms < asked.start_ms
        return is_earlier or (asked.end_ms is not None and self.end_ms > asked.end_ms)


def parse_range(start: When, end: When, zone: tzinfo) -> Span:
    """A time that states no offset is read in `zone`."""
    now_ms = wall_clock_ms()
    start_ms = _parse_bound(start, "start", now_ms, zone)
    end_ms = _parse_bound(end, "end", now_ms, zone)
    if start_ms is not None and end_ms is not None and start_ms >= end_ms:
        raise QueryError(f"start ({start}) must be before end ({end}), which is not included")
    return Span(start_ms, end_ms)


def _parse_bound(value: When, parameter: str, now_ms: int, zone: tzinfo) -> int | None:
    if value is None:
        return None
    try:
        return parse_when(value, now_ms, zone)
    except InputError:
        raise QueryError(
            f"{parameter} is {value!r}, which is not a time: write ISO 8601 (2013-07-04 or "
            "2013-07-04T12:00:00Z), epoch seconds, or a time before now such as -1h"
        ) from None
