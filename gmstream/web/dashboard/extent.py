"""How far in time a stream has come. The dashboard's ranges end there."""

from dataclasses import dataclass
from datetime import datetime

from gmstream.events import wall_clock_ms
from gmstream.monitor.watermark import watermark
from gmstream.query.ranges import Span
from gmstream.query.stream import Stream, gatherer_of
from gmstream.windows import to_datetime


@dataclass(frozen=True)
class Extent:
    end: datetime | None
    """Where a range such as "the last hour" ends. None if the stream is empty."""
    reached: datetime | None
    """Up to here a window has had its events, even if they are none. None for a file."""
    generation: int
    """It changes with each erasure, which no count in the status does."""


async def extent_of(stream: Stream) -> Extent:
    """It ends with the newest pane that is not in the future. No sketch is merged.

    A live stream that falls silent moves on with its watermark, so that the silence shows. A replay
    of events from over a retention ago stays at the last of them.
    """
    gatherer, now_ms = gatherer_of(stream), wall_clock_ms()
    settings, (state, held) = gatherer.settings, await gatherer.statuses()
    spec, statuses = settings.window_spec, state.statuses
    times_ms = [
        watermark(statuses, spec.window.ms, settings.monitoring.grace_ms, now_ms),
        *(time_ms for status in statuses for time_ms in (status.time_ms, status.closed_ms)),
    ]
    reached_ms = max((spec.grid.floor(ms) for ms in times_ms if ms is not None), default=None)
    end_ms = held.end_ms
    if end_ms is not None and end_ms > spec.grid.pane(now_ms).end_ms:
        end_ms = (await gatherer.pane_range(Span(None, now_ms))).end_ms or end_ms
    if end_ms is not None and reached_ms is not None and now_ms - end_ms < settings.retention_ms:
        end_ms = max(end_ms, reached_ms)
    end, reached = (None if ms is None else to_datetime(ms) for ms in (end_ms, reached_ms))
    return Extent(end, reached, max((status.generation for status in statuses), default=0))
