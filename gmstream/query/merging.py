"""Picking the sketches of a selection, and merging them within limits."""

import asyncio
import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import accumulate, chain, compress, pairwise

from gmstream.errors import QueryError
from gmstream.query.scan import scan
from gmstream.query.selection import (
    Counts,
    Grouping,
    Label,
    Partial,
    Selection,
    StoredKeys,
    ViewKeys,
)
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
    statuses: Callable[[], list[PartitionStatus]] = list
    from_ms: int | None = None

    async def gather(self, selection: Selection) -> Partial:
        return await select([self], selection)


async def select(sources: Sequence[LocalSource], selection: Selection) -> Partial:
    """What some partitions of one stream, all in this process, give for a selection."""
    horizon_ms = max(_known(*(source.panes.horizon_ms for source in sources)), default=None)
    start = max(_known(selection.start_ms, horizon_ms), default=-(2**63))
    end = 2**63 if selection.end_ms is None else selection.end_ms

    starts, maps = _choose([source.panes for source in sources], start, end)
    partial = Partial(
        counts=Counts.total(source.counts for source in sources),
        horizon_ms=horizon_ms,
        from_ms=max(_known(*(source.from_ms for source in sources)), default=None),
        first_ms=min(starts, default=None),
        last_ms=max(starts, default=None),
    )
    if selection.grouping == Grouping.STATUS:
        partial.statuses = [status for source in sources for status in source.statuses()]
    k, seed = sources[0].panes.k, sources[0].panes.seed
    partial.sketches = await _merge(starts, maps, selection, k, seed)
    if selection.grouping == Grouping.WITH_UNWEIGHTED:
        panes = [each for source in sources if (each := source.panes.unweighted) is not None]
        for sketch in (await _merge(*_choose(panes, start, end), selection, k, seed)).values():
            partial.sketches[1] = sketch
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
        await _run(merge, len(groups), sum(map(len, groups.values()))),
        Counts.total(partial.counts for partial in partials),
        horizon_ms=max(_known(*(partial.horizon_ms for partial in partials)), default=None),
        from_ms=max(_known(*(partial.from_ms for partial in partials)), default=None),
        first_ms=min(_known(*(partial.first_ms for partial in partials)), default=None),
        last_ms=max(_known(*(partial.last_ms for partial in partials)), default=None),
        statuses=[status for partial in partials for status in partial.statuses],
    )


async def _merge(
    starts: list[int], maps: list[SketchMap], selection: Selection, k: int, seed: int
) -> dict[Label, Sketch]:
    if any(isinstance(keys, ViewKeys) for keys in selection.key_sets):
        size = _count(maps, None)
        if size > MAX_SKETCHES:
            raise QueryError(
                f"filter and by would read the keys of more than {MAX_SKETCHES:,} sketches: "
                "narrow the query with start and end"
            )
        scanned = scan(starts, maps, selection)
        return await _run(lambda: _unite(scanned, selection, k, seed), 0, size)
    key_sets = [keys for keys in selection.key_sets if not isinstance(keys, ViewKeys)]
    groups = _group(starts, maps, selection.grouping, key_sets)

    def merge() -> dict[Label, Sketch]:
        if selection.grouping != Grouping.KEY:
            return _unite(groups.items(), selection, k, seed)
        return dict(_by_key(groups.values(), selection, SketchMap(k, seed)).items())

    return await _run(merge, len(groups), sum(map(len, groups.values())))


async def _run(
    merge: Callable[[], dict[Label, Sketch]], groups: int, sketches: int
) -> dict[Label, Sketch]:
    check_size(groups, sketches)
    if sketches <= _INLINE_SKETCHES:
        return merge()
    return await asyncio.get_running_loop().run_in_executor(_MERGING_THREADS, merge)


def _unite(
    groups: Iterable[tuple[Label, Entries]], selection: Selection, k: int, seed: int
) -> dict[Label, Sketch]:
    """One sketch for each group that has any."""
    united: dict[Label, Sketch] = {}
    size = 0
    for label, entries in groups:
        if len(entries):
            united[label] = entries.union(k, seed)
            if selection.grouping == Grouping.KEY:
                size += united[label].__sizeof__()
            _check_result(len(united), size, selection)
    return united


def _by_key(groups: Iterable[Entries], selection: Selection, merged: SketchMap) -> SketchMap:
    """Merge each stored key's sketches."""
    size = 0
    for entries, keys in zip(groups, selection.key_sets, strict=True):
        for first in range(0, len(entries), _MERGED_AT_A_TIME):
            some = entries[first : first + _MERGED_AT_A_TIME]
            size += merged.merge(some, "" if keys else selection.prefix)
            _check_result(len(merged), size, selection)
    return merged


def _check_result(groups: int, size: int, selection: Selection) -> None:
    """Called while a result grows, so that one which is too large is never built."""
    check_size(groups, 0)
    if size > selection.max_bytes:
        raise QueryError(
            f"the keys' sketches take more than {selection.max_bytes:,} bytes: "
            "narrow the query with start, end or prefix"
        )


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


def _group(
    starts: list[int], maps: list[SketchMap], grouping: Grouping, key_sets: list[StoredKeys]
) -> dict[Label, Entries]:
    """The sketches to merge, by pane if that is asked for and otherwise by key set."""
    if grouping != Grouping.PANE:
        check_size(0, sum(_count(maps, keys) for keys in key_sets))
        return {position: _pick(maps, keys) for position, keys in enumerate(key_sets)}
    by_pane: dict[Label, list[SketchMap]] = defaultdict(list)
    for pane, held in zip(starts, maps, strict=True):
        by_pane[pane].append(held)
    (keys,) = key_sets
    check_size(len(by_pane), _count(maps, keys))
    if keys is None:
        return {pane: _pick(maps, None) for pane, maps in by_pane.items()}
    found = look_up([held for maps in by_pane.values() for held in maps], keys)
    ends = accumulate((len(maps) * len(keys) for maps in by_pane.values()), initial=0)
    return {
        pane: found[start:end].present()
        for pane, (start, end) in zip(by_pane, pairwise(ends), strict=True)
    }


def _pick(maps: list[SketchMap], keys: StoredKeys) -> Entries:
    if keys is None:
        return Entries.join([held.entries() for held in maps])
    return look_up(maps, keys).present()


def _count(maps: list[SketchMap], keys: StoredKeys) -> int:
    return sum(map(len, maps)) if keys is None else len(maps) * len(keys)


def _known(*times_ms: int | None) -> list[int]:
    return [time_ms for time_ms in times_ms if time_ms is not None]
