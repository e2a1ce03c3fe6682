"""A parsed expression, and its values for one batch."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.errors import ConfigError
from gmstream.events.columns import Column, ErrorCode, MixedColumn, TypedPart
from gmstream.events.expressions.conversions import Type, to_arrow
from gmstream.events.expressions.nodes import FAILED, NULL, OK, Field, Node, NodeResult, Scope
from gmstream.events.expressions.parser import parse_tree
from gmstream.events.expressions.tokens import Mistake
from gmstream.events.limits import MAX_EXPRESSION_LENGTH

_SHOWN_AROUND = 40


@dataclass(frozen=True)
class SqlExpression:
    root: Node
    text: str
    alias: str | None
    fields: Mapping[str, set[Type]]
    """Each field that it reads, with the types that it is known to be read as."""
    type: Type

    @property
    def number_fields(self) -> list[str]:
        return [name for name, types in self.fields.items() if Type.NUMBER in types]

    @property
    def time_fields(self) -> list[str]:
        return [name for name, types in self.fields.items() if Type.TIME in types]

    def evaluate(self, scope: Scope) -> "Computed":
        return Computed(self, scope, scope.require(self.root, self.type))


@lru_cache(maxsize=256)
def parse(setting: str, text: str, wanted: Type) -> SqlExpression:
    """Raises ConfigError, with the position of the mistake counted from 1."""
    try:
        if len(text) > MAX_EXPRESSION_LENGTH:
            limit = f"{MAX_EXPRESSION_LENGTH:,} characters"
            raise Mistake(MAX_EXPRESSION_LENGTH, f"It is longer than the limit of {limit}")
        try:
            text.encode()
        except UnicodeEncodeError as error:
            raise Mistake(error.start, "This is not UTF-8 text") from None
        return SqlExpression(*parse_tree(text, wanted, named=setting == "key"), wanted)
    except Mistake as mistake:
        start, end = max(mistake.start - _SHOWN_AROUND, 0), mistake.start + _SHOWN_AROUND
        shown = "..." * (start > 0) + text[start:end] + "..." * (end < len(text))
        raise ConfigError(
            f"{setting} has a mistake at position {mistake.start + 1} of {shown!r}. {mistake}."
        ) from None


@dataclass(frozen=True)
class Computed:
    expression: SqlExpression
    scope: Scope
    result: NodeResult

    @property
    def failed(self) -> NDArray[np.bool_]:
        return self.result.states >= FAILED

    @property
    def is_true(self) -> NDArray[np.bool_]:
        return np.asarray(self.result.values & (self.result.states == OK))

    def column(self) -> "Column | MixedColumn":
        """The values as if a parser had given them, with the code FAILED where there is none."""
        (values, states), kind = self.result, self.expression.type
        if kind is Type.TEXT:
            array = values.to_arrow()
        else:
            array = to_arrow(values.astype(np.float64) if kind is Type.NUMBER else values, kind)
        if not states.any():
            return array
        errors = np.where(states == NULL, ErrorCode.EMPTY, ErrorCode.FAILED).astype(np.uint8)
        rows = np.flatnonzero(states == OK)
        return MixedColumn(errors, [TypedPart(rows, array.take(rows))])

    def texts(self, rows: NDArray[np.intp]) -> list[str]:
        """Some rows' values as text, before they were converted to the expression's type."""
        texts = self.scope.read(self.expression.root, Type.TEXT).values
        return list(texts.take(rows).expand().to_pylist())

    def time_inputs(self) -> Iterator[tuple[str, NDArray[np.int64], NDArray[np.bool_]]]:
        """Each field that is read as a time, with its times and which of them are valid."""
        for name in self.expression.time_fields:
            times_ms, states = self.scope.read(Field(name), Type.TIME)
            yield name, times_ms, states == OK

    def failures(
        self, rows: NDArray[np.intp]
    ) -> Iterator[tuple[NDArray[np.intp], str, str | None, "Column | MixedColumn"]]:
        """Groups failed rows by their problem, with the field and the values to blame, if any."""
        states = self.result.states[rows]
        for state in np.unique(states).tolist():
            problem, operand = self.scope.failures[state - FAILED]
            name, values = None, None
            if isinstance(operand, Field):
                name, values = operand.name, self.scope.field(operand.name)
            elif operand is not None:
                texts, own = self.scope.read(operand, Type.TEXT)
                values = pa.DictionaryArray.from_arrays(
                    np.where(own, len(texts.entries), texts.index),
                    pa.concat_arrays([texts.entries, pa.array(["(not text)"])]),
                )
            yield rows[states == state], problem, name, values
