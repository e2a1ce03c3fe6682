"""Deciding how a file joins a stream, so that no message counts twice.

A counter is a sum over a range of its log, and two ranges that overlap cannot be combined. So where
a stream and an export have read the same messages, the export stands for those before its offsets:

    source    0 ................ X ............ end
    export    [-----------------)                       imported
    stream             [--------|--------------)        erased, and read again from X
"""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from aiokafka import TopicPartition

from gmstream.admin.changelog import Changelog
from gmstream.admin.erasing import new_erasure
from gmstream.admin.staging import Staged
from gmstream.errors import ConfigError, IncompatibleError
from gmstream.offline.merging import origin_of
from gmstream.state import records
from gmstream.state.edits import MAX_EDITS, Erasure, Import, Position, Scope, offset_in
from gmstream.windows import AFTER_ALL_MS, BEFORE_ALL_MS, format_time
from gmstream.windows.left_out import MAX_MARKS, Cause

_NEW_STREAM = "import it into a new stream"


class Plan(NamedTuple):
    imported: Import
    erasure: Erasure | None


def plan(changelog: Changelog, staged: Staged, log_starts: Sequence[Position]) -> Plan:
    """`log_starts` are those of the stream's sources. Raises IncompatibleError."""
    imported = _describe(changelog, staged)
    settings, edits = changelog.settings, changelog.edits
    has_counters = any(settings.measures[name].is_counter for name in staged.measures)
    # Sketches of the same keys merge. But a stream that has yet to read its source would find
    # there what the exported one had erased.
    is_rekeyed = staged.dimensions != settings.fields.dimensions
    merges = changelog.has_progress and not (has_counters or is_rekeyed)
    has_erasure = any(erasure.file == imported.file for erasure in edits.erasures.values())
    erasure = None if merges or has_erasure else _erasure(changelog, staged, imported, log_starts)
    if has_counters or erasure:
        _check_origins(changelog, staged, imported, erasure, log_starts)
    if erasure:
        imported.generation = erasure.number
    _give_up_finer(changelog, staged, imported, is_replacing=erasure is not None)
    lacking = settings.fields.stored_measures.keys() - set(staged.measures)
    if lacking and changelog.has_panes_before(imported.start_ms):
        raise IncompatibleError(
            f"{imported.name} has no measure {min(lacking)}, which would then be incomplete for "
            "the stream's earlier panes too: count the file again with the stream's measures, or "
            "send its events to the stream's topic"
        )
    return Plan(imported, erasure)


def _describe(changelog: Changelog, staged: Staged) -> Import:
    file, span, known = staged.file, staged.span, changelog.edits.imports
    assert span
    if len(known) >= MAX_EDITS:
        raise ConfigError(f"the stream has had {MAX_EDITS:,} imports, which is the limit")
    runs, dimensions = file.summary.runs, changelog.settings.fields.dimensions
    for run in runs.values():
        run.left_out.limit(max(MAX_MARKS // len(runs), len(Cause)))
    imported = Import(
        filter={it: values for it, values in staged.asked.filter.items() if it in dimensions},
        start_ms=span.start_ms,
        end_ms=span.end_ms,
        file=file.id,
        name=file.name,
        generation=changelog.edits.generation,
        partitions=len(changelog.tps),
        spread=min([len(changelog.tps), *(earlier.spread for earlier in known.values())]),
        measures=staged.measures,
        left_out={
            name if file.summary.definitions else file.id: marks
            for name, run in runs.items()
            if (marks := run.left_out.stored())
        },
    )
    if file.summary.definitions:
        imported.origins = sorted(set(map(origin_of, runs)))
        if any("@" in name for name in runs):  # Another export may have other parts of its logs.
            imported.part = known[file.id].part if file.id in known else 2 + len(known)
    if export := file.export:
        whole_ms = max(export.scope.start_ms, export.from_ms or BEFORE_ALL_MS)
        if whole_ms > BEFORE_ALL_MS and not changelog.has_panes_before(whole_ms):
            imported.start_ms, imported.is_truncated = min(whole_ms, span.end_ms - 1), True
        imported.sources, imported.added_ms = export.sources, export.added_ms
        imported.origins = sorted({*imported.origins, *(it.origin for it in export.sources)})
        imported.is_narrowed = export.scope != Scope()
        imported.whole_to_ms = AFTER_ALL_MS if export.time_ms is None else export.time_ms
    return imported


def _erasure(
    changelog: Changelog, staged: Staged, imported: Import, log_starts: Sequence[Position]
) -> Erasure | None:
    """None if the stream has none of an export's messages, and will read none."""
    if not (export := staged.file.export):
        return None
    scope, name = export.scope, imported.name
    positions, overlaps, was_rebuilt, deleted = [], False, True, None
    for log in log_starts:
        positions.append(Position(log.topic, log.id, []))
        for number, log_start in enumerate(log.offsets):
            tp, own = TopicPartition(log.topic, number), changelog.progress_of(log.topic, number)
            covering = (it for it in changelog.edits.erasures.values() if it.covers(scope))
            since = max(
                [own.read_from, *(offset_in(it.sources, tp, log.id) or 0 for it in covering)]
            )
            theirs = offset_in(export.sources, tp, log.id) or 0
            overlaps |= theirs > since
            was_rebuilt &= own.counts.lost == own.read_from - own.first_offset <= theirs
            positions[-1].offsets.append(offset := max(since, theirs))
            if offset < min(own.offset, log_start):
                deleted = f"partition {number} of {log.topic} no longer has offset {offset}"
    if not overlaps:
        return None
    shared = f"{name} and the stream have read some of the same messages"
    if deleted:
        raise IncompatibleError(f"{shared}, and {deleted}, from which to read on: {_NEW_STREAM}")
    has_same_where = export.options.get("where") == changelog.options.get("where")
    if scope.filter != imported.filter or not has_same_where:
        raise IncompatibleError(
            f"{shared}, but chose other events from them: {_NEW_STREAM} of another topic"
        )
    if (export.from_ms or BEFORE_ALL_MS) > scope.start_ms and not imported.is_truncated:
        raise IncompatibleError(
            f"{shared}, and the stream reaches further back than {format_time(export.from_ms or 0)}"
            f": export again with a --start after that, or {_NEW_STREAM}"
        )
    changelog.check_bounds(scope)
    # What a rebuild found deleted from the source, the export has.
    forgotten = [Cause.LOST] if was_rebuilt and not scope.filter else []
    return msgspec.structs.replace(
        new_erasure(changelog, scope, positions, forgotten), file=imported.file
    )


def _check_origins(
    changelog: Changelog,
    staged: Staged,
    imported: Import,
    erasure: Erasure | None,
    sources: Sequence[Position],
) -> None:
    """Refuse a file whose counters overlap the stream's, where no offsets can separate them."""
    name, origins, scope = imported.name, set(imported.origins), erasure or imported
    without_offsets = origins - {source.origin for source in imported.sources}
    if topics := [source.topic for source in sources if source.origin in without_offsets]:
        raise IncompatibleError(
            f"{name} has counts from an export of {topics[0]}, but not the offsets at which they "
            "stand: import that export"
        )
    contained = staged.file.export.files if staged.file.export else []
    for earlier in changelog.imports():
        if earlier.file == imported.file or not earlier.overlaps(scope):
            continue
        if erasure and (earlier.file in contained or _is_behind(earlier, imported)):
            continue  # the export has all that this erases of it
        is_shared = origins & set(earlier.origins) and max(earlier.part, imported.part) > 1
        if (erasure or is_shared) and not changelog.edits.has_erased(scope, earlier.generation):
            raise IncompatibleError(
                f"{name} cannot be combined with {earlier.name}, which was imported before, "
                f"without counting events twice or losing them: {_NEW_STREAM}, or first erase the "
                f"range from {format_time(earlier.start_ms)} to {format_time(earlier.end_ms)}"
            )


def _is_behind(earlier: Import, imported: Import) -> bool:
    """Whether an export has read as far in every origin of an earlier file."""
    return set() < set(earlier.origins) <= set(imported.origins) and all(
        offset <= (offset_in(imported.sources, TopicPartition(it.topic, number), it.id) or 0)
        for it in earlier.sources
        for number, offset in enumerate(it.offsets)
    )


def _give_up_finer(
    changelog: Changelog, staged: Staged, imported: Import, *, is_replacing: bool
) -> None:
    """Where the file has only coarse panes, the stream's finer tiers must no longer answer."""
    tiers, current = changelog.settings.tiers, changelog.horizons
    needed = [staged.lacks_before(level) for level in range(len(tiers))]
    if all(
        ms <= horizon
        for ms, horizon in zip(needed, current or [BEFORE_ALL_MS] * len(tiers), strict=True)
    ):
        return
    horizons = [
        min(tier.horizon(imported.end_ms), tier.grid.floor(imported.start_ms)) for tier in tiers
    ]
    horizons = current or horizons
    for level, (tier, time_ms) in enumerate(zip(tiers, needed, strict=True)):
        if time_ms > horizons[level]:
            horizons = [*horizons[:level], tier.grid.ceil(time_ms), *horizons[level + 1 :]]
            if not is_replacing and changelog.has_panes_before(horizons[level], [level]):
                raise IncompatibleError(
                    f"{imported.name} has no panes of {tier.grid.length} before "
                    f"{format_time(time_ms)}, and the stream has: count the file again with "
                    f"--window {tier.grid.length}, or import it once those have expired"
                )
    members = records.horizon_members(horizons, changelog.settings.history)
    imported.horizon_ms, imported.history = members["horizon_ms"], members["history"]
