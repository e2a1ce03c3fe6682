"""Reading through a subquery that only filters, joins and picks columns of a stream.

BI tools wrap a table in one, and then group it. Its measures must merge as the stream's own do:

    select day, sum(users) from (select date(time) as day, users from web where os = 'ios') ...
    select date(time), sum(users) from web where os = 'ios' ...
"""

from sqlglot import exp
from sqlglot.optimizer.eliminate_ctes import eliminate_ctes
from sqlglot.optimizer.scope import Scope, find_all_in_scope, traverse_scope

from gmstream.sql.limits import Budget
from gmstream.sql.names import is_grouped, is_optional, new_alias, source_of, stream_of

_CLAUSES = {"expressions", "from_", "joins", "where", "order"}


def inline_views(query: exp.Query, budget: Budget) -> None:
    while any(_inline(scope, budget) for scope in traverse_scope(query)):
        pass
    if query.find(exp.CTE):
        eliminate_ctes(query)


def _is_view(source: exp.Table | Scope) -> bool:
    if not (isinstance(source, Scope) and isinstance(select := source.expression, exp.Select)):
        return False
    return (
        {name for name, value in select.args.items() if value} <= _CLAUSES
        and any(map(stream_of, source.tables))
        and not any(find_all_in_scope(select, exp.AggFunc, exp.Window))
    )


def _inline(scope: Scope, budget: Budget) -> bool:
    """Put a view's sources in its place, if it is the scope's only way to a stream."""
    outer, sources = scope.expression, scope.selected_sources.items()
    found = [(alias, *it) for alias, it in sources if _is_view(it[1]) or stream_of(it[1])]
    if len(found) != 1 or not isinstance(outer, exp.Select):
        return False
    [(alias, node, source)] = found
    while isinstance(node.parent, exp.Subquery):
        node = node.parent
    if not isinstance(source, Scope) or is_optional(node, outer):
        return False
    clauses = source.expression.args
    if clauses.get("order") and not is_grouped(outer):
        return False
    if clauses.get("joins") and not isinstance(node.parent, exp.From):
        return False
    uses = [
        column
        for inner in scope.traverse()
        for column in find_all_in_scope(inner.expression, exp.Column)
        if column.table == alias and source_of(column, inner) is source
    ]
    view = _renamed(budget.copy(source.expression))
    defined = {it.alias: it.unalias() for it in view.expressions}
    for column in uses:
        copy = budget.copy(defined[column.name])
        needs_parentheses = isinstance(copy, exp.Binary | exp.Predicate | exp.Unary)
        column.replace(exp.Paren(this=copy) if needs_parentheses else copy)
    node.replace(view.args["from_"].this)
    outer.set("joins", [*view.args.get("joins", ()), *outer.args.get("joins", ())] or None)
    if where := view.args.get("where"):
        outer.where(where.this, copy=False)
    return True


def _renamed(view: exp.Expr) -> exp.Expr:
    """Give its sources aliases that the select around it cannot have."""
    sources = [clause.this for clause in (view.args["from_"], *view.args.get("joins", ()))]
    fresh = {source.alias: new_alias() for source in sources}
    for node in list(view.find_all(exp.Column, exp.TableAlias)):
        part = "table" if isinstance(node, exp.Column) else "this"
        if node.text(part) in fresh and not isinstance(node.parent, exp.CTE):
            node.set(part, exp.to_identifier(fresh[node.text(part)]))
    return view
