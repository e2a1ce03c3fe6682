"""Fitting a saved file to a stream's dimensions, measures and tiers, before anything is written."""

import contextlib
from collections.abc import Iterator
from itertools import count

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.admin.cluster import Report
from gmstream.admin.sorting import Sorter, added, merged, sort
from gmstream.errors import IncompatibleError
from gmstream.events.dimensions import rekeyed
from gmstream.events.limits import MAX_KEY_BYTES
from gmstream.events.measures import CARDINALITY
from gmstream.offline.rows import in_panes, panes_of, texts_in, with_columns
from gmstream.offline.saved import SavedFile
from gmstream.pipeline.fields import Fields
from gmstream.settings.stream import Settings
from gmstream.sketch.array import SketchArray
from gmstream.state.edits import Scope
from gmstream.windows import AFTER_ALL_MS, BEFORE_ALL_MS, Pane


class Staged(contextlib.AbstractContextManager["Staged"]):
    """A file's sketches in the stream's terms, in temporary files. Raises IncompatibleError."""

    def __init__(self, file: SavedFile, settings: Settings, report: Report) -> None:
        self.file, self._settings, self._report = file, settings, report
        self._sorters = [Sorter() for _ in settings.grids]
        self._spans: dict[int, Pane] = {}
        """By the file's levels, from the start of the first pane to the end of the last."""
        self._has_keys = False

    def __exit__(self, *_: object) -> None:
        for sorter in self._sorters:
            sorter.close()

    def read(self) -> None:
        file, grids, parts = self.file, self._settings.grids, count()
        self.dimensions = self._dimensions()
        numbers = self._measure_numbers()
        # Each tier of an export is whole, and the coarsest reaches furthest back.
        self.sources = [
            max(
                (n for n, it in enumerate(file.grids) if it.length.divides(grid.length)),
                default=None,
            )
            for grid in grids
        ]
        """For each of the stream's levels, the file's level that it is made from."""
        if file.summary.window_spec is None:
            raise IncompatibleError(f"{file.name} has no windows: count it again with --window")
        if self.sources[-1] is None:
            raise self._unfit(0, len(grids) - 1)
        with file.checked():
            for source, rows in file.rows():
                self._note_span(source, rows)
                rows = self._checked(rows)
                rows = with_columns(rows, measure=numbers[rows["measure"].to_numpy()])
                rows = self._rekeyed(rows.filter(rows["measure"].to_numpy() >= 0))
                for level in (n for n, its in enumerate(self.sources) if its == source):
                    moved = self._in_grid(rows, source, level)
                    moved = with_columns(moved, part=np.full(len(moved), next(parts)))
                    self._sorters[level].add(added(sort(moved)))
        for sorter in self._sorters:
            sorter.spill()
        if self.lacks_before(len(grids) - 1) > BEFORE_ALL_MS:
            raise self._unfit(len(file.grids) - 1, len(grids) - 1)
        self._check_dimensions()

    @property
    def asked(self) -> Scope:
        return self.file.export.scope if self.file.export else Scope()

    @property
    def span(self) -> Pane | None:
        """The time that it has events in. None if it has none."""
        if not self._spans:
            return None
        start_ms = max(self._spans[max(self._spans)].start_ms, self.asked.start_ms)
        return Pane(start_ms, min(self._spans[min(self._spans)].end_ms, self.asked.end_ms))

    @property
    def row_count(self) -> int:
        return sum(sorter.row_count for sorter in self._sorters)

    def lacks_before(self, level: int) -> int:
        """The time before which it has events that it cannot give to one of the stream's tiers."""
        export, span, source = self.file.export, self.span, self.sources[level]
        if span is None or source is None:
            return span.end_ms if span else BEFORE_ALL_MS
        horizons = export.horizons if export else []
        if not horizons or horizons[source] <= max(span.start_ms, horizons[-1]):
            return BEFORE_ALL_MS
        return min(horizons[source], span.end_ms)

    def pages(self, part: int) -> Iterator[tuple[int, pa.Table]]:
        """Each level's rows, the finest first, with their tallies in a part of their logs.

        A worker may add up a coarse counter from finer ones before it has them all. So each tier's
        tallies get later offsets than those below, and win.
        """
        names = list(self._settings.fields.stored_measures)
        compact = list(map(names.index, self._settings.compact))
        for level, sorter in enumerate(self._sorters):
            yield from ((level, merged(rows, part, level, compact)) for rows in sorter.pages())

    def _dimensions(self) -> tuple[str, ...]:
        summary = self.file.summary
        if "key" in summary.fields and summary.fields["key"] is None:
            raise IncompatibleError(
                f"{self.file.name} was merged from files with different keys: import those instead"
            )
        return (summary.definitions or Fields(key=summary.fields.get("key"))).dimensions

    def _measure_numbers(self) -> np.typing.NDArray[np.int32]:
        """The stream's number for each of the file's measures, or -1."""
        file, settings, panes = self.file, self._settings, self.file.summary.panes
        ours, name = settings.fields.stored_measures, file.name
        self.measures = [it for it in file.measures if it in ours]
        if not self.measures:
            raise IncompatibleError(
                f"{name} has the measures {list(file.measures)}, and the stream has {list(ours)}: "
                "count it again with the stream's"
            )
        for measure in self.measures:
            if (theirs := file.measures[measure].definition) != ours[measure].definition:
                raise IncompatibleError(
                    f"{name} has the measure {measure!r} as {theirs}, and the stream has it as "
                    f"{ours[measure].definition}"
                )
            compact = file.settings.compact if file.settings else panes.compact
            if measure in compact and measure not in settings.compact:
                raise IncompatibleError(
                    f"{name} has compact sketches of {measure}, and the stream has full ones: "
                    "restart its workers with compact, or count the file again without"
                )
        has_sketches = any(ours[measure].is_sketch for measure in self.measures)
        if has_sketches and (panes.k, panes.seed) != (settings.k, settings.seed):
            raise IncompatibleError(
                f"{name} has k={panes.k} and seed={panes.seed}, and the stream has k={settings.k} "
                f"and seed={settings.seed}: count its events again with those"
            )
        for other in file.measures.keys() - ours:
            self._report.note(f"{name}: the stream has no measure {other}, so that is left out")
        fixed = settings.fixed()
        for role in ("id", "weight", "where") if CARDINALITY in self.measures else ("where",):
            if (its := file.summary.fields.get(role)) != fixed.get(role):
                self._report.note(
                    f"{name} has the {role} {its!r}, and the stream {fixed.get(role)!r}"
                )
        numbers = [list(ours).index(it) if it in ours else -1 for it in file.measures]
        return np.array(numbers, np.int32)

    def _note_span(self, level: int, rows: pa.Table) -> None:
        start_ms, end_ms = self._spans.get(level, (AFTER_ALL_MS, BEFORE_ALL_MS))
        start_ms = min(start_ms, pc.min(rows["start"]).as_py())
        self._spans[level] = Pane(start_ms, max(end_ms, pc.max(rows["end"]).as_py()))

    def _checked(self, rows: pa.Table) -> pa.Table:
        """A sketch of another kind would stop every worker. Merging it is the test."""
        panes, numbers = self.file.summary.panes, rows["measure"].to_numpy()
        for number, measure in enumerate(self.file.measures.values()):
            values = texts_in(rows["value"].filter(numbers == number))
            kinds = {(it.k, it.seed) for it in SketchArray.parse(values).structs()}
            if kinds - {(0, 0) if measure.is_counter else (panes.k, panes.seed)}:
                raise ValueError(f"its measure {measure.name} has a value of another kind")
        return rows

    def _rekeyed(self, rows: pa.Table) -> pa.Table:
        keys, ours = rows["key"].combine_chunks(), self._settings.fields.dimensions
        self._has_keys |= bool(pc.sum(pc.binary_length(keys)).as_py())
        if self.dimensions != ours:
            keys = rekeyed(keys, self.dimensions, ours)
        if (pc.max(pc.binary_length(keys)).as_py() or 0) > MAX_KEY_BYTES:
            raise IncompatibleError(f"{self.file.name} gives a key of over {MAX_KEY_BYTES:,} bytes")
        return with_columns(rows, key=keys)

    def _check_dimensions(self) -> None:
        theirs, ours, name = self.dimensions, self._settings.fields.dimensions, self.file.name
        if self._has_keys and ours and not set(theirs) & set(ours):
            raise IncompatibleError(
                f"{name} has the dimensions {list(theirs)}, and the stream has {list(ours)}. They "
                "go by name: count the file again with a key such as "
                f"'expr:{theirs[0]} as {ours[0]}'"
            )
        for other in set(theirs) - set(ours) if self._has_keys else ():
            self._report.note(
                f"{name}: the stream has no dimension {other}, so that is merged away"
            )
        for other in set(ours) - set(theirs):
            self._report.note(f"{name} has no dimension {other}, so that is empty")

    def _in_grid(self, rows: pa.Table, source: int, level: int) -> pa.Table:
        grid, (panes, index) = self._settings.grids[level], panes_of(rows)
        if grid == self.file.grids[source]:
            return rows
        outer = [grid.pane(pane.start_ms) for pane in panes]
        if any(pane.end_ms > around.end_ms for pane, around in zip(panes, outer, strict=True)):
            raise self._unfit(source, level)
        return in_panes(rows, outer, index)

    def _unfit(self, source: int, level: int) -> IncompatibleError:
        theirs, ours = self.file.grids[source], self._settings.grids[level]
        return IncompatibleError(
            f"{self.file.name} has panes of {theirs.length} in {theirs.zone}, which do not fit in "
            f"the stream's of {ours.length} in {ours.zone}: give the stream a tier that they fit "
            "in, or make the file again with shorter panes"
        )
