"""What a sketch is known to lack. It passes into unions and estimates, but not into bytes."""

import secrets
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from gmstream.sketch.estimates import Estimate
from gmstream.terminal import incomplete, number

Gaps = frozenset[tuple[int, str, int]]
"""Each has a random tag, a cause and a count. Sketches that lack the same rows share a tag."""

NO_GAPS: Gaps = frozenset()


@dataclass(frozen=True, repr=False)
class IncompleteEstimate(Estimate):
    left_out: dict[str, int] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        return f"{number(self.value, self.low == self.high)} ({incomplete(self.left_out)})"


def new_gaps(left_out: Mapping[str, int]) -> Gaps:
    return frozenset((secrets.randbits(64), cause, count) for cause, count in left_out.items())


def with_gaps(estimate: Estimate, gaps: Gaps) -> Estimate:
    if not gaps:
        return estimate
    left_out: Counter[str] = Counter()
    for _, cause, count in gaps:
        left_out[cause] += count
    bounds = estimate.value, estimate.low, estimate.high
    return IncompleteEstimate(*bounds, left_out=dict(sorted(left_out.items())))
