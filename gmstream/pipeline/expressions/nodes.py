"""The nodes of an expression's tree: what they all share, and its leaves.

Nothing raises for one event's value. Every node gives a value and a state for each row, and a
failure travels up the tree as a state, until `case`, `coalesce`, `and` or `or` has no need of it.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.pipeline.arrays import is_text, mask
from gmstream.pipeline.columns import Column, ErrorCode
from gmstream.pipeline.expressions.conversions import Notation, Type, convert, gather, to_arrow
from gmstream.pipeline.names import MESSAGE_TIMESTAMP
from gmstream.pipeline.texts import Budget, TextColumn, read_pooled, spell
from gmstream.pipeline.times.epochs import read_kafka_timestamps

States: TypeAlias = NDArray[np.uint16]

OK = 0
NULL = 1
MISMATCH = 2
"""Not of the type that was asked for. The reader decides: `=` is then false, but `+` fails."""
FAILED = 3
"""The state FAILED + n stands for `Scope.failures[n]`."""

_STATES = np.full(len(ErrorCode), MISMATCH, np.uint16)
_STATES[[ErrorCode.NONE, ErrorCode.ABSENT, ErrorCode.EMPTY]] = OK, NULL, NULL
_ROW_BYTES = 10  # a number or an index, and a state
_AMBIGUOUS = "a time that can be read in two ways. Set time_format, or time_unit for an epoch"


class NodeResult(NamedTuple):
    """`values` is a TextColumn or a numpy array. Where the state is not OK, they are arbitrary."""

    values: Any
    states: States


class Failure(NamedTuple):
    """Why some rows could not be computed. `operand` is the node whose value is to blame."""

    problem: str
    operand: "Node | None" = None
    code: ErrorCode = ErrorCode.FAILED


class Scope:
    """One batch of events, and all that has been computed for it."""

    def __init__(
        self,
        field: Callable[[str], Column],
        size: int,
        markers: tuple[str, ...],
        text_markers: tuple[str, ...],
        notation: Notation,
        budget: Budget | None = None,
    ) -> None:
        self.budget = budget or Budget()
        self.field = field
        self.size = size
        self.markers = markers
        self.text_markers = text_markers
        """Those that are null even where text is wanted."""
        self.notation = notation
        self.failures: list[Failure] = []
        self._results: dict[tuple[Node, Type], NodeResult] = {}

    def read(self, node: "Node", wanted: Type) -> NodeResult:
        """The node's values as this type, or MISMATCH. They are shared, so never change them."""
        if (node, wanted) not in self._results:
            values, _ = self._results[node, wanted] = node.read(self, wanted)
            text_bytes = values.entries.nbytes if isinstance(values, TextColumn) else 0
            self.budget.spend(_ROW_BYTES * self.size + text_bytes)
        return self._results[node, wanted]

    def require(self, node: "Node", wanted: Type) -> NodeResult:
        """As `read`, but a value of another type is a failure."""
        values, states = self.read(node, wanted)
        failure = Failure(f"not {wanted.value}", node)
        return NodeResult(values, self.fail(states, states == MISMATCH, failure))

    def fail(self, states: States, rows: NDArray[np.bool_], failure: Failure) -> States:
        if not rows.any():
            return states
        self.failures.append(failure)
        return np.where(rows, np.uint16(FAILED + len(self.failures) - 1), states)

    def states_of(self, node: "Node", errors: NDArray[np.uint8]) -> States:
        """The states for the error codes of a conversion."""
        if not errors.any():
            return np.zeros(self.size, np.uint16)
        ambiguous = errors == ErrorCode.AMBIGUOUS
        return self.fail(
            _STATES.take(errors), ambiguous, Failure(_AMBIGUOUS, node, ErrorCode.AMBIGUOUS)
        )


def combine(first: States, second: States) -> States:
    """The states of an operator that needs both operands: the first failure, or else null."""
    if not second.any():
        return first
    return np.where(first >= FAILED, first, np.maximum(first, second))


class Node:
    """A subclass gives `compute` if it has one type, and otherwise `read`."""

    type = Type.ANY

    def compute(self, scope: Scope) -> NodeResult:
        raise NotImplementedError

    def read(self, scope: Scope, wanted: Type) -> NodeResult:
        if wanted is self.type:
            return self.compute(scope)
        values, states = scope.read(self, self.type)
        if not isinstance(values, TextColumn):
            # What is computed is written with a decimal point, whatever the setting.
            array, index = to_arrow(values, self.type), np.arange(scope.size)
            converted, errors = convert(array, wanted, scope.notation._replace(decimal=None))
        else:
            converted, errors = convert(values.entries, wanted, scope.notation)
            index = values.index
        own = scope.states_of(self, errors.take(index))
        return NodeResult(gather([converted], index, wanted), np.where(states, states, own))

    def leaves(self) -> Iterator["Node"]:
        """The nodes whose values this one passes on unchanged."""
        yield self


class Literal(Node):
    def __init__(self, value: str | int | float | bool | None) -> None:
        self.value = value
        types = {str: Type.TEXT, int: Type.NUMBER, float: Type.NUMBER, bool: Type.BOOLEAN}
        self.type = types.get(type(value), Type.ANY)

    def read(self, scope: Scope, wanted: Type) -> NodeResult:
        values, errors = self.convert(wanted, scope.notation.timezone)
        if isinstance(values, pa.Array):
            repeated: Any = TextColumn(values, np.zeros(scope.size, np.intp))
        else:
            repeated = np.broadcast_to(values, scope.size)
        return NodeResult(repeated, scope.states_of(self, np.full(scope.size, errors[0])))

    def convert(self, wanted: Type, timezone: str | None = None) -> tuple[Any, NDArray[np.uint8]]:
        """The value in an array of one. Of the settings, only `timezone` applies to a literal."""
        return _convert_literal(self.value, wanted, timezone)

    def is_readable_as(self, wanted: Type) -> bool:
        return self.value is None or not self.convert(wanted)[1][0]


@lru_cache(maxsize=4096, typed=True)
def _convert_literal(
    value: str | int | float | bool | None, wanted: Type, timezone: str | None
) -> tuple[Any, NDArray[np.uint8]]:
    if value is None:
        return convert(pa.array([0]), wanted, Notation())[0], np.array([ErrorCode.EMPTY], np.uint8)
    array = pa.array([str(value) if type(value) is int else value])
    return convert(array, wanted, Notation(timezone=timezone))


@dataclass(frozen=True)
class Field(Node):
    """Equal fields are read once.

    An absent field, "" and NaN are null. So is a missing marker, except where text is wanted.
    """

    name: str
    stored_numbers_only: bool = False
    """Whether text is a mismatch even if it spells a number."""

    def read(self, scope: Scope, wanted: Type) -> NodeResult:
        markers = scope.text_markers if wanted is Type.TEXT else scope.markers
        is_stamp = self.name == MESSAGE_TIMESTAMP and wanted is Type.TIME

        def read_part(array: pa.Array) -> tuple[Any, NDArray[np.uint8]]:
            values, errors = (
                read_kafka_timestamps(array) if is_stamp else convert(array, wanted, scope.notation)
            )
            if self.stored_numbers_only and is_text(array):
                errors[:] = ErrorCode.BAD
            if pa.types.is_floating(array.type):
                errors[np.isinf(array.to_numpy())] = ErrorCode.EMPTY  # as JSON's Infinity is
            if not is_text(array) and (numeric := _numeric_markers(markers)) is not None:
                errors[mask(pc.is_in(spell(array), numeric))] = ErrorCode.EMPTY
            return values, errors

        column = scope.field(self.name)
        pool, (index, errors) = read_pooled(column, markers, read_part)
        states = scope.states_of(self, errors)
        if wanted is Type.ANY:
            states[states == MISMATCH] = OK  # an array or an object, which is not null
        is_plain = len(column.parts) == 1 and not pa.types.is_dictionary(column.parts[0].array.type)
        if is_plain and wanted is not Type.TEXT and not errors.any():
            return NodeResult(pool[0], states)  # The usual case: the values are in order already.
        return NodeResult(gather(pool, index, wanted), states)


@lru_cache(maxsize=64)
def _numeric_markers(markers: tuple[str, ...]) -> "pa.Array | None":
    """The missing markers that JSON would hold as numbers, such as -999."""
    numeric = []
    for marker in markers:
        with suppress(ValueError):
            numeric += [marker] if np.isfinite(float(marker)) else []
    return pa.array(numeric) if numeric else None
