"""What a sketch is known to lack. It passes into unions and estimates, but not into bytes."""

import secrets
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

from gmstream.sketch.estimates import Estimate
from gmstream.terminal import incomplete, number

Gaps = frozenset[tuple[Hashable, str, int]]
"""Each has a tag, a cause and a count. Sketches that lack the same events share a tag."""

NO_GAPS: Gaps = frozenset()


@dataclass(frozen=True, repr=False)
class IncompleteEstimate(Estimate):
    left_out: dict[str, int] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        lacks = incomplete(self.left_out) if self.left_out else "incomplete"
        return f"{number(self.value, self.low == self.high)} ({lacks})"


def new_gaps(left_out: Mapping[str, int]) -> Gaps:
    return gaps_of(left_out, secrets.randbits(64)) if left_out else NO_GAPS


def gaps_of(left_out: Mapping[str, int], tag: Hashable) -> Gaps:
    """With no counts, it is not known how many events are lacking."""
    return frozenset((tag, *gap) for gap in (left_out or {"unknown": 0}).items())


def with_gaps(estimate: Estimate, gaps: Gaps) -> Estimate:
    if not gaps:
        return estimate
    left_out: Counter[str] = Counter()
    for _, cause, count in gaps:
        left_out[cause] += count
    bounds = estimate.value, estimate.low, estimate.high
    return IncompleteEstimate(*bounds, left_out=dict(sorted((+left_out).items())))
