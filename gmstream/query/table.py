"""The table: some measures, with a row for each group of keys in each window."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.errors import QueryError
from gmstream.events.dimensions import By, Filter, by_names, split_keys
from gmstream.events.measures import Measure
from gmstream.query.admission import in_thread
from gmstream.query.gatherer import Gatherer
from gmstream.query.groups import Groups
from gmstream.query.measuring import estimate
from gmstream.query.pages import Ranker, batches, pages
from gmstream.query.ranges import Span, When
from gmstream.query.selection import KeySet, Partial
from gmstream.query.series import SeriesRequest, Windows
from gmstream.sketch.estimators.intervals import check_confidence
from gmstream.terminal import left_out_cell
from gmstream.windows import Pane, to_datetime

TIME = pa.timestamp("us", "UTC")  # Nanoseconds would not reach past the year 2262.
_ASCENDING, _RANK = ":asc", ":rank"
_RANGE_COLUMNS = ("start", "end", "truncated", "widened", "left_out")
ENDINGS = ("", "_low", "_high")
"""Of the names of a measure's columns."""


def measure_type(measure: Measure) -> pa.DataType:
    return pa.int64() if measure.is_counter and measure.is_count else pa.float64()


def measure_columns(
    measure: Measure, groups: Groups, confidence: float, estimator: str
) -> dict[str, pa.Array]:
    """A measure and its bounds, for each group."""
    *bounds, _ = estimate(measure, groups, confidence, estimator)
    return {
        measure.name + end: pa.array(values, mask=~np.isfinite(values)).cast(measure_type(measure))
        for end, values in zip(ENDINGS, bounds, strict=True)
    }


@dataclass(frozen=True)
class Layout:
    """The columns of a table."""

    dimensions: Sequence[str]
    measures: Sequence[Measure]
    confidence: float
    estimator: str

    def __post_init__(self) -> None:
        check_confidence(self.confidence)
        others = (f"{it.name}{end}" for it in self.measures for end in ENDINGS)
        for name in {*others, *_RANGE_COLUMNS}.intersection(self.dimensions):
            raise QueryError(
                f"the dimension {name!r} has the name of another column of the table: give the "
                f"key another, as in 'expr:\"{name}\" as name'"
            )

    def rows(self, groups: Groups, span_of: Callable[[int], Span]) -> pa.Table:
        """A row for each group. `span_of` gives the range that begins at a group's start."""
        starts_ms, index = np.unique(groups.starts_ms, return_inverse=True)
        spans = list(map(span_of, starts_ms.tolist()))

        def of_spans(values: Iterable[object], kind: pa.DataType) -> pa.Array:
            return pa.array(values, kind).take(index)

        parts = split_keys(groups.keys, len(self.dimensions))
        columns = {
            name: part.take(groups.key_index).cast(pa.string())
            for name, part in zip(self.dimensions, parts, strict=True)
        }
        for name in ("start", "end"):
            times_ms = (getattr(span, f"{name}_ms") for span in spans)
            columns[name] = of_spans(
                (None if ms is None else to_datetime(ms) for ms in times_ms), TIME
            )
        for measure in self.measures:
            columns |= measure_columns(measure, groups, self.confidence, self.estimator)
        columns["truncated"] = of_spans((span.truncated for span in spans), pa.bool_())
        columns["widened"] = of_spans((span.widened for span in spans), pa.bool_())
        columns["left_out"] = of_spans((left_out_cell(it.left_out) for it in spans), pa.string())
        return pa.table(columns)


@dataclass(frozen=True)
class TableQuery:
    gatherer: Gatherer
    layout: Layout
    request: SeriesRequest
    has_windows: bool
    order: Measure | None
    limit: int | None
    is_ascending: bool = False

    @classmethod
    def parse(
        cls,
        gatherer: Gatherer,
        *,
        measure: str | Iterable[str] | None = None,
        by: By = None,
        filter: Filter = None,
        start: When = None,
        end: When = None,
        every: str | None = None,
        window: str | None = None,
        timezone: str | None = None,
        search: str = "",
        order: str | None = None,
        limit: int | None = None,
        confidence: float = 0.95,
    ) -> Self:
        if limit is not None and not (type(limit) is int and limit >= 1):
            raise QueryError(f"limit is {limit!r}: give a number of rows, or leave it out")
        names = (
            [measure] if isinstance(measure, str) else [*(measure or gatherer.settings.measures)]
        )
        is_ascending = isinstance(order, str) and order.endswith(_ASCENDING)
        order = order.removesuffix(_ASCENDING) if order and is_ascending else order
        gatherer, settings = gatherer.of(*names, *([order] if order else [])), gatherer.settings
        keys = KeySet.matching(gatherer.view(filter, by := by_names(by)), search=search)
        request = SeriesRequest.parse(
            keys, settings.window_spec, start, end, every, timezone, window
        )
        layout = Layout([*dict.fromkeys(by)], gatherer.measures, confidence, settings.estimator)
        ordered = settings.measures[order or names[0]] if order or limit else None
        has_windows = (every, window) != (None, None)
        return cls(gatherer, layout, request, has_windows, ordered, limit, is_ascending)

    async def pieces(self) -> AsyncIterator[pa.Table]:
        """The rows, in at least one piece. Only with `order` or `limit` are they all held."""
        gatherer, request, layout = self.gatherer, self.request, self.layout
        by_key, windows = bool(layout.dimensions), list[Pane]()
        selection = gatherer.selection([request.keys], request.asked, by_key=by_key)
        if self.has_windows:
            planned = await Windows.plan(gatherer, request)
            if not (windows := planned.listed):
                yield layout.rows(gatherer.no_groups(), lambda _: request.asked)
                return
            selection = await planned.selection(windows, by_key=by_key)
        by_start = {window.start_ms: window for window in windows}

        def rows_of(groups: Groups, partial: Partial) -> pa.Table:
            if windows:
                return layout.rows(groups, lambda ms: planned.span(by_start[ms], partial))
            return layout.rows(groups, lambda _: gatherer.covered(request.asked, partial))

        ties = ["start", *layout.dimensions]
        if order := self.order:

            def with_rank(groups: Groups, partial: Partial) -> pa.Table:
                rows = rows_of(groups, partial)
                values = rows[order.name]
                return rows.append_column(_RANK, pc.negate(values) if self.is_ascending else values)

            ranker = Ranker(with_rank, _RANK, self.limit or 2**62, ties, windows)
            # Totals bound a union only from above, so they cannot rule out the smallest.
            best = await ranker.rank(gatherer, selection, None if self.is_ascending else order)
            yield best.drop_columns(_RANK)
            return
        async for partial in pages(gatherer, selection):
            unread = iter(batches(partial.groups, windows, is_padded=not by_key))
            while (groups := await in_thread(next, unread, None)) is not None:
                rows = await in_thread(rows_of, groups, partial)
                yield await in_thread(rows.sort_by, [(name, "ascending") for name in ties])
            del partial, unread, rows
