"""What a stream counts. `pipeline/measures.py` makes these from their definitions in SQL."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

CARDINALITY = "cardinality"
"""The measure that the settings `id` and `weight` define."""
DISTINCT = "distinct"
"""The measure of the same ids, each with weight 1."""

Formula: TypeAlias = "float | str | Operation"
"""A number, the name of a stored measure, or arithmetic on those."""


class Operation(NamedTuple):
    operator: str
    left: Formula
    right: Formula


@dataclass(frozen=True)
class Measure:
    """A sketch if it has an `id`, a formula if it has one, and otherwise a counter.

    =======================  ======  =======
    definition               id      value
    =======================  ======  =======
    count(*)                         1
    sum(x)                           x
    count(distinct a)        a       1
    sum_distinct(a, x)       a       x
    =======================  ======  =======

    `id` and `value` name fields or expressions as the settings `id` and `weight` do.
    """

    name: str
    definition: str = ""
    """In one spelling, without its name. Empty for `cardinality` and `distinct`."""
    id: tuple[str, ...] = ()
    value: str | float = 1.0
    condition: str | None = None
    formula: "Formula | None" = None

    @property
    def is_sketch(self) -> bool:
        return bool(self.id)

    @property
    def is_counter(self) -> bool:
        return not self.id and self.formula is None

    @property
    def is_count(self) -> bool:
        """Whether it is a number of events or of ids."""
        return self.formula is None and self.value == 1

    @property
    def only_grows(self) -> bool:
        """Whether no event can lower it. A sum may have negative terms."""
        return self.is_sketch or self.is_count

    @property
    def parts(self) -> tuple[str, ...]:
        """The stored measures that it is computed from. One that is stored is its own."""
        return (self.name,) if self.formula is None else tuple(dict.fromkeys(_names(self.formula)))


def _names(formula: Formula) -> Iterator[str]:
    if isinstance(formula, str):
        yield formula
    elif isinstance(formula, Operation):
        yield from _names(formula.left)
        yield from _names(formula.right)
