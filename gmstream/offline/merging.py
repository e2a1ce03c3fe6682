"""Merges a summary from a saved file into another, and refuses one that cannot combine."""

from collections.abc import Collection, Mapping
from datetime import UTC
from typing import Any

from gmstream.errors import IncompatibleError
from gmstream.formats.files.input_file import Options
from gmstream.offline.summary import ONLY_PANE, Summary
from gmstream.pipeline.fields import Fields
from gmstream.sketch.maps import COUNTERS
from gmstream.windows import Pane, WindowSpec
from gmstream.windows.tier import Tier


def merge_panes(name: str, saved: Summary, summary: Summary) -> None:
    """Of two tallies of one run the later wins, so a file's own counters are added up first."""
    targets = {
        pane: _pane_for(name, pane, saved.window_spec, summary.window_spec)
        for tier in saved.panes.all_tiers
        for pane in tier.sketches
    }
    for measure, theirs in saved.panes.measures.items():
        ours, added = summary.panes.measures[measure], Tier(summary.panes.grids[0], *COUNTERS)
        for pane, sketches in sorted(theirs.tiers[0].sketches.items()):
            entries = sketches.entries()
            if theirs.is_counter:
                added.find_or_create_in(targets[pane], entries.packed_keys())[1].add(entries)
            else:
                ours.load(0, targets[pane], entries.encoded_keys(), entries.serialise())
        for pane, counters in added.sketches.items():
            entries = counters.entries()
            ours.load(0, pane, entries.encoded_keys(), entries.serialise())


def origin_of(run: str) -> str:
    """An export names its runs `ORIGIN@STAMP`, for each topic or run that it has counted."""
    return run.partition("@")[0]


def check_origins(name: str, theirs: Collection[str], ours: Collection[str]) -> None:
    """Two exports may each have any part of an origin, so their counters cannot be combined."""
    if set(map(origin_of, set(theirs) - set(ours))) & set(map(origin_of, ours)):
        raise IncompatibleError(
            f"{name} and a file before it count some of the same events, and one is an export: "
            "leave one out, or export both ranges as one file"
        )


def check_definitions(name: str, theirs: Fields | None, ours: Fields | None) -> None:
    """The measures and the dimensions must be the same, though the measures' order may differ."""
    check_measures(
        name, definitions_of(theirs), definitions_of(ours), others_have="the files before it have"
    )
    if theirs and ours and theirs.dimensions != ours.dimensions:
        raise IncompatibleError(
            f"{name} has the dimensions {list(theirs.dimensions)}, and the files before it have "
            f"{list(ours.dimensions)}: count them with the same key, or rename a part of it as in "
            "'expr:host as site'"
        )


def definitions_of(fields: Fields | None, *, formulas: bool = True) -> dict[str, str]:
    """By name. Empty without the setting `measure`."""
    measures = {} if fields is None else fields.measures if formulas else fields.stored_measures
    return {name: it.definition or "that of id and weight" for name, it in measures.items()}


def check_measures(
    name: str, theirs: Mapping[str, str], ours: Mapping[str, str], *, others_have: str
) -> None:
    for measure in {**theirs, **ours}:
        if theirs.get(measure) != ours.get(measure):
            one, other = (
                f"the measure {measure!r} as {side[measure]}"
                if measure in side
                else f"no measure {measure!r}"
                for side in (theirs, ours)
            )
            raise IncompatibleError(
                f"{name} has {one}, and {others_have} {other}: files combine only if they are "
                "counted with the same measures"
            )


def check_windows(name: str, theirs: WindowSpec | None, ours: WindowSpec | None) -> None:
    if theirs != ours:
        advice = "give a --window that both divide" if ours and theirs else "count one again"
        raise IncompatibleError(
            f"{name} has {_describe(theirs)}, and the files before it have {_describe(ours)}: "
            f"{advice}"
        )


def merge_fields(name: str, fields: dict[str, Any], summary: Summary, options: Options) -> None:
    """Keep the field settings on which all files agree, and set the others to None.

    Two files may name the same column differently, so a mismatch is a note and not an error.
    """
    for role in ("key", "id", "weight", "where"):
        default = "" if role == "where" else role
        ours, theirs = summary.fields.get(role, default), fields.get(role, default)
        if ours is None or ours == theirs:  # None was noted when the earlier files differed.
            continue
        if role == "where":
            ours, theirs = (f"where {it!r}" if it else "no condition" for it in (ours, theirs))
        else:
            ours, theirs = repr(ours), f"the {role} {theirs!r}"
        options.note(f"{name} has {theirs}, and the files before it have {ours}")
    summary.fields = {
        setting: value if (value := fields.get(setting)) == summary.fields.get(setting) else None
        for setting in sorted(summary.fields.keys() | fields.keys())
    }


def _pane_for(name: str, pane: Pane, theirs: WindowSpec | None, ours: WindowSpec | None) -> Pane:
    """The pane of the summary that a saved pane goes into."""
    if ours is None:
        return ONLY_PANE
    if theirs is not None and theirs.grid.length.divides(ours.grid.length):
        if theirs.grid == ours.grid:
            return pane
        around = ours.grid.pane(pane.start_ms)
        if pane.end_ms <= around.end_ms:
            return around
    raise IncompatibleError(
        f"{name} has {_describe(theirs)}, which cannot make "
        f"{_describe(ours)}: count its events again with that --window"
    )


def _describe(spec: WindowSpec | None) -> str:
    if spec is None:
        return "no windows"
    hop = f" every {spec.hop}" if spec.hop != spec.window else ""
    return f"windows of {spec.window}{hop}" + ("" if spec.zone is UTC else f" in {spec.zone}")
