"""Telling from a range's two ends that an expression of `time` is constant in between.

Equal values at both ends prove nothing in general: `hour(time) = 12` is false at both ends of a
day. They do for a monotone expression. So each expression has *witnesses*, monotone parts such that
if each is equal at both ends, the whole is constant. Those of `hour(time) = 12` are the day and the
hour. For a function that is not listed here they are its arguments', which errs towards refusing.
"""

from typing import NamedTuple

from sqlglot import exp

from gmstream.sql.dialect import COMPARISONS, FORMAT_UNITS, call, fields_of, is_call, is_time
from gmstream.sql.limits import Budget

FIRST, LAST = "#first", "#last"

_MAX_LISTED_TIMES = 50
_UNITS = ["millisecond", "second", "minute", "hour", "day", "month", "year"]
_MONOTONE = (
    *(exp.Paren, exp.Neg, exp.Div, exp.Floor, exp.Ceil, exp.Round, exp.Trunc, exp.Date, exp.Year),
    *(exp.TsOrDsToDate, exp.TsOrDsToTimestamp, exp.DateTrunc, exp.LastDay),
)
_MONOTONE_IN_EITHER = (
    *(exp.Add, exp.Sub, exp.Mul, exp.DateAdd, exp.DateSub, exp.TimestampAdd, exp.Interval),
    *(exp.DateDiff, exp.TimestampDiff, exp.GT, exp.GTE, exp.LT, exp.LTE),
)
_MONOTONE_CALLS = ("epoch_ms", "to_timestamp", "unix_seconds", "to_zone", "from_zone", "quotient")
_RISING_WITHIN = {
    "second": "minute",
    "minute": "hour",
    "hour": "day",
    "day": "month",
    "dayofmonth": "month",
    **dict.fromkeys(["dayofyear", "month", "quarter", "year"], "year"),
}
"""Fields of a time that are monotone within a longer unit."""
_OF_THE_DAY = (exp.DayOfWeek, exp.WeekOfYear, exp.Dayname)
_ORDERED_TYPES = exp.DataType.NUMERIC_TYPES | {
    *(exp.DataType.Type.DATE, exp.DataType.Type.TIMESTAMP, exp.DataType.Type.DATETIME)
}


class Shape(NamedTuple):
    """An expression is monotone, or else constant, wherever all of `within` are constant."""

    is_monotone: bool
    within: tuple[exp.Expr, ...] = ()


def depends_on_time(node: exp.Expr, alias: str) -> bool:
    return any(is_time(it) and it.table == alias for it in node.find_all(exp.Column))


def is_closed(node: exp.Expr, alias: str = "") -> bool:
    """Whether its columns are all of the source `alias`, or of its own subqueries."""
    sources = node.find_all(exp.Table, exp.Subquery, exp.Values)
    known = {alias, "", *(source.alias_or_name for source in sources)}
    return all(column.table in known for column in node.find_all(exp.Column))


def is_time_itself(node: exp.Expr, alias: str) -> bool:
    """Whether it is `time` in another unit or zone. As a group, that stands for the pane."""
    while not is_time(node):
        parts = [it for it in node.iter_expressions() if it.find(exp.Column)]
        is_lossless = (
            isinstance(node, exp.Paren | exp.Add | exp.Sub | exp.Mul)
            or is_call(node, "epoch_ms", "unix_seconds", "to_zone", "from_zone")
            or (isinstance(node, exp.Cast) and node.to.is_type("timestamp"))
        )
        if len(parts) != 1 or not is_lossless:
            return False
        node = parts[0]
    return node.text("table") == alias


class Steps:
    def __init__(self, alias: str, budget: Budget) -> None:
        self._alias, self._budget = alias, budget
        self.edges: list[exp.Expr] = []
        """The comparisons that `widen` has found. Each changes at most once."""

    def widen(self, condition: exp.Expr) -> exp.Expr:
        """Make a condition hold for a whole pane, if a bound that it sets on `time` cuts that.

        The comparison is then made at the `FIRST` and the `LAST` instant of a stretch of time.
        """
        whole, unseen = condition, [(condition, True)]
        while unseen:
            node, is_wanted = unseen.pop()
            if isinstance(node, exp.And | exp.Or | exp.Paren | exp.Not):
                is_wanted ^= isinstance(node, exp.Not)
                unseen += ((child, is_wanted) for child in node.iter_expressions())
            elif self._is_bound(node):
                if isinstance(node, exp.GT | exp.GTE | exp.LT | exp.LTE):
                    self.edges.append(node)
                    either = exp.or_ if is_wanted else exp.and_
                    new: exp.Expr = either(self._at(node, FIRST), self._at(node, LAST), copy=False)
                else:
                    unseen.append((new := self._as_inequalities(node), is_wanted))
                new = node.replace(exp.Paren(this=new))
                whole = new if node is condition else whole
        return whole

    def _is_bound(self, node: exp.Expr) -> bool:
        """Whether it compares a monotone expression with constants."""
        if not isinstance(node, COMPARISONS) or node.args.get("query"):
            return False
        sides = list(node.iter_expressions())
        varying = [side for side in sides if not is_closed(side)]
        return (
            len(varying) == 1
            and len(sides) <= _MAX_LISTED_TIMES
            and not any(isinstance(side, exp.Any | exp.All) for side in sides)
            and all(map(is_time, varying[0].find_all(exp.Column)))
            and is_closed(varying[0], self._alias)
            and self._shape(varying[0]) == Shape(True)
        )

    def _as_inequalities(self, node: exp.Expr) -> exp.Expr:
        def between(low: exp.Expr, high: exp.Expr) -> exp.Expr:
            copy = self._budget.copy
            above = exp.GTE(this=copy(node.this), expression=copy(low))
            return exp.and_(above, exp.LTE(this=copy(node.this), expression=copy(high)), copy=False)

        if isinstance(node, exp.Between):
            return between(node.args["low"], node.args["high"])
        values = node.expressions or [node.expression]
        is_among = exp.or_(*(between(value, value) for value in values), copy=False)
        return exp.not_(is_among, copy=False) if isinstance(node, exp.NEQ) else is_among

    def _at(self, comparison: exp.Expr, instant: str) -> exp.Expr:
        copy = self._budget.copy(comparison)
        for column in [it for it in copy.find_all(exp.Column) if it.table == self._alias]:
            column.replace(exp.column(instant, self._alias))
        return copy

    def witnesses(self, node: exp.Expr) -> tuple[exp.Expr, ...]:
        is_monotone, within = self._shape(node)
        return tuple(dict.fromkeys([*within, *[node] * is_monotone]))

    def _shape(self, node: exp.Expr) -> Shape:
        if isinstance(node, exp.Column):
            return Shape(depends_on_time(node, self._alias))
        varying = [it for it in node.iter_expressions() if depends_on_time(it, self._alias)]
        if not varying:
            return Shape(False)
        if stepped := self._as_quotient(node):
            return self._shape(stepped)
        first, *others = varying
        is_monotone, within = self._shape(first)
        within += tuple(it for other in others for it in self.witnesses(other))
        if not is_monotone:
            return Shape(False, within)
        field = node.name.lower() if isinstance(node, exp.Extract) else node.key
        if field in _RISING_WITHIN and not isinstance(node, exp.Year):
            return Shape(True, (*within, self._truncated(first, _RISING_WITHIN[field])))
        if isinstance(node, exp.Mod) and first is node.this:
            return Shape(True, (*within, self._quotient(node)))
        if _keeps_order(node, first):
            # January 30 at 23:00 and January 31 at 01:00, plus a month, are in the other order.
            by_months = any(it.name.upper() in ("MONTH", "QUARTER", "YEAR") for it in _units(node))
            return Shape(True, (*within, *[self._truncated(first, "day")] * by_months))
        unit = _unit_of(node)
        return Shape(False, (*within, self._truncated(first, unit) if unit else first))

    def _as_quotient(self, node: exp.Expr) -> exp.Expr | None:
        """`x - x % n` steps as `x div n` does."""
        remainder = node.expression.unnest() if isinstance(node, exp.Sub) else None
        if isinstance(remainder, exp.Mod) and remainder.this.unnest() == node.this.unnest():
            return (
                None
                if depends_on_time(remainder.expression, self._alias)
                else self._quotient(remainder)
            )
        return None

    def _quotient(self, remainder: exp.Mod) -> exp.Expr:
        return call("quotient", *map(self._budget.copy, (remainder.this, remainder.expression)))

    def _truncated(self, time: exp.Expr, unit: str) -> exp.Expr:
        return call("date_trunc", unit, self._budget.copy(time))


def _keeps_order(node: exp.Expr, argument: exp.Expr) -> bool:
    """Whether a node is monotone in one argument, while the others are constant."""
    if isinstance(node, exp.Cast):
        return node.to.this in _ORDERED_TYPES and not isinstance(node, exp.TryCast)
    if isinstance(node, exp.Anonymous):
        if is_call(node, "time_bucket"):
            return argument.index == 1
        return is_call(node, *_MONOTONE_CALLS) and argument.index == 0
    is_first = argument is node.this
    return isinstance(node, _MONOTONE_IN_EITHER) or (isinstance(node, _MONOTONE) and is_first)


def _units(node: exp.Expr) -> list[exp.Expr]:
    """Those of the intervals that a node adds to a time."""
    if isinstance(node, exp.DateAdd | exp.DateSub | exp.TimestampAdd):
        return [node.args["unit"]] if node.args.get("unit") else []
    intervals = (it.unnest() for it in node.iter_expressions() if isinstance(node, exp.Binary))
    return [it.args["unit"] for it in intervals if isinstance(it, exp.Interval) and it.unit]


def _unit_of(node: exp.Expr) -> str | None:
    """For a function of a time, the longest unit in which it is constant."""
    if isinstance(node, exp.TimeToStr):
        units = (FORMAT_UNITS[field] for field in fields_of(node.args["format"].name))
        return min(units, key=_UNITS.index, default="year")
    is_of_day = is_call(node, "mysql_week", "mysql_yearweek", "mysql_weekday")
    return "day" if is_of_day or isinstance(node, _OF_THE_DAY) else None
