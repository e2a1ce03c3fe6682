"""A stream's sketches, over the part of a range that every partition still retains."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import msgspec

from gmstream.errors import QueryError, UnavailableError
from gmstream.events.dimensions import By, Filter, View, parse_view
from gmstream.events.measures import Measure
from gmstream.query.admission import HeavyError, take_permit
from gmstream.query.groups import Groups
from gmstream.query.measuring import estimate
from gmstream.query.ranges import Span, When, parse_range
from gmstream.query.selection import KeySet, Partial, Selection, SketchSource
from gmstream.settings.stream import Settings
from gmstream.sketch import Estimate, Sketch
from gmstream.sketch.array import Estimates
from gmstream.windows import AFTER_ALL_MS, BEFORE_ALL_MS, Coverage
from gmstream.windows.left_out import Cause

_MAX_ATTEMPTS = 8


@dataclass(frozen=True, eq=False)
class Gatherer:
    """Gathers merged sketches for a `Stream`, which makes the estimates."""

    settings: Settings
    source: SketchSource
    names: tuple[str, ...] = ()
    """The measures that it gathers. By default, the stream's first."""

    def of(self, *names: str | None) -> Self:
        """One for other measures. None stands for the stream's first."""
        known = self.settings.measures
        for name in names:
            if name is not None and not (isinstance(name, str) and name in known):
                raise QueryError(f"there is no measure {name!r}: the stream has {', '.join(known)}")
        return replace(self, names=tuple(dict.fromkeys(it or next(iter(known)) for it in names)))

    def of_sketches(self, name: str | None, purpose: str) -> Self:
        """As `of`, for a question about the ids themselves."""
        if not (gatherer := self.of(name)).measure.is_sketch:
            able = ", ".join(it.name for it in self.settings.measures.values() if it.is_sketch)
            raise QueryError(
                f"{purpose} needs a measure of distinct ids, which {gatherer.measure.name} is not: "
                + (f"give measure, as one of {able}" if able else "add a count(distinct ...)")
            )
        return gatherer

    @property
    def measures(self) -> list[Measure]:
        known = self.settings.measures
        return [known[name] for name in self.names or list(known)[:1]]

    @property
    def measure(self) -> Measure:
        return self.measures[0]

    @property
    def estimator(self) -> str:
        return self.settings.estimator_of(self.measure.name)

    @cached_property
    def parts(self) -> tuple[str, ...]:
        """The stored measures that its own are computed from."""
        return tuple(dict.fromkeys(part for measure in self.measures for part in measure.parts))

    def selection(self, key_sets: Sequence[KeySet], asked: Span, **more: Any) -> Selection:
        return Selection(tuple(key_sets), asked.start_ms, asked.end_ms, self.parts, **more)

    async def gather(
        self, key_sets: Sequence[KeySet], asked: Span, **more: Any
    ) -> tuple[Partial, Span]:
        """A group for each key set that has events, and the range that they cover."""
        partial = await self.select(self.selection(key_sets, asked, **more))
        return partial, self.covered(asked, partial)

    async def select(self, selection: Selection) -> Partial:
        """What all partitions give for one and the same range, which is widened to whole panes."""
        grid = self.settings.grids[selection.tier or 0]
        start_ms, end_ms = selection.start_ms, selection.end_ms
        selection = msgspec.structs.replace(
            selection,
            start_ms=None if start_ms is None else grid.floor(start_ms),
            end_ms=None if end_ms is None else grid.ceil(end_ms),
        )
        for _ in range(_MAX_ATTEMPTS):
            partial = await self._admit(selection)
            start_ms, end_ms = selection.bounds
            fit_start_ms, fit_end_ms = self._coverage(partial, selection.tier).fit(start_ms, end_ms)
            # One partition may have given panes that another has expired, or holds only in coarser
            # ones. Then ask again, for the range that all of them can give.
            if selection.end_ms is not None and fit_end_ms > end_ms:
                selection = msgspec.structs.replace(selection, end_ms=fit_end_ms)
            elif (selection.start_ms is not None and fit_start_ms < start_ms) or (
                partial.first_ms is not None and max(start_ms, partial.first_ms) < fit_start_ms
            ):
                selection = msgspec.structs.replace(selection, start_ms=fit_start_ms)
            else:
                return partial
        raise UnavailableError("panes expire faster than they can be read: give a later start")

    def covered(self, asked: Span, partial: Partial, tier: int | None = None) -> Span:
        """What a reply covers of a range, and what it leaves out of that."""
        span = self._held(asked, partial, tier)
        added_ms = (partial.added_ms[name] for name in self.parts if name in partial.added_ms)
        if span.start_ms is not None and span.start_ms < max(added_ms, default=span.start_ms):
            span = replace(span, truncated=True, is_complete=False)
        if not partial.marks:
            return span
        # An open range reaches beyond the panes that have events, to those that should have.
        bounds = (
            BEFORE_ALL_MS if asked.start_ms is None else asked.start_ms,
            AFTER_ALL_MS if asked.end_ms is None else asked.end_ms,
        )
        index, fitted = partial.left_out, self._coverage(partial, tier).fit(*bounds)
        left_out, horizon_ms = index.between(*fitted), self._coverage(partial, None).horizon_ms
        late = 0 if horizon_ms is None else index.count(Cause.LATE, horizon_ms - 1, horizon_ms)
        if late and bounds[0] < (horizon_ms or 0):
            left_out["rejected"] = left_out.get("rejected", 0) + late
        is_trimmed = index.count(Cause.TRIMMED, span.start_ms or 0, span.end_ms or 0)
        return replace(
            span, left_out=left_out, is_complete=span.is_complete and not (left_out or is_trimmed)
        )

    async def sketches(
        self, key_sets: Sequence[KeySet], asked: Span, **more: Any
    ) -> tuple[list[Sketch], Span]:
        """One sketch for each key set, all over the same range."""
        partial, span = await self.gather(key_sets, asked, **more)
        return self.sketches_of(partial, len(key_sets)), span

    async def statuses(self) -> tuple[Partial, Span]:
        """Every partition's status and counts, and the range that is held. No sketch is merged."""
        partial = await self.select(Selection(with_statuses=True))
        return partial, self.covered(Span(None, None), partial)

    async def progress(self, published_ms: int | None = None) -> Partial:
        """As `statuses`, for the monitor. Of what is left out, it has only the losses."""
        selection = Selection(with_statuses=True, published_ms=published_ms, with_marks=False)
        return await self.select(selection)

    async def pane_range(self, asked: Span, tier: int | None = None) -> Partial:
        """The first and last pane in a range, and the horizons. No sketch is merged."""
        selection = Selection((), asked.start_ms, asked.end_ms, tier=tier, with_marks=False)
        return await self.select(selection)

    def range(self, start: When, end: When) -> Span:
        return parse_range(start, end, self.settings.window_spec.zone)

    def view(self, filter: Filter, by: By, *, inherited: Filter = None) -> View | None:
        return parse_view(self.settings.fields.dimensions, filter, by, inherited=inherited)

    def sketches_of(self, partial: Partial, count: int, measure: str = "") -> list[Sketch]:
        """The sketch of each of `count` key sets, which is empty if that had no events."""
        groups = partial.groups
        positions = map(int, groups.row_keys.to_pylist())
        found = dict(zip(positions, groups.sketches(measure or self.measure.name), strict=True))
        return [found[n] if n in found else self.empty_sketch() for n in range(count)]

    def empty_sketch(self) -> Sketch:
        settings = self.settings
        return Sketch(settings.k, settings.seed, compact=self.measure.name in settings.compact)

    def no_groups(self) -> Groups:
        counters = {name: self.settings.measures[name].is_counter for name in self.parts}
        return Groups.empty(counters, (self.settings.k, self.settings.seed))

    def totals(self, groups: Groups, confidence: float) -> Estimates:
        return estimate(self.measure, groups, confidence, self.settings.estimator)

    def total(self, sketch: Sketch, confidence: float = 0.95) -> Estimate:
        """A merged sketch's cardinality, by the stream's estimator."""
        return sketch.cardinality(confidence, estimator=self.settings.estimator)

    async def _admit(self, selection: Selection) -> Partial:
        """Gather at once if that is cheap, and otherwise once the query has a permit."""
        with contextlib.suppress(HeavyError):
            return await self.source.gather(selection)
        await take_permit()
        return await self.source.gather(selection)

    def _held(self, asked: Span, partial: Partial, tier: int | None) -> Span:
        """Whole panes, and none that expired or `from` left out."""
        grid, coverage = self.settings.grids[tier or 0], self._coverage(partial, tier)
        start_ms = partial.first_ms if asked.start_ms is None else grid.floor(asked.start_ms)
        end_ms = partial.end_ms if asked.end_ms is None else grid.ceil(asked.end_ms)
        if start_ms is None or end_ms is None:  # no events, so an open range is empty
            start_ms = end_ms = end_ms if start_ms is None else start_ms
        if start_ms is None or end_ms is None:
            return Span(None, None, lag=partial.lag)

        whole_from = (partial.from_ms, coverage.horizon_ms)
        truncated = any(start_ms < time_ms for time_ms in whole_from if time_ms is not None)
        start_ms, end_ms = (partial.moved.get(ms, ms) for ms in coverage.fit(start_ms, end_ms))
        if partial.from_ms is not None:  # a stream from `latest` may hold events dated earlier
            began_ms = grid.floor(partial.from_ms)
            first_ms = began_ms if partial.first_ms is None else min(began_ms, partial.first_ms)
            start_ms = max(start_ms, first_ms)
        span = Span(start_ms, max(start_ms, end_ms), truncated, lag=partial.lag)
        return replace(span, widened=True) if span.exceeds(asked) else span

    def _coverage(self, partial: Partial, tier: int | None) -> Coverage:
        return Coverage(self.settings.grids, partial.horizons, tier)
