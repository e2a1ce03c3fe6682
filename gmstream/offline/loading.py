"""Folds files of events, files of saved sketches and data frames into one summary."""

import contextlib
import dataclasses
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from gmstream.errors import ConfigError, IncompatibleError, InputError
from gmstream.events import Rejection
from gmstream.events.batch import Batch
from gmstream.events.measures import CARDINALITY
from gmstream.formats.files import open_source
from gmstream.formats.files.folders import find_files
from gmstream.formats.files.input_file import InputFile, NoRows, Options, open_input
from gmstream.formats.files.source import Source
from gmstream.offline.merging import (
    check_definitions,
    check_measures,
    check_origins,
    check_windows,
    definitions_of,
    merge_fields,
    merge_panes,
)
from gmstream.offline.notes import WeightWatch
from gmstream.offline.reading import Job
from gmstream.offline.saved_file import MAGIC
from gmstream.offline.summary import ALL_TIME, Run, Summary, layout_of
from gmstream.offline.tally import FileMarker, Tally
from gmstream.pipeline.fields import Fields
from gmstream.settings.measures import names_measure, parse_compact, parse_tops, parse_units
from gmstream.settings.schema import FieldOptions, LineOptions, SummaryOptions
from gmstream.settings.setting import select
from gmstream.settings.stream import Settings, fixed_fields
from gmstream.windows import Panes, WindowSpec
from gmstream.windows.left_out import LeftOut


class Loader:
    """Reads files into one `Summary`, and counts the rows that it filters or rejects.

    A setting of windows or sketches that is not `given` takes its value from the first file if that
    holds saved sketches, and otherwise its default. With `keep_times` and no `window`, the summary
    has the first file's windows, or the default ones if that file has times.
    """

    def __init__(
        self,
        given: Mapping[str, Any],
        options: Options | None = None,
        *,
        keep_times: bool = False,
        only_saved: bool = False,
    ) -> None:
        self.options = options or Options()
        self._keep_times, self._only_saved = keep_times, only_saved
        self._given = select(given, FieldOptions, LineOptions, SummaryOptions)
        self._strict = given.get("strict")
        spell = self.options.spell
        advice = f"give {spell('window')} too"
        if "hop" in self._given and "window" not in self._given:
            raise ConfigError(f"{spell('hop')} is how often a window begins: {advice}")
        if "window_timezone" in self._given and "window" not in self._given:
            raise ConfigError(f"{spell('window_timezone')} is the zone of windows: {advice}")
        # These may name measures that only a saved file defines, and then wait for the first file.
        self._top, self._unit = self._given.pop("top", None), given.get("unit")
        self._compact = self._given.pop("compact", None)
        early = {
            setting: value
            for setting, value in (("top", self._top), ("unit", self._unit))
            if "measure" in self._given or not names_measure(value)
        }
        self.requested = Settings.parse("files", self._given | early)
        self._definitions = self.requested.fields if self.requested.fields.measure else None
        if self._definitions and not keep_times:
            layout_of(self._definitions)
        self._tops: dict[str, int] = {}
        self._saved_runs: dict[str, Run] = {}
        """A run that several files hold is here once, as it is in their counters."""
        self._summary: Summary | None = None
        self._job: Job | None = None
        self._weights = WeightWatch()
        self.tally = Tally()
        self._all_filtered: list[str] = []
        """A note for each file of the current path in which no row met the condition."""

    def load(self, paths: Iterable[str]) -> Summary:
        for path in paths:
            problem, is_usable = None, False
            for file_path, folder in find_files([path]):
                try:
                    with open_input(file_path, self.options, folder) as source:
                        self._add(source)
                    is_usable = True
                except NoRows as error:  # A job or a quiet hour may leave such a file in a folder.
                    problem = problem or error
            self._note_all_filtered()
            if problem and not is_usable:
                raise problem
        return self._finish()

    def load_frame(self, source: Source) -> Summary:
        """A frame with no rows is no error: a selection may well be empty."""
        try:
            self._add_events(source)
        except NoRows:
            if self.tally.has_lost_rows:
                raise
        self._note_all_filtered()
        return self._finish()

    def _finish(self) -> Summary:
        summary = self._summary
        assert summary is not None
        if self._job:
            self._job.finish()
            summary.counts = self.tally.counts
            own = Run(summary.counts, LeftOut(summary.left_out.stored()))
            summary.runs[uuid.uuid4().hex] = own
        summary.add_runs(self._saved_runs)
        return summary

    def _note_all_filtered(self) -> None:
        """A condition on a partition column may filter most files, so they share one note."""
        if self._all_filtered:
            first, *others = self._all_filtered
            more = f". Nor does any in {len(others):,} more of the folder's files"
            self.options.note(first + more * bool(others))
            self._all_filtered.clear()

    def _add(self, source: InputFile) -> None:
        if source.head.startswith(MAGIC):
            from gmstream.offline.saved import read_saved  # It imports the Kafka client.

            self._add_saved(source.name, read_saved(source))
        elif self._only_saved:
            raise InputError(
                f"{source.name} holds no saved sketches: make them with "
                "`gmstream count FILE --save SKETCHES`"
            )
        else:
            with open_source(source, self.requested.fields) as rows:
                self._add_events(rows)

    def _ensure_summary(
        self,
        spec: WindowSpec | None,
        k: int,
        seed: int,
        fields: dict[str, Any],
        definitions: Fields | None,
    ) -> Summary:
        """The summary. The first call creates it from the flags and that file's settings."""
        if self._summary is None:
            if "window" in self._given:
                requested = self.requested.window_spec
                has_zone = "window_timezone" in self._given
                zone = requested.zone if has_zone or spec is None else spec.zone
                spec = dataclasses.replace(requested, zone=zone)
            elif spec is None or not self._keep_times:
                spec = ALL_TIME
            k = self.requested.k if "k" in self._given else k
            seed = self.requested.seed if "seed" in self._given else seed
            counted = definitions or Fields()
            self._tops = parse_tops(self._top, counted.measures)
            panes = Panes(spec, k, seed, measures=counted.stored_measures.values())
            for name, top in self._tops.items():
                panes.measures[name].top = top
            panes.make_compact(parse_compact(self._compact, counted.measures))
            self.requested.check_compact(panes.compact)
            self._summary = Summary(
                panes,
                fields,
                estimator=self.requested.estimator,
                definitions=definitions,
                units=parse_units(self._unit, counted.measures),
            )
        return self._summary

    def _add_events(self, source: Source) -> None:
        requested, fields = self.requested, self.requested.fields
        has_times = self._keep_times and (fields.time is not None or source.has("time"))
        named = {name: value for name, value in fixed_fields(fields).items() if name != "measure"}
        spec = requested.window_spec if has_times else None
        summary = self._ensure_summary(spec, requested.k, requested.seed, named, self._definitions)
        check_definitions(source.name, self._definitions, summary.definitions)
        merge_fields(source.name, named, summary, self.options)
        zone = summary.window_spec.zone if summary.window_spec else None
        self._job = self._job or Job(fields, zone, self.options)
        with contextlib.closing(self._job.read(source)) as pieces:
            self._fold(source, summary, (piece.batch for piece in pieces))

    def _fold(self, source: Source, summary: Summary, batches: Iterable[Batch]) -> None:
        """Raises NoRows if the file has none to count."""
        where, marker = f"{source.name}, {source.unit}", FileMarker(summary)
        first: Rejection | None = None
        accepted, rejected, any_passed, any_skipped, values_seen = 0, 0, False, False, ""
        for batch in batches:
            first = first or next(iter(batch.rejections), None)
            if first and self._strict:
                strict = self.options.spell("strict", True)
                raise InputError(f"{where} {first.row}: {first.detail} ({strict})")
            if text := self._weights.describe(batch.events):
                self.options.note(text)
            summary.fold(batch.events)
            marker.add(batch)
            self.tally.add(batch, where)
            accepted, rejected = accepted + len(batch.events), rejected + len(batch.rejections)
            any_passed |= batch.any_passed
            any_skipped |= bool(batch.skips)
            values_seen = values_seen or batch.filtered_values
        marker.finish()
        if values_seen and not any_passed:
            # Not an error, since a day may well have no event of the kind that is asked for.
            self._all_filtered.append(f"no row of {source.name} meets the condition: {values_seen}")
        elif first and not accepted:
            raise NoRows(
                f"{source.name} has no usable row: {rejected:,} rejected, the first in "
                f"{source.unit} {first.row}. {first.detail}"
            )
        elif not (accepted or any_skipped):
            raise NoRows(f"{source.name} has no rows")

    def _add_saved(self, name: str, saved: Summary) -> None:
        theirs, is_first = saved.panes, self._summary is None
        definitions = self._with_given_formulas(name, saved.definitions)
        summary = self._ensure_summary(
            saved.window_spec, theirs.k, theirs.seed, saved.fields, definitions
        )
        check_definitions(name, definitions, summary.definitions)
        ours = summary.panes
        if (ours.k, ours.seed) != (theirs.k, theirs.seed):
            raise IncompatibleError(
                f"{name} has k={theirs.k} and seed={theirs.seed}, which cannot combine with "
                f"k={ours.k} and seed={ours.seed}: count its events again with those"
            )
        if self._keep_times and "window" not in self._given:
            check_windows(name, saved.window_spec, summary.window_spec)
        for measure in ours.measures:
            self._merge_top(name, measure, ours, theirs.measures[measure].top, is_first=is_first)
        merge_fields(name, saved.fields, summary, self.options)
        self._merge_compact(name, ours, theirs)
        if ours.counters:
            check_origins(name, saved.runs, self._saved_runs)
        self._saved_runs = saved.runs | self._saved_runs
        if is_first and saved.window_spec == summary.window_spec:
            for measure, panes in ours.measures.items():  # taken over, with no copy
                panes.tiers[:] = theirs.measures[measure].tiers
        else:
            merge_panes(name, saved, summary)

    def _with_given_formulas(self, name: str, saved: Fields | None) -> Fields | None:
        """Formulas are computed when asked, so the setting may give others than the file's."""
        if (given := self._definitions) is None:
            return saved
        theirs, ours = (definitions_of(side, formulas=False) for side in (saved, given))
        check_measures(name, theirs, ours, others_have=f"{self.options.spell('measure')} gives")
        return saved and msgspec.structs.replace(saved, measure=given.measure)

    def _merge_compact(self, name: str, ours: Panes, theirs: Panes) -> None:
        """What is compact in either becomes so in both, whatever the order of the files."""
        if self._compact is not None and (others := set(theirs.compact) - set(ours.compact)):
            raise IncompatibleError(
                f"{name} has compact sketches of {min(others)}, which cannot be made full again: "
                f"leave out {self.options.spell('compact')}"
            )
        self.requested.check_compact(theirs.compact)
        ours.make_compact(theirs.compact)
        theirs.make_compact(ours.compact)

    def _merge_top(
        self, name: str, measure: str, panes: Panes, theirs: int, *, is_first: bool
    ) -> None:
        """Without the flag, as many ids are kept by name as all the saved files have."""
        ours, top = panes.measures[measure], self._tops.get(measure)
        of, prefix = ("", "") if measure == CARDINALITY else (f" of {measure}", f"{measure}=")
        if top is not None and theirs < top:
            raise IncompatibleError(
                f"{name} has {theirs or 'no'} ids{of} by name for each key: count its events "
                f"again with --top {prefix}{top}"
            )
        if top is None and not is_first and theirs != ours.top:
            self.options.note(
                f"{name} has {theirs} ids{of} by name for each key, and the files before it have "
                f"{ours.top}"
            )
        ours.top = theirs if top is None and is_first else min(ours.top, theirs)
