"""Set expressions such as `(a & b) - c`: a parser, and what an expression means for one id.

The operators bind as they do for Python's sets: `-` first, then `&`, then `|`, each from left to
right. A name is bare (letters, digits and `_ . :`) or quoted, with JSON's escapes.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from gmstream.errors import QueryError
from gmstream.sketch.kernel import Floats

MAX_OPERANDS = 8
MAX_OPERATORS = 64
MAX_DEPTH = 32
MAX_LENGTH = 4096

T = TypeVar("T")


class Operator(Enum):
    """In order of precedence, loosest first."""

    UNION = "|"
    INTERSECTION = "&"
    DIFFERENCE = "-"


@dataclass(frozen=True)
class Expression:
    """Names and operators in postfix order: `(a & b) - c` is `a b & c -`."""

    steps: tuple[str | Operator, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The operands' names, in order of first use."""
        return tuple(dict.fromkeys(step for step in self.steps if isinstance(step, str)))

    @cached_property
    def is_union(self) -> bool:
        """Whether `|` is the only operator, if there is any."""
        return all(isinstance(step, str) or step is Operator.UNION for step in self.steps)

    def weigh(self, weights: Mapping[str, Floats]) -> Floats:
        """The weights of some ids in the result, from their weights in each operand."""
        return self._reduce(weights.__getitem__, _combine_weights)

    @cached_property
    def covers(self) -> list[tuple[str, ...]]:
        """The smallest groups of operands whose union is sure to contain the result."""
        covers = self._reduce(lambda name: {frozenset([name])}, _combine_covers)
        return sorted(tuple(sorted(cover)) for cover in covers)

    def _reduce(self, operand: Callable[[str], T], combine: Callable[[Operator, T, T], T]) -> T:
        stack: list[T] = []
        for step in self.steps:
            if isinstance(step, str):
                stack.append(operand(step))
            else:
                right = stack.pop()
                stack.append(combine(step, stack.pop(), right))
        return stack.pop()


UNION = Expression(("a", "b", Operator.UNION))
INTERSECTION = Expression(("a", "b", Operator.INTERSECTION))
DIFFERENCE = Expression(("a", "b", Operator.DIFFERENCE))


def _combine_weights(operator: Operator, left: Floats, right: Floats) -> Floats:
    if operator is Operator.UNION:
        return np.maximum(left, right)
    if operator is Operator.INTERSECTION:
        return np.minimum(left, right)
    return np.maximum(left - right, 0.0)


def _combine_covers(
    operator: Operator, left: set[frozenset[str]], right: set[frozenset[str]]
) -> set[frozenset[str]]:
    if operator is Operator.DIFFERENCE:
        return left
    covers = {a | b for a in left for b in right} if operator is Operator.UNION else left | right
    return {cover for cover in covers if not any(other < cover for other in covers)}


def union_of(names: Sequence[str]) -> Expression:
    """The expression that joins these names with `|`."""
    return Expression((*names, *[Operator.UNION] * (len(names) - 1)))


def parse(text: str) -> Expression:
    """Read a set expression. A `QueryError` gives the position of a mistake, counting from 1."""
    if not isinstance(text, str):
        raise QueryError(f"an expression is text such as 'a & b', not {type(text).__name__}")
    if len(text) > MAX_LENGTH:
        raise QueryError(f"the expression has {len(text):,} characters; the most is {MAX_LENGTH:,}")
    return _Parser(text).parse()


class _Lexeme(NamedTuple):
    text: str  # empty at the end of the expression
    position: int
    name: str | None = None


_TOKEN = re.compile(r"""(?P<bare>[\w.:]+)|(?P<quoted>"(\\.|[^"\\])*"|'(\\.|[^'\\])*')|\S""", re.S)
_PRECEDENCE = tuple(Operator)


def _tokens(text: str) -> Iterator[_Lexeme]:
    for match in _TOKEN.finditer(text):
        word, position = match[0], match.start() + 1
        if word in "\"'":
            raise QueryError(f"the quote at position {position} is never closed")
        yield _Lexeme(
            word, position, _unquote(word, position) if match["quoted"] else match["bare"]
        )
    yield _Lexeme("", len(text) + 1)


def _unquote(word: str, position: int) -> str:
    as_json = {"\\'": "'", '"': '\\"'}
    body = re.sub(r'\\.|"', lambda match: as_json.get(match[0], match[0]), word[1:-1])
    try:
        return str(json.loads(f'"{body}"', strict=False))
    except ValueError:
        raise QueryError(
            f"the name at position {position} has an unknown escape; write a backslash as \\\\"
        ) from None


class _Parser:
    """Recursive descent, one level of `_operation` for each level of precedence."""

    def __init__(self, text: str) -> None:
        self._tokens = _tokens(text)
        self._token = next(self._tokens)
        self._steps: list[str | Operator] = []
        self._names: set[str] = set()
        self._operators = 0

    def parse(self) -> Expression:
        self._operation(level=0, depth=0)
        if self._token.text:
            raise self._expected("|, & or - (quote a name that has spaces or signs in it)")
        return Expression(tuple(self._steps))

    def _operation(self, level: int, depth: int) -> None:
        if level == len(_PRECEDENCE):
            self._operand(depth)
            return
        self._operation(level + 1, depth)
        while self._token.text == _PRECEDENCE[level].value:
            self._operators += 1
            self._accept(self._operators, MAX_OPERATORS, "operators")
            self._operation(level + 1, depth)
            self._steps.append(_PRECEDENCE[level])

    def _operand(self, depth: int) -> None:
        token = self._token
        if token.name is not None:
            self._steps.append(token.name)
            self._names.add(token.name)
            self._accept(len(self._names), MAX_OPERANDS, "different names")
        elif token.text == "(":
            self._accept(depth + 1, MAX_DEPTH, "levels of parentheses")
            self._operation(0, depth + 1)
            if self._token.text != ")":
                raise self._expected(f"an operator, or ) to close the ( at {token.position}")
            self._token = next(self._tokens)
        else:
            raise self._expected("a name or (")

    def _accept(self, count: int, limit: int, things: str) -> None:
        if count > limit:
            raise QueryError(
                f"an expression may have {limit} {things}, and position {self._token.position} "
                "is one more; split the question, or merge some sketches first"
            )
        self._token = next(self._tokens)

    def _expected(self, what: str) -> QueryError:
        found = repr(self._token.text) if self._token.text else "the end of the expression"
        return QueryError(f"found {found} at position {self._token.position}; expected {what}")
