"""`gmstream export`: a stream's state as a saved file, or as Parquet."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from aiokafka import TopicPartition

from gmstream.admin.changelog import Changelog, stored_settings
from gmstream.admin.cluster import Cluster
from gmstream.admin.parquet import save_parquet
from gmstream.admin.scopes import Request
from gmstream.admin.tiers import Tiers
from gmstream.errors import ConfigError, IncompleteError
from gmstream.events import wall_clock_ms
from gmstream.offline.rows import with_columns
from gmstream.offline.saved import Export, save_export
from gmstream.offline.saved_file import MAGIC, check_target
from gmstream.offline.summary import Run
from gmstream.query.selection import Counts, Partial
from gmstream.state.edits import Position, Scope
from gmstream.state.records import SketchKey
from gmstream.windows import format_time
from gmstream.windows.left_out import Cause, LeftOut

_START_A_WORKER = "Start a worker, which mends that, and export again"


@dataclass
class Exported:
    sources: list[Position]
    count: int = 0
    """Of sketches and counters."""


async def export(cluster: Cluster, request: Request, path: Path, *, registers: bool) -> Exported:
    """Raises IncompleteError, and leaves no file, unless it has every committed event."""
    is_parquet = path.suffix.lower() == ".parquet"
    check_target(path, b"PAR1" if is_parquet else MAGIC)
    if path.suffix.lower() in (".csv", ".tsv", ".json", ".jsonl"):
        raise ConfigError(f"an export is not text: save to NAME.gms or NAME.parquet, not {path}")
    settings = await stored_settings(cluster)
    scope = request.scope(settings)
    view = scope.view_of(settings.fields.dimensions)
    tps = [tp for topic in settings.topics for tp in await cluster.partitions(topic)]
    commits = await cluster.commits(tps)

    def wants(run: SketchKey, values: dict[bytes, bytes]) -> dict[bytes, bytes]:
        if not scope.touches(*run.pane):
            return {}
        return {key: it for key, it in values.items() if view.has(key)} if view else values

    with Tiers(wants) as tiers:
        changelog = await Changelog.read(cluster, tiers, settles=True)
        _check_complete(changelog, scope, commits)
        state = await changelog.state()
        described = _describe(changelog, state, scope)
        exported = Exported(described.sources)
        with cluster.report.bar("Writing", tiers.row_count) as advance:
            pages = _numbered(changelog, tiers, tiers.pages(changelog, scope, advance), exported)
            if is_parquet:
                save_parquet(changelog.settings, described, state, pages, path, registers=registers)
            else:
                runs = _runs(changelog, state, described)
                save_export(changelog.settings, described, runs, pages, path)
    return exported


def _check_complete(changelog: Changelog, scope: Scope, commits: dict[TopicPartition, int]) -> None:
    changelog.check_bounds(scope)
    faults = changelog.faults(commits)
    faults += [
        f"partition {replica.number} has yet to take up a measure or tier that was added"
        for replica in changelog.replicas
        if replica.progress.sources and replica.awaits_additions
    ]
    faults += [
        f"partition {number} has yet to be read as far as an erasure or an import reaches"
        for number in changelog.behind_erasures(scope)
    ]
    if faults:
        raise IncompleteError(f"{changelog.topic} is not complete: {faults[0]}. {_START_A_WORKER}")
    for replica in changelog.replicas:
        for it in changelog.edits.imports_in(replica.number, replica.imports):
            if not it.is_done and it.overlaps(scope):
                raise IncompleteError(
                    f"the import of {it.name}, from {format_time(it.start_ms)} to "
                    f"{format_time(it.end_ms)}, is not complete: import it again, or erase "
                    "that range"
                )


def _describe(changelog: Changelog, state: Partial, scope: Scope) -> Export:
    """The messages of a whole export that was imported count as read."""
    imports = changelog.imports()
    positions = [position for it in imports if not it.is_narrowed for position in it.sources]
    offsets = {(it.topic, it.id): dict(enumerate(it.offsets)) for it in positions}
    times_ms = []
    for replica in changelog.replicas:
        for topic, source in replica.progress.sources.items():
            own = offsets.setdefault((topic, source.source_id), {})
            own[replica.number] = max(own.get(replica.number, 0), source.offset)
            times_ms += [] if source.time_ms is None else [source.time_ms]
    starts_ms = [ms for ms in (state.from_ms, *changelog.horizons[-1:]) if ms is not None]
    return Export(
        options=changelog.options,
        scope=scope,
        sources=[
            Position(*topic, [own.get(number, 0) for number in range(max(own) + 1)])
            for topic, own in offsets.items()
        ],
        horizons=changelog.horizons,
        from_ms=max(starts_ms, default=None),
        time_ms=min(times_ms, default=None),
        made_ms=wall_clock_ms(),
        added_ms=dict(state.added_ms),
        files=[imported.file for imported in imports],
    )


def _runs(changelog: Changelog, state: Partial, described: Export) -> dict[str, Run]:
    """One for each origin of its counters. The first has all the counts and marks."""
    origins = {source.origin for source in described.sources}
    origins = origins.union(*(imported.origins for imported in changelog.imports()))
    left_out, stamp = LeftOut(), uuid.uuid4().hex[:12]
    for mark in state.marks:
        is_kept = mark.cause not in (Cause.LATE, Cause.TRIMMED)  # `from_ms` stands for those
        if is_kept and described.scope.touches(mark.start_ms, mark.end_ms):
            left_out.raise_to(mark)
    first = Run(state.counts if described.scope == Scope() else Counts(), left_out)
    return {
        f"{origin}@{stamp}": Run(Counts(), LeftOut()) if index else first
        for index, origin in enumerate(sorted(origins or {""}))
    }


def _numbered(
    changelog: Changelog, tiers: Tiers, pages: Iterator[tuple[int, pa.Table]], exported: Exported
) -> Iterator[tuple[int, pa.Table]]:
    """The pages with their measures numbered as in the settings."""
    stored = list(changelog.settings.fields.stored_measures)
    numbers = np.array(list(map(stored.index, tiers.measures)), np.int32)
    for level, rows in pages:
        exported.count += len(rows)
        yield level, with_columns(rows, measure=numbers[rows["measure"].to_numpy()])
    if tiers.is_ahead:
        raise IncompleteError(
            f"a worker stopped partway through a checkpoint of {changelog.topic}, so its counters "
            f"stand at no one offset. {_START_A_WORKER}"
        )
