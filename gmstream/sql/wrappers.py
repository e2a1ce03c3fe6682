"""The aggregates that tools put around a measure. Each means the measure's one merged value."""

from collections.abc import Callable

from sqlglot import exp

from gmstream.errors import QueryError
from gmstream.sql.dialect import shown

IsMeasure = Callable[[exp.Expr], bool]


def unwrap(aggregate: exp.AggFunc, is_measure: IsMeasure) -> tuple[exp.Expr, list[exp.Expr]]:
    """The expression of measures that a call means, and the conditions on its events.

    `sum(case when edge = 'ams' then sent / 1000 end)` gives `sent / 1000` and `edge = 'ams'`.
    """
    value, conditions = aggregate.this, []
    while choice := _only_choice(
        value.unnest(), zero_is_none=type(aggregate) in (exp.Sum, exp.Max)
    ):
        condition, value = choice
        conditions.append(condition)
    is_wrapper = isinstance(aggregate, exp.Sum | exp.Avg | exp.Min | exp.Max | exp.AnyValue)
    if not (is_wrapper and _is_linear(value, is_measure)):
        name = next(filter(is_measure, aggregate.walk())).name
        raise QueryError(
            f"{shown(aggregate)} would need {name} of single events, and it has a value only for a "
            f"whole group: compute with sum({name}), or select from a subquery that has group by"
        )
    return value, conditions


def _only_choice(node: exp.Expr, *, zero_is_none: bool) -> tuple[exp.Expr, exp.Expr] | None:
    """The condition and the value of a `case` or an `if` that is otherwise nothing."""
    if isinstance(node, exp.If):
        branch, otherwise, subject = node, node.args.get("false"), None
    elif isinstance(node, exp.Case) and len(node.args["ifs"]) == 1:
        branch, otherwise, subject = node.args["ifs"][0], node.args.get("default"), node.this
    else:
        return None
    if not (otherwise in (None, exp.null()) or (zero_is_none and _is_zero(otherwise))):
        return None
    return subject.eq(branch.this) if subject else branch.this, branch.args["true"]


def _is_linear(node: exp.Expr, is_measure: IsMeasure) -> bool:
    """Whether it would be the same, were it computed for each event and then added up."""
    sides = list(node.iter_expressions())
    if isinstance(node, exp.Mul | exp.Div) and not sides[1].find(exp.Column):
        sides = sides[:1]
    elif isinstance(node, exp.Mul) and not sides[0].find(exp.Column):
        sides = sides[1:]
    elif (isinstance(node, exp.Cast) and node.to.is_type("double")) or (
        isinstance(node, exp.Coalesce) and all(map(_is_zero, sides[1:]))
    ):
        sides = [node.this]
    elif not isinstance(node, exp.Add | exp.Sub | exp.Neg | exp.Paren):
        return is_measure(node)
    return all(_is_linear(side, is_measure) for side in sides)


def _is_zero(node: exp.Expr) -> bool:
    return node.is_number and node.to_py() == 0
