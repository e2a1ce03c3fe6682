"""The dashboard's two charts, in the best windows that the held panes can make."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import tzinfo

from gmstream.errors import ConfigError, UnavailableError
from gmstream.events.dimensions import By, Filter
from gmstream.events.times import find_zone
from gmstream.query.admission import in_thread
from gmstream.query.answers import Answer, DriftAnswer
from gmstream.query.queries import UNION, Query
from gmstream.query.ranges import Span, When
from gmstream.query.selection import KeySet
from gmstream.query.series import MisfitError, Series, SeriesRequest
from gmstream.query.stream import Stream, gatherer_of
from gmstream.settings.stream import Settings
from gmstream.web.dashboard.steps import steps
from gmstream.windows import WindowSpec

CHART = Query(
    "The charts.", UNION, ("filter", "by", "start", "end", "timezone", "moving", "measure")
)

_CONFIDENCE = 0.95
_MOVING_SLACK = 0.02


@dataclass(frozen=True)
class ChartWindow:
    start_ms: int
    end_ms: int
    cardinality: Answer
    drift: DriftAnswer | None
    """None for a measure that has no ids."""


@dataclass(frozen=True)
class Chart:
    window: str
    hop: str
    other_timezone: str | None
    """The zone that the windows follow, if they could not follow the one that was asked for."""
    windows: list[ChartWindow]


async def chart_of(
    stream: Stream,
    *named: str,
    filter: Filter = None,
    by: By = None,
    start: When = None,
    end: When = None,
    timezone: str | None = None,
    moving: str = "",
    measure: str | None = None,
) -> Chart:
    """The charts of a range, in the shortest step that the held panes allow.

    A `moving` range follows the stream, so its first fine panes may have just expired. Such a chart
    may begin a little later, or its step would change back and forth.
    """
    gatherer = gatherer_of(stream).of(measure)
    own = gatherer.settings.window_spec
    keys = KeySet.of(named, gatherer.view(filter, by))
    asked = gatherer.range(start, end)
    zone = _known_zone(timezone)
    state, held = await gatherer.gather([], asked)
    if held.start_ms is not None and held.end_ms is not None and held.start_ms < held.end_ms:
        start_ms = held.start_ms if asked.start_ms is None else max(asked.start_ms, held.start_ms)
        end_ms = held.end_ms if asked.end_ms is None else asked.end_ms
    else:
        return Chart(str(own.window), str(own.hop), None, [])

    slack, has_ids = _MOVING_SLACK if moving else 0, gatherer.measure.is_sketch
    for step, span in _held_steps(gatherer.settings, state.horizons, start_ms, end_ms, slack):
        for each in dict.fromkeys([zone or own.zone, own.zone]):
            with suppress(MisfitError):
                request = SeriesRequest(keys, replace(step, zone=each), span)
                windows = await in_thread(_read, await Series.gather(gatherer, request), has_ids)
                other = None if each == zone else str(each)
                return Chart(str(step.window), str(step.hop), other, windows)
    raise UnavailableError("panes expire faster than they can be charted")


def _known_zone(name: str | None) -> tzinfo | None:
    """A browser may know a zone that the worker does not."""
    try:
        return find_zone(name)
    except ConfigError:
        return None


def _held_steps(
    settings: Settings, horizons: Sequence[int], start_ms: int, end_ms: int, slack: float
) -> Iterator[tuple[WindowSpec, Span]]:
    """The steps for which short enough panes reach back to the start, and the range of each."""
    latest_ms = start_ms + slack * (end_ms - start_ms)
    for step in steps(settings, end_ms - start_ms):
        tier = sum(grid.length.ms <= step.grid.length.ms for grid in settings.grids) - 1
        if not horizons or horizons[tier] <= max(start_ms, horizons[-1]):
            yield step, Span(start_ms, end_ms)
        elif horizons[tier] <= latest_ms:
            yield step, Span(horizons[tier], end_ms)


def _read(series: Series, has_ids: bool) -> list[ChartWindow]:
    totals = series.totals(_CONFIDENCE)
    drifts = series.drifts(_CONFIDENCE) if has_ids else [None] * len(totals)
    return [
        ChartWindow(*window, cardinality, drift)
        for window, cardinality, drift in zip(series.windows.listed, totals, drifts, strict=True)
    ]
