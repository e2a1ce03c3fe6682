"""Merging the sketches of a selection, within limits."""

import asyncio
import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

from gmstream.errors import QueryError
from gmstream.query.choosing import Chosen, PaneChoice
from gmstream.query.reading import keys_to_read, read_in_pieces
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
from gmstream.windows import BEFORE_ALL_MS, Panes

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
    lag: int | None = 0
    """The messages that are not yet in the sketches, or None if that is not known."""

    async def gather(self, selection: Selection) -> Partial:
        return await select([self], selection)


async def select(sources: Sequence[LocalSource], selection: Selection) -> Partial:
    """What some partitions of one stream, all in this process, give for a selection."""
    partitions = [source.panes for source in sources]
    k, seed, grids = partitions[0].k, partitions[0].seed, partitions[0].grids
    for panes in partitions:
        panes.roll_up()
    horizons = _latest(panes.horizons for panes in partitions)
    partial = Partial(
        counts=Counts.total(source.counts for source in sources),
        horizon_ms=next(iter(horizons), None),
        history_horizons=horizons[1:],
        from_ms=max(_known(*(source.from_ms for source in sources)), default=None),
        lag=_total([source.lag for source in sources]),
    )
    choice, weighted = PaneChoice(selection, grids, horizons), [each.tiers for each in partitions]
    choice.describe(weighted, partial)
    if selection.grouping == Grouping.STATUS:
        partial.statuses = [status for source in sources for status in source.statuses()]
    if selection.grouping == Grouping.WITH_UNWEIGHTED:
        # Both are chosen before anything is awaited, during which panes may expire.
        chosen = [choice.choose(weighted), choice.choose([each.unweighted for each in partitions])]
        for label, kind in enumerate(chosen):
            for sketch in (await _merge_chosen(kind, selection, k, seed)).values():
                partial.sketches[label] = sketch
    elif selection.key_sets:
        partial.sketches = await _merge_chosen(choice.choose(weighted), selection, k, seed)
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

    horizons = _latest(partial.horizons for partial in partials)
    return Partial(
        await _run(merge, len(groups), sum(map(len, groups.values()))),
        Counts.total(partial.counts for partial in partials),
        horizon_ms=next(iter(horizons), None),
        history_horizons=horizons[1:],
        from_ms=max(_known(*(partial.from_ms for partial in partials)), default=None),
        first_ms=min(_known(*(partial.first_ms for partial in partials)), default=None),
        last_ms=max(_known(*(partial.last_ms for partial in partials)), default=None),
        statuses=[status for partial in partials for status in partial.statuses],
        end_ms=max(partials, key=_last_pane).end_ms,
        moved={bound: to for partial in partials for bound, to in partial.moved.items()},
        lag=_total([partial.lag for partial in partials]),
    )


async def _merge_chosen(
    chosen: Chosen, selection: Selection, k: int, seed: int
) -> dict[Label, Sketch]:
    """What is resident, and then what is stored, a piece at a time."""
    keys = keys_to_read(selection)
    check_size(0, sum(pane.count if keys is None else len(keys) for _, pane in chosen.stored))
    merged = await _merge(chosen.labels, chosen.maps, selection, k, seed)
    if not chosen.stored:
        return merged
    chosen.maps.clear()  # they may be evicted meanwhile
    pieces, loop = read_in_pieces(chosen.stored, keys, k, seed), asyncio.get_running_loop()
    is_by_key = selection.grouping == Grouping.KEY
    size = sum(sketch.__sizeof__() for sketch in merged.values())
    while piece := await loop.run_in_executor(_MERGING_THREADS, next, pieces, None):
        for label, sketch in (await _merge(*piece, selection, k, seed)).items():
            size -= merged[label].__sizeof__() if label in merged else 0
            merged.setdefault(label, sketch).merge(sketch)
            size += merged[label].__sizeof__()
        _check_result(len(merged), size if is_by_key else 0, selection)
    return merged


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
    groups = _group(starts, maps, selection, key_sets)

    def merge() -> dict[Label, Sketch]:
        if selection.grouping != Grouping.KEY:
            return _unite(groups.items(), selection, k, seed)
        if selection.ranges:
            return _by_range_and_key(groups, selection, k, seed)
        return dict[Label, Sketch](_by_key(groups.values(), selection, k, seed).items())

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


def _by_key(
    groups: Iterable[Entries], selection: Selection, k: int, seed: int
) -> dict[str, Sketch]:
    """Merge each stored key's sketches."""
    merged, size = SketchMap(k, seed), 0
    for entries, keys in zip(groups, selection.key_sets, strict=True):
        for first in range(0, len(entries), _MERGED_AT_A_TIME):
            some = entries[first : first + _MERGED_AT_A_TIME]
            size += merged.merge(some, "" if keys else selection.prefix)
            _check_result(len(merged), size, selection)
    return dict(merged.items())


def _by_range_and_key(
    groups: Mapping[int, Entries], selection: Selection, k: int, seed: int
) -> dict[Label, Sketch]:
    merged: dict[Label, Sketch] = {}
    size = 0
    for start_ms, entries in groups.items():
        for key, sketch in _by_key([entries], selection, k, seed).items():
            merged[start_ms, key] = sketch
            size += sketch.__sizeof__()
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


def _group(
    starts: list[int], maps: list[SketchMap], selection: Selection, key_sets: list[StoredKeys]
) -> dict[int, Entries]:
    """The sketches to merge, by pane or range if that is asked for and otherwise by key set."""
    if selection.grouping != Grouping.PANE and not selection.ranges:
        check_size(0, sum(_count(maps, keys) for keys in key_sets))
        return {position: _pick(maps, keys) for position, keys in enumerate(key_sets)}
    by_pane: dict[int, list[SketchMap]] = defaultdict(list)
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


def _latest(horizons: Iterable[Sequence[int]]) -> list[int]:
    """Each tier's latest horizon, among the partitions that have any."""
    return list(map(max, zip(*filter(None, horizons), strict=True)))


def _last_pane(partial: Partial) -> int:
    return partial.end_ms or partial.last_ms or BEFORE_ALL_MS


def _total(lags: Sequence[int | None]) -> int | None:
    return None if None in lags else sum(_known(*lags))
