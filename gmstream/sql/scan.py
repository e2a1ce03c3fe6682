"""What one `select` needs of its stream, and rewriting it to run on that.

The stream is read as *cells*. A cell merges all the keys and panes that the select cannot tell
apart: those with the same *features*, which are its largest expressions of the dimensions alone or
of `time` alone. A cell has the dimensions and the time of one of them, so DuckDB can run the select
as it was written. Only a measure changes: it becomes a call that merges the cells of its group.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from sqlglot import exp
from sqlglot.optimizer.scope import find_all_in_scope

from gmstream.errors import QueryError
from gmstream.events.dimensions import MAX_FILTER_VALUES
from gmstream.query.admission import check_wanted
from gmstream.sql.catalog import STATUS_COLUMNS, StreamTable
from gmstream.sql.dialect import call, is_dimension, shown
from gmstream.sql.limits import Budget
from gmstream.sql.names import aggregates_of, group_keys, is_grouped, is_optional, stream_of
from gmstream.sql.steps import FIRST, LAST, Steps, is_closed, is_time_itself
from gmstream.sql.wrappers import unwrap

CELL = "#cell"

_NO_VALUE = (exp.Distinct, exp.Order, exp.Ordered, exp.Where, exp.Tuple, exp.Alias, exp.Interval)
"""Parts of an expression that cannot be evaluated by themselves."""


class Ranking(NamedTuple):
    """Only the `rows` cells with the most of a measure matter."""

    measure: str
    ties: list[str]
    rows: int


@dataclass
class Needs:
    """Expressions of the dimensions alone, or of `time` alone."""

    conditions: list[exp.Expr] = field(default_factory=list)
    """The reader applies these, and the select has them no longer."""
    features: list[exp.Expr] = field(default_factory=list)


class Scan:
    def __init__(self, table: exp.Table, merge_number: int, budget: Budget) -> None:
        stream, select = stream_of(table), table.parent_select
        if not (stream and select and isinstance(table.parent, exp.From | exp.Join)):
            raise QueryError("a stream cannot be in parentheses: write its name after from or join")
        self.stream: StreamTable = stream
        self.alias, self.steps = table.alias, Steps(table.alias, budget)
        self._table, self._select = table, select
        self._merge_number, self._budget = merge_number, budget

        self.values: dict[str, None] = {}
        """The columns of measures and of status that are used."""
        self.filter: dict[str, list[str]] = {}
        self.keys, self.times = Needs(), Needs()
        self.periods: list[exp.Expr] = []
        """The groups' expressions of `time`."""
        self.is_by_pane = self.are_periods_panes = False
        self.is_direct = True
        """Whether each cell is a whole group, so that its sketches are not needed again."""
        self.ranking: Ranking | None = None
        self.enough_rows: int | None = None
        self.overall: list[tuple[str, exp.Expr]] = []
        """Places for the status of the whole range, which a group with no cell has."""
        self._plan()

    @property
    def by(self) -> list[str]:
        used = {
            c.name for it in (*self.keys.conditions, *self.keys.features) for c in self._own(it)
        }
        return [name for name in self.stream.dimensions if name in used]

    def column(self, name: str) -> exp.Column:
        return exp.column(name, self.alias)

    def _plan(self) -> None:
        select = self._select
        if sum(bool(stream_of(it)) for it in find_all_in_scope(select, exp.Table)) > 1:
            raise QueryError(
                "a select can read one stream: group each in a subquery, and join those"
            )
        joins = select.args.get("joins") or []
        conditions = [*self._split_where(), *filter(None, (it.args.get("on") for it in joins))]
        conditions = list(map(self.steps.widen, conditions))
        has_values = any(map(self._is_value, self._own(select)))
        is_listing = select.args.get("distinct") and not (has_values or select.find(exp.Window))
        if is_grouped(select):
            self._plan_groups(conditions, is_alone=not (joins or conditions))
        elif is_listing:
            self._add_keys([it.unalias() for it in select.selects])
            self._add_features(*conditions)
        else:
            self.values = dict.fromkeys(it.name for it in self._own(select) if self._is_value(it))
            self.is_by_pane = self.are_periods_panes = True
            self._add_features(*conditions, *map(self.column, self.stream.dimensions))
        for name in {it.name for it in self._own(select) if is_dimension(it)} - {*self.by}:
            raise QueryError(f"{name} may have several values in a group: add it to group by")
        clauses = {name for name, value in select.args.items() if value}
        is_plain = not (conditions or clauses & {"joins", "having", "distinct"})
        if self.is_direct and is_plain and not any(find_all_in_scope(select, exp.Window)):
            self._plan_limit()

    def _split_where(self) -> list[exp.Expr]:
        """Take over the terms that are about the stream alone, and give the others."""
        if not (where := self._select.args.get("where")):
            return []
        if is_optional(self._table, self._select):
            return [where.this]
        others = []
        for term in list(_terms(where.this)):
            if self._is_of(term, self.stream.dimensions) and not term.find(exp.Query):
                term.replace(exp.true())
                self._add_key_condition(term)
            elif self._is_of(term, ["time"]):
                term.replace(exp.true())
                self.times.conditions.append(self.steps.widen(exp.Paren(this=term)))
            else:
                others.append(term)
        return others

    def _add_key_condition(self, term: exp.Expr) -> None:
        column, *values = term.iter_expressions() if type(term) in (exp.EQ, exp.In) else [term]
        is_list = 0 < len(values) <= MAX_FILTER_VALUES and all(it.is_string for it in values)
        if is_list and is_dimension(column) and column.name not in self.filter:
            self.filter[column.name] = [it.name for it in values]
        else:
            self.keys.conditions.append(term)

    def _plan_groups(self, conditions: list[exp.Expr], *, is_alone: bool) -> None:
        select, keys = self._select, group_keys(self._select)
        for used in (column for it in (*conditions, *keys) for column in self._own(it)):
            if self._is_value(used):
                raise QueryError(
                    f"{used.name} has a value only for a whole group, so it cannot choose or group "
                    "events: put it in having, or select from a subquery that has group by"
                )
        group = select.args.get("group")
        has_rollup = bool(group and group.find(exp.Rollup))
        self._add_keys(keys)
        if has_rollup:
            self.periods, self.are_periods_panes = [], False
        elif group and self.is_by_pane:
            group.append("expressions", self.column("time"))
        self._add_features(*conditions)

        wanted = dict[int, exp.Expr | None]()
        for aggregate in aggregates_of(select):
            wanted |= self._plan_aggregate(aggregate)
        features = {*self.keys.features, *self.times.features}
        self.is_direct = (
            is_alone
            and bool(keys)
            and not (has_rollup or any(wanted.values()))
            and features <= {it.unnest() for it in keys}
            and self.is_by_pane == self.are_periods_panes
        )
        for column in list(filter(self._is_value, self._own(select))):
            if column.parent_select is not select:
                raise QueryError(f"{column.name} of a group cannot be used inside a subquery")
            column.replace(self._merged(column.name, wanted.get(id(column))))

    def _plan_aggregate(self, aggregate: exp.AggFunc) -> dict[int, exp.Expr | None]:
        """Take away a call around measures. Gives, by each one's id, which events it is of."""
        whole = aggregate.parent if isinstance(aggregate.parent, exp.Filter) else aggregate
        conditions = [whole.expression.this] if whole is not aggregate else []
        argument = aggregate.this
        is_distinct = isinstance(
            argument.this if type(argument) is exp.Order else argument, exp.Distinct
        )
        if any(map(self._is_value, self._own(aggregate))):
            value, more = unwrap(aggregate, self._is_value)
        elif isinstance(aggregate, exp.Count) and not is_distinct:
            value, more = self._events(aggregate), []
            if isinstance(argument, exp.Star | exp.Literal | None):
                if is_optional(self._table, self._select):
                    raise QueryError("in an outer join, count the stream's events with count(time)")
            elif not is_time_itself(argument, self.alias):
                more = [exp.Not(this=exp.Is(this=exp.Paren(this=argument), expression=exp.null()))]
        elif isinstance(aggregate, exp.Min | exp.Max | exp.AnyValue) or is_distinct:
            if isinstance(aggregate, exp.Min | exp.Max) and is_time_itself(argument, self.alias):
                self.is_by_pane = True
            else:
                self._add_features(*aggregate.iter_expressions())
            self._add_features(*map(self.steps.widen, conditions))
            return {}
        else:
            raise QueryError(
                f"{shown(aggregate)} needs single events, which a stream does not keep: use one of "
                f"its measures, {', '.join(self.stream.gatherer.settings.measures)}"
            )
        condition = None
        if conditions := [*conditions, *more]:
            condition = self.steps.widen(exp.Paren(this=exp.and_(*conditions, copy=False)))
            if used := next(filter(self._is_value, self._own(condition)), None):
                raise QueryError(f"{used.name} has a value only for a whole group: use having")
            self._add_features(condition)
        whole.replace(value := exp.Paren(this=value))
        return {id(column): condition for column in self._own(value)}

    def _events(self, count: exp.Count) -> exp.Column:
        measures = self.stream.gatherer.settings.measures
        for measure in measures.values():
            if measure.definition == "count(*)":
                return self.column(measure.name.lower())
        raise QueryError(
            f"{shown(count)} needs the number of events, and the stream has no measure count(*): "
            f"add one, or use one of {', '.join(measures)}"
        )

    def _merged(self, name: str, condition: exp.Expr | None) -> exp.Expr:
        self.values[name] = None
        if name in STATUS_COLUMNS:
            self.overall.append((name, hole := exp.null()))
            return exp.Coalesce(this=exp.Max(this=self.column(name)), expressions=[hole])
        if self.is_direct:
            return exp.Max(this=self.column(name))
        cells = call("list", self.column(CELL))
        if condition:
            cells = exp.Filter(this=cells, expression=exp.Where(this=self._budget.copy(condition)))
        merged = call("merged", self._merge_number, name, cells)
        return exp.cast(merged, self.stream.columns[name].type, copy=False)

    def _add_keys(self, keys: list[exp.Expr]) -> None:
        for key in (it.unnest() for it in keys):
            if is_time_itself(key, self.alias):
                self.is_by_pane = self.are_periods_panes = True
            else:
                self._add_features(key)
                self.periods += [key] * self._is_of(key, ["time"])

    def _add_features(self, *values: exp.Expr) -> None:
        unseen = list(values)
        while unseen:
            check_wanted()
            node = unseen.pop()
            is_branch = isinstance(node, exp.If) and node.arg_key == "ifs"
            is_whole = not (is_branch or isinstance(node, _NO_VALUE))
            if is_whole and self._is_of(node, ["time", FIRST, LAST]):
                self.times.features.append(node)
            elif (
                is_whole and self._is_of(node, self.stream.dimensions) and not node.find(exp.Query)
            ):
                self.keys.features.append(node)
            elif any(self._own(node)):
                unseen += node.iter_expressions()

    def _plan_limit(self) -> None:
        select = self._select
        limit, offset, order = map(select.args.get, ("limit", "offset", "order"))
        counts = [it.expression for it in (limit, offset) if it]
        if not (limit and all(it.is_int for it in counts)):
            return
        rows = max(sum(it.to_py() for it in counts), 1)
        if not order:
            self.enough_rows = rows
            return
        first, *ties = order.expressions
        measures = {name.lower() for name in self.stream.gatherer.settings.measures}
        names = [self._plain_column(it.this) for it in order.expressions]
        is_ascending = not any(it.args.get("desc") for it in ties)
        is_largest_first = first.args.get("desc") and not first.args.get("nulls_first")
        if (
            is_largest_first
            and is_ascending
            and names[0] in measures
            and {*names[1:]} <= {*self.by}
        ):
            self.ranking = Ranking(names[0], names[1:], rows)

    def _plain_column(self, node: exp.Expr) -> str:
        """The name of the cells' column that an expression is, or else nothing."""
        while isinstance(node, exp.Paren | exp.Max):
            node = node.this
        return node.name if isinstance(node, exp.Column) and node.table == self.alias else ""

    def _own(self, node: exp.Expr) -> Iterator[exp.Column]:
        return (it for it in node.find_all(exp.Column) if it.table == self.alias)

    def _is_value(self, column: exp.Expr) -> bool:
        if not (isinstance(column, exp.Column) and column.table == self.alias):
            return False
        return column.name not in ("time", FIRST, LAST, CELL, *self.stream.dimensions)

    def _is_of(self, node: exp.Expr, names: list[str]) -> bool:
        """Whether it depends on some of these columns, and on nothing else."""
        own = list(self._own(node))
        if not own or any(it.name not in names for it in own):
            return False
        is_nested = node is not own[0] and any(map(self._is_in_subquery, own))
        return not is_nested and is_closed(node, self.alias)

    def _is_in_subquery(self, column: exp.Column) -> bool:
        select = column.parent_select
        return select is not None and select is not self._select


def _terms(condition: exp.Expr) -> Iterator[exp.Expr]:
    unseen = [condition]
    while unseen:
        if isinstance(node := unseen.pop(), exp.And | exp.Paren):
            unseen += node.iter_expressions(reverse=True)
        else:
            yield node
