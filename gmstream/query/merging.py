"""Merging the sketches of the chosen panes into groups, within limits."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from itertools import accumulate, pairwise

from gmstream.errors import QueryError
from gmstream.query import admission
from gmstream.query.choosing import Chosen
from gmstream.query.reading import bytes_to_read, keys_to_read, read_in_pieces
from gmstream.query.scan import scan
from gmstream.query.selection import (
    Grouping,
    Label,
    Selection,
    StoredKeys,
    ViewKeys,
)
from gmstream.sketch import Sketch
from gmstream.sketch.maps import Entries, SketchMap, look_up

MAX_GROUPS = 200_000
MAX_SKETCHES = 5_000_000
_MAX_PAGE_GROUPS, _MAX_PAGE_BYTES = 50_000, 64 * 2**20
_MERGED_AT_A_TIME, _UNITED_AT_A_TIME = 2_000, 100_000
_INLINE_SKETCHES = 2_000  # more than these merge in a thread, so that ingest carries on


async def merge_chosen(
    chosen: Chosen, selection: Selection, k: int, seed: int
) -> dict[Label, Sketch]:
    """Merge the sketches in memory, and then those on disk, a piece at a time."""
    keys = keys_to_read(selection)
    stored = sum(pane.count if keys is None else len(keys) for _, pane in chosen.stored)
    check_sketches(stored, selection)
    admission.check_cheap(bytes_to_read(chosen.stored, keys), admission.MAX_CHEAP_DISK_BYTES)
    merged = await _merge(chosen.labels, chosen.maps, selection, k, seed)
    if not chosen.stored:
        return merged
    chosen.maps.clear()  # they may be evicted meanwhile
    pieces = read_in_pieces(chosen.stored, keys, k, seed)
    size = sum(sketch.__sizeof__() for sketch in merged.values())
    while piece := await admission.in_thread(lambda: next(pieces, None)):
        for label, sketch in (await _merge(*piece, selection, k, seed)).items():
            size -= merged[label].__sizeof__() if label in merged else 0
            merged.setdefault(label, sketch).merge(sketch)
            size += merged[label].__sizeof__()
        _check_result(len(merged), size, selection)
    return merged


async def _merge(
    labels: list[int], maps: list[SketchMap], selection: Selection, k: int, seed: int
) -> dict[Label, Sketch]:
    if any(isinstance(keys, ViewKeys) for keys in selection.key_sets):
        size = _count(maps, None)
        if size > MAX_SKETCHES and selection.page is None:
            raise QueryError(
                f"filter and by would read the keys of more than {MAX_SKETCHES:,} sketches: "
                "narrow the query with start and end"
            )
        admission.check_cheap(size, admission.MAX_CHEAP_SKETCHES)
        scanned = scan(labels, maps, selection)
        return await run_merge(lambda: _unite(scanned, selection, k, seed), size)
    key_sets = [keys for keys in selection.key_sets if not isinstance(keys, ViewKeys)]
    groups = _group(labels, maps, selection, key_sets)

    def merge() -> dict[Label, Sketch]:
        if selection.grouping != Grouping.KEY:
            return _unite(groups.items(), selection, k, seed)
        if selection.ranges:
            return _by_range_and_key(groups, selection, k, seed)
        return dict[Label, Sketch](_by_key(groups.values(), selection, k, seed).items())

    return await run_merge(merge, sum(map(len, groups.values())))


async def run_merge(merge: Callable[[], dict[Label, Sketch]], sketches: int) -> dict[Label, Sketch]:
    admission.check_cheap(sketches, admission.MAX_CHEAP_SKETCHES)
    return merge() if sketches <= _INLINE_SKETCHES else await admission.in_thread(merge)


def _unite(
    groups: Iterable[tuple[Label, Entries]], selection: Selection, k: int, seed: int
) -> dict[Label, Sketch]:
    """One sketch for each group that has any."""
    united: dict[Label, Sketch] = {}
    size = 0
    for label, entries in groups:
        if len(entries):
            united[label] = _union(entries, k, seed)
            size += united[label].__sizeof__()
            _check_result(len(united), size, selection)
    return united


def _union(entries: Entries, k: int, seed: int) -> Sketch:
    """In steps, since a call of the kernel cannot be cancelled."""
    if len(entries) <= _UNITED_AT_A_TIME:
        return entries.union(k, seed)
    union = Sketch(k, seed)
    for first in admission.while_wanted(range(0, len(entries), _UNITED_AT_A_TIME)):
        union |= entries[first : first + _UNITED_AT_A_TIME].union(k, seed)
    return union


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
    copies: dict[str, Sketch] = {}
    entries = merged.entries()
    for first in admission.while_wanted(range(0, len(entries), _MERGED_AT_A_TIME)):
        some = entries[first : first + _MERGED_AT_A_TIME]
        copies.update(zip(some.keys(), some.sketches(), strict=True))
    return copies


def _by_range_and_key(
    groups: Mapping[int, Entries], selection: Selection, k: int, seed: int
) -> dict[Label, Sketch]:
    merged: dict[Label, Sketch] = {}
    size = 0
    for start_ms, entries in groups.items():
        if selection.page and selection.page.bits:
            entries = entries[selection.page.holds(entries.packed_keys())]
        for key, sketch in _by_key([entries], selection, k, seed).items():
            merged[start_ms, key] = sketch
            size += sketch.__sizeof__()
        _check_result(len(merged), size, selection)
    return merged


def _check_result(groups: int, size: int, selection: Selection) -> None:
    """Called while a result grows, so that one which is too large is never built."""
    admission.check_wanted()
    check_groups(groups)
    admission.check_cheap(size, admission.MAX_CHEAP_RESULT_BYTES)
    if selection.page:  # One key has a group in each range, and cannot be split.
        if groups > _MAX_PAGE_GROUPS or (size > _MAX_PAGE_BYTES and groups > len(selection.ranges)):
            raise QueryError("the page is too large")
    elif size > selection.max_bytes and selection.grouping == Grouping.KEY:
        raise QueryError(
            f"the keys' sketches take more than {selection.max_bytes:,} bytes: "
            "narrow the query with start, end or prefix"
        )


def check_groups(groups: int) -> None:
    if groups > MAX_GROUPS:
        raise QueryError(
            f"the query spans more than {MAX_GROUPS:,} keys or panes: "
            "narrow it with start, end or prefix"
        )
    admission.check_cheap(groups, admission.MAX_CHEAP_GROUPS)


def check_sketches(sketches: int, selection: Selection | None = None) -> None:
    if sketches > MAX_SKETCHES and not (selection and selection.page):
        raise QueryError(
            f"the query would merge more than {MAX_SKETCHES:,} sketches: "
            "narrow it with start, end or key"
        )


def _group(
    labels: list[int], maps: list[SketchMap], selection: Selection, key_sets: list[StoredKeys]
) -> dict[int, Entries]:
    """The sketches to merge, by pane or range if that is asked for and otherwise by key set."""
    lookups = sum(_count(maps, keys) for keys in key_sets)
    check_sketches(lookups, selection)
    admission.check_cheap(lookups, admission.MAX_CHEAP_LOOKUPS)
    if selection.grouping != Grouping.PANE and not selection.ranges:
        return {position: _pick(maps, keys) for position, keys in enumerate(key_sets)}
    by_pane: dict[int, list[SketchMap]] = defaultdict(list)
    for pane, held in zip(labels, maps, strict=True):
        by_pane[pane].append(held)
    (keys,) = key_sets
    check_groups(len(by_pane))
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
