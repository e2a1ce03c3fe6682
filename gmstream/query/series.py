"""Series: which windows one lists, which tier they are made from, and what it says of each."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, compress, islice, pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from gmstream.errors import ConfigError, QueryError
from gmstream.query import admission
from gmstream.query.answers import Answer, DriftAnswer, answer, members
from gmstream.query.gatherer import Gatherer
from gmstream.query.groups import parts_of
from gmstream.query.merging import check_sketches
from gmstream.query.pages import batches
from gmstream.query.ranges import Span, When, parse_range
from gmstream.query.selection import KeySet, Partial, Selection
from gmstream.settings.windows import parse_window_spec, parse_zone
from gmstream.sketch import Estimate
from gmstream.sketch.estimators import algebra
from gmstream.sketch.expression import DIFFERENCE
from gmstream.sketch.sketch import Snapshot
from gmstream.windows import Pane, WindowSpec, format_time

MAX_WINDOWS = 10_000
_MAX_STRAY_PANES = 10


class MisfitError(QueryError):
    """The panes that are held do not fit in the windows that were asked for."""


class SeriesRequest(NamedTuple):
    keys: KeySet
    spec: WindowSpec
    asked: Span

    @classmethod
    def parse(
        cls,
        keys: KeySet,
        own: WindowSpec,
        start: When,
        end: When,
        every: object,
        timezone: object,
        window: object = None,
    ) -> Self:
        """`every` and `timezone` replace the length and the zone of the stream's own windows.

        With `window` too, they last that long and begin `every` so often.
        """
        try:
            zone = own.zone if timezone is None else parse_zone(timezone, "timezone")
            spec = WindowSpec(own.window, own.hop, zone)
            if (every, window) != (None, None):
                spec = parse_window_spec(every if window is None else window, every, zone, "every")
        except ConfigError as error:
            raise QueryError(str(error)) from None
        return cls(keys, spec, parse_range(start, end, zone))


class _Plan(NamedTuple):
    tier: int
    windows: list[Pane]
    """It begins with the one before the first that is listed."""
    cut: tuple[Pane, ...] = ()
    """The first or last window, if stray panes beyond it are in no window."""


class Windows:
    """The windows that overlap a range, and what is held of each."""

    def __init__(self, gatherer: Gatherer, request: SeriesRequest, plan: _Plan) -> None:
        self._gatherer, self._request = gatherer, request
        self._tier, self.with_earlier, self._cut = plan
        self.listed = self.with_earlier[1:]
        """The bounds of each whole window. Its answer leaves out any part that has expired."""

    @classmethod
    async def plan(cls, gatherer: Gatherer, request: SeriesRequest) -> Self:
        return cls(gatherer, request, await _plan(gatherer, request))

    async def selection(self, windows: Sequence[Pane], **more: Any) -> Selection:
        """Of the parts that some of the windows are made of."""
        spec = self._request.spec
        parts = len(windows) * (spec.window.ms // spec.grid.length.ms)
        check_sketches(parts)
        if len(windows) > admission.MAX_CHEAP_GROUPS or parts > admission.MAX_CHEAP_SKETCHES:
            await admission.take_permit()  # for the estimates, however few sketches there are
        bounds = Span(windows[0].start_ms, windows[-1].end_ms)
        keys, ranges = [self._request.keys], parts_of(windows)
        return self._gatherer.selection(keys, bounds, tier=self._tier, ranges=ranges, **more)

    def span(self, window: Pane, partial: Partial) -> Span:
        span = self._gatherer.covered(Span(*window), partial, self._tier)
        truncated = span.truncated or window in self._cut
        return replace(span, truncated=truncated, widened=span.exceeds(self._request.asked))


class Series(NamedTuple):
    """The windows of one key set."""

    gatherer: Gatherer
    windows: Windows
    partial: Partial

    @classmethod
    async def gather(cls, gatherer: Gatherer, request: SeriesRequest) -> Self:
        return await cls.of(gatherer, await Windows.plan(gatherer, request))

    @classmethod
    async def of(cls, gatherer: Gatherer, windows: Windows) -> Self:
        if not windows.listed:
            return cls(gatherer, windows, Partial(gatherer.no_groups()))
        selection = await windows.selection(windows.with_earlier)
        return cls(gatherer, windows, await gatherer.select(selection))

    def totals(self, confidence: float) -> list[Answer]:
        windows = self.windows.listed
        padded = batches(self.partial.groups, windows, is_padded=True) if windows else ()
        totals = (
            it for groups in padded for it in self.gatherer.totals(groups, confidence).to_list()
        )
        return [
            answer(total, self.windows.span(window, self.partial))
            for window, total in zip(windows, totals, strict=True)
        ]

    def drifts(self, confidence: float) -> list[DriftAnswer]:
        """What the window before lacks, a window's answer lacks too."""
        estimator, answers = self.gatherer.estimator, []
        for (earlier, before), (window, sketch) in pairwise(
            self.sketches(self.windows.with_earlier)
        ):
            own = self.windows.span(window, self.partial)
            both = self.windows.span(Pane(earlier.start_ms, window.end_ms), self.partial)
            span = replace(
                own,
                truncated=both.truncated or own.truncated,
                left_out=both.left_out,
                is_complete=both.is_complete,
            )
            similarity = Estimate(math.nan, math.nan, math.nan)
            if algebra.has_similarity(sketch, before, estimator):
                similarity = algebra.similarity(sketch, before, confidence, estimator)
            fields = members(similarity, span)
            new = algebra.evaluate(DIFFERENCE, {"a": sketch, "b": before}, confidence, estimator)
            answers.append(DriftAnswer(**fields, new=span.qualify(new)))
        return answers

    def sketches(self, windows: Sequence[Pane]) -> Iterator[tuple[Pane, Snapshot]]:
        for batch, groups in self.partial.groups.in_batches(windows):
            for window in admission.while_wanted(batch):
                found = groups.starting_at(window.start_ms).sketches(self.gatherer.measure.name)
                yield window, Snapshot(found[0] if found else self.gatherer.empty_sketch())


async def _plan(gatherer: Gatherer, request: SeriesRequest) -> _Plan:
    """The coarsest tier that the windows can be made of, and those of them that it holds."""
    spec, asked, grids = request.spec, request.asked, gatherer.settings.grids
    state, held = await gatherer.gather([], _of_whole_windows(asked, spec))
    if held.start_ms is None or held.end_ms is None:
        return _Plan(0, [])
    end_ms = held.end_ms if asked.end_ms is None else asked.end_ms
    wanted_ms = held.start_ms if asked.start_ms is None else max(asked.start_ms, held.start_ms)
    for tier, grid in reversed(list(enumerate(grids))):
        horizon_ms = grid.floor(state.horizons[tier]) if state.horizons else wanted_ms
        start_ms = max(wanted_ms, horizon_ms)
        # Where this tier holds none of the range, its last windows still show whether it would do.
        tried = _windows(spec, min(start_ms, end_ms - 1), end_ms)
        misfit = next((ms for window in tried for ms in window if grid.floor(ms) != ms), None)
        if misfit is None:
            break
    else:
        raise MisfitError(
            f"a window would begin or end at {format_time(misfit or 0, spec.zone)}, inside one of "
            f"the stream's panes of {grid.length} in {gatherer.settings.window_spec.zone}: choose "
            "an every and a timezone that whole panes fit"
        )
    has_older = state.first_ms is not None and state.first_ms < horizon_ms
    if asked.start_ms is not None and wanted_ms < horizon_ms and has_older:
        # The finest tier that reaches back far enough, or else the last.
        reaching = (g for g, ms in zip(grids, state.horizons, strict=False) if ms <= wanted_ms)
        own_zone = gatherer.settings.window_spec.zone
        zone = "" if spec.zone == own_zone else f" in the timezone {own_zone}"
        raise MisfitError(
            f"before {format_time(horizon_ms, spec.zone)} the stream holds no pane shorter than "
            f"{grids[tier + 1].length}, and these windows cannot be made of those: give a later "
            f"start, or an every such as {next(reaching, grids[-1]).length}{zone}"
        )
    windows = list(_windows(spec, start_ms, end_ms))
    if len(windows) <= MAX_WINDOWS + 1:
        return _Plan(tier, windows)
    # One wrong timestamp can stretch an open range over years. Leave out a few such panes.
    if None in (asked.start_ms, asked.end_ms):
        found, _ = await gatherer.gather(
            [request.keys], Span(start_ms, end_ms), tier=tier, by_pane=True
        )
        panes = found.groups.starts_ms.tolist() or [start_ms]
        first_ms, last_ms = _busiest(panes, (MAX_WINDOWS - 1) * spec.hop.ms - spec.window.ms)
        first_ms = first_ms if asked.start_ms is None else start_ms
        last_ms = grid.pane(last_ms).end_ms if asked.end_ms is None else end_ms
        strays = sum(ms < first_ms for ms in panes), sum(ms >= last_ms for ms in panes)
        windows = list(_windows(spec, first_ms, last_ms))
        if sum(strays) <= _MAX_STRAY_PANES and len(windows) <= MAX_WINDOWS + 1:
            return _Plan(tier, windows, tuple(compress((windows[1], windows[-1]), strays)))
    raise _too_long(start_ms, end_ms, spec)


def _of_whole_windows(asked: Span, spec: WindowSpec) -> Span:
    """The range of every window that overlaps a range."""
    start_ms, end_ms, too_long_ms = asked.start_ms, asked.end_ms, (MAX_WINDOWS + 1) * spec.hop.ms
    if start_ms is not None and end_ms is not None and end_ms - start_ms >= too_long_ms:
        raise _too_long(start_ms, end_ms, spec)
    return Span(
        None if start_ms is None else spec.first_with(start_ms),
        None if end_ms is None else spec.end(spec.before(end_ms)),
    )


def _windows(spec: WindowSpec, start_ms: int, end_ms: int) -> Iterator[Pane]:
    """The window before those that overlap a range, then those, up to one over the limit."""
    if start_ms < end_ms:
        before_ms = spec.before(spec.first_with(start_ms))
        for each_ms in chain([before_ms], islice(spec.windows(start_ms, end_ms), MAX_WINDOWS + 1)):
            yield Pane(each_ms, spec.end(each_ms))


def _busiest(panes: Sequence[int], length_ms: int) -> tuple[int, int]:
    """The first and last pane of the latest range of this length that has the most panes."""
    ends = np.searchsorted(panes, np.add(panes, max(length_ms, 0)), side="right")
    held = ends - np.arange(len(panes))
    first = int(np.flatnonzero(held == held.max())[-1])
    return panes[first], panes[ends[first] - 1]


def _too_long(start_ms: int, end_ms: int, spec: WindowSpec) -> QueryError:
    count = max(MAX_WINDOWS + 1, -((spec.first_with(start_ms) - end_ms) // spec.hop.ms))
    return QueryError(
        f"start and end span {count:,} windows, and the limit is {MAX_WINDOWS:,}: "
        "narrow the range, or give a longer every"
    )
