"""Reading through a subquery that only picks rows and columns of a stream.

BI tools wrap a table in one, and then group it. Its measures must merge as the stream's own do:

    select day, sum(users) from (select date(time) as day, users from web where os = 'ios') ...
    select date(time), sum(users) from web where os = 'ios' ...
"""

from sqlglot import exp
from sqlglot.optimizer.eliminate_ctes import eliminate_ctes
from sqlglot.optimizer.scope import Scope, find_all_in_scope, traverse_scope

from gmstream.sql.limits import Budget
from gmstream.sql.names import is_grouped, is_optional, new_alias, source_of, stream_of

_CLAUSES = {"expressions", "from_", "where", "order"}


def inline_views(query: exp.Query, budget: Budget) -> None:
    while any(_inline(scope, budget) for scope in traverse_scope(query)):
        pass
    if query.find(exp.CTE):
        eliminate_ctes(query)


def _is_view(source: exp.Table | Scope) -> bool:
    if not (isinstance(source, Scope) and isinstance(select := source.expression, exp.Select)):
        return False
    clauses = {name for name, value in select.args.items() if value}
    return (
        {"from_"} <= clauses <= _CLAUSES
        and stream_of(select.args["from_"].this) is not None
        and not any(find_all_in_scope(select, exp.AggFunc, exp.Window))
    )


def _inline(scope: Scope, budget: Budget) -> bool:
    outer = scope.expression
    found = [
        it for it in scope.selected_sources.items() if _is_view(it[1][1]) or stream_of(it[1][1])
    ]
    if len(found) != 1 or not isinstance(outer, exp.Select):
        return False
    [(alias, (node, source))] = found
    while isinstance(node.parent, exp.Subquery):
        node = node.parent
    if not isinstance(source, Scope) or is_optional(node, outer):
        return False
    if source.expression.args.get("order") and not is_grouped(outer):
        return False
    uses = [
        column
        for inner in scope.traverse()
        for column in find_all_in_scope(inner.expression, exp.Column)
        if column.table == alias and source_of(column, inner) is source
    ]
    view = budget.copy(source.expression)
    assert isinstance(view, exp.Select)
    table, fresh = view.args["from_"].this, new_alias()
    for name in [it for it in view.find_all(exp.Identifier) if it.name == table.alias]:
        name.set("this", fresh)
    defined = {it.alias: it.unalias() for it in view.selects}
    for column in uses:
        copy = budget.copy(defined[column.name])
        column.replace(
            exp.Paren(this=copy) if isinstance(copy, exp.Binary | exp.Predicate) else copy
        )
    node.replace(table)
    if where := view.args.get("where"):
        outer.where(where.this, copy=False)
    return True
