"""`and`, `or`, `not`, `is null` and `case`. An operand that is not needed cannot fail the row."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmstream.pipeline.expressions.conversions import Type, gather
from gmstream.pipeline.expressions.nodes import (
    FAILED,
    NULL,
    OK,
    Literal,
    Node,
    NodeResult,
    Scope,
    combine,
)


class Junction(Node):
    """`and` or `or`. One operand can decide it, even if another is null or has failed."""

    type = Type.BOOLEAN

    def __init__(self, operands: Sequence[Node], *, decided_by: bool) -> None:
        self._operands = operands
        self._decided_by = decided_by

    def compute(self, scope: Scope) -> NodeResult:
        decided, states = np.zeros(scope.size, np.bool_), np.zeros(scope.size, np.uint16)
        for operand in self._operands:
            result = scope.require(operand, Type.BOOLEAN)
            decided |= (result.values == self._decided_by) & (result.states == OK)
            states = combine(states, result.states)
        return NodeResult(decided == self._decided_by, states * ~decided)


def all_of(*operands: Node) -> Node:
    return Junction(operands, decided_by=False)


def any_of(*operands: Node) -> Node:
    return Junction(operands, decided_by=True)


class Not(Node):
    type = Type.BOOLEAN

    def __init__(self, operand: Node) -> None:
        self._operand = operand

    def compute(self, scope: Scope) -> NodeResult:
        values, states = scope.require(self._operand, Type.BOOLEAN)
        return NodeResult(~values, states)


class IsNull(Node):
    type = Type.BOOLEAN

    def __init__(self, operand: Node) -> None:
        self._operand = operand

    def compute(self, scope: Scope) -> NodeResult:
        states = scope.read(self._operand, Type.ANY).states
        return NodeResult(states == NULL, states * (states >= FAILED))


class Case(Node):
    """Each row takes the value of the first branch whose condition is true."""

    def __init__(self, branches: Sequence[tuple[Node, Node]], default: Node) -> None:
        self._conditions = [condition for condition, _ in branches]
        self._values = [*(value for _, value in branches), default]
        types = {
            value.type
            for value in self._values
            if not (isinstance(value, Literal) and value.value is None)
        }
        self.type = types.pop() if len(types) == 1 else Type.ANY

    def leaves(self) -> Iterator[Node]:
        for value in self._values:
            yield from value.leaves()

    def read(self, scope: Scope, wanted: Type) -> NodeResult:
        pool: list[Any] = []
        index = np.zeros(scope.size, np.intp)
        states = np.zeros(scope.size, np.uint16)
        for value, rows in zip(self._values, self._choose(scope, states), strict=True):
            if not len(rows):
                continue
            result, start = scope.read(value, wanted), sum(map(len, pool))
            states[rows] = result.states[rows]
            if wanted is Type.TEXT:
                used, places = np.unique(result.values.index[rows], return_inverse=True)
                pool.append(result.values.entries.take(used))
            else:
                places = np.arange(len(rows))
                pool.append(result.values[rows])
            index[rows] = start + places
        return NodeResult(gather(pool, index, wanted), states)

    def _choose(self, scope: Scope, failures: NDArray[np.uint16]) -> Iterator[NDArray[np.intp]]:
        """The rows of each branch. A row whose condition fails gets that state, and no branch."""
        left = np.ones(scope.size, np.bool_)
        for condition in self._conditions:
            values, states = scope.require(condition, Type.BOOLEAN)
            failed, chosen = left & (states >= FAILED), left & values & (states == OK)
            failures[failed] = states[failed]
            left &= ~(failed | chosen)
            yield np.flatnonzero(chosen)
        yield np.flatnonzero(left)


def coalesce(*values: Node) -> Node:
    return Case([(Not(IsNull(value)), value) for value in values[:-1]], values[-1])
