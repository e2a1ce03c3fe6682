"""Finding the table or column that each name in a query stands for.

Afterwards every name is in lower case, and every column names its source. A stream's source has an
alias that no other has, and its `StreamTable` in `meta`.
"""

import itertools
from collections.abc import Iterator

import pyarrow as pa
from sqlglot import exp
from sqlglot.errors import OptimizeError
from sqlglot.optimizer.qualify import qualify
from sqlglot.optimizer.scope import Scope, find_all_in_scope, traverse_scope
from sqlglot.schema import MappingSchema

from gmstream.errors import QueryError
from gmstream.sql.catalog import DATABASE, SYSTEM_DATABASE, Catalog, StreamTable, UnknownTableError
from gmstream.sql.dialect import is_dimension, shown
from gmstream.sql.limits import Budget

_numbers = itertools.count()


def new_alias() -> str:
    return f"stream#{next(_numbers)}"


def stream_of(source: object) -> StreamTable | None:
    return source.meta.get("stream") if isinstance(source, exp.Table) else None


def source_of(column: exp.Column, scope: Scope | None) -> exp.Table | Scope | None:
    while scope and column.table not in scope.selected_sources:
        scope = scope.parent
    return scope and scope.selected_sources[column.table][1]


def is_window_call(node: exp.Expr) -> bool:
    call = node.parent if isinstance(node.parent, exp.Filter) else node
    return isinstance(call.parent, exp.Window) and call.arg_key == "this"


def aggregates_of(select: exp.Select) -> list[exp.AggFunc]:
    calls = find_all_in_scope(select, exp.AggFunc)
    return [it for it in calls if not (is_window_call(it) or isinstance(it, exp.Grouping))]


def is_grouped(select: exp.Select) -> bool:
    return bool(select.args.get("group") or aggregates_of(select))


def group_keys(select: exp.Select) -> list[exp.Expr]:
    group = select.args.get("group")
    keys = list(group.iter_expressions()) if group else []
    return [it for key in keys for it in (key.expressions if type(key) is exp.Rollup else [key])]


def is_optional(source: exp.Expr, select: exp.Select) -> bool:
    """Whether an outer join may put nulls in the place of a source's row."""
    joins, join = select.args.get("joins") or [], source.parent
    if not isinstance(join, exp.Join):
        return any(it.side in ("RIGHT", "FULL") for it in joins)
    later = joins[(join.index or 0) + 1 :]
    return join.side in ("LEFT", "FULL") or any(it.side in ("RIGHT", "FULL") for it in later)


class Resolver:
    def __init__(self, catalog: Catalog, database: str, budget: Budget) -> None:
        self._catalog, self._database, self._budget = catalog, database, budget
        self._spellings: dict[str, str] = {}
        self.system_tables: dict[str, pa.Table] = {}

    def resolve(self, query: exp.Query) -> list[str]:
        """Gives the names of the result's columns, as they were written."""
        schema = self._find_tables(query)
        for name in query.find_all(exp.Identifier):
            self._spellings.setdefault(name.name.lower(), name.name)
            name.set("this", name.name.lower())
            name.set("quoted", exp.to_identifier(name.name).quoted)  # so that equal names are equal
        for select in query.find_all(exp.Select):
            _group_by_bucket(select)
        try:
            qualify(
                query,
                schema=MappingSchema(schema, normalize=False),
                dialect="mysql",
                expand_alias_refs=False,
                validate_qualify_columns=False,
                quote_identifiers=False,
            )
        except OptimizeError as error:
            raise QueryError(f"{str(error)[0].lower()}{str(error)[1:]}{_known(query)}") from None
        labels = [
            it.meta.get("label")
            or it.unalias().meta.get("label")
            or self._spellings.get(name, name)
            for it, name in zip(query.selects, query.named_selects, strict=False)
        ]
        scopes = traverse_scope(query)
        for scope in scopes:
            if isinstance(scope.expression, exp.Select):
                if scope.expression.is_star:
                    raise QueryError("* stands for two columns of one name: list the columns")
                for column in list(find_all_in_scope(scope.expression, exp.Column)):
                    if not column.table:
                        self._resolve_alias(column, scope)
        for select in query.find_all(exp.Select):
            if (having := select.args.get("having")) and not is_grouped(select):
                select.where(having.pop().this, copy=False)  # as MySQL takes it
        _mark_streams(query)
        return labels

    def _find_tables(self, query: exp.Query) -> dict[str, object]:
        schema: dict[str, object] = {}
        ctes = {
            id(node)
            for scope in traverse_scope(query)
            for node, source in scope.selected_sources.values()
            if isinstance(source, Scope)
        }
        for table in list(query.find_all(exp.Table)):
            if not isinstance(table.this, exp.Identifier) or table.args.get("joins"):
                raise QueryError(f"cannot select from {shown(table)}: name a stream")
            if id(table) in ctes:
                continue
            if table.name.lower() == "dual" and isinstance(table.parent, exp.From):
                table.parent.pop()
                continue
            database, name = (table.db or self._database).lower(), f"table#{len(schema)}#"
            if database == SYSTEM_DATABASE:
                self.system_tables[name] = self._catalog.system_table(table.name.lower())
                columns = {it: it.upper() for it in self.system_tables[name].column_names}
            elif database == DATABASE:
                table.meta["stream"] = stream = self._catalog.table(table.name)
                columns = {name: column.name for name, column in stream.columns.items()}
            else:
                raise UnknownTableError(f"there is no database {database!r}: use {DATABASE}")
            self._spellings |= columns
            schema[name] = dict.fromkeys(columns, "unknown")
            table.set("alias", table.args.get("alias") or exp.TableAlias(this=table.this))
            table.set("this", exp.to_identifier(name))
            table.set("db", None)
        for column in query.find_all(exp.Column):
            column.set("db", None)
        return schema

    def _resolve_alias(self, column: exp.Column, scope: Scope) -> None:
        """sqlglot leaves the names that are aliases, or that both an alias and a column have."""
        select = scope.expression
        assert isinstance(select, exp.Select)
        clause = column.find_ancestor(exp.Group, exp.Having, exp.Order, exp.Window, exp.Select)
        may_be_alias = clause is not None and clause.parent is select and clause.key != "window"
        aliased = next((it.unalias() for it in select.selects if it.alias == column.name), None)
        owners = [
            alias
            for alias, (_, source) in scope.selected_sources.items()
            if column.name in self._columns_of(source)
        ]
        own = exp.column(column.name, owners[0]) if len(owners) == 1 else None
        aggregate = column.find_ancestor(exp.AggFunc, exp.Select)
        is_aggregated = isinstance(aggregate, exp.AggFunc) and not is_window_call(aggregate)
        is_key = isinstance(clause, exp.Having) and own in group_keys(select)
        if aliased is not None and may_be_alias and not (own and (is_aggregated or is_key)):
            is_whole = isinstance(column.parent, exp.Ordered | exp.Group | exp.Rollup)
            if not (is_whole and aliased.find(exp.Column) is None):  # or it would be a position
                copy = self._budget.copy(aliased)
                column.replace(copy if is_whole else exp.Paren(this=copy))
        elif own:
            column.replace(own)
        elif owners:
            raise QueryError(
                f"{column.name} is a column of several tables: put a table's name first"
            )
        else:
            name = self._spellings.get(column.name, column.name)
            raise QueryError(f"there is no column {name!r}{_known(select)}")

    def _columns_of(self, source: exp.Table | Scope) -> list[str]:
        if isinstance(source, Scope):
            return list(getattr(source.expression, "named_selects", ()))
        stream = stream_of(source)
        return list(stream.columns if stream else self.system_tables[source.name].column_names)


def _group_by_bucket(select: exp.Select) -> None:
    """In `select date(time) as time ... group by time`, the alias is meant and not the column."""
    aliased = next((it.this for it in select.selects if it.alias == "time"), None)
    if aliased and aliased.find(exp.Column) and not aliased.find(exp.AggFunc):
        for key in group_keys(select):
            if key == exp.column("time") or (key.is_string and key.name == "time"):
                key.replace(aliased.copy())


def _mark_streams(query: exp.Query) -> None:
    scopes, aliases = traverse_scope(query), dict[int, str]()
    for scope in scopes:
        for column in find_all_in_scope(scope.expression, exp.Column):
            source = source_of(column, scope) if column.table else None
            if isinstance(source, Scope) and isinstance(inner := source.expression, exp.Query):
                names = inner.named_selects
                if column.name in names and _selects_dimension(inner, names.index(column.name)):
                    column.meta["dimension"] = True
            elif stream := stream_of(source):
                alias = aliases.setdefault(id(source), new_alias())
                column.set("table", exp.to_identifier(alias))
                if column.name == "time":
                    column.meta["time"] = True
                elif column.name in stream.dimensions:
                    column.meta["dimension"] = True
    for table in _streams_in(query):
        alias = aliases.get(id(table)) or new_alias()
        table.set("alias", exp.TableAlias(this=exp.to_identifier(alias)))


def _selects_dimension(query: exp.Expr, position: int) -> bool:
    if isinstance(query := query.unnest(), exp.SetOperation):
        return any(_selects_dimension(side, position) for side in (query.this, query.expression))
    selected = query.expressions[position : position + 1]  # a side of a union may have too few
    return any(is_dimension(it.unalias().unnest()) for it in selected)


def _streams_in(tree: exp.Expr) -> Iterator[exp.Table]:
    return filter(stream_of, tree.find_all(exp.Table))


def _known(tree: exp.Expr) -> str:
    stream = stream_of(next(_streams_in(tree), None))
    if not stream:
        return ""
    settings = stream.gatherer.settings
    names = ", ".join(["time", *settings.fields.dimensions, *settings.measures])
    return f". {settings.name} has {names}"
