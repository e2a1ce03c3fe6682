"""Reading a scan's cells, by the table query's road, and merging them again for DuckDB."""

from collections.abc import AsyncIterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.errors import QueryError, UnavailableError
from gmstream.events.dimensions import View, split_keys
from gmstream.query.admission import MAX_CHEAP_GROUPS, in_thread, take_permit
from gmstream.query.gatherer import Gatherer
from gmstream.query.groups import Column, Groups
from gmstream.query.pages import Ranker, pages
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet, Partial, Selection
from gmstream.query.table import measure_columns
from gmstream.sketch.array import NoRoomError, SketchArray
from gmstream.sql import limits
from gmstream.sql.buckets import Evaluate, Timeline
from gmstream.sql.catalog import STATUS_COLUMNS
from gmstream.sql.scan import CELL, Ranking, Scan
from gmstream.sql.status import Statuses
from gmstream.sql.steps import FIRST, LAST
from gmstream.windows import Coverage, Pane

_ONE_KEY = pa.array([b"0"], pa.large_binary())
_TOO_MANY_SKETCHES = (
    f"the statement would merge more than {limits.MAX_BYTES >> 20} MiB of sketches at once: narrow "
    "it, or group by plain dimensions with no join or rollup"
)


class ExpiredError(UnavailableError):
    """Panes were rolled up after the buckets were chosen."""


class Cells:
    """A table with a row for each cell. While they fit, it keeps their sketches too."""

    def __init__(
        self,
        scan: Scan,
        timeline: Timeline,
        evaluate: Evaluate,
        confidence: float,
        budget: limits.Budget,
    ) -> None:
        self._scan, self._timeline, self._evaluate = scan, timeline, evaluate
        self._confidence, self._budget = confidence, budget
        self._gatherer = _gatherer_of(scan, timeline.state)
        self._by = scan.by
        buckets = timeline.buckets
        _, first_rows, classes = np.unique(buckets.classes, return_index=True, return_inverse=True)
        self._class_starts = buckets.starts[first_rows][classes]
        """For each bucket, the start of the first one with the same features."""
        self._joins_buckets = len(first_rows) < len(buckets) and not scan.is_by_pane
        self._joins_keys = not {*map(scan.column, self._by)} <= {*scan.keys.features}
        self._kept: list[Groups] | None = None if scan.is_direct else []
        self._last_merge: tuple[pa.ListArray, Groups] | None = None
        self.table: pa.Table
        self.statuses: Statuses
        self.warnings: list[str]

    async def read(self) -> None:
        scan, buckets = self._scan, self._timeline.buckets
        if len(buckets) > MAX_CHEAP_GROUPS:
            await take_permit()
        pieces = [self._rows(self._gatherer.no_groups())]
        is_as_gathered = not (self._joins_buckets or self._joins_keys or scan.keys.conditions)
        if len(buckets) and scan.ranking and self._by and is_as_gathered:
            pieces.append(await self._ranked(scan.ranking))
        elif len(buckets):
            async for groups in self._groups():
                pieces.append(await in_thread(self._keep, groups))
                if sum(map(len, pieces)) >= (scan.enough_rows or np.inf):
                    break
        self.table = await in_thread(self._finish, pa.concat_tables(pieces))

    def merge(self, name: str, lists: pa.ListArray) -> pa.Array:
        """A measure's column, for each list of cells."""
        cells, owners = pc.list_flatten(lists), pc.list_parent_indices(lists)
        owners = owners.filter(cells.is_valid()).to_numpy()  # an outer join gives null
        cells = cells.drop_null().to_numpy()
        if len(cells) == len(lists) and (owners == np.arange(len(lists))).all():
            return self.table[name].take(cells).cast(pa.float64()).combine_chunks()
        if not (self._last_merge and self._last_merge[0].equals(lists)):
            self._last_merge = lists, self._merged(cells, owners, len(lists))
        return self._values(self._last_merge[1])[name].cast(pa.float64())

    def _merged(self, cells: np.ndarray, owners: np.ndarray, count: int) -> Groups:
        if self._kept is None:
            raise QueryError(_TOO_MANY_SKETCHES)
        groups = self._kept[0][cells]
        groups.starts_ms = owners.astype(np.int64)
        return Groups.merge([groups]).padded(range(count))

    def _selection(self) -> Selection:
        scan, buckets, dimensions = self._scan, self._timeline.buckets, self._scan.stream.dimensions
        filter = tuple((dimensions.index(name), (*values,)) for name, values in scan.filter.items())
        by = () if self._by == dimensions else tuple(map(dimensions.index, self._by))
        keys = KeySet(View(len(dimensions), filter, by) if filter or by else None)
        ranges = tuple(map(Pane, buckets.starts.tolist(), buckets.ends.tolist()))
        return self._gatherer.selection(
            [keys],
            Span(ranges[0].start_ms, ranges[-1].end_ms),
            by_key=bool(self._by),
            ranges=ranges if len(ranges) > 1 or scan.is_by_pane else (),
            by_pane=scan.is_by_pane,
            with_marks=False,
        )

    async def _ranked(self, ranking: Ranking) -> pa.Table:
        name, ties, count = ranking

        def rows_of(groups: Groups, partial: Partial) -> pa.Table:
            return self._rows(self._placed(groups, partial))

        ranker = Ranker(rows_of, name, count, list(dict.fromkeys([*ties, "time", *self._by])))
        measure = self._scan.stream.columns[name].measure
        return await ranker.rank(self._gatherer, self._selection(), measure)

    async def _groups(self) -> AsyncIterator[Groups]:
        """The cells, a page at a time. If a cell has several keys, they all come at the end."""
        needs, joined = self._scan.keys, self._gatherer.no_groups()
        examples: tuple[pa.Array, pa.Array] | None = None
        async for partial in pages(self._gatherer, self._selection()):
            groups = await in_thread(self._placed, partial.groups, partial)
            if len(groups) and (needs.conditions or self._joins_keys):
                keys = pa.table(self._dimensions(groups.keys))
                passes, classes = await self._evaluate(keys, needs.conditions, needs.features)
                groups = groups[np.asarray(passes)[groups.key_index]]
                if self._joins_keys:
                    examples = await in_thread(_first_of_each, examples, classes, groups.keys)
                    groups.keys = examples[1].take(pc.index_in(classes, examples[0]))
                    joined = await in_thread(self._join, joined, groups)
                    continue
            yield await in_thread(Groups.merge, [groups]) if self._joins_buckets else groups
        if len(joined):
            yield joined

    def _join(self, *parts: Groups) -> Groups:
        try:
            return Groups.merge(parts, limits.MAX_BYTES)
        except NoRoomError:
            raise QueryError(_TOO_MANY_SKETCHES) from None

    def _placed(self, groups: Groups, partial: Partial) -> Groups:
        """Each group at the start of its pane, or of the first bucket of its class."""
        timeline, buckets = self._timeline, self._timeline.buckets
        if partial.horizons != timeline.state.horizons:
            coverage = Coverage(self._gatherer.settings.grids, partial.horizons, None)
            if timeline.first_cut(buckets, coverage):
                raise ExpiredError("panes expire faster than they can be read: give a later start")
            timeline.state.horizons = partial.horizons
        if not self._scan.is_by_pane:
            groups = groups[:]
            groups.starts_ms = self._class_starts[self._bucket_of(groups.starts_ms)]
        return groups

    def _bucket_of(self, starts_ms: np.ndarray) -> np.ndarray:
        return (self._timeline.buckets.starts.searchsorted(starts_ms, "right") - 1).clip(0)

    def _keep(self, groups: Groups) -> pa.Table:
        rows, budget = self._rows(groups), self._budget
        budget.row_bytes -= rows.nbytes
        if budget.row_bytes < 0:
            raise QueryError(
                f"the statement would read more than {limits.MAX_BYTES >> 20} MiB of rows from "
                f"{self._scan.stream.stream.name}: narrow it, or use the table query"
            )
        if self._kept is not None:
            budget.sketch_bytes -= groups.nbytes
            self._kept = [*self._kept, groups] if budget.sketch_bytes >= 0 else None
        return rows

    def _rows(self, groups: Groups) -> pa.Table:
        columns = {n: it.take(groups.key_index) for n, it in self._dimensions(groups.keys).items()}
        values = self._values(groups)
        columns |= {name: values[name] for name in self._scan.values if name in values}
        return pa.table({"time": groups.starts_ms, **columns})

    def _dimensions(self, keys: pa.Array) -> dict[str, pa.Array]:
        parts = split_keys(keys, len(self._by))
        return {name: it.cast(pa.string()) for name, it in zip(self._by, parts, strict=True)}

    def _values(self, groups: Groups) -> dict[str, pa.Array]:
        estimator = self._gatherer.settings.estimator
        return {
            name.lower(): column
            for measure in self._gatherer.measures
            for name, column in measure_columns(
                measure, groups, self._confidence, estimator
            ).items()
        }

    def _finish(self, rows: pa.Table) -> pa.Table:
        scan, timeline, starts_ms = self._scan, self._timeline, rows["time"].to_numpy()
        self.statuses, columns = Statuses(scan, self._gatherer, timeline), {}
        self.warnings = self.statuses.warnings()
        has_status = scan.values.keys() & STATUS_COLUMNS.keys()
        if scan.steps.edges or has_status:
            buckets = timeline.buckets[self._bucket_of(starts_ms)]
            columns = {FIRST: buckets.firsts, LAST: buckets.lasts}
            columns |= self.statuses.columns(starts_ms, buckets.periods) if has_status else {}
        if not scan.is_direct:
            columns[CELL] = np.arange(len(rows))
        if self._kept is not None:
            self._kept = [_stacked([self._gatherer.no_groups(), *self._kept])]
        return pa.table(dict(zip(rows.column_names, rows.columns, strict=True)) | columns)


def _gatherer_of(scan: Scan, state: Partial) -> Gatherer:
    """With no measure asked for, any tells which keys have events. A counter is cheapest."""
    gatherer, columns = scan.stream.gatherer, scan.stream.columns
    if names := [it.name for name in scan.values if (it := columns[name].measure)]:
        return gatherer.of(*names)
    stored = (it for it in gatherer.settings.measures.values() if it.formula is None)
    return gatherer.of(min(stored, key=lambda it: (it.name in state.added_ms, it.is_sketch)).name)


def _first_of_each(
    known: tuple[pa.Array, pa.Array] | None, classes: pa.Array, keys: pa.Array
) -> tuple[pa.Array, pa.Array]:
    """The distinct classes so far, and the first key that was seen of each."""
    if known:
        classes, keys = pa.concat_arrays([known[0], classes]), pa.concat_arrays([known[1], keys])
    distinct = classes.unique()
    return distinct, keys.take(pc.index_in(distinct, classes))


def _stacked(parts: Sequence[Groups]) -> Groups:
    """All their rows in order, under one key."""
    columns: dict[str, Column] = {}
    for name, first in parts[0].columns.items():
        pieces: list[Any] = [part.columns[name] for part in parts]
        columns[name] = (
            SketchArray.join(pieces) if isinstance(first, SketchArray) else np.concatenate(pieces)
        )
    zeros = np.zeros(sum(map(len, parts)), np.int64)
    return Groups(zeros, zeros, _ONE_KEY, columns, parts[0].parameters)
