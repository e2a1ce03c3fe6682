"""A parsed expression, and its values for one batch."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.errors import ConfigError
from gmstream.events.limits import MAX_EXPRESSION_LENGTH
from gmstream.pipeline.columns import Column, ErrorCode, Part
from gmstream.pipeline.connect import in_role
from gmstream.pipeline.expressions.conversions import Notation, Type, to_arrow
from gmstream.pipeline.expressions.nodes import (
    FAILED,
    NULL,
    OK,
    Field,
    Node,
    NodeResult,
    Scope,
)
from gmstream.pipeline.expressions.parser import Mistake, parse_tree
from gmstream.pipeline.texts import Budget, TextColumn

_SHOWN_AROUND = 40


@dataclass(frozen=True)
class SqlExpression:
    root: Node
    text: str
    alias: str | None
    fields: Mapping[str, set[Type]]
    """Each field that it reads, with the types that it is known to be read as."""
    type: Type
    setting: str

    @property
    def number_fields(self) -> list[str]:
        return [name for name, types in self.fields.items() if Type.NUMBER in types]

    @property
    def time_fields(self) -> list[str]:
        return [name for name, types in self.fields.items() if Type.TIME in types]

    def evaluate(
        self,
        field: Callable[[str], Column],
        size: int,
        markers: tuple[str, ...],
        notation: Notation,
        budget: Budget,
    ) -> "Computed":
        roles: dict[str, str] = dict.fromkeys(self.number_fields, "weight")
        roles |= dict.fromkeys(self.time_fields, "time")
        typed = cache(lambda name: in_role(field(name), roles.get(name)))
        # An id or a time that is made of a marker is as missing as the marker.
        text_markers = markers if self.setting in ("id", "time") else ()
        scope = Scope(typed, size, markers, text_markers, notation, budget)
        return Computed(self, scope, scope.require(self.root, self.type))


@lru_cache(maxsize=256)
def parse(setting: str, text: str, wanted: Type) -> SqlExpression:
    """Raises ConfigError."""
    with placing_mistakes(setting, text):
        check_text(text)
        return SqlExpression(*parse_tree(text, wanted, named=setting == "key"), wanted, setting)


def check_text(text: str) -> None:
    if len(text) > MAX_EXPRESSION_LENGTH:
        limit = f"{MAX_EXPRESSION_LENGTH:,} characters"
        raise Mistake(MAX_EXPRESSION_LENGTH, f"It is longer than the limit of {limit}")
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise Mistake(error.start, "This is not UTF-8 text") from None


@contextmanager
def placing_mistakes(setting: str, text: str) -> Iterator[None]:
    """Turn a Mistake into a ConfigError, with its position counted from 1."""
    try:
        yield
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

    @cached_property
    def errors(self) -> NDArray[np.uint8]:
        """An ErrorCode for each row that could not be computed."""
        codes = [ErrorCode.NONE] * FAILED + [failure.code for failure in self.scope.failures]
        return np.array(codes, np.uint8).take(self.result.states)

    @property
    def is_true(self) -> NDArray[np.bool_]:
        return np.asarray(self.result.values & (self.result.states == OK))

    def column(self) -> Column:
        """The values as if a parser had given them."""
        (values, states), kind = self.result, self.expression.type
        if kind is Type.TEXT:
            array = values.to_arrow()
        else:
            array = to_arrow(values.astype(np.float64) if kind is Type.NUMBER else values, kind)
        if not states.any():
            return Column.of(array)
        gaps = np.where(states == NULL, np.uint8(ErrorCode.EMPTY), self.errors)
        rows = np.flatnonzero(states == OK)
        return Column(gaps, [Part(rows, array.take(rows))])

    def failures(
        self, rows: NDArray[np.intp]
    ) -> Iterator[tuple[NDArray[np.intp], str, str | None, Column | None]]:
        """Groups failed rows by their problem, with the field and the values to blame, if any."""
        states = self.result.states[rows]
        for state in np.unique(states[states >= FAILED]).tolist():
            problem, operand, _ = self.scope.failures[state - FAILED]
            name, values = None, None
            if isinstance(operand, Field):
                name, values = operand.name, self.scope.field(operand.name)
            elif operand is not None:
                texts, own = self.scope.read(operand, Type.TEXT)
                entries = pa.concat_arrays([texts.entries, pa.array(["(not text)"])])
                index = np.where(own, len(texts.entries), texts.index)
                values = Column.of(TextColumn(entries, index).to_arrow())
            yield rows[states == state], problem, name, values
