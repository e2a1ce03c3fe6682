"""Finding a selection's sketches in the chosen panes, and merging them into groups within limits.

Sketches are indexed by their whole key alone. Named keys are looked up, and for `filter` or `by`
the key of every sketch in the range is read.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import QueryError
from gmstream.events.dimensions import View
from gmstream.query import admission
from gmstream.query.choosing import Chosen
from gmstream.query.groups import UNLIMITED, Column, Groups, array_of
from gmstream.query.selection import KeySet, Selection
from gmstream.sketch.array import NoRoomError, SketchArray
from gmstream.sketch.kernel import Indices
from gmstream.sketch.maps import ALL_HASHES, Entries, look_up, page_hashes
from gmstream.sketch.texts import Texts, encode
from gmstream.windows.parts import CHUNK_BYTES, StoredPane

MAX_SKETCHES = 5_000_000
MAX_PAGE_BYTES, MAX_PAGE_KEYS = 32 * 2**20, 160_000
_MIN_SUMMARISED_KEYS, _MAX_SUMMARISED_PANES = 10_000, 16
_ROWS_AT_A_TIME, _DISK_BYTES_AT_A_TIME = 2**16, 2**23
# Merging more than these takes over a millisecond, and is left to a thread so that ingest goes on.
_INLINE_SKETCHES, _INLINE_FOUND_BYTES = 2_000, 2 * 2**20
_IN_A_KEY = {":": r"\\?:", "\\": r"\\\\?"}  # which has them escaped if it has several fields


class PageTooLargeError(QueryError):
    """The caller is to ask for a narrower range of hashes."""


class Merge:
    """Make it in the thread that owns the panes. Any thread may `run` it, once."""

    def __init__(self, chosen: Mapping[str, Chosen], selection: Selection, k: int, seed: int):
        self._selection, self._parameters = selection, (k, seed)
        self._sketches = self._scanned = self._found_bytes = 0
        self._stored_page = (
            ALL_HASHES if selection.page is None or selection.paged_parts else selection.page
        )
        """The hashes of the stored keys that can be in the page."""
        self._is_on_disk = any(panes.stored for panes in chosen.values())
        self._counters = {name: panes.is_counter for name, panes in chosen.items()}
        self._compact = {name for name, panes in chosen.items() if panes.is_compact}
        self.is_summarised = self._is_quicker_in_totals(chosen)
        self._is_number = {name: self.is_summarised or it for name, it in self._counters.items()}
        self._pieces = chain(*[self._find(name, panes) for name, panes in chosen.items()])

    async def run_admitted(self) -> Groups:
        is_large = self._scanned > _INLINE_SKETCHES or self._found_bytes > _INLINE_FOUND_BYTES
        return await admission.in_thread(self.run) if is_large or self._is_on_disk else self.run()

    def run(self) -> Groups:
        """Buffer pieces until they match the result's size, because each merge copies it."""
        merged, waiting = Groups.empty(self._is_number, self._parameters), list[Groups]()
        rows = nbytes = 0
        least = _ROWS_AT_A_TIME * (8 if all(self._is_number.values()) else 1)  # which merge quickly
        for piece in admission.while_wanted(self._pieces):
            waiting.append(piece)
            rows, nbytes = rows + len(piece), nbytes + (piece.nbytes if self._is_on_disk else 0)
            if rows >= max(len(merged), least) or nbytes > MAX_PAGE_BYTES:
                merged = merge_within_limits([merged, *waiting], self._selection)
                waiting, rows, nbytes = [], 0, 0
        return merge_within_limits([merged, *waiting], self._selection)

    def _is_quicker_in_totals(self, chosen: Mapping[str, Chosen]) -> bool:
        """With many keys in a few panes, adding totals saves the unions and is nearly as tight."""
        selection = self._selection
        if not selection.summarise_over or selection.paged_parts or all(self._counters.values()):
            return False
        maps = next(iter(chosen.values())).maps
        least = max(selection.summarise_over, _MIN_SUMMARISED_KEYS)
        return len(maps) <= _MAX_SUMMARISED_PANES and any(len(it) > least for it in maps)

    def _find(self, measure: str, chosen: Chosen) -> Iterator[Groups]:
        """List the sketches now, in the panes' thread. Any thread may consume the iterator."""
        selection, maps, pieces = self._selection, chosen.maps, list[Iterator[Groups]]()
        resident = cache(lambda: sum(map(len, maps)))
        scanned = dict(enumerate(selection.key_sets))
        for position, (view, keys, *_) in enumerate(selection.key_sets):
            if view or keys is None:
                continue
            if (lookups := len(keys) * len(maps)) > _ROWS_AT_A_TIME and lookups > resident():
                continue
            self._count(lookups, admission.MAX_CHEAP_LOOKUPS)
            entries = look_up(maps, keys)
            is_present = entries.addresses != 0
            own = {position: scanned.pop(position)._replace(keys=None)}
            at_ms = np.repeat(chosen.starts_ms, len(keys))[is_present]
            entries = entries[is_present]
            self._found_bytes += entries[:_ROWS_AT_A_TIME].nbytes  # so many are over the limit
            pieces.append(self._in_memory(measure, own, at_ms, entries))
        page = self._stored_page
        if scanned:
            self._count(resident(), admission.MAX_CHEAP_SKETCHES)
            self._scanned += resident()
            listed = [sketch_map.entries(page) for sketch_map in maps]
            sizes = list(map(len, listed))
            can_narrow = page is selection.page and page.first < page.last
            if can_narrow and max(sizes, default=0) > MAX_PAGE_KEYS:
                raise PageTooLargeError("too many keys")
            at_ms = np.repeat(chosen.starts_ms, sizes)
            pieces.append(self._in_memory(measure, scanned, at_ms, Entries.join(listed)))
        if chosen.stored:
            stored = [
                (ms, sketch_map.entries(page), pane)
                for ms, (sketch_map, pane) in chosen.stored
                if pane
            ]
            pieces.append(self._on_disk(measure, stored, self._keys_to_read(stored)))
        return chain(*pieces)

    def _count(self, sketches: int, max_cheap: int) -> None:
        self._sketches += sketches
        if not self._selection.by_key:
            check_sketches(self._sketches // len(self._counters))
        admission.check_cheap(self._sketches, max_cheap)

    def _keys_to_read(
        self, stored: Sequence[tuple[int, Entries, StoredPane]]
    ) -> list[bytes] | None:
        """None for all of them. Each costs the chunk that it falls in."""
        named = [
            keys for view, keys, *_ in self._selection.key_sets if not view and keys is not None
        ]
        keys = list(map(encode, set().union(*named)))
        is_named = len(named) == len(self._selection.key_sets)
        panes = [pane for _, _, pane in stored]
        self._count(sum(len(keys) if is_named else pane.count for pane in panes), UNLIMITED)
        most = len(keys) * CHUNK_BYTES if is_named else UNLIMITED
        nbytes = sum(min(pane.nbytes, most) for pane in panes)
        admission.check_cheap(nbytes, admission.MAX_CHEAP_DISK_BYTES)
        return keys if is_named else None

    def _in_memory(
        self, measure: str, key_sets: dict[int, KeySet], at_ms: NDArray[np.int64], entries: Entries
    ) -> Iterator[Groups]:
        for first in range(0, len(entries), _ROWS_AT_A_TIME):
            rows = slice(first, first + _ROWS_AT_A_TIME)
            chunk = entries[rows]
            yield from self._select(
                measure, key_sets, at_ms[rows], chunk.packed_keys, chunk.__getitem__
            )

    def _on_disk(
        self,
        measure: str,
        stored: list[tuple[int, Entries, StoredPane]],
        wanted: Sequence[bytes] | None,
    ) -> Iterator[Groups]:
        """A stored sketch is passed over if its key has one in memory, which is newer."""
        key_sets = dict(enumerate(self._selection.key_sets))
        at_ms, keys, values, nbytes = list[int](), list[bytes](), list[bytes](), 0

        def piece() -> Iterator[Groups]:
            def parse(rows: Indices) -> SketchArray:
                wanted = Texts.of([values[row] for row in rows.tolist()])
                return SketchArray.parse(wanted, compact=measure in self._compact)

            starts_ms = np.array(at_ms, np.int64)
            return self._select(measure, key_sets, starts_ms, lambda: Texts.of(keys), parse)

        while stored:
            start_ms, resident, pane = stored.pop()
            newer = set(resident.encoded_keys())
            for chunk in admission.while_wanted(pane.read(wanted, self._stored_page)):
                for key, value in zip(*chunk, strict=True):
                    if key not in newer:
                        keys.append(key)
                        values.append(value)
                at_ms += [start_ms] * (len(keys) - len(at_ms))
                if (nbytes := nbytes + sum(map(len, chunk[1]))) > _DISK_BYTES_AT_A_TIME:
                    yield from piece()
                    at_ms, keys, values, nbytes = [], [], [], 0
        yield from piece()

    def _select(
        self,
        measure: str,
        key_sets: dict[int, KeySet],
        at_ms: NDArray[np.int64],
        get_keys: Callable[[], Texts],
        take: Callable[[Indices], SketchArray],
    ) -> Iterator[Groups]:
        """For each key set, yield the matching sketches under the keys of their groups."""
        selection, rows, get_keys = self._selection, np.arange(len(at_ms)), cache(get_keys)
        if selection.page and selection.page != ALL_HASHES:
            rows = rows[selection.page.holds(page_hashes(get_keys(), selection.paged_parts))]

        @cache
        def in_view(view: View | None) -> tuple[pa.LargeBinaryArray, Indices]:
            stored = array_of(get_keys())
            stored = stored if len(rows) == len(stored) else stored.take(rows)
            if view is None:
                return stored, np.arange(len(rows))
            coded = stored.dictionary_encode()  # A key is in many panes, and is split only once.
            return view.apply(coded.dictionary), coded.indices.to_numpy()

        for position, key_set in key_sets.items():
            own_rows, index = rows, np.zeros(len(rows), np.intp)
            keys = pa.array([b"%d" % position], pa.large_binary())
            if selection.by_key or key_set != KeySet():
                viewed, key_index = in_view(key_set.view)
                is_wanted = _matches(viewed, key_set)
                kept = is_wanted[key_index]
                own_rows, index = rows[kept], index[kept]
                if selection.by_key:
                    keys, index = viewed.filter(is_wanted), is_wanted.cumsum()[key_index[kept]] - 1
            taken = take(own_rows)
            column: Column = taken.totals().value if self._is_number[measure] else taken
            yield Groups(at_ms[own_rows], index, keys, {measure: column}, self._parameters)


def _matches(keys: pa.LargeBinaryArray, key_set: KeySet) -> NDArray[Any]:
    is_match = pc.starts_with(keys, encode(key_set.prefix)).fill_null(False)
    if key_set.search:
        pattern = "".join(_IN_A_KEY.get(it) or f"\\x{{{ord(it):x}}}" for it in key_set.search)
        has_text = pc.match_substring_regex(keys.cast(pa.large_string()), pattern, ignore_case=True)
        is_match = pc.and_(is_match, has_text.fill_null(False))
    if key_set.keys is not None:
        is_match = pc.is_in(keys, pa.array(map(encode, key_set.keys), pa.large_binary()))
    return np.asarray(is_match.to_numpy(zero_copy_only=False))


def merge_within_limits(parts: Sequence[Groups], selection: Selection) -> Groups:
    """It stops as a result grows, so that one which is too large is never built."""
    page, room = selection.page, UNLIMITED
    if page and page.first < page.last:  # One key has a sketch in each range, and cannot be split.
        one_key = len(selection.ranges) * len(selection.measures) * 16 * parts[0].parameters[0]
        room = MAX_PAGE_BYTES + one_key
    is_cheap = admission.current_pool() is admission.Pool.CHEAP
    try:
        merged = Groups.merge(parts, admission.MAX_CHEAP_RESULT_BYTES if is_cheap else room)
    except NoRoomError:
        raise admission.HeavyError if is_cheap else PageTooLargeError("too many keys") from None
    admission.check_cheap(len(merged), admission.MAX_CHEAP_GROUPS)
    return merged


def check_sketches(sketches: int) -> None:
    if sketches > MAX_SKETCHES:
        raise QueryError(
            f"the query would read more than {MAX_SKETCHES:,} sketches: "
            "narrow it with start, end or key"
        )
