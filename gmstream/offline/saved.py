"""Saving a summary and opening one. Every release must read what `saved_file.py` lays out."""

import uuid
from collections.abc import Iterable, Iterator
from datetime import UTC
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any, Self

import msgspec
import numpy as np
import pyarrow as pa

from gmstream.events.measures import DISTINCT
from gmstream.events.times import EARLIEST_MS
from gmstream.formats.files.input_file import InputFile
from gmstream.offline import saved_file
from gmstream.offline.rows import panes_of
from gmstream.offline.saved_file import ENTRIES, EXPORT, Header, SavedBytes
from gmstream.offline.summary import ALL_TIME, ANY_TIME, ONLY_PANE, Run, Summary
from gmstream.pipeline.fields import Fields
from gmstream.query.selection import Counts
from gmstream.settings.measures import parse_compact, parse_tops
from gmstream.settings.stream import Settings, fixed_fields
from gmstream.sketch.maps import look_up
from gmstream.sketch.top import MAX_TOP
from gmstream.state.edits import Position, Scope
from gmstream.windows import AFTER_ALL_MS, BEFORE_ALL_MS, Pane, Panes, WindowSpec
from gmstream.windows.left_out import Cause, LeftOut, Stored

_Top = Annotated[int, msgspec.Meta(ge=0, le=MAX_TOP)]


class _Rows(msgspec.Struct, omit_defaults=True, kw_only=True):
    accepted: int
    rejected: dict[str, int]
    filtered: int = 0
    left_out: Stored | None = None
    """Written if any row was rejected or deleted, even when empty. Release 0.2.0 wrote none."""

    @classmethod
    def of(cls, counts: Counts, left_out: LeftOut, **more: Any) -> Self:
        rows = cls(accepted=counts.accepted, rejected=counts.rejected, **more)
        rows.filtered = counts.filtered
        if (stored := left_out.stored()) or counts.rejected:
            rows.left_out = stored
        return rows

    def run(self) -> Run:
        counts = Counts(self.accepted, 0, self.rejected, self.filtered)
        return Run(counts, _left_out(self.left_out or {}))


class _Definitions(msgspec.Struct, omit_defaults=True):
    """The settings that name the table's columns."""

    measure: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)]
    key: str | tuple[str, ...] | None = None
    id: str | tuple[str, ...] | None = None
    weight: str | float | None = None


class Export(msgspec.Struct, kw_only=True, omit_defaults=True):
    """What the file of `gmstream export` says of its stream."""

    options: dict[str, Any]
    """Its settings, as a user would give them."""
    scope: Scope
    """What was asked for."""
    sources: list[Position]
    """It has every message before these offsets, and its counters have no other."""
    horizons: list[int] = []
    from_ms: int | None = None
    """The stream lacked what came before this, or had let it expire."""
    time_ms: int | None = None
    """The earliest stream time of any partition."""
    made_ms: int
    added_ms: dict[str, int] = {}
    files: list[str] = []
    """Those that the stream had imported."""


class _Description(_Rows, kw_only=True):
    fields: dict[str, Any]
    windows: dict[str, str] | None = None
    top: _Top = 0
    definitions: _Definitions | None = None
    tops: dict[str, _Top] = {}
    runs: dict[str, _Rows] = {}
    compact: list[str] = []
    export: Export | None = None


def save(summary: Summary, path: Path) -> None:
    """Version 2 is only for windows in months or in a zone, and 3 for the setting `measure`."""
    panes, spec = summary.panes, summary.window_spec
    description = _Description.of(summary.counts, summary.left_out, fields=summary.fields)
    version, lengths = 1, (spec.window.ms, spec.hop.ms) if spec else (0, 0)
    if defined := summary.definitions:
        version, lengths, description.windows = 3, (0, 0), spec.describe() if spec else None
        texts = tuple(defined.measure_texts)
        description.definitions = _Definitions(texts, defined.key, defined.id, defined.weight)
        description.tops = summary.tops
        description.runs = {name: _Rows.of(*run) for name, run in summary.runs.items()}
    else:
        description.top = panes.top
        if spec and (spec.window.months or spec.hop.months or spec.zone is not UTC):
            version, lengths, description.windows = 2, (0, 0), spec.describe()
    description.compact = panes.compact
    header = Header(version, panes.k, panes.seed, *lengths, summary.sketch_count)
    _write(path, header, description, _entries(summary, version), has_names=bool(summary.tops))


def save_export(
    settings: Settings,
    export: Export,
    runs: dict[str, Run],
    pages: Iterable[tuple[int, pa.Table]],
    path: Path,
) -> None:
    """The rows' measures are numbered as the settings' stored ones."""
    description = _Description(accepted=0, rejected={}, fields={}, export=export)
    description.runs = {name: _Rows.of(*run) for name, run in runs.items()}
    header = Header(EXPORT, settings.k, settings.seed)
    _write(path, header, description, saved_file.blocks(pages), has_names=bool(settings.top))


class SavedFile:
    """An open file of any version. `summary` has all but its sketches, which `rows` gives."""

    def __init__(self, source: InputFile) -> None:
        self.name, self._bytes = source.name, SavedBytes(source)
        with self._bytes.checked():
            self._header, encoded = self._bytes.head()
            self._description = description = msgspec.json.decode(encoded, type=_Description)
            self.export = description.export if self._header.version == EXPORT else None
            self.settings = self.export and Settings.parse("exported", self.export.options)
            self.summary = _of_stream(self.settings) if self.settings else self._describe()
            self.summary.runs = {name: rows.run() for name, rows in description.runs.items()}
            if self._header.version < 3:
                self.summary.runs = {uuid.uuid4().hex: description.run()}
        fields = self.settings.fields if self.settings else self.summary.definitions
        self.measures = (fields or Fields()).stored_measures
        self.grids = self.settings.grids if self.settings else list(self.summary.panes.grids)
        self.checked = self._bytes.checked

    @property
    def id(self) -> str:
        """Known once all is read."""
        return f"{self._bytes.checksum:08x}{self._bytes.size:x}"

    def rows(self) -> Iterator[tuple[int, pa.Table]]:
        """Call this within `checked`. Each block of rows comes with its tier's level."""
        pane_of, extremes = cache(partial(_pane, self.summary.panes.window_spec)), list[Pane]()
        for level, rows in self._bytes.rows(self._header, pane_of):
            numbers, panes = rows["measure"].to_numpy(), panes_of(rows)[0]
            if numbers.max() >= len(self.measures) or level >= len(self.grids):
                raise ValueError(f"it defines no measure number {numbers.max()} in tier {level}")
            if wrong := [it for it in panes if not BEFORE_ALL_MS < it[0] < it[1] < AFTER_ALL_MS]:
                raise ValueError(f"no pane begins at {wrong[0].start_ms}")
            rows["key"].cast(pa.large_string())  # raises if a key is not UTF-8
            extremes = [min(extremes + panes), max(extremes + panes)]
            yield level, rows
        description = self._description
        if (
            description.left_out is None
            and self._header.version < 3
            and (total := sum(description.rejected.values()))
        ):
            first, last = extremes or [ANY_TIME] * 2  # its rejected rows may be from any pane
            (run,) = self.summary.runs.values()
            run.left_out.add(Cause.REJECTED, Pane(first.start_ms, last.end_ms), total)

    def _describe(self) -> Summary:
        (version, k, seed, window_ms, hop_ms, _), description, spec = (
            self._header,
            self._description,
            ALL_TIME,
        )
        if version == 2 or description.windows or window_ms or hop_ms:
            given = description.windows or {"window": f"{window_ms}ms", "hop": f"{hop_ms}ms"}
            spec = Settings.parse("saved", given).window_spec
        summary = Summary(Panes(spec, k, seed, top=description.top), description.fields)
        if version >= 3:
            if description.definitions is None:
                raise ValueError("it defines no measure")
            defined = summary.definitions = Fields(
                **msgspec.structs.asdict(description.definitions)
            )
            summary.panes = Panes(spec, k, seed, measures=defined.stored_measures.values())
            for name, top in parse_tops(description.tops or None, defined.measures).items():
                summary.panes.measures[name].top = top
        measures = (summary.definitions or Fields()).measures
        summary.panes.make_compact(parse_compact(description.compact, measures))
        return summary


def read_saved(source: InputFile) -> Summary:
    """Its `runs` are not yet added to its counts and marks.

    Of an export it has one tier: the finest that reaches as far back as any.
    """
    saved = SavedFile(source)
    names, tiers = list(saved.measures), dict[int, Summary]()
    with saved.checked():
        for level, rows in saved.rows():
            if level not in tiers:
                tiers[level] = (
                    _of_stream(saved.settings, level) if saved.settings else saved.summary
                )
                if (
                    level - 1 in tiers
                    and saved.export
                    and _lacks_older(saved.export, level - 1, rows)
                ):
                    tiers = {level: tiers[level]}
            if level == min(tiers):
                _load(tiers[level].panes, names, rows)
    summary = tiers[min(tiers)] if tiers else saved.summary
    summary.runs = saved.summary.runs
    if (export := saved.export) and summary.panes.finest():
        whole_ms = max([export.from_ms or BEFORE_ALL_MS, *export.added_ms.values()])
        if min(summary.panes.finest()).start_ms < whole_ms:
            next(iter(summary.runs.values())).left_out.add(
                Cause.LOST, Pane(EARLIEST_MS, whole_ms), 1
            )
    return summary


def _lacks_older(export: Export, level: int, coarser: pa.Table) -> bool:
    """Whether a tier may lack events that the first rows of the next one have."""
    first_ms = max(coarser["start"][0].as_py(), export.scope.start_ms)
    return bool(export.horizons) and first_ms < export.horizons[level]


def _of_stream(settings: Settings, level: int = 0) -> Summary:
    """An empty summary with one tier of a stream. Files have no measure `distinct`."""
    spec, fields = settings.window_spec, settings.fields
    if level:
        spec = WindowSpec(length := settings.grids[level].length, length, spec.zone)
    measures = [
        it for name, it in fields.stored_measures.items() if it.definition or name != DISTINCT
    ]
    panes = Panes(spec, settings.k, settings.seed, measures=measures)
    for name, measure in panes.measures.items():
        measure.top = settings.tops.get(name, 0)
    panes.make_compact(settings.compact & panes.measures.keys())
    named = {
        it: value for it, value in fixed_fields(fields).items() if it not in ("measure", DISTINCT)
    }
    defined = Fields(key=fields.key, id=fields.id, weight=fields.weight, measure=fields.measure)
    return Summary(panes, named, definitions=defined if fields.measure else None)


def _load(panes: Panes, names: list[str], rows: pa.Table) -> None:
    rows = rows.sort_by([("measure", "ascending")])
    bounds, index = panes_of(rows)
    numbers, keys, values = (
        rows["measure"].to_numpy(),
        *(rows[it].to_pylist() for it in ("key", "value")),
    )
    firsts = np.flatnonzero(np.diff(index, prepend=-1) | np.diff(numbers, prepend=-1)).tolist()
    for first, end in zip(firsts, [*firsts[1:], len(rows)], strict=True):
        if measure := panes.measures.get(names[numbers[first]]):
            measure.load(0, bounds[index[first]], keys[first:end], values[first:end])


def _write(
    path: Path,
    header: Header,
    description: _Description,
    entries: Iterable[bytes],
    *,
    has_names: bool,
) -> None:
    with saved_file.replacing(path, is_private=has_names) as file:  # ids may be personal data
        saved_file.write(file, header, msgspec.json.encode(description, order="sorted"), entries)


def _entries(summary: Summary, version: int) -> Iterator[bytes]:
    for number, measure in enumerate(summary.panes.measures.values()):
        for pane, by_key in sorted(measure.tiers[0].sketches.items()):
            keys = sorted(by_key)
            sketches = look_up([by_key], keys).present().serialise(with_top=measure.top > 0)
            bounds = (pane if summary.window_spec else (0, 0))[: min(version, 2)]
            numbers = [number] * (version == 3)
            for key, sketch in zip(map(str.encode, keys), sketches, strict=True):
                head = ENTRIES[version].pack(*bounds, len(key), len(sketch), *numbers)
                yield head + key + sketch


def _left_out(stored: Stored) -> LeftOut:
    left_out = LeftOut(stored)
    for cause, start_ms, end_ms, total in left_out.kept():
        if not (BEFORE_ALL_MS < start_ms < end_ms < AFTER_ALL_MS and 0 < total < 2**53):
            raise ValueError(f"left_out has {total} {cause} from {start_ms} to {end_ms}")
    return left_out


def _pane(spec: WindowSpec, start_ms: int, end_ms: int | None = None) -> Pane:
    if end_ms is not None and start_ms < end_ms:
        return Pane(start_ms, end_ms)
    if spec is ALL_TIME and start_ms == 0:
        return ONLY_PANE
    if spec is not ALL_TIME and end_ms is None and spec.grid.floor(start_ms) == start_ms:
        return spec.grid.pane(start_ms)
    raise ValueError(f"no pane begins at {start_ms}")
