"""Refusing to add up, across the rows of a subquery or a window, what can only be merged.

A subquery's rows are plain numbers, and the sum of each edge's distinct users is not the number of
users. So each value is traced back to its measures. An aggregate that would mislead gets a guard,
which fails the statement if it ever has more than one row to combine.
"""

from typing import NamedTuple

from sqlglot import exp
from sqlglot.optimizer.scope import Scope, find_all_in_scope, traverse_scope

from gmstream.errors import QueryError
from gmstream.sql.dialect import call, is_call, rewrite
from gmstream.sql.limits import Budget
from gmstream.sql.names import is_grouped, is_window_call, source_of, stream_of

_COUNT_OR_RANK = (exp.Predicate, exp.Count, exp.Sign)


class _Origin(NamedTuple):
    measure: str
    is_additive: bool
    is_grouped: bool
    """False for rows that are a key in a pane, where `max` would mean the merged value."""

    def forbids(self, aggregate: exp.Expr) -> bool:
        if isinstance(aggregate, exp.Sum):
            return not self.is_additive
        return not self.is_grouped or (isinstance(aggregate, exp.Avg) and not self.is_additive)


def guard_totals(query: exp.Query, budget: Budget) -> None:
    tracer, guarded = _Tracer(), []
    for scope in traverse_scope(query):
        tracer.add(scope)
        for aggregate in find_all_in_scope(scope.expression, exp.Sum, exp.Avg, exp.Min, exp.Max):
            origins = tracer.origins(aggregate.this, scope, is_merged=not is_window_call(aggregate))
            if wrong := sorted(it.measure for it in origins if it.forbids(aggregate)):
                guarded.append((aggregate, wrong[0]))
    for aggregate, measure in guarded:
        _guard(aggregate, measure, budget)


class _Tracer:
    def __init__(self) -> None:
        self._outputs: dict[int, list[set[_Origin]]] = {}
        """By the id of a query, the origins of each of its columns."""
        self._ungrouped: set[int] = set()
        """The ids of the queries whose rows are each a key in a pane."""

    def add(self, scope: Scope) -> None:
        query = scope.expression
        if isinstance(query, exp.SetOperation):
            sides = zip(self._of(query.this), self._of(query.expression), strict=False)
            self._outputs[id(query)] = [left | right for left, right in sides]
            if {id(it.unnest()) for it in (query.this, query.expression)} & self._ungrouped:
                self._ungrouped.add(id(query))
        elif isinstance(query, exp.Select):
            self._outputs[id(query)] = [self.origins(it, scope) for it in query.selects]
            sources = [source for _, source in scope.selected_sources.values()]
            is_over_rows = any(
                isinstance(it, Scope) and id(it.expression.unnest()) in self._ungrouped
                for it in sources
            )
            if is_over_rows and is_grouped(query):
                raise QueryError(
                    "cannot group a subquery that has a stream's rows and also a union, a limit, "
                    "a window or another stream: group the stream inside it"
                )
            is_ungrouped = not (is_grouped(query) or query.args.get("distinct"))
            if is_ungrouped and (is_over_rows or any(map(stream_of, sources))):
                self._ungrouped.add(id(query))

    def origins(self, value: exp.Expr, scope: Scope, *, is_merged: bool = False) -> set[_Origin]:
        """With `is_merged`, leave out the measures that the scope itself reads from a stream."""
        origins, unseen = set[_Origin](), [value]
        while unseen:
            node = unseen.pop()
            if isinstance(node, exp.Column):
                origins |= self._of_column(node, scope, is_merged)
            elif isinstance(node, exp.Query):
                origins = origins.union(*self._of(node))
            elif isinstance(node, exp.Window | exp.Filter):
                unseen.append(node.this)
            elif not (isinstance(node, _COUNT_OR_RANK) or is_call(node, "per_row")):
                unseen += node.iter_expressions()
        return origins

    def _of_column(self, column: exp.Column, scope: Scope, is_merged: bool) -> set[_Origin]:
        source = source_of(column, scope)
        if isinstance(source, Scope) and isinstance(query := source.expression, exp.Query):
            columns = zip(query.named_selects, self._of(query), strict=False)
            return set().union(*(origins for name, origins in columns if name == column.name))
        stream = stream_of(source)
        if is_merged or not (stream and (measure := stream.columns[column.name].measure)):
            return set()
        select = source.parent_select if isinstance(source, exp.Table) else None
        return {_Origin(measure.name, measure.is_counter, bool(select and is_grouped(select)))}

    def _of(self, query: exp.Expr) -> list[set[_Origin]]:
        query = query.unnest()
        if id(query) not in self._outputs and isinstance(query, exp.SetOperation):
            return self._of(query.this)  # a recursive one, from within
        return self._outputs.get(id(query), [])


def _guard(aggregate: exp.Expr, measure: str, budget: Budget) -> None:
    whole = aggregate
    while isinstance(whole.parent, exp.Filter | exp.Window) and whole.arg_key == "this":
        whole = whole.parent
    holder = exp.Paren(this=budget.copy(whole))
    copy = next(it for it in holder.dfs() if type(it) is type(aggregate))
    argument = copy.this.expressions[0] if isinstance(copy.this, exp.Distinct) else copy.this
    copy.replace(exp.Count(this=argument))
    name = aggregate.key
    refusal = call(
        "error",
        f"{name} would combine {measure} from several rows, which does not give its value for "
        f"them all: group the stream itself, which merges it. For the plain {name} of these rows, "
        f"write {name}(per_row(...))",
    )
    has_several = exp.GT(this=holder, expression=exp.Literal.number(1))
    rewrite(whole, lambda it: exp.If(this=has_several, true=refusal, false=it))
