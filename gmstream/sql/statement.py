"""Running one query: each stream in it is read as cells, and DuckDB does the rest.

names.py     what each name stands for
views.py     reading through subqueries that only pick rows and columns
dialect.py   what is accepted, and MySQL's meaning of it
totals.py    guards against adding up a subquery's distinct counts
scan.py      for each select on a stream, what it needs
buckets.py   the ranges of time that it tells apart
cells.py     its rows, and merging them into its groups
engine.py    DuckDB
"""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, tzinfo

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp
from sqlglot.optimizer.scope import traverse_scope

from gmstream.errors import QueryError
from gmstream.query.admission import in_thread
from gmstream.query.ranges import Span
from gmstream.sql import engine, limits
from gmstream.sql.buckets import Timeline
from gmstream.sql.catalog import Catalog
from gmstream.sql.cells import Cells, ExpiredError
from gmstream.sql.dialect import Translator
from gmstream.sql.names import Resolver, stream_of
from gmstream.sql.scan import Scan
from gmstream.sql.totals import guard_totals
from gmstream.sql.views import inline_views

_ORDER = "'asc nulls last'"


@dataclass
class Result:
    rows: pa.Table
    warnings: list[str] = field(default_factory=list)


class _Merger:
    """Stands for a scan's cells, which are read only after the scan has written calls of them."""

    cells: Cells

    def __call__(self, name: str, lists: pa.ListArray) -> pa.Array:
        return self.cells.merge(name, lists)


class Statement:
    def __init__(self, catalog: Catalog, database: str, zone: tzinfo, confidence: float) -> None:
        self._budget, self._confidence = limits.Budget(), confidence
        self._resolver = Resolver(catalog, database, self._budget)
        self._translator = Translator(zone, datetime.now(UTC), self._budget)
        self._tables: dict[str, pa.Table] = {}
        self._mergers: list[_Merger] = []

    async def run(self, query: exp.Query) -> Result:
        labels, sources = await in_thread(self._prepare, query)
        warnings = [warning for source in sources for warning in await self._read(source)]
        sql = await in_thread(lambda: engine.text_of(query, keep=False))
        rows = await engine.run(sql, self._tables, limits.MAX_ROWS)
        plain = pa.Table.from_arrays(list(map(_plain, rows.columns)), labels)
        return Result(plain, list(dict.fromkeys(warnings)))

    def _prepare(self, query: exp.Query) -> tuple[list[str], list[exp.Table]]:
        """Gives the result's names, and the streams, each after those that its select needs."""
        limits.check_nesting(query)
        labels = self._resolver.resolve(query)
        self._tables |= self._resolver.system_tables
        if any(it is not query for it in query.find_all(exp.Query, exp.Window)):
            inline_views(query, self._budget)
            guard_totals(query, self._budget)
        self._translator.translate(query)
        tables = (table for scope in traverse_scope(query) for table in scope.tables)
        sources = list({id(it): it for it in tables if stream_of(it)}.values())
        if len(sources) > limits.MAX_SCANS:
            raise QueryError(f"the statement reads streams more than {limits.MAX_SCANS} times")
        return labels, sources

    async def _read(self, source: exp.Table) -> list[str]:
        """Put a stream's cells in its place, and give the warnings."""
        self._mergers.append(merger := _Merger())
        scan = await in_thread(Scan, source, engine.expose(merger), self._budget)
        try:
            merger.cells = cells = await self._cells(scan, source)
        except ExpiredError:
            merger.cells = cells = await self._cells(scan, source)
        for column, hole in scan.overall:
            hole.replace(exp.convert(getattr(cells.statuses.overall, column)))
        self._tables[name := f"cells#{len(self._mergers)}#"] = cells.table
        source.set("this", exp.to_identifier(name))
        return cells.warnings

    async def _cells(self, scan: Scan, source: exp.Table) -> Cells:
        state, _ = await scan.stream.gatherer.gather([], Span(None, None))
        evaluate = functools.partial(self._evaluate, source)
        timeline = Timeline(scan, state, evaluate, self._translator.zones)
        await timeline.divide()
        cells = Cells(scan, timeline, evaluate, self._confidence, self._budget)
        await cells.read()
        return cells

    async def _evaluate(
        self,
        source: exp.Table,
        rows: pa.Table,
        conditions: Sequence[exp.Expr],
        *lists: Sequence[exp.Expr],
    ) -> list[pa.Array]:
        """For some rows in a source's place: whether each passes, and its values of each list.

        The values are one binary key, which is equal where they all are.
        """
        if not (len(rows) and any([conditions, *lists])):
            return [pa.repeat(True, len(rows)), *[pa.repeat(b"", len(rows))] * len(lists)]
        sql = await in_thread(_probing_sql, source, conditions, lists)
        rows = rows.append_column("#row", pa.arange(0, len(rows)))
        evaluated = await engine.run(sql, self._tables | {"probes#": rows})
        *columns, _ = evaluated.sort_by("#row").columns  # a subquery may change their order
        return [column.combine_chunks() for column in columns]


def _probing_sql(
    source: exp.Table, conditions: Sequence[exp.Expr], lists: Sequence[Sequence[exp.Expr]]
) -> str:
    passes = " and ".join(f"({engine.text_of(it)})" for it in conditions) or "true"
    columns = [f"case when {passes} then true else false end"]
    for values in lists:
        texts = dict.fromkeys(map(engine.text_of, values)) or ["0"]
        columns.append(f"create_sort_key({', '.join(f'{it}, {_ORDER}' for it in texts)})")
    listed = ", ".join(f"{column} as c{n}" for n, column in enumerate(columns))
    sql = f'select {listed}, "#row" from "probes#" as "{source.alias}"'
    if not any(it.find(exp.Query) for values in (conditions, *lists) for it in values):
        return sql
    # A subquery may use the common tables that are defined before the source.
    node: exp.Expr = source
    while parent := node.parent:
        if isinstance(parent, exp.With):
            earlier, node = parent.expressions[: node.index], parent.parent or parent
        else:
            earlier, node = getattr(parent, "ctes", []), parent
        if earlier:
            recursive = "recursive " * bool(earlier[0].parent.args.get("recursive"))
            sql = f"with {recursive}{', '.join(map(engine.text_of, earlier))} from ({sql})"
    return sql


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """In one of the few types that MySQL's protocol and JSON both have."""
    kind = column.type
    if pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0):
        with contextlib.suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
    if pa.types.is_decimal(kind) or pa.types.is_integer(kind):
        return column.cast(pa.string()).cast(pa.float64())
    if pa.types.is_floating(kind):
        return pc.if_else(pc.is_finite(column), column.cast(pa.float64()), None)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):  # As in MySQL, years have 4 digits.
        ends = (datetime.min, datetime.max) if kind != pa.date32() else (date.min, date.max)
        column = column.cast(pa.scalar(ends[0]).type)
        is_valid = pc.and_(pc.greater_equal(column, ends[0]), pc.less_equal(column, ends[1]))
        return pc.if_else(is_valid, column, None)
    if pa.types.is_time(kind) or pa.types.is_null(kind):
        return column.cast(pa.string())
    if kind not in (pa.string(), pa.bool_()):
        raise QueryError(
            f"a column of the result is of the type {kind}: cast it to a number or text"
        )
    return column
