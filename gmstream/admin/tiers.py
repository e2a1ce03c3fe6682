"""A changelog's records merged over its partitions and epochs, tier by tier, in bounded memory."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
import pyarrow as pa

from gmstream.admin.changelog import Changelog
from gmstream.admin.sorting import Sorter, added, merged, sort
from gmstream.offline.rows import in_panes, panes_of, rows_of, texts_in, with_columns
from gmstream.sketch.array import SketchArray
from gmstream.state.edits import Scope
from gmstream.state.records import SketchKey
from gmstream.windows import Pane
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
        self,
        wants: Callable[[SketchKey, dict[bytes, bytes]], dict[bytes, bytes]],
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
        for tier in list(self._batches):
            self._end_batch(tier)
        settings, parts = changelog.settings, count(-1, -1)
        tiers, grids = ["", *settings.history], settings.grids
        stored = settings.fields.stored_measures
        counters = [n for it, n in self.measures.items() if it in stored and stored[it].is_counter]
        compact = [n for name, n in self.measures.items() if name in settings.compact]
        # A coarse pane that is cut is made from the tier below alone, counters too.
        cutting = [scope, *(it for each in changelog.replicas for it in each.pending_erasures)]
        cut = {place for it in cutting for place in it.cut_panes(grids)}
        cut = {place for place in cut if is_in_finer(*place, changelog.horizons)}
        for level, tier in enumerate(tiers):
            for rows in self._sorters[tier].pages():
                advance(len(rows))
                is_cut = _where(rows, lambda pane, level=level: (level, pane) in cut)  # type: ignore[misc]
                if (is_void := is_cut & (rows["part"].to_numpy() >= 0)).any():
                    rows = rows.filter(~is_void)
                self._check_offsets(rows, counters, changelog)
                rows = merged(rows, part=0, compact=compact)
                is_held = _where(rows, lambda it, n=level: not changelog.has_expired(n, it))  # type: ignore[misc]
                if level + 1 < len(tiers):
                    panes, index = panes_of(rows)
                    outer = [grids[level + 1].pane(pane.middle_ms) for pane in panes]
                    is_cut = np.array([(level + 1, pane) in cut for pane in outer], np.bool_)[index]
                    is_sketch = ~np.isin(rows["measure"].to_numpy(), counters)
                    part = np.where(is_sketch, -1, next(parts))
                    moved = with_columns(in_panes(rows, outer, index), part=part)
                    moved = moved.filter(is_sketch | is_cut)
                    self._sorters[tiers[level + 1]].add(added(sort(moved)))
                if is_held.any():
                    yield level, rows if is_held.all() else rows.filter(is_held)

    @property
    def row_count(self) -> int:
        for tier in list(self._batches):
            self._end_batch(tier)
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

    def _end_batch(self, tier: str) -> None:
        batch = self._batches.pop(tier)
        places = np.repeat(batch.places, batch.counts, axis=0)
        self._sorters[tier].add(rows_of(places, batch.keys, batch.values))


def _where(rows: pa.Table, test: Callable[[Pane], bool]) -> np.typing.NDArray[np.bool_]:
    panes, index = panes_of(rows)
    return np.fromiter(map(test, panes), np.bool_)[index]
