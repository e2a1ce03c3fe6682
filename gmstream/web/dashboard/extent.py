"""Where a stream's events lie in time, without outliers. The dashboard's ranges go by it."""

from dataclasses import dataclass
from datetime import datetime

from gmstream.query import Gatherer, Stream, gatherer_of
from gmstream.query.answers import bounds
from gmstream.query.ranges import Span
from gmstream.windows import to_datetime

_OUTER_PANES = 5  # at each end, so that up to four outliers are found there
_NEAR_WINDOWS = 100


@dataclass(frozen=True)
class Extent:
    start: datetime | None
    end: datetime | None


async def extent_of(stream: Stream) -> Extent:
    """A pane is an outlier if a long gap separates it from the rest. No sketch is merged."""
    gatherer = gatherer_of(stream)
    settings = gatherer.settings
    state, held = await gatherer.statuses()
    time_ms = max(
        (status.time_ms for status in state.statuses if status.time_ms is not None), default=None
    )
    until_ms = None if time_ms is None else time_ms + settings.retention_ms
    panes = await _outer_panes(gatherer, until_ms)
    if not panes:
        return Extent(**bounds(held)) if settings.history else Extent(None, None)
    has_history = state.first_ms is not None and state.first_ms < panes[0]

    near_ms = _NEAR_WINDOWS * settings.window_spec.window.ms
    first, last = (len(panes) - 1) // 2, len(panes) // 2
    if len(panes) < 2 * _OUTER_PANES:  # these are all the panes, so none lie between the two
        last = first
    while True:
        reach_ms = max(near_ms, panes[last] - panes[first])
        # After a gap, stream time follows a stream that has resumed, and not an outlier.
        latest_ms = panes[last] + reach_ms
        if time_ms is not None:
            latest_ms = max(panes[last], time_ms) + near_ms
        if last + 1 < len(panes) and panes[last + 1] <= latest_ms:
            last += 1
        elif first > 0 and panes[first - 1] >= panes[first] - reach_ms:
            first -= 1
        else:
            start_ms = state.first_ms if has_history else panes[first]
            end_ms = settings.window_spec.grid.pane(panes[last]).end_ms
            return Extent(to_datetime(start_ms or panes[first]), to_datetime(end_ms))


async def _outer_panes(gatherer: Gatherer, until_ms: int | None) -> list[int]:
    """The first few panes and the last few, in order."""
    panes: set[int] = set()
    span = Span(None, until_ms)
    for _ in range(_OUTER_PANES):
        inner = await gatherer.pane_range(span, tier=0)
        if inner.first_ms is None or inner.last_ms is None:
            break
        panes |= {inner.first_ms, inner.last_ms}
        span = Span(gatherer.settings.window_spec.grid.ceil(inner.first_ms + 1), inner.last_ms)
    return sorted(panes)
