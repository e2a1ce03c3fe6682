"""Arithmetic, casts and the functions on text. A constructor raises ValueError for a mistake."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.limits import MAX_ID_BYTES
from gmstream.pipeline.arrays import mask
from gmstream.pipeline.expressions import numbers
from gmstream.pipeline.expressions.conversions import Type
from gmstream.pipeline.expressions.nodes import (
    FAILED,
    MISMATCH,
    NULL,
    OK,
    Failure,
    Node,
    NodeResult,
    Scope,
    combine,
)
from gmstream.pipeline.texts import TextColumn, join_texts

_MAX_GROUP = 8  # RE2 can substitute nine, and one more is put around the pattern


class Arithmetic(Node):
    type = Type.NUMBER

    def __init__(self, symbol: str, left: Node, right: Node) -> None:
        self._symbol, self._left, self._right = symbol, left, right

    def compute(self, scope: Scope) -> NodeResult:
        a, left_states = scope.require(self._left, Type.NUMBER)
        b, right_states = scope.require(self._right, Type.NUMBER)
        states = combine(left_states, right_states)
        if self._symbol in "/%" and (zero := b == 0).any():
            states = scope.fail(states, zero & (states == OK), Failure("it divides by zero"))
            b = np.where(zero, 1, b)
        values, overflowed = numbers.calculate(self._symbol, a, b)
        if overflowed is not None:
            failure = Failure(f"a number overflows the limit of {numbers.MAX_NUMBER:g}")
            states = scope.fail(states, overflowed & (states == OK), failure)
        return NodeResult(values, states)


class Cast(Node):
    def __init__(self, operand: Node, to: Type, *, whole: bool, or_null: bool) -> None:
        self.type = to
        self._operand, self._whole, self._or_null = operand, whole, or_null

    def compute(self, scope: Scope) -> NodeResult:
        values, states = scope.read(self._operand, self.type)
        if self.type is Type.NUMBER and (states == MISMATCH).any():
            # Only a cast takes true and false for 1 and 0.
            booleans = scope.read(self._operand, Type.BOOLEAN)
            rows = (states == MISMATCH) & (booleans.states == OK)
            values = np.where(rows, booleans.values.astype(np.int64), values)
            states = states * ~rows
        if self._or_null:
            states = np.where(states == MISMATCH, np.uint16(NULL), states)
        failure = Failure(f"not {self.type.value}", self._operand)
        states = scope.fail(states, states == MISMATCH, failure)
        return NodeResult(numbers.round_to_whole(values) if self._whole else values, states)


class Concat(Node):
    """A null counts as empty text, as in PostgreSQL and DuckDB."""

    type = Type.TEXT

    def __init__(self, operands: Sequence[Node]) -> None:
        self._operands = operands

    def compute(self, scope: Scope) -> NodeResult:
        parts, states = [], np.zeros(scope.size, np.uint16)
        for operand in self._operands:
            texts, own = scope.require(operand, Type.TEXT)
            if own.any():
                entries = pa.concat_arrays([texts.entries, pa.array([""])])
                texts = TextColumn(entries, np.where(own, len(entries) - 1, texts.index))
                states = combine(states, own * (own >= FAILED))
            parts.append(texts)
        joined, too_long = join_texts(parts, "", MAX_ID_BYTES, scope.budget)
        failure = Failure(f"concat gives more than the limit of {MAX_ID_BYTES:,} bytes")
        return NodeResult(
            TextColumn.of(joined), scope.fail(states, too_long & (states == OK), failure)
        )


class TextFunction(Node):
    """Applies a function of an Arrow array to one text operand."""

    def __init__(self, operand: Node, function: Callable[[pa.Array], Any], result: Type) -> None:
        self.type = result
        self._operand, self._function = operand, function

    def compute(self, scope: Scope) -> NodeResult:
        texts, states = scope.require(self._operand, Type.TEXT)
        apply = texts.map if self.type is Type.TEXT else texts.per_row
        return NodeResult(apply(self._function), states)


def lower(operand: Node) -> Node:
    return TextFunction(operand, pc.utf8_lower, Type.TEXT)


def upper(operand: Node) -> Node:
    return TextFunction(operand, pc.utf8_upper, Type.TEXT)


def length(operand: Node) -> Node:
    def count(texts: pa.Array) -> NDArray[np.int64]:
        return np.asarray(pc.utf8_length(texts), np.int64)

    return TextFunction(operand, count, Type.NUMBER)


def like(operand: Node, pattern: str, escape: str | None) -> Node:
    if escape is not None and len(escape) != 1:
        raise ValueError("The escape must be one character")
    regex = ""
    for token in re.findall(f"{re.escape(escape)}.?|." if escape else ".", pattern, re.DOTALL):
        if token == escape:
            raise ValueError("The pattern ends with its escape character")
        regex += {"%": ".*", "_": "."}.get(token) or rf"\x{{{ord(token[-1]):x}}}"
    matches = partial(pc.match_substring_regex, pattern=f"(?s)^{regex}$")
    _try_regex(matches)
    return TextFunction(operand, lambda texts: mask(matches(texts)), Type.BOOLEAN)


def split_part(operand: Node, separator: str, number: int) -> Node:
    if not separator or not 0 < abs(number) < 2**31:
        raise ValueError("split_part needs a separator, and a part from 1 up or from -1 down")

    def part(texts: pa.Array) -> pa.Array:
        lists = pc.split_pattern(texts, separator, max_splits=number if number > 0 else None)
        offsets = lists.offsets.to_numpy().astype(np.int64)
        starts, ends = offsets[:-1], offsets[1:]
        places = starts + number - 1 if number > 0 else ends + number
        outside = (places < starts) | (places >= ends)
        return lists.values.take(pa.array(places, mask=outside)).fill_null("")

    return TextFunction(operand, part, Type.TEXT)


def regexp_extract(operand: Node, pattern: str, group: int = 0) -> Node:
    if not 0 <= group <= _MAX_GROUP:
        raise ValueError(f"The group must be from 0, the whole match, to {_MAX_GROUP}")
    if r"\C" in pattern.replace("\\\\", ""):
        raise ValueError(r"The pattern has \C, which could cut a character in two")
    # Arrow extracts only named groups. So replace the whole text by the group, or by "".
    whole = f"^(?s:.*?)({pattern})(?s:.*)$|^(?s:.*)$"
    extract = partial(pc.replace_substring_regex, pattern=whole, replacement=rf"\{group + 1}")
    _try_regex(partial(pc.match_substring_regex, pattern=pattern))
    _try_regex(partial(pc.match_substring_regex, pattern=whole))
    try:
        extract(pa.array([""]))
    except pa.ArrowInvalid:
        raise ValueError(f"The pattern has no group {group}") from None
    return TextFunction(operand, extract, Type.TEXT)


def _try_regex(function: Callable[[pa.Array], Any]) -> None:
    try:
        function(pa.array([""]))
    except pa.ArrowInvalid as error:
        problem = str(error).removeprefix("Invalid regular expression: ")
        raise ValueError(f"The pattern is not valid for RE2: {problem!r:.100}") from None
