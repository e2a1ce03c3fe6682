"""Gathering any number of keys in bounded memory: a range of their hashes at a time."""

from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from dataclasses import dataclass, field

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.query import merging
from gmstream.query.admission import in_thread, while_wanted
from gmstream.query.gatherer import Gatherer
from gmstream.query.groups import Groups
from gmstream.query.selection import Partial, Selection
from gmstream.sketch.maps import ALL_HASHES, HashRange
from gmstream.windows import Pane

_MAX_STEP = 8  # by how many times a page may be wider or narrower than the last
_STANDARD_ERRORS = 6


async def pages(gatherer: Gatherer, selection: Selection) -> AsyncIterator[Partial]:
    """A selection by key, with each key in one page. There is at least one, maybe with no key."""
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
        growth = merging.MAX_PAGE_BYTES / 2 / max(partial.merged_bytes, 1)
        first, width = page.last + 1, max(int(width * min(growth, _MAX_STEP)), 1)
        yield partial
        del partial


def batches(groups: Groups, windows: Sequence[Pane]) -> Iterable[Groups]:
    """A page's groups in some windows, or with no windows as they are."""
    return (batch for _, batch in while_wanted(groups.in_batches(windows))) if windows else [groups]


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

    async def rank(self, gatherer: Gatherer, selection: Selection, measure: str = "") -> pa.Table:
        """If `order` is the total of a `measure`, other workers first send only their totals.

        A union weighs no more than its parts together. So only the keys whose totals add up to
        the threshold are asked for again, for their sketches.
        """
        summarising = msgspec.structs.replace(selection, may_summarise=bool(measure))
        async for partial in pages(gatherer, summarising):
            if not partial.is_summarised:
                self.total += await in_thread(self._add, partial)
                continue
            totals = await in_thread(Groups.merge, list(batches(partial.groups, self.windows)))
            self.total += len(totals)
            bounds = totals.columns[measure]
            assert isinstance(bounds, np.ndarray)
            bounds = bounds + np.abs(bounds) * _slack(totals.parameters[0])
            is_read = np.zeros(len(totals.keys), np.bool_)
            # The most promising keys come first, to raise the threshold.
            for rows in (np.argsort(-bounds)[: self.count], np.arange(len(totals))):
                wanted = np.unique(totals.key_index[rows[bounds[rows] >= self._threshold]])
                if len(wanted := wanted[~is_read[wanted]]):
                    is_read[wanted] = True
                    await self._read(gatherer, selection, partial, totals.keys.take(wanted))
        return await in_thread(self._best)

    async def _read(
        self, gatherer: Gatherer, selection: Selection, partial: Partial, keys: pa.Array
    ) -> None:
        key_set = selection.key_sets[0]._replace(keys=tuple(map(bytes.decode, keys.to_pylist())))
        named = msgspec.structs.replace(selection, key_sets=(key_set,), page=partial.page)
        async for page in pages(gatherer, named):
            await in_thread(self._add, page)

    def _add(self, partial: Partial) -> int:
        added = 0
        for groups in batches(partial.groups, self.windows):
            rows = self.rows_of(groups, partial)
            added += len(rows)
            values = pc.fill_null(rows[self.order].cast(pa.float64(), safe=False), -np.inf)
            values = values.to_numpy()
            if len(values) >= self.count:
                self._threshold = max(
                    self._threshold, np.partition(values, -self.count)[-self.count]
                )
            self._kept.append(rows.filter(values >= self._threshold))
            if sum(map(len, self._kept)) >= self.count:
                self._kept = [best := self._best()]
                if (last := best[self.order][-1].as_py()) is not None:
                    self._threshold = last
        return added

    def _best(self) -> pa.Table:
        rows = pa.concat_tables(self._kept)
        order = [(self.order, "descending"), *((name, "ascending") for name in self.ties)]
        return rows.take(pc.sort_indices(rows, order)[: self.count])


def _slack(k: int) -> float:
    """By how much chance may put the estimate of a union above those of its parts together."""
    return float(np.expm1(_STANDARD_ERRORS / np.sqrt(k - 2)))
