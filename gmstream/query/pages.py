"""Gathering any number of keys in bounded memory: a range of their hashes at a time."""

from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from dataclasses import dataclass, field

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.events.measures import Measure
from gmstream.query import merging
from gmstream.query.admission import in_thread, while_wanted
from gmstream.query.gatherer import Gatherer
from gmstream.query.groups import Groups
from gmstream.query.selection import Partial, Selection
from gmstream.sketch.maps import ALL_HASHES, HashRange
from gmstream.windows import Pane

_MAX_STEP = 8  # by how many times a page may be wider or narrower than the last
_FULLNESS = 0.6  # of its limits, which a page aims at
_STANDARD_ERRORS = 6
_ROWS_FOR_EACH_KEPT, _MAX_PRUNED = 4, 100_000  # with fewer or more, most would be asked for again


async def pages(gatherer: Gatherer, selection: Selection) -> AsyncIterator[Partial]:
    """Each key of a selection is in one page. There is at least one, maybe with no key."""
    if not selection.by_key:
        yield await gatherer.select(selection)
        return
    first, last = selection.page or ALL_HASHES
    width = last - first + 1
    while first <= last:
        page = HashRange(first, min(first + width - 1, last))
        try:
            partial = await gatherer.select(msgspec.structs.replace(selection, page=page))
        except merging.PageTooLargeError:
            width = max((page.last - first + 1) // _MAX_STEP, 1)
            continue
        # Hashes are spread evenly, so this page shows how wide the next can be.
        sizes = (
            partial.merged_bytes / merging.MAX_PAGE_BYTES,
            len(partial.groups.keys) / merging.MAX_PAGE_KEYS,
        )
        growth = _FULLNESS / max(*sizes, _FULLNESS / _MAX_STEP)
        first, width = page.last + 1, max(int(width * growth), 1)
        partial.page = page
        yield partial
        del partial


def batches(
    groups: Groups, windows: Sequence[Pane], *, is_padded: bool = False
) -> Iterator[Groups]:
    """A page's groups in some windows, or with no windows as they are.

    With `is_padded` they are of one key set, and each window gets a row even if it is empty.
    """
    whole = [([Pane(0, 0)], groups)]
    for batch, merged in while_wanted(groups.in_batches(windows) if windows else whole):
        yield merged.padded([window.start_ms for window in batch]) if is_padded else merged


@dataclass
class Ranker:
    """Keeps the first `count` rows of all pages, by the column `order` and then by `ties`."""

    rows_of: Callable[[Groups, Partial], pa.Table]
    order: str
    count: int
    ties: Sequence[str]
    windows: Sequence[Pane] = ()
    total: int = 0
    """How many rows all pages had."""
    _kept: list[pa.Table] = field(default_factory=list)
    _threshold: float = -np.inf
    """A row with less is not among the first."""

    async def rank(
        self, gatherer: Gatherer, selection: Selection, measure: Measure | None
    ) -> pa.Table:
        """If `order` is the total of a stored `measure`, workers may first give only totals.

        A union weighs no more than its parts together. So only the keys whose totals add up to
        the threshold are asked for again, for their sketches.
        """
        is_stored = measure is not None and measure.formula is None
        is_worth_it = is_stored and selection.by_key and self.count < _MAX_PRUNED
        most = _ROWS_FOR_EACH_KEPT * self.count if is_worth_it else None
        summarising = msgspec.structs.replace(selection, summarise_over=most)
        async for partial in pages(gatherer, summarising):
            if measure and partial.is_summarised and len(partial.groups):
                page = msgspec.structs.replace(selection, page=partial.page)
                await self._add_promising(gatherer, page, partial.groups, measure)
            else:
                self.total += await in_thread(self._add, partial, not selection.by_key)
        return await in_thread(self._best)

    async def _add_promising(
        self, gatherer: Gatherer, page: Selection, totals: Groups, measure: Measure
    ) -> None:
        """Ask for the sketches of the keys whose totals may reach the threshold."""
        if self.windows:
            totals = await in_thread(Groups.merge, list(batches(totals, self.windows)))
        self.total += len(totals)
        bounds = totals.columns[measure.name]
        assert isinstance(bounds, np.ndarray)
        if measure.is_sketch:
            bounds = bounds * (1 + _slack(gatherer.settings.k))
        cutoffs = [-np.inf]
        if self._threshold == -np.inf and len(bounds) > self.count:
            # The most promising keys come first, to set a threshold for the others.
            cutoffs.insert(0, np.partition(bounds, -self.count)[-self.count])
        is_read = np.zeros(len(totals.keys), np.bool_)
        for cutoff in cutoffs:
            wanted = np.unique(totals.key_index[bounds >= max(cutoff, self._threshold)])
            if len(wanted := wanted[~is_read[wanted]]):
                is_read[wanted] = True
                keys = tuple(map(bytes.decode, totals.keys.take(wanted).to_pylist()))
                named = (page.key_sets[0]._replace(keys=keys),)
                async for partial in pages(gatherer, msgspec.structs.replace(page, key_sets=named)):
                    await in_thread(self._add, partial)

    def _add(self, partial: Partial, is_padded: bool = False) -> int:
        added = 0
        for groups in batches(partial.groups, self.windows, is_padded=is_padded):
            rows = self.rows_of(groups, partial)
            added += len(rows)
            values = np.fmax(rows[self.order].to_numpy(), -np.inf)  # null comes last
            if len(values) >= self.count:
                self._threshold = max(
                    self._threshold, np.partition(values, -self.count)[-self.count]
                )
            self._kept.append(rows.filter(values >= self._threshold))
            if sum(map(len, self._kept)) >= self.count:
                self._kept = [best := self._best()]
                self._threshold = np.fmax(best[self.order][-1:].to_numpy()[0], self._threshold)
        return added

    def _best(self) -> pa.Table:
        rows = pa.concat_tables(self._kept).combine_chunks()
        order = [(self.order, "descending"), *((name, "ascending") for name in self.ties)]
        return rows.take(pc.sort_indices(rows, order)[: self.count])


def _slack(k: int) -> float:
    """By how much chance may put the estimate of a union above those of its parts together."""
    return float(np.expm1(_STANDARD_ERRORS / np.sqrt(k - 2)))
