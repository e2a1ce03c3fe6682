"""Where a stream's events lie in time, without outliers. The dashboard's ranges use this."""

from dataclasses import dataclass
from datetime import datetime

from gmstream.query.gatherer import Gatherer
from gmstream.query.ranges import Span
from gmstream.query.stream import Stream, gatherer_of
from gmstream.windows import Coverage, Pane, to_datetime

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
    state, _ = await gatherer.statuses()
    time_ms = max(
        (status.time_ms for status in state.statuses if status.time_ms is not None), default=None
    )
    until_ms = None if time_ms is None else time_ms + settings.retention_ms
    panes = await _outer_panes(gatherer, until_ms)
    if not panes:
        return Extent(None, None)

    def near_ms(pane: Pane) -> int:
        return _NEAR_WINDOWS * max(settings.window_spec.window.ms, pane.end_ms - pane.start_ms)

    first, last = (len(panes) - 1) // 2, len(panes) // 2
    if len(panes) < 2 * _OUTER_PANES:  # these are all the panes, so none lie between the two
        last = first
    while True:
        length_ms, newest = panes[last].start_ms - panes[first].start_ms, panes[last]
        # Stream time passes a gap only if the stream has resumed, so panes near it are no outliers.
        latest_ms = newest.start_ms + max(near_ms(newest), length_ms)
        if time_ms is not None:
            latest_ms = max(newest.start_ms, time_ms) + near_ms(panes[-1])
        if last + 1 < len(panes) and panes[last + 1].start_ms <= latest_ms:
            last += 1
        elif first > 0 and panes[first].start_ms - panes[first - 1].start_ms <= max(
            near_ms(panes[first - 1]), length_ms
        ):
            first -= 1
        else:
            return Extent(to_datetime(panes[first].start_ms), to_datetime(newest.end_ms))


async def _outer_panes(gatherer: Gatherer, until_ms: int | None) -> list[Pane]:
    """The first few panes and the last few, in order, each from the finest tier that holds it."""
    panes: set[Pane] = set()
    span = Span(None, until_ms)
    for _ in range(_OUTER_PANES):
        inner = await gatherer.pane_range(span)
        if inner.first_ms is None or inner.last_ms is None:
            break
        coverage = Coverage(gatherer.settings.grids, inner.horizons, None)
        first, last = (Pane(*coverage.fit(ms, ms + 1)) for ms in (inner.first_ms, inner.last_ms))
        panes |= {first, last}
        if first.end_ms >= last.start_ms:
            break
        span = Span(first.end_ms, last.start_ms)
    return sorted(panes)
