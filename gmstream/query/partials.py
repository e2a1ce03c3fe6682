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
from gmstream.windows import BEFORE_ALL_MS, Panes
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


async def select(sources: Sequence[LocalSource], selection: Selection) -> Partial:
    """What some partitions of one stream, all in this process, give for a selection."""
    partitions = [source.panes for source in sources]
    first = partitions[0]

    def tiers(measure: str) -> list[list[Tier]]:
        return [panes.measures[measure].tiers for panes in partitions]

    for panes in partitions:
        panes.roll_up()
    horizons = _latest(panes.horizons for panes in partitions)
    choice = PaneChoice(selection, first.grids, horizons)
    bounds = _widest(selection.bounds, choice.bounds) if selection.with_marks else (0, 0)
    marks = _added_up(source.marks(*bounds) for source in sources)
    trimmed_until_ms = [mark.end_ms for mark in marks if mark.cause is Cause.TRIMMED]
    partial = Partial(
        page=selection.page,
        marks=marks,
        counts=Counts.total(source.counts for source in sources),
        horizon_ms=next(iter(horizons), None),
        history_horizons=horizons[1:],
        from_ms=max(
            _known(*trimmed_until_ms, *(source.from_ms for source in sources)), default=None
        ),
        added_ms=_latest_of_each(source.added_ms for source in sources),
        lag=_total([source.lag for source in sources]),
    )
    choice.fill_bounds([each for name in first.measures for each in tiers(name)], partial)
    if selection.with_statuses:
        partial.statuses = [status for source in sources for status in source.statuses()]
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
    is_summarised = any(partial.is_summarised for partial in partials)
    merged_bytes = sum(partial.merged_bytes for partial in partials)

    def merge() -> Groups:
        parts = [it.groups.summarised() if is_summarised else it.groups for it in partials]
        return merge_within_limits(parts, selection)

    horizons = _latest(partial.horizons for partial in partials)
    return Partial(
        await in_thread(merge) if merged_bytes > INLINE_BYTES else merge(),
        is_summarised,
        selection.page,
        merged_bytes,
        Counts.total(partial.counts for partial in partials),
        horizon_ms=next(iter(horizons), None),
        history_horizons=horizons[1:],
        from_ms=max(_known(*(partial.from_ms for partial in partials)), default=None),
        first_ms=min(_known(*(partial.first_ms for partial in partials)), default=None),
        last_ms=max(_known(*(partial.last_ms for partial in partials)), default=None),
        statuses=[status for partial in partials for status in partial.statuses],
        end_ms=max(partials, key=_last_pane).end_ms,
        moved={bound: to for partial in partials for bound, to in partial.moved.items()},
        added_ms=_latest_of_each(partial.added_ms for partial in partials),
        lag=_total([partial.lag for partial in partials]),
        marks=_added_up(partial.marks for partial in partials),
    )


def _widest(a: tuple[int, int], b: tuple[int, int]) -> tuple[int, int]:
    return min(a[0], b[0]), max(a[1], b[1])


def _added_up(parts: Iterable[list[Mark]]) -> list[Mark]:
    totals: dict[tuple[Cause, int, int], int] = defaultdict(int)
    for marks in parts:
        for cause, start_ms, end_ms, total in marks:
            totals[cause, start_ms, end_ms] += total
    return [Mark(*where, total) for where, total in totals.items()]


def _known(*times_ms: int | None) -> list[int]:
    return [time_ms for time_ms in times_ms if time_ms is not None]


def _latest(horizons: Iterable[Sequence[int]]) -> list[int]:
    """Each tier's latest horizon, among the partitions that have any."""
    return list(map(max, zip(*filter(None, horizons), strict=True)))


def _latest_of_each(parts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    return dict(sorted(pair for times_ms in parts for pair in times_ms.items()))


def _last_pane(partial: Partial) -> int:
    return BEFORE_ALL_MS if partial.end_ms is None else partial.end_ms


def _total(lags: Sequence[int | None]) -> int | None:
    return None if None in lags else sum(_known(*lags))
