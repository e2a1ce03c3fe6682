"""The `Partial` that the partitions in this process give, and joining those of several workers."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import msgspec

from gmstream.query.admission import in_thread
from gmstream.query.choosing import PaneChoice
from gmstream.query.groups import Groups
from gmstream.query.merging import Merge, merge_within_limits
from gmstream.query.selection import Counts, Partial, Selection
from gmstream.query.status import PartitionStatus
from gmstream.windows import Panes
from gmstream.windows.left_out import Cause, LeftOut, Mark
from gmstream.windows.tier import Tier

INLINE_BYTES = 2**20
"""Larger groups are merged, encoded and decoded in a thread."""


@dataclass
class LocalSource:
    """Sketches that are in this process: those of a file, or of one partition."""

    panes: Panes
    counts: Counts = field(default_factory=Counts)
    statuses: Callable[[], list[PartitionStatus]] = list
    from_ms: int | None = None
    lag: int | None = 0
    """The messages that are not yet in the sketches, or None if that is not known."""
    marks: Callable[[int, int], list[Mark]] = field(default_factory=lambda: LeftOut().marks)
    """Gives what is left out of a range."""
    added_ms: Mapping[str, int] = field(default_factory=dict)
    """As in a `Partial`."""

    async def gather(self, selection: Selection) -> Partial:
        return await select([self], selection)

    def _describe(self, marked: tuple[int, int], *, with_statuses: bool) -> Partial:
        """All but its sketches and their bounds, with the marks of a range."""
        marks = self.marks(*marked)
        trimmed_until_ms = [mark.end_ms for mark in marks if mark.cause is Cause.TRIMMED]
        return Partial(
            counts=self.counts,
            horizons=list(self.panes.horizons),
            from_ms=max(_known([*trimmed_until_ms, self.from_ms]), default=None),
            added_ms=dict(self.added_ms),
            statuses=self.statuses() if with_statuses else [],
            lag=self.lag,
            marks=marks,
        )


async def select(sources: Sequence[LocalSource], selection: Selection) -> Partial:
    """What some partitions of one stream, all in this process, give for a selection."""
    partitions = [source.panes for source in sources]
    first = partitions[0]

    def tiers(measure: str) -> list[list[Tier]]:
        return [panes.measures[measure].tiers for panes in partitions]

    for panes in partitions:
        panes.roll_up()
    choice = PaneChoice(selection, first.grids, _latest(panes.horizons for panes in partitions))
    starts_ms, ends_ms = zip(selection.bounds, choice.bounds, strict=True)
    marked = (min(starts_ms), max(ends_ms)) if selection.with_marks else (0, 0)
    partial = _join([it._describe(marked, with_statuses=selection.with_statuses) for it in sources])
    choice.fill_bounds([each for name in first.measures for each in tiers(name)], partial)
    if selection.key_sets:
        chosen = {name: choice.choose(tiers(name)) for name in selection.measures}
        merge = Merge(chosen, selection, first.k, first.seed)
        del chosen  # or it would keep in memory the panes that are evicted meanwhile
        partial.groups = await merge.run_admitted()
        partial.merged_bytes, partial.is_summarised = partial.groups.nbytes, merge.is_summarised
    return partial


def encode(message: object, partial: Partial | None, selection: Selection) -> bytes:
    """A message for another worker. The partial in it is summarised, if that is allowed."""
    is_large = partial is not None and partial.merged_bytes > INLINE_BYTES
    if partial and is_large and len(partial.groups) > (selection.summarise_over or math.inf):
        partial.groups, partial.is_summarised = partial.groups.summarised(), True
    with_top = selection.with_top
    return msgspec.msgpack.encode(message, enc_hook=lambda it: it.encode(with_top=with_top))


async def combine(partials: Sequence[Partial], selection: Selection) -> Partial:
    """Join what different workers gave for one selection."""
    if len(partials) == 1:
        return partials[0]
    joined = _join(partials)

    def merge() -> Groups:
        parts = [it.groups.summarised() if joined.is_summarised else it.groups for it in partials]
        return merge_within_limits(parts, selection)

    joined.groups = await in_thread(merge) if joined.merged_bytes > INLINE_BYTES else merge()
    return joined


def _join(partials: Sequence[Partial]) -> Partial:
    """All but their groups."""
    lags = [it.lag for it in partials]
    return Partial(
        is_summarised=any(it.is_summarised for it in partials),
        merged_bytes=sum(it.merged_bytes for it in partials),
        counts=Counts.total(it.counts for it in partials),
        horizons=_latest(it.horizons for it in partials),
        from_ms=max(_known(it.from_ms for it in partials), default=None),
        added_ms=dict(
            sorted(pair for it in partials for pair in it.added_ms.items())
        ),  # the latest
        first_ms=min(_known(it.first_ms for it in partials), default=None),
        end_ms=max(_known(it.end_ms for it in partials), default=None),
        statuses=[status for it in partials for status in it.statuses],
        moved={bound: to for it in partials for bound, to in it.moved.items()},
        lag=None if None in lags else sum(_known(lags)),
        marks=_added_up(mark for it in partials for mark in it.marks),
    )


def _added_up(marks: Iterable[Mark]) -> list[Mark]:
    totals: dict[tuple[Cause, int, int], int] = defaultdict(int)
    for cause, start_ms, end_ms, total in marks:
        totals[cause, start_ms, end_ms] += total
    return [Mark(*where, total) for where, total in totals.items()]


def _known(values: Iterable[int | None]) -> list[int]:
    return [value for value in values if value is not None]


def _latest(horizons: Iterable[Sequence[int]]) -> list[int]:
    """Each tier's latest horizon, among the partitions that have any."""
    return list(map(max, zip(*filter(None, horizons), strict=True)))
