"""Comparisons. The operands' types choose how to compare; between fields, each row's values do."""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.pipeline.arrays import mask
from gmstream.pipeline.columns import ErrorCode
from gmstream.pipeline.expressions import functions, numbers
from gmstream.pipeline.expressions.conversions import Type
from gmstream.pipeline.expressions.logic import any_of
from gmstream.pipeline.expressions.nodes import (
    FAILED,
    MISMATCH,
    NULL,
    OK,
    Failure,
    Field,
    Literal,
    Node,
    NodeResult,
    Scope,
    combine,
)
from gmstream.pipeline.expressions.numbers import Comparison
from gmstream.pipeline.texts import TextColumn

_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d[\d:.]*(Z| ?[+-][\d:]+| UTC)?)?")
_OTHER_DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\w{1,3}[-/.]\d{4})([ T:].*)?")
# A leading zero or an exponent suggests a code, such as 007 or the hash 12e4, and not a quantity.
_QUANTITY = r"^-?(0|[1-9][^eE]*|0[.,]\d+)$"

_START_OF_TIME = re.compile(r"\d{4}(-\d\d)?")  # by which ISO times are ordered rightly as text

Expect = Callable[[Node, Type], Node]
"""Called with each type that an operand will be read as. Raises if it can never be one."""


def ordered(comparison: Comparison, left: Node, right: Node, expect: Expect) -> Node:
    """`<`, `<=`, `>` and `>=`. Raises ValueError if the operands cannot be ordered."""
    if Type.BOOLEAN in (left.type, right.type):
        raise ValueError("True and false have no order. Use = or <>")
    for one, other in ((left, right), (right, left)):
        text = _text_of(one) if other.type is Type.ANY else None
        if text and _OTHER_DATE.fullmatch(text) and not _ISO_TIME.fullmatch(text):
            raise ValueError(
                f"{text!r} would be ordered as text. Write a time as '2013-07-04 12:00:00'"
            )
    kind = _common_type(left, right)
    if kind is Type.TEXT and Type.ANY in (left.type, right.type):
        fixed = left if right.type is Type.ANY else right
        if not isinstance(fixed, Literal) or fixed.is_readable_as(Type.NUMBER):
            kind = Type.ANY
    node = _comparison(comparison, left, right, kind, expect)
    for one, other in ((left, right), (right, left)):
        text = _text_of(one) if other.type is Type.ANY and kind is not Type.TIME else None
        if text and not _START_OF_TIME.fullmatch(text):
            return _NotOfTimes(node, other, text)
    return node


def equal_to_any(left: Node, choices: Sequence[Node], expect: Expect) -> Node:
    """`=` and `in`. Literal texts and numbers are looked up together."""
    tests: list[Node] = []
    literals: dict[Type, list[Literal]] = {Type.TEXT: [], Type.NUMBER: []}
    for choice in choices:
        kind = _common_type(left, choice)
        if isinstance(choice, Literal) and choice.type is kind and kind in literals:
            literals[kind].append(choice)
        else:
            tests.append(_comparison(operator.eq, left, choice, kind, expect))
    if literals[Type.NUMBER]:
        tests.append(_in_numbers(expect(left, Type.NUMBER), literals[Type.NUMBER]))
    if literals[Type.TEXT]:
        tests += _in_texts(left, [str(literal.value) for literal in literals[Type.TEXT]])
    return any_of(*tests) if len(tests) > 1 else tests[0]


def _text_of(node: Node) -> str | None:
    return node.value if isinstance(node, Literal) and isinstance(node.value, str) else None


def _common_type(left: Node, right: Node) -> Type:
    types = {left.type, right.type}
    for kind in (Type.BOOLEAN, Type.TIME, Type.NUMBER):
        if kind in types:
            return kind
    if Type.ANY in types and _ISO_TIME.fullmatch(_text_of(left) or _text_of(right) or ""):
        return Type.TIME
    return Type.TEXT if Type.TEXT in types else Type.ANY


def _comparison(
    comparison: Comparison, left: Node, right: Node, kind: Type, expect: Expect
) -> Node:
    if kind is not Type.ANY:
        return _Typed(comparison, expect(left, kind), expect(right, kind), kind)
    for operand in (left, right):
        if operand.type is Type.ANY and comparison is not operator.eq:
            expect(operand, Type.NUMBER)
            if not isinstance(left, Literal) and not isinstance(right, Literal):
                expect(operand, Type.TIME)
    return _ByValue(comparison, left, right)


def _in_numbers(operand: Node, literals: Sequence[Literal]) -> Node:
    choices = np.concatenate(numbers.unify([each.convert(Type.NUMBER)[0] for each in literals]))
    return _Member(operand, Type.NUMBER, lambda values: numbers.is_in(values, choices))


def _in_texts(operand: Node, texts: list[str]) -> list[Node]:
    """A field's number or boolean has lost its spelling, so it equals any text that spells it."""
    tests: list[Node] = []
    if isinstance(operand, Field):
        quantities = [Literal(text) for text in texts if re.fullmatch(_QUANTITY, text)]
        quantities = [each for each in quantities if each.is_readable_as(Type.NUMBER)]
        if any("." in str(each.value) for each in quantities):
            tests.append(_in_numbers(replace(operand, stored_numbers_only=True), quantities))
    booleans = [text.lower() for text in texts if text.lower() in ("true", "false")]
    if booleans and operand.type is Type.ANY:
        tests.append(_Member(functions.lower(operand), Type.TEXT, _text_lookup(booleans)))
    return [*tests, _Member(operand, Type.TEXT, _text_lookup(texts))]


def _text_lookup(texts: list[str]) -> Callable[[TextColumn], NDArray[np.bool_]]:
    choices = pa.array(texts)
    if len(texts) == 1:
        return lambda column: column.per_row(lambda entries: mask(pc.equal(entries, choices[0])))
    return lambda column: column.per_row(lambda entries: mask(pc.is_in(entries, choices)))


class _Member(Node):
    """Whether a value is among some literals. A value of another type is not."""

    type = Type.BOOLEAN

    def __init__(self, operand: Node, kind: Type, test: Callable[[Any], NDArray[np.bool_]]) -> None:
        self._operand, self._kind, self._test = operand, kind, test

    def compute(self, scope: Scope) -> NodeResult:
        values, states = scope.read(self._operand, self._kind)
        matched = states != MISMATCH
        return NodeResult(self._test(values) & matched, states * matched)


class _Typed(Node):
    """Compares as one type. A value of another fails, but is just unequal to a number or text."""

    type = Type.BOOLEAN

    def __init__(self, comparison: Comparison, left: Node, right: Node, kind: Type) -> None:
        self._comparison, self._operands, self._kind = comparison, (left, right), kind

    def compute(self, scope: Scope) -> NodeResult:
        is_lenient = self._comparison is operator.eq and self._kind in (Type.NUMBER, Type.TEXT)
        read = scope.read if is_lenient else scope.require
        left, right = (read(operand, self._kind) for operand in self._operands)
        compare = _compare_texts if self._kind is Type.TEXT else numbers.compare
        values = compare(self._comparison, left.values, right.values)
        states = combine(left.states, right.states)
        if (mismatched := states == MISMATCH).any():
            null = (left.states == NULL) | (right.states == NULL)
            values, states = values & ~mismatched, np.where(mismatched, null, states)
        return NodeResult(values, states)


class _NotOfTimes(Node):
    """An order by text, which fails where the field is a date and the text is none."""

    type = Type.BOOLEAN

    def __init__(self, comparison: Node, operand: Node, text: str) -> None:
        self._comparison, self._operand = comparison, operand
        self._problem = f"a time, and {text!r} is not. Write it as '2013-07-04 12:00:00'"

    def compute(self, scope: Scope) -> NodeResult:
        values, states = scope.read(self._comparison, Type.BOOLEAN)
        texts = scope.read(self._operand, Type.TEXT).values
        is_time = texts.per_row(lambda it: mask(pc.match_substring_regex(it, r"^\d{4}-\d\d-\d\d")))
        failure = Failure(self._problem, self._operand, ErrorCode.AMBIGUOUS)
        return NodeResult(values, scope.fail(states, is_time & (states == OK), failure))


class _ByValue(Node):
    """Compares each row as numbers if both are, else as times if both are, else as texts."""

    type = Type.BOOLEAN

    def __init__(self, comparison: Comparison, left: Node, right: Node) -> None:
        self._comparison, self._operands = comparison, (left, right)

    def compute(self, scope: Scope) -> NodeResult:
        comparison, is_equality = self._comparison, self._comparison is operator.eq
        a, b = (scope.read(operand, Type.NUMBER) for operand in self._operands)
        by_number = numbers.compare(comparison, a.values, b.values)
        are_numbers = (a.states == OK) & (b.states == OK)
        is_missing = (a.states == NULL) | (b.states == NULL)
        if not is_equality and are_numbers.all():
            return NodeResult(by_number, a.states)

        a, b = (scope.require(operand, Type.TEXT) for operand in self._operands)
        values, states = _compare_texts(comparison, a.values, b.values), combine(a.states, b.states)
        if not is_equality:  # A missing marker has no place in an order of numbers or times.
            states = np.where(is_missing, np.uint16(NULL), states)
        undecided = (states == OK) & ~are_numbers
        if is_equality:
            undecided &= ~values
            rows = np.flatnonzero(are_numbers & by_number & ~values)
            values[rows] = _are_quantities(a.values, rows) & _are_quantities(b.values, rows)
        else:
            values = np.where(are_numbers, by_number, values)

        # A literal here is a number, such as '2014', which must not pass for an epoch.
        if undecided.any() and not any(isinstance(each, Literal) for each in self._operands):
            a, b = (scope.read(operand, Type.TIME) for operand in self._operands)
            are_times = undecided & (a.states != MISMATCH) & (b.states != MISMATCH)
            own = combine(a.states, b.states)
            values = np.where(are_times & (own == OK), comparison(a.values, b.values), values)
            if not is_equality:  # Dates such as 03/04/2013 must not be ordered as text.
                states = np.where(are_times & (own >= FAILED), own, states)
        return NodeResult(values, states)


def _are_quantities(texts: TextColumn, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
    return mask(pc.match_substring_regex(texts.take(rows).expand(), _QUANTITY))


def _compare_texts(comparison: Comparison, a: TextColumn, b: TextColumn) -> NDArray[np.bool_]:
    """By code point."""
    kernel = getattr(pc, _KERNELS[comparison])
    if len(b.entries) == 1:
        return a.per_row(lambda entries: mask(kernel(entries, b.entries[0])))
    return mask(kernel(a.expand(), b.expand()))


_KERNELS: dict[Comparison, str] = {
    operator.eq: "equal",
    operator.lt: "less",
    operator.le: "less_equal",
    operator.gt: "greater",
    operator.ge: "greater_equal",
}
