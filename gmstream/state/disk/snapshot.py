"""A replica's snapshot: its changelog offset and the chunks of its panes, as a store's root value.

The format may change between releases. If a snapshot cannot be read, the replica is restored from
the changelog.
"""

from typing import Any

import msgspec
import numpy as np

from gmstream.errors import FormatError
from gmstream.state import records
from gmstream.state.disk.chunks import ChunkedPane, PaneWriter
from gmstream.state.folded import Folded
from gmstream.state.replica import Replica
from gmstream.windows import Pane

_VERSION = 4


class _Header(msgspec.Struct):
    version: int
    changelog_id: str | None
    number: int
    settings: dict[str, Any]
    generation: int = 0


class _PaneRow(msgspec.Struct, array_like=True):
    level: int
    pane: Pane
    firsts: bytes
    ids: bytes
    count: int
    nbytes: int
    epochs: set[int]


class _Measure(msgspec.Struct):
    panes: list[_PaneRow]
    unwritten: set[tuple[int, Pane]]
    rebuilt: set[tuple[int, Pane]]


class _Root(_Header, kw_only=True):
    edits: dict[bytes, bytes]
    offset: int
    progress: bytes
    progress_epoch: int
    max_epoch: int
    progress_epochs: set[int]
    folded: Folded
    horizons: tuple[int, ...]
    measures: dict[str, _Measure]
    chunk_ids: bytes


def encode(
    replica: Replica, writer: PaneWriter, changelog_id: str | None
) -> tuple[bytes, list[ChunkedPane]]:
    """The root value, and the panes that it refers to. Every pane must have been stored.

    Keep those panes until the next snapshot, or their chunks will be swept.
    """
    measures, used = {}, []
    for name, measure in replica.panes.measures.items():
        rows = []
        for level, tier in enumerate(measure.tiers):
            for pane, stored in tier.stored.items():
                assert isinstance(stored, ChunkedPane)
                arrays = stored.firsts.tobytes(), stored.ids.tobytes()
                epochs = replica.tombstones[name].epochs.get((level, pane), set())
                rows.append(_PaneRow(level, pane, *arrays, stored.count, stored.nbytes, epochs))
                used.append(stored)
        measures[name] = _Measure(rows, measure.changes.unwritten(), measure.changes.rebuilt)
    snapshot = _Root(
        version=_VERSION,
        changelog_id=changelog_id,
        number=replica.number,
        settings=replica.settings.fixed(),
        generation=replica.generation,
        edits=replica.edit_records,
        offset=replica.offset,
        progress=records.encode_progress(replica.progress),
        progress_epoch=replica.progress_epoch,
        max_epoch=replica.max_epoch,
        progress_epochs=replica.progress_epochs,
        folded=replica.partition.folded() if replica.partition else replica.folded,
        horizons=replica.panes.horizons,
        measures=measures,
        chunk_ids=b"".join(each.tobytes() for each in writer.ids),
    )
    return msgspec.msgpack.encode(snapshot), used


def restore(
    raw: memoryview, replica: Replica, writer: PaneWriter, changelog_id: str | None
) -> list[ChunkedPane]:
    """Fill a new replica, leaving its panes on disk. Raises FormatError if it does not match."""
    try:
        _check(msgspec.msgpack.decode(raw, type=_Header), replica, changelog_id)
        snapshot = msgspec.msgpack.decode(raw, type=_Root)
    except msgspec.DecodeError:
        raise FormatError("it is from another release") from None
    writer.ids = [np.frombuffer(snapshot.chunk_ids, np.int64)]
    replica.panes.expire(snapshot.horizons)
    used = []
    for name, measure in replica.panes.measures.items():
        saved = snapshot.measures[name]
        for row in saved.panes:
            arrays = np.frombuffer(row.firsts, np.uint32), np.frombuffer(row.ids, np.int64)
            used.append(writer.track(ChunkedPane(writer.store, *arrays, row.count, row.nbytes)))
            tier = measure.tiers[row.level]
            tier.stored[row.pane] = used[-1]
            tier.evict(row.pane)
            replica.tombstones[name].epochs[row.level, row.pane] = row.epochs
        measure.changes.unmarked, measure.changes.rebuilt = saved.unwritten, saved.rebuilt
    replica.offset, replica.max_epoch = snapshot.offset, snapshot.max_epoch
    replica.progress_epochs, replica.generation = snapshot.progress_epochs, snapshot.generation
    replica.folded = snapshot.folded
    replica.apply(snapshot.edits.items())
    replica.apply_progress(snapshot.progress_epoch, records.parse_progress(snapshot.progress))
    return used


def _check(header: _Header, replica: Replica, changelog_id: str | None) -> None:
    if header.version != _VERSION:
        raise FormatError("it is from another release")
    if changelog_id is None:
        raise FormatError("the broker gives no topic id by which to tell whose it is")
    if (header.changelog_id, header.number) != (changelog_id, replica.number):
        raise FormatError("it is from another stream or cluster, or from a deleted changelog")
    if header.settings != replica.settings.fixed():
        raise FormatError("it was written with other settings")
    if header.generation < replica.edits.generation:
        raise FormatError("it is from before an erasure")
