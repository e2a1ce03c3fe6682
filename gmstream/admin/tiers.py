"""A changelog's records merged over its partitions and epochs, tier by tier, in bounded memory."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, count

import numpy as np
import pyarrow as pa

from gmstream.admin.changelog import Changelog
from gmstream.admin.sorting import Sorter, added, merged, sort
from gmstream.offline.rows import in_panes, panes_of, rows_of, texts_in, with_columns
from gmstream.sketch.array import SketchArray
from gmstream.state.edits import Scope
from gmstream.state.records import SketchKey
from gmstream.windows import Grid, Pane
from gmstream.windows.coverage import is_in_finer

_BATCH_BYTES, _ROW_BYTES = 2**22, 100
_COUNTER_MAGIC = b"GMCT"


class _Batch:
    def __init__(self) -> None:
        self.places: list[tuple[int, ...]] = []
        self.counts: list[int] = []
        self.keys: list[bytes] = []
        self.values: list[bytes] = []
        self.nbytes = 0


class Tiers(contextlib.AbstractContextManager["Tiers"]):
    """A `Sink`. A coarse sketch is stored late, so the finer ones are merged into it."""

    def __init__(
        self, wants: Callable[[SketchKey, dict[bytes, bytes]], dict[bytes, bytes]]
    ) -> None:
        """`wants` chooses from each run of records."""
        self._wants = wants
        self._sorters: dict[str, Sorter] = defaultdict(Sorter)
        self._batches: dict[str, _Batch] = defaultdict(_Batch)
        self.measures: dict[str, int] = {}
        """The number that each has in the rows."""
        self.is_ahead = False
        """Whether `pages` has met a counter that has read further than its progress record."""

    def __exit__(self, *_: object) -> None:
        self.clear()

    async def take(self, number: int, run: SketchKey, values: dict[bytes, bytes]) -> None:
        if not (values := self._wants(run, values)):
            return
        batch, first = self._batches[run.tier], next(iter(values.values()))
        measure = self.measures.setdefault(run.measure, len(self.measures))
        batch.places.append((*run.pane, measure, number if first.startswith(_COUNTER_MAGIC) else 0))
        batch.counts.append(len(values))
        batch.keys += values
        batch.values += values.values()
        batch.nbytes += sum(map(len, values.values())) + _ROW_BYTES * len(values)
        if batch.nbytes > _BATCH_BYTES:
            self._end_batch(run.tier)

    def clear(self) -> None:
        self._batches.clear()
        while self._sorters:
            self._sorters.popitem()[1].close()

    def pages(
        self, changelog: Changelog, scope: Scope, advance: Callable[[int], None] = lambda _: None
    ) -> Iterator[tuple[int, pa.Table]]:
        """Each tier's level and rows, by pane and then key. `advance` counts those read."""
        self._end_batches()
        settings, parts = changelog.settings, count(-1, -1)
        tiers, stored = ["", *settings.history], settings.fields.stored_measures
        counters = [n for it, n in self.measures.items() if it in stored and stored[it].is_counter]
        compact = [n for name, n in self.measures.items() if name in settings.compact]
        cut = _cut_panes(changelog, scope)
        for level, tier in enumerate(tiers):
            for rows in self._sorters[tier].pages():
                advance(len(rows))
                is_stored = rows["part"].to_numpy() >= 0  # or it has come up from the tier below
                rows = _without(rows, is_stored & _where(rows, cut[level].__contains__))
                self._check_offsets(rows, counters, changelog)
                rows = merged(rows, part=0, compact=compact)
                if (above := level + 1) < len(tiers):
                    grid = settings.grids[above]
                    coarse = _rolled_up(rows, grid, cut[above], counters, next(parts))
                    self._sorters[tiers[above]].add(coarse)
                rows = _without(rows, _where(rows, partial(changelog.has_expired, level)))
                if len(rows):
                    yield level, rows

    @property
    def row_count(self) -> int:
        self._end_batches()
        for sorter in self._sorters.values():
            sorter.spill()
        return sum(sorter.row_count for sorter in self._sorters.values())

    def _check_offsets(self, rows: pa.Table, counters: list[int], changelog: Changelog) -> None:
        is_stored = np.isin(rows["measure"].to_numpy(), counters) & (rows["part"].to_numpy() >= 0)
        if is_stored.any():
            rows = rows.filter(is_stored)
            parsed = SketchArray.parse(texts_in(rows["value"]))
            for number in np.unique(numbers := rows["part"].to_numpy()).tolist():
                for source in changelog.replicas[number].progress.sources.values():
                    latest = (
                        parsed[numbers == number].latest_offset(it.id) for it in source.logs[-1:]
                    )
                    self.is_ahead |= max(latest, default=0) > source.offset

    def _end_batches(self) -> None:
        for tier in list(self._batches):
            self._end_batch(tier)

    def _end_batch(self, tier: str) -> None:
        batch = self._batches.pop(tier)
        places = np.repeat(batch.places, batch.counts, axis=0)
        self._sorters[tier].add(rows_of(places, batch.keys, batch.values))


def _cut_panes(changelog: Changelog, scope: Scope) -> dict[int, set[Pane]]:
    """By level, the coarse panes that are made from the tier below alone, counters too."""
    cut, erasures = defaultdict(set), (replica.pending_erasures for replica in changelog.replicas)
    for cutting in chain([scope], *erasures):
        for level, pane in cutting.cut_panes(changelog.settings.grids):
            if is_in_finer(level, pane, changelog.horizons):
                cut[level].add(pane)
    return cut


def _rolled_up(
    rows: pa.Table, grid: Grid, cut: set[Pane], counters: list[int], part: int
) -> pa.Table:
    """Rows for the tier above: every sketch, and the counters of its cut panes, in a new part."""
    panes, index = panes_of(rows)
    outer = [grid.pane(pane.middle_ms) for pane in panes]
    is_cut = np.array([pane in cut for pane in outer], np.bool_)[index]
    is_sketch = ~np.isin(rows["measure"].to_numpy(), counters)
    moved = with_columns(in_panes(rows, outer, index), part=np.where(is_sketch, -1, part))
    return added(sort(moved.filter(is_sketch | is_cut)))


def _without(rows: pa.Table, is_dropped: np.typing.NDArray[np.bool_]) -> pa.Table:
    return rows.filter(~is_dropped) if is_dropped.any() else rows  # which spares a copy


def _where(rows: pa.Table, test: Callable[[Pane], bool]) -> np.typing.NDArray[np.bool_]:
    panes, index = panes_of(rows)
    return np.fromiter(map(test, panes), np.bool_)[index]
