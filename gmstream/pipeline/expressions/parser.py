"""Builds our nodes from sqlglot's tree, and refuses whatever is outside the subset.

To sqlglot, `kafka:key` is no name and `from` is no field. So it is given each word on a line of its
own, with names and texts replaced by their line numbers. Those also place a mistake.
"""

import operator
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import sqlglot
from sqlglot import exp
from sqlglot.errors import ParseError

from gmstream.events.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_NESTING
from gmstream.pipeline.expressions import comparisons, functions, logic
from gmstream.pipeline.expressions.conversions import Type
from gmstream.pipeline.expressions.nodes import Field, Literal, Node
from gmstream.pipeline.expressions.numbers import MAX_NUMBER
from gmstream.pipeline.names import HEADER, KEY_FIELD, METADATA, is_metadata, path_of

_ARITHMETIC: dict[type, str] = {
    exp.Add: "+",
    exp.Sub: "-",
    exp.Mul: "*",
    exp.Div: "/",
    exp.Mod: "%",
}
_ORDERS: dict[type, Callable[[Any, Any], Any]] = {
    exp.LT: operator.lt,
    exp.LTE: operator.le,
    exp.GT: operator.gt,
    exp.GTE: operator.ge,
}
_PREDICATES = (
    *_ORDERS,
    exp.EQ,
    exp.NEQ,
    exp.Is,
    exp.In,
    exp.Between,
    exp.Like,
    exp.Escape,
    exp.Not,
)
_CASTS = {
    **dict.fromkeys(("integer", "int", "bigint", "double", "float"), Type.NUMBER),
    **dict.fromkeys(("text", "varchar", "string"), Type.TEXT),
    "boolean": Type.BOOLEAN,
    "timestamp": Type.TIME,
}
_PART = r'(?:[^\W\d]\w*|"(?:[^"]|"")+")'
WORD = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<text>'(?>[^']|'')*+')"
    rf"|(?P<name>(?:(?:int:)?kafka:)?{_PART}(?:\.{_PART})*)(?P<call>(?=\s*\())?"
    r"|<>|[<>!=]=|\|\||&&|--|/\*|::|\S"
)
_COMPARISONS = {"=", "==", "<>", "!=", "<", "<=", ">", ">="}
GRAMMAR = {
    *("and", "or", "not", "in", "between", "like", "escape", "is", "null", "true", "false"),
    *("case", "when", "then", "else", "end", "as", *"+-*/%(),", *_COMPARISONS),
}
# For each type, the other types that can sometimes be read as it. ANY always can.
_READABLE_AS = {
    Type.NUMBER: {Type.TEXT},
    Type.TEXT: set(Type),
    Type.BOOLEAN: set(),
    Type.TIME: {Type.TEXT, Type.NUMBER},
}
_TOO_DEEP = f"This is nested beyond the limit of {MAX_EXPRESSION_DEPTH} operators"


class Mistake(Exception):
    """Something wrong in an expression, at an index into its text."""

    def __init__(self, start: int, problem: str) -> None:
        super().__init__(problem)
        self.start = start


class _Function(NamedTuple):
    build: Callable[..., Node]
    usage: str
    min_arguments: int
    constants: tuple[type, ...] | None = ()
    """The types of the literals after the first argument. None for any number of values."""


_FUNCTIONS = {
    "coalesce": _Function(logic.coalesce, "value, ...", 1, None),
    "concat": _Function(lambda *operands: functions.Concat(operands), "text, ...", 1, None),
    "length": _Function(functions.length, "text", 1),
    "lower": _Function(functions.lower, "text", 1),
    "regexp_extract": _Function(functions.regexp_extract, "text, 'pattern'[, 1]", 2, (str, int)),
    "split_part": _Function(functions.split_part, "text, 'separator', 1", 3, (str, int)),
    "upper": _Function(functions.upper, "text", 1),
}


class ParseTree(NamedTuple):
    root: Node
    text: str
    """Without `as` and its name."""
    alias: str | None
    fields: dict[str, set[Type]]
    """Each field, in order, with the types that it is known to be read as."""


def parse_tree(text: str, wanted: Type, *, named: bool) -> ParseTree:
    """Raises Mistake. With `named`, the text may end in `as NAME`."""
    words, alias = list(WORD.finditer(text)), None
    if len(words) > 2 and words[-2][0].lower() == "as" and words[-1]["name"]:
        if not named:
            raise Mistake(words[-2].start(), "Only a key takes a name. Remove it")
        words, alias, text = words[:-2], _unquoted(words[-1][0]), text[: words[-2].start()]
    builder = _Builder(words)
    root = builder.operand(parse_sql(words), wanted)
    return ParseTree(root, text.strip(), alias, dict(builder.fields))


def parse_sql(words: list[re.Match[str]]) -> Any:
    try:
        return sqlglot.parse_one("\n".join(_lines(words)), into=exp.Condition)
    except RecursionError:
        raise Mistake(0, _TOO_DEEP) from None
    except ParseError as error:
        if not (words and error.errors):
            raise Mistake(0, "A value is expected") from None
        word = words[error.errors[0]["line"] - 1]
        raise Mistake(
            word.start(),
            f"The syntax is wrong at {word[0]!r:.60}, or it is nested too deeply"
            if len(words) > MAX_EXPRESSION_DEPTH
            else f"The syntax is wrong at {word[0]!r:.60}",
        ) from None


def _lines(words: list[re.Match[str]]) -> Iterator[str]:
    compares, before = [False], ""  # for each level that is open, whether it has just compared
    for number, word in enumerate(words):
        bare = word[0].lower()
        if bare in ("(", "case"):
            compares.append(False)
        elif bare in (")", "end") and len(compares) > 1:
            compares.pop()
        elif bare in _COMPARISONS or bare in (",", "and", "or", "when", "then", "else"):
            compares[-1] = bare in _COMPARISONS
        elif (
            bare == "is" and compares[-1]
        ):  # sqlglot and databases group `a = b is null` otherwise.
            raise Mistake(word.start(), "This follows a comparison. Add parentheses")
        if len(compares) > MAX_EXPRESSION_NESTING + 1:
            limit = f"{MAX_EXPRESSION_NESTING} levels of parentheses and case"
            raise Mistake(word.start(), f"This is nested beyond the limit of {limit}")
        if before == "as" and bare not in _CASTS:
            raise Mistake(word.start(), f"There is no type {bare!r}. Use {', '.join(_CASTS)}")
        is_cast = word["call"] is not None and bare in ("cast", "try_cast")
        if word["number"] or bare in GRAMMAR or before == "as" or is_cast:
            yield f"0{bare}" if bare[0] == "." else bare  # To sqlglot, `x .5` is a path.
        elif word["text"]:
            yield f"'{number}'"
        elif word["name"]:
            yield f'"{number}"' if word["call"] is None else f"f{number}"
        else:
            raise Mistake(
                word.start(),
                f"{word[0]!r} is not expected. Close each quote, put an odd name in double quotes, "
                "and write and, or, concat() and cast() in words",
            )
        before = bare


def _unquoted(name: str) -> str:
    return re.sub(r'"((?:[^"]|"")+)"', lambda quoted: quoted[1].replace('""', '"'), name)


class _Builder:
    def __init__(self, words: list[re.Match[str]]) -> None:
        self._words = words
        self.fields: dict[str, set[Type]] = defaultdict(set)
        self._depth = 0

    def operand(self, tree: Any, wanted: Type = Type.ANY) -> Node:
        self._depth += 1
        try:
            if self._depth > MAX_EXPRESSION_DEPTH:
                raise ValueError(_TOO_DEEP)
            return self._expect(self._build(tree), wanted)
        except ValueError as error:
            raise Mistake(self._start(tree), str(error)) from None
        finally:
            self._depth -= 1

    def _expect(self, node: Node, wanted: Type) -> Node:
        if wanted is Type.ANY:
            return node
        if isinstance(node, Literal) and not node.is_readable_as(wanted):
            raise ValueError(f"{node.value!r:.60} is not {wanted.value}")
        readable = {Type.ANY, wanted, *_READABLE_AS[wanted]}
        if not isinstance(node, Literal) and node.type not in readable:
            raise ValueError(f"This gives {node.type.value}, where {wanted.value} is needed")
        return self._record(node, wanted)

    def _record(self, node: Node, wanted: Type) -> Node:
        for leaf in node.leaves():
            if isinstance(leaf, Field):
                self.fields[leaf.name].add(wanted)
        return node

    def _build(self, tree: Any) -> Node:
        kind = type(tree)
        if kind in _ARITHMETIC:
            left, right = (self.operand(side, Type.NUMBER) for side in (tree.left, tree.right))
            return functions.Arithmetic(_ARITHMETIC[kind], left, right)
        if kind in _PREDICATES:
            node = self._predicate(tree)
            return logic.Not(node) if tree.args.get("negate") or kind is exp.NEQ else node
        match tree:
            case exp.Paren():
                return self.operand(tree.this)
            case exp.Column() if tree.this.quoted and path_of(name := self._name(tree)) != "":
                return self._record(Field(name), Type.ANY)
            case exp.Null():
                return Literal(None)
            case exp.Boolean():
                return Literal(bool(tree.this))
            case exp.Literal() if tree.is_string:
                return Literal(self._words[int(tree.this)][0][1:-1].replace("''", "'"))
            case exp.Literal():
                return Literal(_number(tree.this))
            case exp.Neg():
                operand = self.operand(tree.this, Type.NUMBER)
                if isinstance(operand, Literal) and isinstance(operand.value, int | float):
                    return Literal(-operand.value)
                return functions.Arithmetic("-", Literal(0), operand)
            case exp.And() | exp.Or():
                operands = [self.operand(each, Type.BOOLEAN) for each in tree.flatten(unnest=False)]
                return logic.all_of(*operands) if kind is exp.And else logic.any_of(*operands)
            case exp.Case():
                return self._case(tree)
            case exp.Cast():
                name = tree.to.sql().lower()
                operand = self._record(self.operand(tree.this), _CASTS[name])
                or_null = kind is exp.TryCast
                return functions.Cast(
                    operand, _CASTS[name], whole=name in ("int", "bigint"), or_null=or_null
                )
            case exp.Anonymous():
                return self._call(self._words[int(tree.name[1:])][0].lower(), tree.expressions)
        raise ValueError("This form of SQL is not supported. A keyword as a name needs quotes")

    def _name(self, column: Any) -> str:
        written = self._words[int(column.name)][0]
        if written.startswith(("kafka:", "int:")) and not is_metadata(written):
            names = ", ".join((*METADATA, f"{HEADER}NAME", f"{KEY_FIELD}FIELD"))
            raise ValueError(f"There is no {written!r}. Use {names}")
        return _unquoted(written)

    def _start(self, tree: Any) -> int:
        """Where a part of the tree begins. sqlglot keeps positions only for names and literals."""
        while tree is not None:
            if lines := [part.meta["line"] for part in tree.walk() if "line" in part.meta]:
                return self._words[int(min(lines)) - 1].start()
            tree = tree.parent
        return 0

    def _predicate(self, tree: Any) -> Node:
        if isinstance(tree, exp.Not):
            return logic.Not(self.operand(tree.this, Type.BOOLEAN))
        if isinstance(tree, exp.Escape) and isinstance(tree.this, exp.Like):
            node = self._like(tree.this, self._constant(tree.expression, str))
            return logic.Not(node) if tree.this.args.get("negate") else node
        if isinstance(tree, exp.Like):
            return self._like(tree, None)
        left = self._compared(tree.this)
        match tree:
            case exp.Is() if isinstance(tree.expression, exp.Null):
                return logic.IsNull(left)
            case exp.Is():
                raise ValueError("Only null can follow is. Use = for other values")
            case exp.In() if tree.expressions:
                return self._equal(left, tree.expressions, isinstance(tree.parent, exp.Not))
            case exp.In():
                raise ValueError("A list in parentheses must follow in")
            case exp.EQ() | exp.NEQ():
                return self._equal(left, [tree.right], isinstance(tree, exp.NEQ))
            case exp.Between():
                return logic.all_of(
                    self._ordered(operator.ge, left, tree.args["low"]),
                    self._ordered(operator.le, left, tree.args["high"]),
                )
        if type(tree) not in _ORDERS:
            raise ValueError("This form of SQL is not supported")
        return self._ordered(_ORDERS[type(tree)], left, tree.right)

    def _compared(self, tree: Any) -> Node:
        # `a < b < c` would compare a boolean with c, which is seldom what was meant.
        if isinstance(tree, _PREDICATES):
            raise ValueError(
                "One comparison is inside another. Join them by and, or add parentheses"
            )
        return self.operand(tree)

    def _ordered(self, comparison: Callable[[Any, Any], Any], left: Node, right: Any) -> Node:
        return comparisons.ordered(comparison, left, self._not_null(right), self._expect)

    def _equal(self, left: Node, trees: list[Any], is_negated: bool = False) -> Node:
        choices = [self._not_null(tree) for tree in trees]
        if isinstance(left, Literal) and len(choices) == 1:
            left, choices = choices[0], [left]
        is_empty = any(isinstance(each, Literal) and each.value == "" for each in choices)
        if is_empty and isinstance(left, Field) and not is_negated:
            raise ValueError("An empty field is null, so it never equals ''. Use is null")
        return comparisons.equal_to_any(left, choices, self._expect)

    def _not_null(self, tree: Any) -> Node:
        if isinstance(tree, exp.Null):
            raise ValueError("A comparison with null is never true. Use is null or is not null")
        return self._compared(tree)

    def _like(self, tree: Any, escape: str | None) -> Node:
        pattern = self._constant(tree.expression, str)
        return functions.like(self._compared(tree.this), pattern, escape)

    def _case(self, tree: Any) -> Node:
        whens, default = tree.args.get("ifs"), tree.args.get("default")
        if not whens or not all(when.args.get("true") for when in whens):
            raise ValueError("Write case when ... then ... else ... end")
        subject = self.operand(tree.this) if tree.this else None
        branches = [
            (
                self._equal(subject, [when.this])
                if subject
                else self.operand(when.this, Type.BOOLEAN),
                self.operand(when.args["true"]),
            )
            for when in whens
        ]
        return logic.Case(branches, self.operand(default) if default else Literal(None))

    def _call(self, name: str, arguments: list[Any]) -> Node:
        if name not in _FUNCTIONS:
            raise ValueError(f"There is no function {name!r:.60}. Use {', '.join(_FUNCTIONS)}")
        build, usage, min_arguments, constants = _FUNCTIONS[name]
        if constants is None:
            return build(*map(self.operand, arguments))
        if not min_arguments <= len(arguments) <= 1 + len(constants):
            raise ValueError(f"The number of arguments is wrong. Write {name}({usage})")
        return build(self.operand(arguments[0]), *map(self._constant, arguments[1:], constants))

    def _constant(self, tree: Any, kind: type) -> Any:
        node = self.operand(tree)
        if not isinstance(node, Literal) or type(node.value) is not kind:
            needed = "text in single quotes" if kind is str else "a whole number"
            raise Mistake(self._start(tree), f"This must be a constant: {needed}")
        return node.value


def _number(text: str) -> int | float:
    if float(text) > MAX_NUMBER:
        raise ValueError(f"This number is over the limit of {MAX_NUMBER:g}")
    return int(text) if text.isdigit() else float(text)
