"""From the range that a user asks for to whole panes."""

from dataclasses import dataclass
from datetime import date

from gmstream.errors import InputError, QueryError
from gmstream.events import wall_clock_ms
from gmstream.windows import WindowSpec, parse_when

When = str | int | float | date | None
"""ISO 8601, epoch, `now`, a time before now such as `-1h`, a date or datetime, or no bound."""


@dataclass(frozen=True, slots=True)
class Span:
    """Whole panes. The bounds are None where neither the user nor any event gave one."""

    start_ms: int | None
    end_ms: int | None
    truncated: bool = False


def parse_range(start: When, end: When, spec: WindowSpec) -> Span:
    """The range widened to whole panes."""
    now_ms = wall_clock_ms()
    start_ms, end_ms = _parse_bound(start, "start", now_ms), _parse_bound(end, "end", now_ms)
    if start_ms is not None and end_ms is not None and start_ms >= end_ms:
        raise QueryError(f"start ({start}) must be before end ({end}), which is not included")
    return Span(
        None if start_ms is None else spec.floor(start_ms),
        None if end_ms is None else spec.ceil(end_ms),
    )


def _parse_bound(value: When, parameter: str, now_ms: int) -> int | None:
    if value is None:
        return None
    try:
        return parse_when(value, now_ms)
    except InputError:
        raise QueryError(
            f"{parameter} is {value!r}, which is not a time: write ISO 8601 (2013-07-04 or "
            "2013-07-04T12:00:00Z), epoch seconds, or a time before now such as -1h"
        ) from None
