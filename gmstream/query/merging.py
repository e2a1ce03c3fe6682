"""Picking the sketches of a selection, and merging them within limits."""

import asyncio
import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import accumulate, chain, compress, pairwise

from gmstream.errors import QueryError
from gmstream.query.selection import Counts, Grouping, KeySet, Label, Partial, Selection
from gmstream.query.status import PartitionStatus
from gmstream.sketch import Sketch
from gmstream.sketch.maps import Entries, SketchMap, look_up
from gmstream.windows import Panes

MAX_GROUPS = 200_000
MAX_SKETCHES = 5_000_000
_MERGED_AT_A_TIME = 2_000
_INLINE_SKETCHES = 2_000  # more than these merge in a thread, so that ingest carries on
# Only two, to bound the memory of the results that are being built at once.
_MERGING_THREADS = ThreadPoolExecutor(2, "gmstream-merge")


@dataclass
class LocalSource:
    """Sketches that are in this process: those of a file, or of one partition."""

    panes: Panes
    counts: Counts = field(default_factory=Counts)
    status: Callable[[], PartitionStatus] = PartitionStatus

    async def gather(self, selection: Selection) -> Partial:
        return await select([self], selection)


async def select(sources: Sequence[LocalSource], selection: Selection) -> Partial:
    """What some partitions of one stream, all in this process, give for a selection."""
    horizon_ms = max(_known(*(source.panes.horizon_ms for source in sources)), default=None)
    start = max(_known(selection.start_ms, horizon_ms), default=-(2**63))
    end = 2**63 if selection.end_ms is None else selection.end_ms

    starts, maps = _choose([source.panes for source in sources], start, end)
    groups = _group(starts, maps, selection)
    if selection.grouping == Grouping.WITH_UNWEIGHTED:
        unweighted = [
            source.panes.unweighted for source in sources if source.panes.unweighted is not None
        ]
        groups[1] = _group(*_choose(unweighted, start, end), selection)[0]
    partial = Partial(
        counts=Counts.total(source.counts for source in sources),
        horizon_ms=horizon_ms,
        first_ms=min(starts, default=None),
        last_ms=max(starts, default=None),
        statuses=[source.status() for source in sources if selection.grouping == Grouping.STATUS],
    )
    k, seed = sources[0].panes.k, sources[0].panes.seed

    def merge() -> dict[Label, Sketch]:
        if selection.grouping != Grouping.KEY:
            return {label: each.union(k, seed) for label, each in groups.items() if len(each)}
        return dict(_by_key(groups.values(), selection, SketchMap(k, seed)).items())

    partial.sketches = await _merging(merge, groups)
    return partial


async def combine(partials: Sequence[Partial]) -> Partial:
    """Join what different workers gave for one selection. This changes their sketches."""
    if len(partials) == 1:
        return partials[0]
    groups: dict[Label, list[Sketch]] = defaultdict(list)
    for partial in partials:
        for label, sketch in partial.sketches.items():
            groups[label].append(sketch)

    def merge() -> dict[Label, Sketch]:
        return {label: functools.reduce(operator.ior, group) for label, group in groups.items()}

    return Partial(
        await _merging(merge, groups),
        Counts.total(partial.counts for partial in partials),
        horizon_ms=max(_known(*(partial.horizon_ms for partial in partials)), default=None),
        first_ms=min(_known(*(partial.first_ms for partial in partials)), default=None),
        last_ms=max(_known(*(partial.last_ms for partial in partials)), default=None),
        statuses=[status for partial in partials for status in partial.statuses],
    )


async def _merging(
    merge: Callable[[], dict[Label, Sketch]], groups: Mapping[Label, Sized]
) -> dict[Label, Sketch]:
    total = sum(map(len, groups.values()))
    check_size(len(groups), total)
    if total <= _INLINE_SKETCHES:
        return merge()
    return await asyncio.get_running_loop().run_in_executor(_MERGING_THREADS, merge)


def _by_key(groups: Iterable[Entries], selection: Selection, merged: SketchMap) -> SketchMap:
    """Merge each key's sketches, and raise as soon as the result is over a limit."""
    size = 0
    for entries, keys in zip(groups, selection.key_sets, strict=True):
        for first in range(0, len(entries), _MERGED_AT_A_TIME):
            some = entries[first : first + _MERGED_AT_A_TIME]
            size += merged.merge(some, "" if keys else selection.prefix)
            check_size(len(merged), 0)
            if size > selection.max_bytes:
                raise QueryError(
                    f"the keys' sketches take more than {selection.max_bytes:,} bytes: "
                    "narrow the query with start, end or prefix"
                )
    return merged


def check_size(groups: int, sketches: int) -> None:
    if groups > MAX_GROUPS:
        raise QueryError(
            f"the query spans more than {MAX_GROUPS:,} keys or panes: "
            "narrow it with start, end or prefix"
        )
    if sketches > MAX_SKETCHES:
        raise QueryError(
            f"the query would merge more than {MAX_SKETCHES:,} sketches: "
            "narrow it with start, end or key"
        )


def _choose(
    partitions: list[Panes], start_ms: int, end_ms: int
) -> tuple[list[int], list[SketchMap]]:
    """The panes in a range: where each begins, and its sketches."""
    starts = list(chain.from_iterable(panes.sketches for panes in partitions))
    maps = chain.from_iterable(panes.sketches.values() for panes in partitions)
    wanted = [start_ms <= pane < end_ms for pane in starts]
    return list(compress(starts, wanted)), list(compress(maps, wanted))


def _group(starts: list[int], maps: list[SketchMap], selection: Selection) -> dict[Label, Entries]:
    """The sketches to merge, by pane if that is asked for and otherwise by key set."""
    if selection.grouping != Grouping.PANE:
        check_size(0, sum(_count(maps, keys) for keys in selection.key_sets))
        return {position: _pick(maps, keys) for position, keys in enumerate(selection.key_sets)}
    by_pane: dict[Label, list[SketchMap]] = defaultdict(list)
    for pane, held in zip(starts, maps, strict=True):
        by_pane[pane].append(held)
    (keys,) = selection.key_sets
    check_size(len(by_pane), _count(maps, keys))
    if keys is None:
        return {pane: _pick(maps, None) for pane, maps in by_pane.items()}
    found = look_up([held for maps in by_pane.values() for held in maps], keys)
    ends = accumulate((len(maps) * len(keys) for maps in by_pane.values()), initial=0)
    return {
        pane: found[start:end].present()
        for pane, (start, end) in zip(by_pane, pairwise(ends), strict=True)
    }


def _pick(maps: list[SketchMap], keys: KeySet) -> Entries:
    if keys is None:
        return Entries.join([held.entries() for held in maps])
    return look_up(maps, keys).present()


def _count(maps: list[SketchMap], keys: KeySet) -> int:
    return sum(map(len, maps)) if keys is None else len(maps) * len(keys)


def _known(*times_ms: int | None) -> list[int]:
    return [time_ms for time_ms in times_ms if time_ms is not None]
