"""How many messages or events belong to each pane, or may, and are not in its sketches.

The counts are not by key, since the key of a message that was never read is unknown.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from gmstream.events.times import EARLIEST_MS
from gmstream.windows.grid import AFTER_ALL_MS, BEFORE_ALL_MS, Grid, Pane

MAX_MARKS = 8_192
"""For one partition, so that they fit in its progress record."""


class Cause(StrEnum):
    """An answer's `left_out` has the first three."""

    LOST = "lost"
    REJECTED = "rejected"
    DELETES = "deletes"
    """Kept by the time of the delete. The row may be in any pane up to that."""
    LATE = "late"
    """Kept by the time of arrival. They are `rejected` for a range that reaches back past the
    horizon, which is where they belong."""
    TRIMMED = "trimmed"
    """The topic had deleted them before the stream began, so their range is `truncated`."""


Stored = dict[Cause, list[Annotated[list[int], msgspec.Meta(min_length=2)]]]
"""By cause, runs of `[START, LENGTH, COUNT...]`: adjacent ranges of one length, a count each."""


class Mark(NamedTuple):
    """`total` messages or events belong somewhere in a range."""

    cause: Cause
    start_ms: int
    end_ms: int
    total: int

    def reach(self) -> "Mark":
        """From the range that a count is kept by, the range that it may belong to."""
        reaches_back = self.cause in (Cause.DELETES, Cause.LATE)
        return self._replace(start_ms=EARLIEST_MS) if reaches_back else self


class LeftOut:
    """The marks of one source partition or file."""

    def __init__(self, stored: Stored | None = None) -> None:
        self._counts: dict[Cause, Counter[Pane]] = defaultdict(Counter)
        self._horizons: Sequence[int] = ()
        self.changed: set[Pane] = set()
        """The ranges whose results are out of date. The owner of this object clears it."""
        for cause, runs in (stored or {}).items():
            for start_ms, length_ms, *counts in runs:
                for count in counts:
                    self._counts[cause][Pane(start_ms, start_ms + length_ms)] = count
                    start_ms += length_ms

    def add(self, cause: Cause, pane: Pane, count: int) -> None:
        counts = self._counts[cause]
        if cause is Cause.DELETES:
            # Revising every result at each delete would republish the whole retention each second.
            reached_ms = max((each.end_ms for each in counts), default=EARLIEST_MS)
            if reached_ms < pane.end_ms:
                self.changed.add(Pane(reached_ms, pane.end_ms))
        elif cause in (Cause.LOST, Cause.REJECTED):
            self.changed.add(pane)
        counts[pane] += count

    def add_times(self, cause: Cause, grid: Grid, times_ms: NDArray[np.int64]) -> None:
        """Count one in the pane of each time."""
        if len(times_ms):
            panes, index = grid.locate(times_ms)
            for pane, count in zip(panes, np.bincount(index).tolist(), strict=True):
                self.add(cause, pane, count)

    def raise_to(self, mark: Mark) -> None:
        """Take in a count that may have been taken in before."""
        pane = Pane(mark.start_ms, mark.end_ms)
        if (more := mark.total - self._counts[mark.cause][pane]) > 0:
            self.add(mark.cause, pane, more)

    def totals_within(self, start_ms: int, end_ms: int) -> Counter[Cause]:
        """Of the marks that can belong only to this range."""
        totals: Counter[Cause] = Counter()
        for mark in self._within(start_ms, end_ms):
            totals[mark.cause] += mark.total
        return totals

    def forget(self, start_ms: int, end_ms: int, totals: Mapping[Cause, int]) -> None:
        """Drop the marks of each cause for which `totals_within` is still as given."""
        now = self.totals_within(start_ms, end_ms)
        for cause, *bounds, _ in self._within(start_ms, end_ms):
            if now[cause] == totals.get(cause):
                del self._counts[cause][pane := Pane(*bounds)]
                self.changed.add(pane)

    def _within(self, start_ms: int, end_ms: int) -> list[Mark]:
        marks = (mark for mark in self.kept() if mark.cause is not Cause.TRIMMED)
        return [it for it in marks if start_ms <= it.reach().start_ms and it.end_ms <= end_ms]

    def expire(self, grids: Sequence[Grid], horizons: Sequence[int]) -> None:
        """Move each mark to the finest tier that still holds its time, or drop it."""
        if not horizons or horizons == self._horizons:
            return
        self._horizons = horizons
        for counts in self._counts.values():
            for pane in [each for each in counts if each.end_ms <= horizons[0]]:
                count = counts.pop(pane)
                for grid, finer_ms in zip(grids[1:], horizons, strict=False):
                    if (end_ms := grid.ceil(pane.end_ms)) <= finer_ms:
                        pane = Pane(max(grid.floor(pane.start_ms), EARLIEST_MS), end_ms)
                if pane.end_ms > grids[-1].floor(horizons[-1]):
                    counts[pane] += count

    def limit(self, most: int) -> None:
        """Join neighbours, the oldest first. The panes between them are then marked too."""
        while sum(map(len, self._counts.values())) > most:
            counts = max(self._counts.values(), key=len)
            older = sorted(counts)[: len(counts) // 2 + 1]
            for first, second in zip(older[::2], older[1::2], strict=False):
                joined = Pane(first.start_ms, max(first.end_ms, second.end_ms))
                count = counts.pop(first) + counts.pop(second)
                counts[joined] += count

    def kept(self) -> Iterator[Mark]:
        """Each count with the range that it is kept by."""
        for cause, counts in self._counts.items():
            yield from (Mark(cause, *pane, count) for pane, count in counts.items())

    def marks(self, start_ms: int = BEFORE_ALL_MS, end_ms: int = AFTER_ALL_MS) -> list[Mark]:
        """Those that can bear on a range, each with the range that it may belong to.

        Losses and trimmed starts are few, and are given even for an empty range.
        """
        marks = []
        for cause, counts in self._counts.items():
            if cause is Cause.REJECTED and start_ms < end_ms:
                overlapping = (p for p in counts if p.start_ms < end_ms and start_ms < p.end_ms)
                marks += [Mark(cause, *pane, counts[pane]) for pane in overlapping]
            elif start_ms < end_ms or cause in (Cause.LOST, Cause.TRIMMED):
                marks += [Mark(cause, *pane, count).reach() for pane, count in counts.items()]
        return marks

    def stored(self) -> Stored:
        stored: Stored = {}
        for cause, counts in self._counts.items():
            following = None
            for pane, count in sorted(counts.items()):
                length_ms = pane.end_ms - pane.start_ms
                if pane != following:
                    stored.setdefault(cause, []).append([pane.start_ms, length_ms])
                stored[cause][-1].append(count)
                following = pane.end_ms, pane.end_ms + length_ms
        return stored


class MarkIndex:
    """Adds up the marks that overlap a range, for a series of many windows, by binary search."""

    def __init__(self, marks: Iterable[Mark]) -> None:
        by_cause = defaultdict(list)
        for mark in marks:
            by_cause[mark.cause].append(mark[1:])
        self._sums = {cause: _RunningSums(np.array(rows)) for cause, rows in by_cause.items()}

    def count(self, cause: Cause, start_ms: int, end_ms: int) -> int:
        return self._sums[cause].overlapping(start_ms, end_ms) if cause in self._sums else 0

    def between(self, start_ms: int, end_ms: int) -> dict[str, int]:
        """An answer's `left_out`, apart from late events."""
        causes = (Cause.LOST, Cause.REJECTED, Cause.DELETES) if self._sums else ()
        return {str(cause): n for cause in causes if (n := self.count(cause, start_ms, end_ms))}


class _RunningSums:
    def __init__(self, rows: NDArray[np.int64]) -> None:
        by_start, by_end = rows[rows[:, 0].argsort()], rows[rows[:, 1].argsort()]
        self._starts, self._ends = by_start[:, 0].copy(), by_end[:, 1].copy()
        self._begun, self._ended = (
            np.append(0, rows[:, 2].cumsum()) for rows in (by_start, by_end)
        )

    def overlapping(self, start_ms: int, end_ms: int) -> int:
        if start_ms >= end_ms:
            return 0
        begun = self._begun[self._starts.searchsorted(end_ms)]
        return int(begun - self._ended[self._ends.searchsorted(start_ms, "right")])
