"""Arithmetic in which whole numbers are exact, whatever their size or the type that held them.

A column of numbers is int64 or float64 where that loses nothing. Otherwise it is an array of
Python's ints and floats, which is slower. Every function gives the same values for all three, so
one huge number in a batch changes no other event's result.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gmstream.pipeline.texts import MAX_EXACT_FLOAT

Numbers: TypeAlias = NDArray[Any]
Comparison: TypeAlias = Callable[[Any, Any], Any]

MAX_NUMBER = 1e308


def _remainder(a: Any, b: Any) -> Any:
    """With the sign of `a`, as in SQL."""
    return abs(a) % abs(b) * (-1 if a < 0 else 1)


# For each operator: on arrays, and on two of Python's numbers.
_OPERATORS: dict[str, tuple[np.ufunc, Callable[[Any, Any], Any]]] = {
    "+": (np.add, operator.add),
    "-": (np.subtract, operator.sub),
    "*": (np.multiply, operator.mul),
    "%": (np.fmod, _remainder),
}


def pack(values: Sequence[int | float]) -> Numbers:
    """Python's numbers in the quickest array that holds them all."""
    if all(type(value) is int and abs(value) < 2**63 for value in values):
        return np.array(values, np.int64)
    exact = all(type(value) is float or abs(value) < MAX_EXACT_FLOAT for value in values)
    return np.array(values, np.float64 if exact else object)


def unify(columns: Sequence[Numbers]) -> list[Numbers]:
    """The same numbers in arrays of one type."""
    if len({column.dtype for column in columns}) == 1:
        return list(columns)
    exact = all(
        column.dtype == np.float64 or (column.dtype == np.int64 and _peak(column) < MAX_EXACT_FLOAT)
        for column in columns
    )
    return [column.astype(np.float64 if exact else object, copy=False) for column in columns]


def compare(comparison: Comparison, a: Numbers, b: Numbers) -> NDArray[np.bool_]:
    return np.asarray(comparison(*unify([a, b])), np.bool_)


def is_in(numbers: Numbers, choices: Numbers) -> NDArray[np.bool_]:
    numbers, choices = unify([numbers, choices])
    return np.isin(numbers, choices)


def calculate(symbol: str, a: Numbers, b: Numbers) -> tuple[Numbers, NDArray[np.bool_] | None]:
    """The results, and which of them overflowed, if any may have. A divisor must not be 0."""
    if symbol != "/" and a.dtype == b.dtype == np.int64:
        bound = _peak(a) * _peak(b) if symbol == "*" else _peak(a) + _peak(b)
        if symbol == "%" or bound < 2**63:
            return _OPERATORS[symbol][0](a, b), None
    x, y = a.astype(np.float64, copy=False), b.astype(np.float64, copy=False)
    with np.errstate(all="ignore"):
        results = x / y if symbol == "/" else _OPERATORS[symbol][0](x, y)
    if max(_peak(x), _peak(y), _peak(results)) < MAX_EXACT_FLOAT:
        return results, None
    overflowed = np.abs(results) > MAX_NUMBER
    results[overflowed] = 0
    if symbol == "/":
        return results, overflowed
    # A float may have rounded these, so they are computed again, one by one.
    rows = ~overflowed & (np.abs([x, y, results]).max(axis=0) >= MAX_EXACT_FLOAT)
    operands = (map(normalise, column[rows].tolist()) for column in (a, b))
    results, exact = unify([results, pack(list(map(_OPERATORS[symbol][1], *operands)))])
    results[rows] = exact
    return results, overflowed


def round_to_whole(numbers: Numbers) -> Numbers:
    """To the nearest, and halves away from zero."""
    if numbers.dtype == np.int64:
        return numbers
    if numbers.dtype == np.float64 and _peak(numbers) < MAX_EXACT_FLOAT:
        fraction, whole = np.modf(numbers)
        return np.asarray(whole + np.trunc(2 * fraction), np.int64)
    return pack(
        [n if type(n) is int else int(n) + int(2 * math.modf(n)[0]) for n in numbers.tolist()]
    )


def normalise(number: int | float) -> int | float:
    """2.0 and 2 are one number, since a format may write either."""
    return int(number) if abs(number) < MAX_EXACT_FLOAT and number == int(number) else number


def _peak(numbers: Numbers) -> Any:
    """The largest magnitude, as a Python number."""
    if numbers.strides == (0,):  # one literal for all rows
        numbers = numbers[:1]
    return max(numbers.max(initial=0).item(), -numbers.min(initial=0).item())
