"""How a partition's imports change what its answers say that they lack."""

from collections.abc import Sequence
from dataclasses import replace

from gmstream.events.times import EARLIEST_MS, LATEST_MS
from gmstream.query.partials import LocalSource
from gmstream.state.edits import Edits, Import, Scope, offset_in
from gmstream.state.partition import Partition
from gmstream.state.replica import Replica
from gmstream.windows.left_out import Cause, LeftOut, Mark


def for_query(replica: Replica, partition: Partition) -> LocalSource:
    """Mark the range of an unfinished import, and move the stream's start back for older data."""
    source, edits = partition.for_query(), replica.edits
    if not (imports := edits.imports_in(replica.number, replica.imports)):
        return source
    marks = [_lost(it.start_ms, it.end_ms) for it in imports if not it.is_done]
    marks += _marks_of_files(imports, edits) if replica.number == 0 else []

    whole = [imported for imported in imports if not imported.filter]
    own_starts = [mark.end_ms for mark in source.marks(0, 0) if mark.cause is Cause.TRIMMED]
    own_starts += [] if source.from_ms is None else [source.from_ms]
    from_ms = max(own_starts or [it.start_ms for it in whole if it.is_truncated], default=None)
    grid, has_moved = source.panes.grids[0], False
    for imported in sorted(whole, key=lambda it: -it.end_ms):
        if from_ms is not None and imported.start_ms < from_ms:
            whole_to_ms = min(imported.end_ms, imported.whole_to_ms)
            if whole_to_ms < from_ms and not _goes_on_from(partition, imported):
                marks.append(_lost(grid.floor(whole_to_ms), grid.ceil(from_ms)))
            from_ms, has_moved = imported.start_ms, True

    def all_marks(start_ms: int, end_ms: int) -> list[Mark]:
        own = source.marks(start_ms, end_ms)
        return [mark for mark in own if not has_moved or mark.cause is not Cause.TRIMMED] + marks

    added = [*source.added_ms.items()]
    for it in imports:
        added += [(name, it.end_ms) for name in source.panes.measures if name not in it.measures]
        added += it.added_ms.items()
    return replace(source, from_ms=from_ms, marks=all_marks, added_ms=dict(sorted(added)))


def _marks_of_files(imports: Sequence[Import], edits: Edits) -> list[Mark]:
    runs = {name: (run, it.generation) for it in imports for name, run in it.left_out.items()}
    return [
        mark
        for run, generation in runs.values()
        for mark in LeftOut(run).marks()
        if not edits.has_erased(Scope(start_ms=mark.start_ms, end_ms=mark.end_ms), generation)
    ]


def _goes_on_from(partition: Partition, export: Import) -> bool:
    """Whether a partition has read every message after the offsets that an export stands at."""
    return all(
        (offset := offset_in(export.sources, source.tp, source.topic_id)) is not None
        and offset >= source.read_from
        for source in partition.sources
    )


def _lost(start_ms: int, end_ms: int) -> Mark:
    return Mark(Cause.LOST, max(start_ms, EARLIEST_MS), min(end_ms, LATEST_MS), 1)
