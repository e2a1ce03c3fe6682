"""A measure's value in each group, with its interval."""

import operator

import numpy as np

from gmstream.events.measures import Formula, Measure, Operation
from gmstream.query.groups import Groups
from gmstream.sketch.array import Estimates, SketchArray
from gmstream.sketch.estimators.intervals import check_confidence

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_MAX_EXACT, _ROUNDING = 2.0**53, 1e-9


def estimate(measure: Measure, groups: Groups, confidence: float, estimator: str) -> Estimates:
    """A formula that divides by 0 is NaN."""
    check_confidence(confidence)
    parts = {name: _stored(name, groups, confidence, estimator) for name in measure.parts}

    def compute(formula: Formula) -> Estimates:
        if isinstance(formula, Operation):
            return _apply(formula.operator, compute(formula.left), compute(formula.right))
        if isinstance(formula, str):
            return parts[formula]
        value = np.full(len(groups), formula)
        return Estimates(value, value, value, np.ones(len(groups), np.bool_))

    return compute(measure.name if measure.formula is None else measure.formula)


def _stored(name: str, groups: Groups, confidence: float, estimator: str) -> Estimates:
    column = groups.columns[name]
    if isinstance(column, SketchArray):
        return column.totals(confidence, estimator)
    exact = np.abs(column) <= _MAX_EXACT  # beyond which a float lacks some whole numbers
    margin = np.where(exact, 0, np.abs(column) * _ROUNDING)
    return Estimates(column, column - margin, column + margin, exact)


def _apply(sign: str, a: Estimates, b: Estimates) -> Estimates:
    """Interval arithmetic. Margins add in full, so it holds however the errors are correlated."""
    apply = _OPERATORS[sign]
    with np.errstate(all="ignore"):
        value = apply(a.value, b.value)
        corners = np.array([apply(x, y) for x in (a.low, a.high) for y in (b.low, b.high)])
    low, high = np.fmin.reduce(corners), np.fmax.reduce(corners)
    if sign == "/":
        is_unbounded = (b.low <= 0) & (b.high >= 0)
        low[is_unbounded], high[is_unbounded] = -np.inf, np.inf
    is_null = ~np.isfinite(value)
    value[is_null] = low[is_null] = high[is_null] = np.nan
    return Estimates(value, low, high, a.exact & b.exact)
