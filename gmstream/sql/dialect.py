"""The SQL that is accepted, and where sqlglot's translation from MySQL to DuckDB needs help.

Only what is listed here passes, so no statement reaches a file, a setting or a table function.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo
from typing import cast

from sqlglot import Token, TokenType, exp
from sqlglot.dialects.mysql import MySQL
from sqlglot.errors import ParseError, TokenError

from gmstream.errors import ConfigError, QueryError
from gmstream.events.times import find_zone
from gmstream.sql import limits
from gmstream.sql.engine import MACROS

_SYNTAX = """
    Select Union Intersect Except Subquery With CTE From Join Table TableAlias Values Tuple Where
    Group Rollup Having Order Ordered Limit Offset Distinct Window WindowSpec Filter Alias Column
    Identifier Star Var Literal Null Boolean Interval DataType DataTypeParam Paren Case If
    And Or Xor Not EQ NEQ GT GTE LT LTE NullSafeEQ Is In Between Like Escape RegexpLike Exists Any
    All Add Sub Mul Div IntDiv Mod Neg Cast TryCast Coalesce Nullif Greatest Least
"""
_FUNCTIONS = """
    Sum Avg Min Max Count AnyValue GroupConcat Median Stddev StddevPop StddevSamp Variance
    VariancePop RowNumber Rank DenseRank PercentRank CumeDist Ntile Lag Lead FirstValue LastValue
    NthValue Grouping Abs Ceil Floor Round Trunc Sign Sqrt Pow Exp Ln Log Pi
    Lower Upper Trim Length Left Right StrPosition Concat ConcatWs Replace Reverse MD5
    StartsWith EndsWith
    Date TsOrDsToDate TsOrDsToTimestamp DateAdd DateSub TimestampAdd DateDiff TimestampDiff
    DateTrunc Extract Year Quarter Month WeekOfYear Day DayOfMonth DayOfWeek DayOfYear Dayname Hour
    Minute Second LastDay TimeToStr StrToTime StrToDate
"""
_ACCEPTED = frozenset(getattr(exp, name) for name in (_SYNTAX + _FUNCTIONS).split())
_MACROS = frozenset(re.findall(r"macro mysql_(\w+)", MACROS))
_MAKE_TEXT = (exp.Concat, exp.ConcatWs, exp.Replace, exp.GroupConcat, exp.TimeToStr)
_TAKE_TEXT = (exp.Upper, exp.Lower, exp.Left, exp.Right, exp.Trim, exp.Replace)
_TAKE_TIMES = (
    *(exp.Add, exp.Sub, exp.DateAdd, exp.DateSub, exp.TimestampAdd, exp.DateDiff, exp.DateTrunc),
    *(exp.TimestampDiff, exp.Extract, exp.Hour, exp.Minute, exp.Second, exp.LastDay, exp.Dayname),
)
_AFTER_SELECT_LIST = {
    *(TokenType.FROM, TokenType.WHERE, TokenType.GROUP_BY, TokenType.HAVING, TokenType.ORDER_BY),
    *(TokenType.LIMIT, TokenType.UNION, TokenType.EXCEPT, TokenType.INTERSECT, TokenType.SEMICOLON),
}
_TIME = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<offset>Z|[+-]\d\d:?\d\d)?)?")

COMPARISONS = (exp.EQ, exp.NEQ, exp.GT, exp.GTE, exp.LT, exp.LTE, exp.Between, exp.In)
FORMAT_UNITS = {
    **dict.fromkeys(["%Y", "%y"], "year"),
    **dict.fromkeys(["%m", "%-m", "%B", "%b"], "month"),
    **dict.fromkeys(["%d", "%-d", "%j", "%A", "%a", "%w", "%U", "%V", "%G"], "day"),
    **dict.fromkeys(["%H", "%-H", "%I", "%-I", "%p"], "hour"),
    "%M": "minute",
    "%S": "second",
    "%f": "millisecond",
    "%%": "year",
}
"""The fields of `date_format` as DuckDB writes them, each with the unit in which it is constant."""


def parse(sql: str) -> list[exp.Expr]:
    tokens = tokenize(sql)
    try:
        statements = [it for it in MySQL().parser().parse(tokens, sql) if it]
    except ParseError as error:
        place = next(iter(error.errors), {})
        where = f"line {place.get('line')}, column {place.get('col')}"
        reason = re.sub(r" (but got|missing for) <.*", "", str(place.get("description"))).lower()
        found = place.get("highlight")
        raise QueryError(f"cannot read the statement at {where}, {found!r}: {reason}") from None
    if statements and isinstance(query := statements[-1], exp.Query):
        for column, text in zip(query.selects, _select_list(tokens, sql), strict=False):
            is_named = isinstance(column, exp.Alias | exp.Column) or column.is_string
            column.meta["label"] = (
                "" if column.is_star else column.alias_or_name if is_named else text
            )
    return statements


def tokenize(sql: str) -> list[Token]:
    if len(sql) > limits.MAX_CHARACTERS:
        raise QueryError(
            f"the statement has {len(sql):,} characters, and the limit is {limits.MAX_CHARACTERS:,}"
        )
    try:
        tokens = MySQL().tokenize(sql.encode().decode())
    except (TokenError, UnicodeEncodeError):
        raise QueryError("cannot read the statement: check its quotes and its encoding") from None
    for token in tokens:
        token.comments = []  # in which sqlglot would let a statement set a node's `meta`
    return tokens


def _select_list(tokens: list[Token], sql: str) -> Iterator[str]:
    """The text of each column of the outermost select, which is its name if it has no other."""
    depth = 0
    column: list[Token] | None = None
    for token in tokens:
        kind = token.token_type
        depth += (kind is TokenType.L_PAREN) - (kind is TokenType.R_PAREN)
        if depth or (column is None and kind is not TokenType.SELECT):
            if column is not None:
                column.append(token)
        elif column is None or kind in (TokenType.DISTINCT, TokenType.ALL):
            column = column or []
        elif kind is TokenType.COMMA or kind in _AFTER_SELECT_LIST:
            yield sql[column[0].start : column[-1].end + 1] if column else ""
            if kind is not TokenType.COMMA:
                return
            column = []
        else:
            column.append(token)
    if column:
        yield sql[column[0].start : column[-1].end + 1]


def shown(node: exp.Expr) -> str:
    """For an error."""
    text = re.sub(r"`?\w*#\d+`?\.", "", node.sql("mysql", normalize_functions="lower"))
    return text if len(text) <= 80 else f"{text[:77]}..."


def call(name: str, *arguments: exp.Expr | str | int) -> exp.Expr:
    """Of one of DuckDB's functions, which a statement itself may not call."""
    return trusted(exp.Anonymous(this=name, expressions=list(map(exp.convert, arguments))))


def trusted(node: exp.Expr) -> exp.Expr:
    """Mark a node that no user wrote, which translation is to leave as it is."""
    node.meta["is_trusted"] = True
    return node


def is_call(node: exp.Expr, *names: str) -> bool:
    return isinstance(node, exp.Anonymous) and node.name.lower() in names


def is_dimension(node: exp.Expr) -> bool:
    """Whether it is a stream's dimension, as it is or as a subquery or a join passes it on."""
    if _is_joined_column(node):
        return any(map(is_dimension, node.iter_expressions()))
    return isinstance(node, exp.Column) and "dimension" in node.meta


def _is_joined_column(node: exp.Expr) -> bool:
    """sqlglot writes the column of `join ... using` as a `coalesce` of its two sides."""
    return isinstance(node, exp.Coalesce) and all(
        isinstance(it, exp.Column) and it.name == node.this.name for it in node.iter_expressions()
    )


def is_time(node: exp.Expr) -> bool:
    """Whether it is a stream's own `time`, which the engine has in milliseconds since 1970."""
    return isinstance(node, exp.Column) and "time" in node.meta


def read_zone(name: str) -> tzinfo:
    try:
        return UTC if name.upper() in ("SYSTEM", "UTC") else find_zone(name, "the time zone")
    except ConfigError as error:
        raise QueryError(str(error)) from None


@dataclass
class Translator:
    """Times become readings of the session's clock, with no zone, as they are in MySQL."""

    zone: tzinfo
    now: datetime
    budget: limits.Budget
    zones: set[tzinfo] = field(default_factory=set)
    """All those that the statement uses."""
    _text_calls: int = 0

    def translate(self, tree: exp.Expr) -> None:
        limits.check_nesting(tree)
        for node in reversed(list(tree.walk())):  # children first
            parent, key, index = node.parent, node.arg_key, node.index
            if (new := self._translated(node)) is not node and parent and key:
                parent.set(key, new, index)

    def _translated(self, node: exp.Expr) -> exp.Expr:
        match node:
            case _ if node.meta_get("is_trusted"):
                return node
            case exp.Func() if node.error_messages():
                raise QueryError("a function lacks an argument")
            case exp.Column() if is_time(node):
                return self._to_zone(call("epoch_ms", node), self.zone)
            case exp.Anonymous():
                return self._call(node.name.lower(), node)
            case exp.CurrentTimestamp() | exp.Localtime() | exp.Localtimestamp():
                return self._now(self.zone)
            case exp.UtcTimestamp():
                return self._now(UTC)
            case exp.CurrentDate() | exp.UtcDate():
                return exp.cast(self._now(UTC if type(node) is exp.UtcDate else self.zone), "date")
            case exp.UnixToTime():
                utc = call("to_timestamp", node.this)
                clock = self._to_zone(exp.cast(utc, "timestamp", copy=False), self.zone)
                format = node.args.get("format")
                return (
                    self._translated(exp.TimeToStr(this=clock, format=format)) if format else clock
                )
            case exp.ConvertTimezone():
                source, target = (self._zone_of(node.args[it]) for it in ("source_tz", "target_tz"))
                return self._to_zone(self._from_zone(node.args["timestamp"], source), target)
            case exp.Timestamp() if not node.args.get("zone"):
                return self._timestamp(node.this)
            case exp.Cast() if node.to.is_type("timestamptz", "timestamp", "datetime"):
                return self._timestamp(node.this)
            case exp.Cast() if node.to.is_type("binary", "varbinary"):  # texts compare so anyway
                return cast(exp.Expr, node.this)
            case exp.Collate() if node.expression.name.lower().endswith("_bin"):
                return node.left
            case exp.Introducer():
                return cast(exp.Expr, node.expression)
            case exp.National():
                return self._translated(exp.Literal.string(node.name))
            case exp.Literal() if len(node.name.encode()) > limits.MAX_TEXT_BYTES:
                raise QueryError(f"a text has more than {limits.MAX_TEXT_BYTES:,} bytes")
            case exp.Literal() if isinstance(node.parent, _TAKE_TIMES) and _TIME.fullmatch(
                node.name
            ):
                return self._timestamp(node)
            case exp.IntDiv():
                return call("quotient", node.this, node.expression)
            case exp.Week():
                return call("mysql_week", *node.iter_expressions())
            case exp.Extract() if node.name.lower() == "week":
                return call("mysql_week", node.expression)
            case exp.SubstringIndex():
                return call("mysql_substring_index", *node.iter_expressions())
            case exp.Substring():
                text, *bounds = filter(None, map(node.args.get, ("this", "start", "length")))
                return call("mysql_substring", exp.cast(text, "text", copy=False), *bounds)
            case exp.Trim() if node.expression and len(node.expression.name) != 1:
                raise QueryError(f"{shown(node)} is not supported: trim one character")
            case exp.Interval() | exp.DateAdd() | exp.DateSub() if "_" in node.text("unit"):
                raise QueryError(f"{shown(node)} is not supported: use one unit")
            case exp.Literal() if node.name == "0000-01-01":  # `to_days` counts from this
                return exp.Literal.string("0000-01-02")  # and MySQL's year 0 has no leap day
            case exp.Cast() if node.to.is_type("decimal") and not node.to.expressions:
                node.set("to", exp.DataType.build("decimal(18, 0)"))
            case exp.Cast() if node.to.is_type("char") and node.to.expressions:
                return call("left", exp.cast(node.this, "text"), node.to.expressions[0].this)
            case exp.SplitPart():
                return call("mysql_split_part", *node.iter_expressions())
            case exp.Length() if node.args.get("binary"):
                return call("strlen", exp.cast(node.this, "text", copy=False))
            case exp.Like() if not isinstance(node.parent, exp.Escape):
                return exp.Escape(this=node, expression=exp.Literal.string("\\"))
            case exp.Coalesce() if _is_joined_column(node):
                pass
            case exp.Is() | exp.Coalesce() | exp.Count() if node.this:  # null was stored as empty
                for value in filter(is_dimension, _tested_for_null(node)):
                    rewrite(value, lambda it: exp.Nullif(this=it, expression=exp.convert("")))
            case exp.TimeToStr():
                _check_format(node)
            case exp.Group() if node.args.get("all"):
                raise QueryError("group by all is not supported: list the columns")
            case exp.Group() if (rollup := node.args.get("rollup")) and not rollup[0].expressions:
                rollup[0].set("expressions", node.expressions)  # from `with rollup`
                node.set("expressions", node.args.pop("rollup"))
        if type(node) not in _ACCEPTED:
            raise QueryError(f"{shown(node)} is not supported")
        if isinstance(node, _TAKE_TEXT) and not (is_dimension(node.this) or node.this.is_string):
            rewrite(node.this, lambda it: exp.cast(it, "text", copy=False))
        if isinstance(node, (*COMPARISONS, exp.NullSafeEQ)):
            self._coerce(node)
        return self._bounded(node) if isinstance(node, _MAKE_TEXT) else node

    def _call(self, name: str, node: exp.Anonymous) -> exp.Expr:
        match name, node.expressions:
            case (("now" | "sysdate"), [] | [exp.Literal()]):
                return self._now(self.zone)
            case "unix_timestamp", []:
                return exp.Literal.number(int(self.now.timestamp()))
            case "unix_timestamp", [clock]:
                # From a stream's own time, and not from the clock, which repeats an hour a year.
                if own := self._own_time(clock):
                    return call("unix_seconds", call("epoch_ms", own))
                return call("unix_seconds", self._from_zone(clock, self.zone))
            case (("adddate" | "subdate"), [day, step]):
                if not isinstance(step, exp.Interval):
                    step = exp.Interval(this=step, unit=exp.var("DAY"))
                kind = exp.Add if name == "adddate" else exp.Sub
                return exp.paren(kind(this=self._timestamp(day), expression=step), copy=False)
            case "time_bucket", [exp.Interval() as step, clock]:
                return call("time_bucket", step, self._timestamp(clock))
        if name not in _MACROS:
            raise QueryError(f"the function {name} is not supported")
        return call(f"mysql_{name}", *node.expressions)

    def _coerce(self, comparison: exp.Expr) -> None:
        """Compare a dimension with numbers as a number, and anything else with times as a time."""
        sides = list(comparison.iter_expressions())
        if any(map(is_dimension, sides)):
            is_numeric = any(side.is_number for side in sides)
            for side in filter(is_dimension, sides) if is_numeric else ():
                side.replace(exp.TryCast(this=side.copy(), to=exp.DataType.build("double")))
        elif any((found := _TIME.fullmatch(it.name)) and found[1] for it in sides if it.is_string):
            for side in sides:  # or DuckDB would drop the time of day, to compare it with a date
                if side.arg_key != "query":
                    rewrite(side, self._timestamp)

    def _bounded(self, node: exp.Expr) -> exp.Expr:
        self._text_calls += 1
        if self._text_calls > limits.MAX_TEXT_CALLS:
            raise QueryError(f"the statement builds more than {limits.MAX_TEXT_CALLS} texts")
        if isinstance(node, exp.TimeToStr):
            return node

        def size(text: exp.Expr) -> exp.Expr:
            length = call("strlen", exp.cast(self.budget.copy(text), "text", copy=False))
            return call("coalesce", length, 0)

        if isinstance(node, exp.GroupConcat):  # whose memory DuckDB does limit
            if isinstance(node.parent, exp.Window | exp.Filter):
                raise QueryError("group_concat is not supported with over or filter")
            made = size(node)
        elif isinstance(node, exp.Replace):
            old, new = size(node.expression), size(node.args["replacement"])
            made = size(node.this) * call("greatest", new / call("greatest", old, 1), 1)
        else:
            first, *others = map(size, node.expressions)
            first = first * len(others) if isinstance(node, exp.ConcatWs) else first
            made = sum(others, first)
        refusal = call("error", f"a text would have more than {limits.MAX_TEXT_BYTES:,} bytes")
        too_long = exp.GT(this=made, expression=exp.Literal.number(limits.MAX_TEXT_BYTES))
        return exp.If(this=too_long, true=refusal, false=node)

    def _now(self, zone: tzinfo) -> exp.Expr:
        return self._timestamp(exp.Literal.string(f"{self.now.astimezone(zone):%Y-%m-%d %H:%M:%S}"))

    def _timestamp(self, node: exp.Expr) -> exp.Expr:
        """A text that states its offset becomes the session's reading of that time."""
        if node.is_string and (found := _TIME.fullmatch(node.name)) and found["offset"]:
            try:
                clock = datetime.fromisoformat(node.name).astimezone(self.zone)
            except (ValueError, OverflowError):
                raise QueryError(f"{node.name!r} is not a time") from None
            node = exp.Literal.string(str(clock.replace(tzinfo=None)))
        return exp.Cast(this=node, to=exp.DataType(this=exp.DataType.Type.TIMESTAMP))

    def _own_time(self, clock: exp.Expr) -> exp.Expr | None:
        own = next(filter(is_time, clock.walk()), None)
        return (
            own if own and clock == self._to_zone(call("epoch_ms", own.copy()), self.zone) else None
        )

    def _zone_of(self, name: exp.Expr) -> tzinfo:
        if not name.is_string:
            raise QueryError(f"convert_tz takes its zones in quotes, and not {shown(name)}")
        return read_zone(name.name)

    def _to_zone(self, utc: exp.Expr, zone: tzinfo) -> exp.Expr:
        return self._shifted(utc, zone, "to_zone", exp.Add)

    def _from_zone(self, clock: exp.Expr, zone: tzinfo) -> exp.Expr:
        return self._shifted(self._timestamp(clock), zone, "from_zone", exp.Sub)

    def _shifted(
        self, time: exp.Expr, zone: tzinfo, macro: str, shift: type[exp.Binary]
    ) -> exp.Expr:
        self.zones.add(zone)
        if (offset := zone.utcoffset(None)) is None:
            return call(macro, time, str(zone))
        minutes = call("to_minutes", offset // timedelta(minutes=1))
        return exp.Paren(this=shift(this=time, expression=minutes)) if offset else time


def rewrite(node: exp.Expr, rewritten: Callable[[exp.Expr], exp.Expr]) -> None:
    """Replace a node with an expression that may hold it."""
    hole = node.replace(exp.null())
    hole.replace(rewritten(node))


def _tested_for_null(node: exp.Expr) -> list[exp.Expr]:
    """The arguments of `is`, `coalesce` or `count` whose being null decides its value."""
    values = node.this.expressions if isinstance(node.this, exp.Distinct) else [node.this]
    return [it.unnest() for it in (*values, *node.expressions[:-1])]


def _check_format(node: exp.TimeToStr) -> None:
    format = node.args["format"]
    text = format.name.replace("%v", "%V")
    if not format.is_string or "%V" in format.name or {*fields_of(text)} - FORMAT_UNITS.keys():
        raise QueryError(f"the format in {shown(node)} is not supported")
    format.set("this", text)


def fields_of(format: str) -> list[str]:
    return re.findall(r"%-?.?", format)
