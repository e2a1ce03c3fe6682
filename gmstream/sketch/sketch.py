"""The Sketch class."""

import reprlib
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, Self, SupportsFloat

import numpy as np

from gmstream.errors import FormatError, IncompatibleError, InputError
from gmstream.sketch import columns, kernel, series
from gmstream.sketch.estimates import Estimate
from gmstream.sketch.estimators import algebra
from gmstream.sketch.estimators.totals import DEFAULT_ESTIMATOR
from gmstream.sketch.expression import DIFFERENCE, INTERSECTION, Expression, parse
from gmstream.sketch.ids import id_code
from gmstream.sketch.incomplete import NO_GAPS, Gaps, with_gaps
from gmstream.sketch.kernel import MAX_K, MIN_K, Codes, Floats, SketchStruct, add_plain

MAX_SEED = 2**64 - 1
_UNORDERED = (set, frozenset, Mapping)


class Sketch:
    """A summary of a weighted set of ids, in at most 16 bytes for each of `k` registers.

    An id counts once, with the largest weight it was seen with. Up to `k` distinct ids the sketch
    is exact; beyond that its relative standard error is 1 / sqrt(k - 2). Its contents depend only
    on the set, `k` and `seed`, and `==` compares them. `a | b` is a new sketch of the union,
    compact if either is. A sketch can be pickled, and threads may share one.

    Args:
        k: The number of registers, from 4 to 65,536.
        seed: The seed of the random numbers, from 0 to `2**64 - 1`.
        compact: Keep one byte for each register, for the same error in totals. Such a sketch is
            exact up to `k / 16` ids, and refuses what needs the registers' ids.

    Raises:
        InputError: If `k` or `seed` is not an integer in its range.
    """

    __slots__ = ("_address", "_gaps", "_struct")
    _struct: SketchStruct
    _gaps: Gaps
    _address: int  # of the struct. The first `add` sets it, since most sketches never need it.

    def __new__(cls, k: int = 1024, seed: int = 0, *, compact: bool = False) -> Self:
        if not (type(k) is type(seed) is int and MIN_K <= k <= MAX_K and 0 <= seed <= MAX_SEED):
            k, seed = whole_number("k", k, MIN_K, MAX_K), whole_number("seed", seed, 0, MAX_SEED)
        sketch = object.__new__(cls)
        sketch._struct, sketch._gaps = kernel.new(k, seed, compact=compact), NO_GAPS
        return sketch

    def __del__(self, _clear: Any = kernel.clear) -> None:
        # `_clear` is bound early because modules may be gone when the interpreter shuts down.
        if hasattr(self, "_struct"):
            _clear(self._struct)

    @property
    def k(self) -> int:
        """The number of registers."""
        return self._struct.k

    @property
    def seed(self) -> int:
        """The seed of the random numbers. Only sketches with the same `k` and `seed` combine."""
        return self._struct.seed

    @property
    def exact(self) -> bool:
        """Whether the sketch still holds all its ids: up to `k`, or `k / 16` if it is compact."""
        return not self._struct.estimating

    @property
    def is_compact(self) -> bool:
        """Whether the sketch keeps one byte for each register."""
        return bool(self._struct.compact)

    # Adding

    def add(self, id: object, weight: SupportsFloat = 1.0) -> None:
        """Add one id. For many, `update` is faster.

        Args:
            id: Text, bytes or a whole number. `42`, `"42"` and `42.0` are the same id.
            weight: A number from 1e-100 to 1e100, or 0, which adds nothing.

        Raises:
            InputError: If the id is empty or of another type, or the weight is invalid.
        """
        try:
            if add_plain(self._address, id, weight):
                return
        except AttributeError:
            self._address = kernel.address_of(self._struct)
        code = id_code(id)
        try:
            kernel.add(self._struct, code, columns.as_weight(weight))
        except InputError:
            raise columns.weight_error(weight, f"of {reprlib.repr(id)}") from None

    def update(self, ids: Iterable[Any], weights: Iterable[Any] | None = None) -> None:
        """Add many ids.

        A pandas Series counts by its values and their positions, so for one of weights that is
        indexed by id, call `update(series.index, series)`.

        Args:
            ids: Ids as `add` takes them, in any iterable or a numpy, pandas or Arrow column.
                Or a mapping of ids to weights.
            weights: One weight for each id, in the same order. By default each id weighs 1.

        Raises:
            InputError: If an id or weight is invalid, or the two cannot be paired by position.
                Then nothing is added.
        """
        if type(ids) is not np.ndarray and isinstance(ids, Mapping):
            if weights is not None:
                raise InputError("A mapping holds its own weights. Pass it alone.")
            weights = list(ids.values())
            ids = list(ids)
        if weights is None:
            if series.is_series(ids):
                series.check_ids(ids)
            kernel.update(self._struct, columns.as_ids(ids), None)
            return
        if isinstance(ids, _UNORDERED) or isinstance(weights, _UNORDERED):
            raise InputError(
                "Ids and weights are paired by position, which a set or mapping does not have. "
                "Pass two sequences, or one mapping of ids to weights."
            )
        codes, column = columns.as_ids(ids), columns.as_column(weights)
        floats = columns.as_weights(column)
        if len(codes) != len(floats):
            raise InputError(f"{len(codes)} ids have {len(floats)} weights. Give one for each id.")
        if series.is_series(weights):
            series.check_order(ids, codes, weights)
        try:
            kernel.update(self._struct, codes, floats)
        except InputError:
            position = int(columns.bad_weights(floats).argmax())
            raise columns.weight_error(column[position], f"at position {position}") from None

    def merge(self, other: "Sketch") -> None:
        """Add everything in another sketch to this one, as `|=` does. Repeating it changes nothing.

        Args:
            other: A sketch with the same `k` and `seed`.

        Raises:
            IncompatibleError: If `other` has another `k` or `seed`, or is compact and this is not.
            InputError: If `other` is not a sketch.
        """
        if _struct_of(other).compact and not self._struct.compact:
            raise IncompatibleError(
                "A compact sketch cannot merge into a full one. Merge it into `sketch.compact()`."
            )
        self._take_in(other)

    def _take_in(self, other: "Sketch") -> None:
        kernel.merge(self._struct, other._struct)
        if other._gaps:
            self._gaps |= other._gaps

    def __ior__(self, other: "Sketch") -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented
        self.merge(other)
        return self

    def __or__(self, other: "Sketch") -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented
        union = self.copy()
        union._take_in(other)
        return union

    # Estimating

    def cardinality(
        self, confidence: float = 0.95, *, estimator: str = DEFAULT_ESTIMATOR
    ) -> Estimate:
        """Estimate the total weight of the distinct ids.

        Args:
            confidence: The chance that the interval holds the true value, between 0 and 1.
            estimator: `"paper"` reads only the registers' times. `"weights"` also reads the weights
                of their ids. That has less error where some ids each have more than about 1 / k of
                the total, and the same error elsewhere. `"joint"` promises that an id has the same
                weight in every operand. Then overlaps of compact sketches have the error of full
                ones, and otherwise they are far too low.

        Returns:
            The total weight, which is exact if the sketch is.

        Raises:
            InputError: If `confidence` or `estimator` is invalid.
            QueryError: If the sketch is compact, and `estimator` is `"weights"`.
        """
        return with_gaps(algebra.cardinality(Snapshot(self), confidence, estimator), self._gaps)

    def similarity(
        self, other: "Sketch", confidence: float = 0.95, *, estimator: str = DEFAULT_ESTIMATOR
    ) -> Estimate:
        """Estimate the probability Jaccard similarity, which ignores the scale of either side.

        Args:
            other: A sketch with the same `k` and `seed`.
            confidence: The chance that the interval holds the true value, between 0 and 1.
            estimator: As in `cardinality`.

        Returns:
            A similarity from 0 to 1. It is exact if both sketches are, and 0 if either is empty.

        Raises:
            IncompatibleError: If `other` has another `k` or `seed`.
            InputError: If `other` is not a sketch, or another argument is invalid.
            QueryError: If either is compact, and `estimator` is not `"joint"`.
        """
        answer = algebra.similarity(*self._snapshots(other), confidence, estimator)
        return with_gaps(answer, self._gaps | other._gaps)

    def weighted_jaccard(
        self, other: "Sketch", confidence: float = 0.95, *, estimator: str = DEFAULT_ESTIMATOR
    ) -> Estimate:
        """Estimate the weight of the intersection over the weight of the union.

        Args:
            other: A sketch with the same `k` and `seed`.
            confidence: The chance that the interval holds the true value, between 0 and 1.
            estimator: As in `cardinality`.

        Returns:
            A similarity from 0 to 1. It is exact if both sketches are, and 0 if either is empty.

        Raises:
            IncompatibleError: If `other` has another `k` or `seed`.
            InputError: If `other` is not a sketch, or another argument is invalid.
        """
        answer = algebra.weighted_jaccard(*self._snapshots(other), confidence, estimator)
        return with_gaps(answer, self._gaps | other._gaps)

    def intersection(
        self, other: "Sketch", confidence: float = 0.95, *, estimator: str = DEFAULT_ESTIMATOR
    ) -> Estimate:
        """Estimate the sum over ids of the smaller of their two weights.

        Args:
            other: A sketch with the same `k` and `seed`.
            confidence: The chance that the interval holds the true value, between 0 and 1.
            estimator: As in `cardinality`.

        Returns:
            The weight of the intersection, which is exact if both sketches are.

        Raises:
            IncompatibleError: If `other` has another `k` or `seed`.
            InputError: If `other` is not a sketch, or another argument is invalid.
        """
        return evaluate(INTERSECTION, {"a": self, "b": other}, confidence, estimator)

    def difference(
        self, other: "Sketch", confidence: float = 0.95, *, estimator: str = DEFAULT_ESTIMATOR
    ) -> Estimate:
        """Estimate the sum over ids of how much more they weigh here than in `other`.

        Args:
            other: A sketch with the same `k` and `seed`.
            confidence: The chance that the interval holds the true value, between 0 and 1.
            estimator: As in `cardinality`.

        Returns:
            The weight of the difference, which is exact if both sketches are.

        Raises:
            IncompatibleError: If `other` has another `k` or `seed`.
            InputError: If `other` is not a sketch, or another argument is invalid.
        """
        return evaluate(DIFFERENCE, {"a": self, "b": other}, confidence, estimator)

    # Looking inside

    def items(self) -> list[tuple[int, float]]:
        """List the ids that the sketch holds.

        An exact sketch holds all its ids. Any other holds at most `k`: an id with a share p of the
        total weight is among them with the chance 1 - exp(-kp), and its weight is right to 13
        digits.

        Returns:
            The code and weight of each id, the heaviest first. An integer id from 0 to `2**64 - 1`
            is its own code, and any other id has its hash.

        Raises:
            QueryError: If the sketch is compact.
        """
        if self.is_compact:
            raise algebra.needs_ids("items()")
        view = Snapshot(self)
        codes, weights = view.pairs() or kernel.held_ids(*view.registers(), self.seed)
        order = np.lexsort((codes, -weights))
        return list(zip(codes[order].tolist(), weights[order].tolist(), strict=True))

    def may_contain(self, id: object, weight: SupportsFloat) -> bool:
        """Test whether the sketch may have seen an id with this weight or a greater one.

        An exact sketch is always right. Any other wrongly says True with the chance exp(-kp) for
        an unseen id that would be a share p of its weight, so it can rule out only heavy ids.

        Args:
            id: An id, as `add` takes it.
            weight: The least weight that counts.

        Returns:
            False only if the sketch has certainly not seen it.

        Raises:
            InputError: If the id or the weight is invalid.
        """
        codes, weights = np.array([id_code(id)], np.uint64), np.array([columns.as_weight(weight)])
        try:
            return bool(kernel.may_contain(self._struct, codes, weights)[0])
        except InputError:
            raise columns.weight_error(weight, f"of {reprlib.repr(id)}") from None

    def registers(self) -> tuple[Floats, Codes]:
        """Copy the registers. An exact sketch computes them from its ids.

        Returns:
            The paper's arrays `y` and `s`, of length `k`: each register's first arrival time, and
            its id's code, as in `items`. Each `s[j]` is an independent draw of an id in proportion
            to its weight. An empty sketch has infinite times and codes of 0.

        Raises:
            QueryError: If the sketch is compact.
        """
        if self.is_compact:
            raise algebra.needs_ids("registers()")
        return kernel.registers(self._struct)

    def _snapshots(self, other: "Sketch") -> tuple["Snapshot", "Snapshot"]:
        ours = Snapshot(self)
        return ours, ours if other is self else Snapshot(other)

    # Storing and copying

    def to_bytes(self) -> bytes:
        """Serialise the sketch.

        Returns:
            Bytes for `from_bytes`. Equal sketches have equal bytes, on every machine.
        """
        return kernel.serialise([self._struct]).data

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview) -> Self:
        """Read a serialised sketch.

        Args:
            data: What `to_bytes` returned, in this release or an earlier one.

        Returns:
            A new sketch, equal to the one that was written.

        Raises:
            FormatError: If the bytes are not a sketch, or were cut short or altered.
        """
        if type(data) is not bytes:
            try:
                data = bytes(memoryview(data))
            except TypeError:
                raise FormatError(f"Found {type(data).__name__} where bytes are needed.") from None
        sketch = object.__new__(cls)
        sketch._struct, sketch._gaps = kernel.parse(data), NO_GAPS
        return sketch

    def copy(self) -> Self:
        """Copy the sketch.

        Returns:
            An independent sketch with the same contents.
        """
        duplicate = Sketch.__new__(type(self), self.k, self.seed)
        duplicate._take_in(self)
        return duplicate

    __copy__ = copy

    def compact(self) -> Self:
        """Make a compact copy of the sketch.

        Returns:
            What `Sketch(k, seed, compact=True)` would be after the same events.
        """
        duplicate = self.copy()
        kernel.merge(duplicate._struct, kernel.new(self.k, self.seed, compact=True))
        return duplicate

    def __reduce__(self) -> tuple[Any, ...]:
        slots = (None, {"_gaps": self._gaps}) if self._gaps else None
        return type(self).from_bytes, (self.to_bytes(),), slots

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        return kernel.equal(self._struct, other._struct)

    def __sizeof__(self) -> int:
        return object.__sizeof__(self) + kernel.memory_bytes(self._struct)

    def __repr__(self) -> str:
        if not hasattr(self, "_struct"):  # a debugger may show one that `from_bytes` gave up on
            return object.__repr__(self)
        contents = f"ids={len(pairs[0])}" if (pairs := Snapshot(self).pairs()) else "estimating"
        contents = "compact, " * self.is_compact + contents
        return f"<Sketch k={self.k}, seed={self.seed}, {contents}: {self.cardinality()}>"


# Pickles name the class by its public path, so that they outlive any move of this file.
Sketch.__module__ = "gmstream"


class Snapshot:
    """A private copy of a sketch, so that other threads cannot change it during an estimate.

    A pickled `LSHIndex` holds these, so the class must keep its module and its attributes.
    """

    gaps = NO_GAPS  # for one that an earlier release pickled

    def __init__(self, sketch: Sketch) -> None:
        self._copy = Sketch(_struct_of(sketch).k, sketch.seed)
        kernel.merge(self._copy._struct, sketch._struct)
        self._registers: tuple[Floats, Codes] | None = None
        self.k = sketch.k
        self.seed = sketch.seed
        self.gaps = sketch._gaps

    @property
    def is_compact(self) -> bool:
        return self._copy.is_compact

    def pairs(self) -> tuple[Codes, Floats] | None:
        return kernel.pairs(self._copy._struct) if self._copy.exact else None

    def registers(self) -> tuple[Floats, Codes]:
        if self._registers is None:
            self._registers = kernel.registers(self._copy._struct)
        return self._registers

    def sum_of_times(self) -> float:
        return kernel.sum_of(self._copy._struct)


def estimate(
    expression: str,
    /,
    *,
    confidence: float = 0.95,
    estimator: str | Sketch = DEFAULT_ESTIMATOR,
    **sketches: Sketch,
) -> Estimate:
    """Estimate the weight of a set expression over named sketches: `estimate("a & b", a=a, b=b)`.

    Args:
        expression: Up to 8 different names, joined by `-` (difference), `&` (intersection) and
            `|` (union), which bind in that order. Parentheses nest.
        confidence: The chance that the interval holds the true value, between 0 and 1.
        estimator: As in `Sketch.cardinality`. If it is a sketch, it is an operand of that name.
        **sketches: The sketch for each name. All must have the same `k` and `seed`.

    Returns:
        The weight of the result, which is exact if every operand is.

    Raises:
        QueryError: If the expression is malformed or too long, or has a name with no sketch. Or
            if it has a compact operand and a `-` that is not last, without `estimator="joint"`.
        IncompatibleError: If the operands differ in `k` or `seed`.
        InputError: If an operand is not a sketch, or `confidence` or `estimator` is invalid.
    """
    if isinstance(estimator, Sketch):
        sketches["estimator"], estimator = estimator, DEFAULT_ESTIMATOR
    return evaluate(parse(expression), sketches, confidence, estimator)


def evaluate(
    expression: Expression,
    sketches: Mapping[str, Sketch],
    confidence: float = 0.95,
    estimator: str = DEFAULT_ESTIMATOR,
) -> Estimate:
    """As `estimate`, for an expression that is already parsed."""
    operands = {name: Snapshot(sketch) for name, sketch in sketches.items()}
    answer = algebra.evaluate(expression, operands, confidence, estimator)
    return with_gaps(answer, NO_GAPS.union(*(operands[name].gaps for name in expression.names)))


def mark(sketch: Sketch, gaps: Gaps) -> None:
    """Say what a new sketch lacks. No estimate from it, or from a union with it, will be exact."""
    sketch._gaps = gaps


def _struct_of(sketch: object) -> SketchStruct:
    if not isinstance(sketch, Sketch):
        raise InputError(f"Found {type(sketch).__name__} where a Sketch is needed.")
    return sketch._struct


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise InputError(f"{name} is {value!r}. It must be an integer from {low} to {high}.")
