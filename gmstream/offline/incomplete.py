"""The sketches that `gmstream.count` gives for windows that lack rows."""

from dataclasses import dataclass, field
from typing import Any, Self

from gmstream.sketch import Estimate, Sketch
from gmstream.sketch.estimators.totals import DEFAULT_ESTIMATOR
from gmstream.terminal import incomplete, number


@dataclass(frozen=True, repr=False)
class IncompleteEstimate(Estimate):
    left_out: dict[str, int] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        return f"{number(self.value, self.low == self.high)} ({incomplete(self.left_out)})"


class IncompleteSketch(Sketch):
    """Its bytes are those of a plain sketch, but its cardinality says what is left out."""

    __slots__ = ("left_out",)
    left_out: dict[str, int]

    @classmethod
    def of(cls, data: bytes, left_out: dict[str, int]) -> Self:
        sketch = cls.from_bytes(data)
        sketch.left_out = left_out
        return sketch

    def cardinality(
        self, confidence: float = 0.95, *, estimator: str = DEFAULT_ESTIMATOR
    ) -> Estimate:
        read = super().cardinality(confidence, estimator=estimator)
        return IncompleteEstimate(read.value, read.low, read.high, left_out=dict(self.left_out))

    def copy(self) -> Self:
        return self.of(self.to_bytes(), self.left_out)

    __copy__ = copy

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.to_bytes(), self.left_out)

    def __repr__(self) -> str:
        return f"<Sketch k={self.k}, seed={self.seed}: {self.cardinality()}>"
