"""Cardinality, similarity and set expressions, over exact and estimating sketches alike."""

from collections.abc import Iterable, Mapping
from typing import Protocol

import numpy as np

from gmstream.errors import QueryError
from gmstream.sketch.estimates import Estimate, exactly
from gmstream.sketch.estimators import exact, intervals
from gmstream.sketch.estimators.covers import CoverEstimator
from gmstream.sketch.estimators.exact import Pairs, Registers
from gmstream.sketch.estimators.totals import (
    DEFAULT_ESTIMATOR,
    JOINT,
    WEIGHTS,
    Estimator,
    estimator_named,
    from_times,
)
from gmstream.sketch.estimators.unions import UnionEstimator
from gmstream.sketch.expression import INTERSECTION, UNION, Expression, Operator
from gmstream.sketch.kernel import check_compatible


class _MaybeCompact(Protocol):
    @property
    def is_compact(self) -> bool: ...


class SketchView(_MaybeCompact, Protocol):
    """What the estimators read of a sketch. It must not change while they do."""

    @property
    def k(self) -> int: ...

    @property
    def seed(self) -> int: ...

    def pairs(self) -> Pairs | None:
        """The sorted ids and their weights, or None when the sketch is estimating."""

    def registers(self) -> Registers:
        """The paper's (y, s). With levels, y holds their starts, and s means nothing."""

    def sum_of_times(self) -> float:
        """Of an estimating sketch."""


def cardinality(
    a: SketchView, confidence: float = 0.95, estimator: str = DEFAULT_ESTIMATOR
) -> Estimate:
    """The total weight of the distinct ids."""
    intervals.check_confidence(confidence)
    pairs, total = a.pairs(), _estimator_for([a], estimator)
    if pairs is not None:
        return exactly(exact.total(pairs[1]))
    if total is from_times:
        return intervals.total_weight(a.sum_of_times(), a.k, confidence)
    return total(a.registers(), a.seed, confidence)


def has_similarity(a: _MaybeCompact, b: _MaybeCompact, estimator: str) -> bool:
    return estimator == JOINT or not (a.is_compact or b.is_compact)


def similarity(
    a: SketchView, b: SketchView, confidence: float = 0.95, estimator: str = DEFAULT_ESTIMATOR
) -> Estimate:
    """The probability Jaccard similarity. It is exactly 0 when either side is empty."""
    sets = _exact_sets({"a": a, "b": b}, confidence)
    estimator_named(estimator)
    if not has_similarity(a, b, estimator):
        raise needs_ids(
            "similarity of unequal weights",
            'use weighted_jaccard, or the estimator "joint" if an id always has the same weight',
        )
    if _any_empty(sets):
        return exactly(0.0)
    if len(sets) == 2:
        return exactly(exact.probability_jaccard(*exact.align(sets).values()))
    if _any_levels({"a": a, "b": b}, sets):  # with one weight for each id, the two are the same
        return weighted_jaccard(a, b, confidence, estimator)
    matches = np.count_nonzero(a.registers()[1] == b.registers()[1])
    return intervals.proportion(int(matches), a.k, confidence)


def weighted_jaccard(
    a: SketchView, b: SketchView, confidence: float = 0.95, estimator: str = DEFAULT_ESTIMATOR
) -> Estimate:
    """Intersection over union. It is exactly 0 when either side is empty."""
    sets = _exact_sets(operands := {"a": a, "b": b}, confidence)
    estimator_named(estimator)
    if _any_empty(sets):
        return exactly(0.0)
    if len(sets) == 2:
        both = exact.align(sets)
        return exactly(exact.total(INTERSECTION.weigh(both)) / exact.total(UNION.weigh(both)))
    if _any_levels(operands, sets):
        return _by_unions(operands, sets, confidence, estimator).weighted_jaccard()
    registers = {"a": a.registers(), "b": b.registers()}
    return CoverEstimator(registers, sets, a.seed, confidence, from_times).weighted_jaccard()


def evaluate(
    expression: Expression,
    operands: Mapping[str, SketchView],
    confidence: float = 0.95,
    estimator: str = DEFAULT_ESTIMATOR,
) -> Estimate:
    """The total weight of a set expression. Operands that it does not name are ignored."""
    for name in expression.names:
        if name not in operands:
            raise QueryError(f"the expression names {name!r}, but no sketch has that name")
    operands = {name: operands[name] for name in expression.names}
    sets, total = _exact_sets(operands, confidence), _estimator_for(operands.values(), estimator)
    is_nested = Operator.DIFFERENCE in expression.steps[:-1]
    if is_nested and estimator != JOINT and any(each.is_compact for each in operands.values()):
        raise needs_ids(
            "a difference inside an expression",
            "put - last, as in a - (b | c) for a - b - c, or (a & c) - b for (a - b) & c",
        )
    if len(sets) == len(operands):
        return exactly(exact.total(expression.weigh(exact.align(sets))))
    if _any_levels(operands, sets):
        return _by_unions(operands, sets, confidence, estimator).total(expression)
    registers = {name: operand.registers() for name, operand in operands.items()}
    seed = operands[expression.names[0]].seed
    return CoverEstimator(registers, sets, seed, confidence, total).total(expression)


def needs_ids(what: str, advice: str = "use full sketches") -> QueryError:
    """Raised for small compact sketches too, so that nothing starts to fail as they grow."""
    return QueryError(f"{what} needs the ids that a compact sketch does not keep: {advice}")


def _estimator_for(operands: Iterable[SketchView], name: str) -> Estimator:
    if name == WEIGHTS and any(each.is_compact for each in operands):
        raise needs_ids("the weights estimator", "use the default one")
    return estimator_named(name)


def _any_levels(operands: Mapping[str, SketchView], sets: Mapping[str, Pairs]) -> bool:
    return any(each.is_compact and name not in sets for name, each in operands.items())


def _by_unions(
    operands: Mapping[str, SketchView], sets: Mapping[str, Pairs], confidence: float, estimator: str
) -> UnionEstimator:
    times = {name: each.registers()[0] for name, each in operands.items()}
    return UnionEstimator(times, sets, confidence, is_joint=estimator == JOINT)


def _exact_sets(operands: Mapping[str, SketchView], confidence: float) -> dict[str, Pairs]:
    """Check the confidence and that the operands combine. Return the pairs of the exact ones."""
    intervals.check_confidence(confidence)
    first, *others = operands.values()
    for other in others:
        check_compatible(first, other)
    return {name: pairs for name, each in operands.items() if (pairs := each.pairs()) is not None}


def _any_empty(sets: Mapping[str, Pairs]) -> bool:
    return any(len(ids) == 0 for ids, _ in sets.values())
