"""The store of each replica that a worker holds: opening, writing and deleting it."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from gmstream.errors import FormatError
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.disk import snapshot
from gmstream.state.disk.chunks import ChunkedPane, PaneUpdate, PaneWriter
from gmstream.state.disk.folder import StateFolder
from gmstream.state.disk.store import DamagedStoreError, DiskFullError, Store
from gmstream.state.replica import Replica
from gmstream.windows import Pane
from gmstream.windows.tier import Tier

log = logging.getLogger(__name__)


@dataclass
class _OpenStore:
    writer: PaneWriter
    snapshot_offset: int | None = None
    snapshot_panes: list[ChunkedPane] = field(default_factory=list)
    """Keeps their chunks from being swept."""


class Stores:
    """Without `state_dir`, no file is made until a pane is stored. One task at a time may write."""

    def __init__(
        self, assigned: AssignedPartitions, changelog_id: Callable[[], str | None]
    ) -> None:
        self._assigned, self._changelog_id = assigned, changelog_id
        self._folder: StateFolder | None = None
        self._open: dict[Replica, _OpenStore] = {}

    def start(self) -> None:
        if state_dir := self._assigned.settings.state_dir:
            self._folder = StateFolder(state_dir / self._assigned.names.stem)

    def stop(self) -> None:
        while self._open:
            self._open.popitem()[1].writer.store.close()
        if self._folder:
            self._folder.close()
        self._folder = None

    def numbers(self) -> set[int]:
        """The partitions that have a store in `state_dir`, open or not."""
        return self._folder.numbers() if self._folder else set()

    def with_snapshot(self) -> set[int]:
        """The partitions that have a snapshot, counting every unopened store. It is thread-safe."""
        disks = self._open.copy().items()
        return self.numbers() - {each.number for each, d in disks if d.snapshot_offset is None}

    def open(self, number: int) -> Replica:
        """A partition's replica: as its snapshot has it, or else empty."""
        replica = self._new(number)
        if number not in self.numbers():
            return replica
        disk = self._open[replica]
        writer, path = disk.writer, disk.writer.store.path
        try:
            if (raw := writer.store.get_root()) is None:
                raise FormatError("it was left before its first snapshot")
            disk.snapshot_panes = snapshot.restore(raw, replica, writer, self._changelog_id())
            with contextlib.suppress(DiskFullError):  # the next start will try again
                writer.store.delete_after(int(writer.ids[0].max(initial=0)))
        except FormatError as error:
            cause = f"{path} cannot be used: {error}"
        except (DamagedStoreError, DiskFullError) as error:
            cause = str(error)
        else:
            disk.snapshot_offset, self._assigned.disk.nbytes = replica.offset, self._nbytes()
            return replica
        log.warning("%s: %s; rebuilding it from the changelog", replica.settings.name, cause)
        self.delete(number)
        return self._new(number)

    def delete(self, number: int) -> None:
        for replica in [replica for replica in self._open if replica.number == number]:
            self._open.pop(replica).writer.store.close()
        if self._folder:
            self._folder.delete(number)
        self._assigned.disk.nbytes = self._nbytes()

    async def store(self, replica: Replica, tier: Tier, pane: Pane) -> None:
        """Write a pane's changes. If an event touches it meanwhile, it is unstored again."""
        if pane not in tier.unstored or replica not in self._open:
            return
        resident, base = tier.parts(pane)
        assert base is None or isinstance(base, ChunkedPane)
        update = PaneUpdate(self._open[replica].writer, resident, base)
        tier.unstored.remove(pane)
        try:
            stored = await asyncio.to_thread(update.run)
        except BaseException:
            tier.unstored |= {pane} & tier.sketches.keys()
            raise
        if pane in tier.sketches:
            tier.stored[pane] = stored
        self._assigned.disk.nbytes = self._nbytes()

    async def store_all(self, replica: Replica) -> None:
        replica.panes.roll_up()
        for tier in replica.panes.all_tiers:
            for pane in sorted(tier.unstored):
                await self.store(replica, tier, pane)

    def snapshot_offset(self, replica: Replica) -> int | None:
        return self._open[replica].snapshot_offset if replica in self._open else None

    async def write_snapshot(self, replica: Replica) -> None:
        """Nothing may fold into the replica meanwhile, or this might never end."""
        while any(tier.unstored for tier in replica.panes.all_tiers):
            if replica not in self._open:
                return
            await self.store_all(replica)
        if disk := self._open.get(replica):
            offset = replica.offset
            raw, used = snapshot.encode(replica, disk.writer, self._changelog_id())
            await asyncio.to_thread(disk.writer.store.put_root, raw)
            disk.snapshot_offset, disk.snapshot_panes = offset, used

    async def sweep(self, replica: Replica) -> None:
        if (disk := self._open.get(replica)) and disk.writer.has_garbage:
            await asyncio.to_thread(disk.writer.sweep)

    def _new(self, number: int) -> Replica:
        assigned = self._assigned
        replica = Replica(number, assigned.settings, assigned.names, assigned.edits)
        path = self._folder.path_of(number) if self._folder else None
        self._open[replica] = _OpenStore(PaneWriter(Store(path, replica.faults.append)))
        return replica

    def _nbytes(self) -> int:
        return sum(disk.writer.store.nbytes for disk in self._open.values())
