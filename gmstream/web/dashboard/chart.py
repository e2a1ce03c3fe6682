"""The dashboard's charts and cohorts, in the best windows that the held panes can make."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Any

from gmstream.errors import ConfigError, UnavailableError
from gmstream.events.dimensions import By, Filter
from gmstream.events.times import find_zone
from gmstream.query.admission import in_thread
from gmstream.query.answers import Answer, CohortAnswer, DriftAnswer
from gmstream.query.cohorts import gather_cohorts
from gmstream.query.gatherer import Gatherer
from gmstream.query.ranges import Span, When
from gmstream.query.selection import KeySet
from gmstream.query.series import MisfitError, Series, SeriesRequest, Windows
from gmstream.query.stream import Stream, gatherer_of
from gmstream.settings.stream import Settings
from gmstream.web.dashboard.steps import steps
from gmstream.windows import Pane, WindowSpec

_CONFIDENCE = 0.95
_MOVING_SLACK = 0.02
_MAX_WINDOWS, _USUAL_WINDOWS = 1_500, 400
_MAX_COHORTS, _USUAL_COHORTS = 40, 14
_FEWEST = 3


@dataclass(frozen=True)
class Step:
    """The windows that were chosen."""

    window: str
    hop: str
    timezone: str
    is_other_zone: bool
    """Whether the panes do not fit the zone that was asked for."""
    choices: list[str]
    """The values of `every` that the range allows."""


@dataclass(frozen=True)
class Chart:
    step: Step | None
    bounds: list[Pane]
    """Of each whole window. An answer's own leave out any part that has expired."""
    windows: Sequence[Answer]
    drift: list[DriftAnswer]
    """Empty for a measure that has no ids."""


@dataclass(frozen=True)
class Cohorts:
    step: Step | None
    cohorts: list[CohortAnswer]


async def chart_of(stream: Stream, *keys: str, measure: str | None = None, **given: Any) -> Chart:
    gatherer = gatherer_of(stream).of(measure)
    if not (plan := await _plan(gatherer, keys, _MAX_WINDOWS, _USUAL_WINDOWS, **given)):
        return Chart(None, [], [], [])
    step, windows = plan
    series = await Series.of(gatherer, windows)
    drift = await in_thread(series.drifts, _CONFIDENCE) if gatherer.measure.is_sketch else []
    return Chart(step, windows.listed, await in_thread(series.totals, _CONFIDENCE), drift)


async def drift_of(stream: Stream, *keys: str, **given: Any) -> Chart:
    """With the drift as its windows, which are the rows of a CSV file."""
    chart = await chart_of(stream, *keys, **given)
    return replace(chart, windows=chart.drift)


async def cohorts_of(
    stream: Stream, *keys: str, measure: str | None = None, **given: Any
) -> Cohorts:
    gatherer = gatherer_of(stream).of_sketches(measure, "cohorts")
    if not (plan := await _plan(gatherer, keys, _MAX_COHORTS, _USUAL_COHORTS, **given)):
        return Cohorts(None, [])
    step, windows = plan
    return Cohorts(step, await gather_cohorts(gatherer, windows, _CONFIDENCE))


async def _plan(
    gatherer: Gatherer,
    named: Sequence[str],
    most: int,
    usual: int,
    *,
    filter: Filter = None,
    by: By = None,
    start: When = None,
    end: When = None,
    every: str | None = None,
    timezone: str | None = None,
    moving: str = "",
) -> tuple[Step, Windows] | None:
    """Windows of `every`, if the held panes make at most `most` of those.

    Otherwise the stream's own, or the shortest that number about `usual` or fewer. None if the
    range holds nothing.
    """
    settings, asked = gatherer.settings, gatherer.range(start, end)
    own, zone = settings.window_spec, _known_zone(timezone)
    keys = KeySet.of(named, gatherer.view(filter, by))
    state, held = await gatherer.gather([], asked)
    if held.start_ms is None or held.end_ms is None or held.start_ms >= held.end_ms:
        return None
    start_ms = held.start_ms if asked.start_ms is None else max(asked.start_ms, held.start_ms)
    end_ms = held.end_ms if asked.end_ms is None else asked.end_ms
    length_ms = end_ms - start_ms

    # A `moving` range follows the stream, so its first fine panes may have just expired. It may
    # begin a little later, or its step would change back and forth.
    latest_ms = start_ms + (_MOVING_SLACK * length_ms if moving else 0)
    suited = steps(settings, length_ms, most)
    starts_ms = dict(_held_from(settings, suited, state.horizons, start_ms, latest_ms))
    tumbling = {str(spec.window): spec for spec in starts_ms if spec.window == spec.hop}
    choices = [name for name, spec in tumbling.items() if spec.window.ms < length_ms]

    def rank(spec: WindowSpec) -> tuple[bool, ...]:
        """What was asked for first. On a chart, then the windows that alerts are about."""
        is_asked = every in choices and spec == tumbling[every or ""]
        is_own = spec == own and most == _MAX_WINDOWS
        is_too_few, is_too_many = (
            length_ms < _FEWEST * spec.hop.ms,
            spec.hop.ms < length_ms // usual,
        )
        return not is_asked, not is_own, is_too_few, is_too_many

    for spec in sorted(starts_ms, key=rank):
        span = Span(starts_ms[spec], end_ms)
        for tried in dict.fromkeys([zone or own.zone, own.zone]):
            with suppress(MisfitError):
                windows = await Windows.plan(
                    gatherer, SeriesRequest(keys, replace(spec, zone=tried), span)
                )
                names = str(spec.window), str(spec.hop), str(tried)
                return Step(*names, tried != zone, choices), windows
    raise UnavailableError("panes expire faster than they can be charted")


def _known_zone(name: str | None) -> tzinfo | None:
    """A browser may know a zone that the worker does not."""
    try:
        return find_zone(name)
    except ConfigError:
        return None


def _held_from(
    settings: Settings,
    suited: Iterator[WindowSpec],
    horizons: Sequence[int],
    start_ms: int,
    latest_ms: float,
) -> Iterator[tuple[WindowSpec, int]]:
    """The steps for which short enough panes reach back far enough, and where each begins."""
    for step in suited:
        tier = sum(grid.length.ms <= step.grid.length.ms for grid in settings.grids) - 1
        if not horizons or horizons[tier] <= max(start_ms, horizons[-1]):
            yield step, start_ms
        elif horizons[tier] <= latest_ms:
            yield step, horizons[tier]
