"""The sketches of some files, and their estimates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gmstream.events.batch import Events
from gmstream.events.measures import CARDINALITY
from gmstream.events.times import EARLIEST_MS, LATEST_MS
from gmstream.pipeline.fields import Fields
from gmstream.query.choosing import PaneChoice
from gmstream.query.groups import Groups, parts_of
from gmstream.query.merging import Merge
from gmstream.query.ranges import Span
from gmstream.query.selection import Counts, KeySet, Selection
from gmstream.query.status import TopId
from gmstream.query.table import Layout
from gmstream.query.top import top_ids
from gmstream.settings.stream import describe_compact, describe_estimator
from gmstream.sketch import Estimate, Sketch
from gmstream.sketch.estimators.totals import DEFAULT_ESTIMATOR
from gmstream.windows import Length, Pane, Panes, WindowSpec
from gmstream.windows.left_out import Cause, LeftOut, MarkIndex

_SKETCHES_AT_A_TIME = 20_000
_MILLENNIUM = Length(365_000 * 86_400_000)
ALL_TIME = WindowSpec(_MILLENNIUM, _MILLENNIUM)
"""Stands in when there are no windows: one huge pane holds every event, and covers any range."""
ONLY_PANE = ALL_TIME.grid.pane(ALL_TIME.grid.ceil(0))
ANY_TIME = Pane(EARLIEST_MS, LATEST_MS)
"""The range of rows that are left out and may belong to any pane."""


class WindowEstimate(NamedTuple):
    """The estimate of one key in one window. The bounds are None if there are no windows."""

    key: str
    start_ms: int | None
    end_ms: int | None
    estimate: Estimate
    top: tuple[TopId, ...]
    left_out: dict[str, int]


class WindowSketches(NamedTuple):
    """The sketches of one window by key. The bounds are None if there are no windows."""

    sketches: Mapping[str, Sketch]
    start_ms: int | None
    end_ms: int | None
    left_out: dict[str, int]


class Run(NamedTuple):
    """What became of the rows that one command read."""

    counts: Counts
    left_out: LeftOut


@dataclass
class Summary:
    """All that was read from some files. `--save` writes one, and `serve` answers from one."""

    panes: Panes
    fields: dict[str, Any]
    """How the events were read, as `Fields.mapping` gives it."""
    counts: Counts = field(default_factory=Counts)
    estimator: str = DEFAULT_ESTIMATOR
    """For its totals. It is not saved."""
    left_out: LeftOut = field(default_factory=LeftOut)
    definitions: Fields | None = None
    """The key and the measures, if the setting `measure` was used."""
    runs: dict[str, Run] = field(default_factory=dict)
    """What `counts` and `left_out` add up, by a random name for each."""
    units: dict[str, str] = field(default_factory=dict)
    """By measure. They are not saved."""

    @property
    def window_spec(self) -> WindowSpec | None:
        return None if self.panes.window_spec is ALL_TIME else self.panes.window_spec

    @property
    def keys(self) -> set[str]:
        return set().union(*self.panes.sketches.values())

    @property
    def tops(self) -> dict[str, int]:
        return {name: it.top for name, it in self.panes.measures.items() if it.top}

    @property
    def sketch_count(self) -> int:
        """Counters are included."""
        return sum(tier.count() for tier in self.panes.all_tiers)

    def describe(self) -> dict[str, Any]:
        """The settings, as a user would write them."""
        spec, defined = self.window_spec, self.definitions
        return {
            "k": self.panes.k,
            "seed": self.panes.seed,
            **self.fields,
            "pane": spec and str(spec.grid.length),
            **(spec.describe() if spec else {"window": None, "hop": None}),
            **describe_estimator(self.estimator),
            **describe_compact(self.panes.compact),
            **({"measure": defined.measure_texts} if defined else {}),
            **({"top": self.tops if defined else self.panes.top} if self.tops else {}),
        }

    def fold(self, events: Events) -> None:
        if self.window_spec is None:
            events = replace(events, times_ms=np.full(len(events), ONLY_PANE.start_ms))
        self.panes.fold(events)

    def mark(self, cause: Cause, where: Pane, count: int) -> None:
        """Note rows that belong somewhere in a range, which is widened to whole panes."""
        if self.window_spec is None or where == ANY_TIME:
            where = ANY_TIME
        else:
            grid = self.window_spec.grid
            where = Pane(grid.floor(where.start_ms), grid.ceil(where.end_ms))
        if count:
            self.left_out.add(cause, where, count)

    def add_runs(self, runs: Mapping[str, Run]) -> None:
        for name, run in runs.items():
            self.runs[name] = run
            self.counts = Counts.total([self.counts, run.counts])
            for cause, start_ms, end_ms, total in run.left_out.kept():
                self.mark(cause, Pane(start_ms, end_ms), total)

    def table(self) -> Iterator[pa.Table]:
        """A row for each key in each window with events, in at least one piece."""
        assert self.definitions
        layout, spans = layout_of(self.definitions, self.estimator), self._spans()
        order = [(name, "ascending") for name in ("start", *layout.dimensions)]
        by_start = {window.start_ms: span for window, span in spans.items()}
        for _, groups in self._groups(list(spans) or [ONLY_PANE]):
            yield layout.rows(groups, by_start.__getitem__).sort_by(order)

    def estimates(self) -> Iterator[WindowEstimate]:
        """The estimates of each window with events, oldest first, and heaviest key first."""
        first_ms = min(self.panes.sketches, default=ONLY_PANE).start_ms
        marks = MarkIndex(self.left_out.marks())
        for window in self.windows():
            spec, before = self.window_spec, None
            if self.panes.top and spec and window.start_ms is not None:
                start_ms = spec.before(window.start_ms)
                end_ms = spec.end(start_ms)
                if start_ms >= first_ms and not marks.count(Cause.REJECTED, start_ms, end_ms):
                    (before,) = self._merge([Pane(start_ms, end_ms)])
            yield from self._ranked(window, before)

    def windows(self) -> Iterator[WindowSketches]:
        """Each window with events, oldest first."""
        spans = self._spans()
        for span, sketches in zip(spans.values(), self._merge(list(spans)), strict=True):
            yield WindowSketches(sketches, span.start_ms, span.end_ms, span.left_out)

    def rejected_windows(self) -> list[int]:
        """The starts of the windows that have no events, but rejected rows with a time in them."""
        if (spec := self.window_spec) is None:
            return []
        panes = (Pane(mark.start_ms, mark.end_ms) for mark in self.left_out.kept())
        dated = (pane for pane in panes if pane == spec.grid.pane(pane.middle_ms))
        starts = {start for pane in dated for start in spec.windows(*pane)}
        return sorted(
            ms for ms in starts if not self.panes.first.tiers[0].between(ms, spec.end(ms))
        )

    def _spans(self) -> dict[Pane, Span]:
        """Each window with events, oldest first, and what it covers and lacks."""
        spec, marks = self.window_spec, MarkIndex(self.left_out.marks())
        if spec is None:
            return {ONLY_PANE: Span(None, None, left_out=marks.between(*ANY_TIME))}
        tier, spans = self.panes.first.tiers[0], {}
        starts = {ms for it in tier.sketches for ms in spec.windows(it.middle_ms, it.middle_ms + 1)}
        for window in (Pane(start_ms, spec.end(start_ms)) for start_ms in sorted(starts)):
            start_ms, end_ms = map(tier.nearest_bound, window)
            spans[window] = Span(start_ms, end_ms, left_out=marks.between(start_ms, end_ms))
        return spans

    def _groups(self, windows: list[Pane]) -> Iterator[tuple[Sequence[Pane], Groups]]:
        """A few windows at a time, and every measure of each key in them."""
        panes = self.panes
        size = max(_SKETCHES_AT_A_TIME * len(panes.sketches) // max(self.sketch_count, 1), 1)
        for first in range(0, len(windows), size):
            group, names = windows[first : first + size], tuple(panes.measures)
            bounds, parts = (group[0].start_ms, group[-1].end_ms), parts_of(group)
            selection = Selection((KeySet(),), *bounds, names, by_key=True, ranges=parts)
            choice = PaneChoice(selection, panes.grids, ())
            chosen = {name: choice.choose([it.tiers]) for name, it in panes.measures.items()}
            yield from Merge(chosen, selection, panes.k, panes.seed).run().in_batches(group)

    def _merge(self, windows: list[Pane]) -> Iterator[dict[str, Sketch]]:
        """Each window's sketches of `cardinality`, by key."""
        for batch, groups in self._groups(windows):
            for own in (groups.starting_at(window.start_ms) for window in batch):
                yield dict(zip(own.row_keys.to_pylist(), own.sketches(CARDINALITY), strict=True))

    def _ranked(
        self, window: WindowSketches, before: Mapping[str, Sketch] | None
    ) -> list[WindowEstimate]:
        sketches, start_ms, end_ms, left_out = window
        rows, limit, empty = [], self.panes.top, Sketch(self.panes.k, self.panes.seed)
        for key, sketch in sketches.items():
            total = sketch.cardinality(estimator=self.estimator)
            total = replace(total, exact=False) if left_out else total
            earlier = None if before is None else before.get(key, empty)
            ids = top_ids(sketch, limit, total.value, earlier)
            rows.append(WindowEstimate(key, start_ms, end_ms, total, ids, left_out))
        return sorted(rows, key=lambda row: (-row.estimate.value, row.key))


def layout_of(fields: Fields, estimator: str = DEFAULT_ESTIMATOR) -> Layout:
    """Raises QueryError if a dimension has the name of another column."""
    return Layout(fields.dimensions, list(fields.measures.values()), 0.95, estimator)
