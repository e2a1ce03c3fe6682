"""Keeping a stream's sketches within `memory_limit`, by moving panes to disk and back."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterator
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

from gmstream.errors import UnavailableError
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.disk.store import DiskFullError
from gmstream.state.disk.stores import Stores
from gmstream.state.replica import Replica
from gmstream.timeouts import give_up_after
from gmstream.windows import Pane
from gmstream.windows.measure import MeasurePanes

log = logging.getLogger(__name__)

# Shares of the limit. Eviction begins before it is reached, so that folding need not wait.
_EVICT_FROM, _EVICT_TO, _LOAD_TO = 0.9, 0.8, 0.7
_TICK_S = 1
_SWEEP_S, _SNAPSHOT_S = 5, 60
_LOAD_S = 0.2  # the time in each tick for bringing panes back
_CHUNKS_AT_A_TIME = 64
_rank = attrgetter("rank")


class _RankedPane(NamedTuple):
    rank: tuple[bool, int, int]
    """A standby's panes leave memory first, then the least recently used, then the oldest."""
    replica: Replica
    measure: MeasurePanes
    level: int
    pane: Pane


class PaneCache:
    def __init__(self, assigned: AssignedPartitions, stores: Stores) -> None:
        self._assigned, self._disk, self._stores = assigned, assigned.disk, stores
        self._writing = asyncio.Lock()
        self._may_fold, self._is_tight = asyncio.Event(), asyncio.Event()
        self._may_fold.set()

    @property
    def _limit(self) -> int:
        return self._assigned.settings.memory_limit_bytes  # a stream that is added may lower it

    async def make_room(self) -> None:
        """Call this before adding sketches. If `is_memory_full` is true after it, add none."""
        await self._may_fold.wait()
        nbytes = self._assigned.nbytes
        if nbytes > self._limit and not self._disk.is_memory_full:
            async with self._writing:
                await self._evict()
        elif nbytes > _EVICT_FROM * self._limit and not self._disk.is_memory_full:
            self._is_tight.set()

    async def run(self) -> None:
        swept_at = snapshot_at = time.monotonic()
        while True:
            async with give_up_after(_TICK_S):
                await self._is_tight.wait()
            is_idle = not self._is_tight.is_set()
            self._is_tight.clear()
            async with self._writing:
                if time.monotonic() > swept_at + _SWEEP_S:
                    await self._sweep()
                    swept_at = time.monotonic()
                await self._evict()
                if is_idle:
                    await self._load()
            is_due = time.monotonic() > snapshot_at + _SNAPSHOT_S
            await self.write_snapshots(only_first=not is_due)
            snapshot_at = time.monotonic() if is_due else snapshot_at

    async def write_snapshots(self, *, only_first: bool = False) -> None:
        """Snapshot the replicas that have changed, or with `only_first` those that have none."""
        assigned = self._assigned
        for replica in list(assigned.replicas.values()) if assigned.settings.state_dir else ():
            async with self._writing:
                last = self._stores.snapshot_offset(replica)
                is_new = last is None or (last != replica.offset and not only_first)
                if is_new and replica.progress.sources and replica.is_complete:
                    with self._writing_to_disk():
                        await self._write_snapshot(replica)

    async def _write_snapshot(self, replica: Replica) -> None:
        """Store the panes while folding goes on. Then pause it, and store those it changed."""
        await self._stores.store_all(replica)
        self._may_fold.clear()
        try:
            await self._stores.write_snapshot(replica)
        finally:
            self._may_fold.set()
        self._saw_write()

    async def _evict(self) -> None:
        assigned, is_held_up = self._assigned, False
        is_tight = assigned.nbytes > _EVICT_FROM * self._limit
        with self._writing_to_disk():
            for ranked in sorted(self._ranked_panes(), key=_rank) if is_tight else ():
                if assigned.nbytes <= _EVICT_TO * self._limit:
                    break
                is_held_up |= not await self._evict_pane(ranked)
        cause = self._disk.fault or ("a checkpoint is not done" if is_held_up else None)
        self._disk.full_cause = cause if assigned.nbytes > self._limit else None

    async def _evict_pane(self, ranked: _RankedPane) -> bool:
        """Returns False if a checkpoint is writing the pane, so evicting it would free nothing."""
        _, replica, measure, level, pane = ranked
        tier = measure.tiers[level]
        if not tier.sketches.get(pane):
            return True
        try:
            if pane in tier.unstored:
                await self._stores.store(replica, tier, pane)
                self._saw_write()
        except DiskFullError:
            raise
        except UnavailableError:  # its replica is being dropped
            return True
        if (level, pane) in measure.changes.in_flight:
            return False
        measure.evict(level, pane)
        return True

    async def _load(self) -> None:
        """Bring back the panes that were used last, while there is room."""
        assigned, deadline = self._assigned, time.monotonic() + _LOAD_S
        room = _LOAD_TO * self._limit - assigned.nbytes
        tiers = (tier for replica in assigned.replicas.values() for tier in replica.panes.all_tiers)
        if room <= 0 or not any(tier.evicted for tier in tiers):
            return
        for _, _, measure, level, pane in sorted(self._ranked_panes(), key=_rank, reverse=True):
            tier = measure.tiers[level]
            if pane not in tier.evicted:
                continue
            stored = tier.stored[pane]
            if time.monotonic() > deadline or (room := room - stored.nbytes) < 0:
                return
            chunks = stored.read()
            with contextlib.suppress(UnavailableError):  # the replica is to be dropped
                while batch := await asyncio.to_thread(list, islice(chunks, _CHUNKS_AT_A_TIME)):
                    for chunk in batch if pane in tier.evicted else ():
                        tier.bring_back(pane, chunk)

    async def _sweep(self) -> None:
        for replica in list(self._assigned.replicas.values()):
            with self._writing_to_disk():
                await self._stores.sweep(replica)

    def _ranked_panes(self) -> Iterator[_RankedPane]:
        for number, replica in self._assigned.replicas.items():
            is_owned = number in self._assigned.numbers
            for measure in replica.panes.measures.values() if replica.state.is_usable else ():
                for level, tier in enumerate(measure.tiers):
                    for pane in tier.sketches:
                        rank = is_owned, tier.last_use.get(pane, 0), pane.end_ms
                        yield _RankedPane(rank, replica, measure, level, pane)

    @contextlib.contextmanager
    def _writing_to_disk(self) -> Iterator[None]:
        try:
            yield
        except DiskFullError as error:
            if self._disk.fault is None:
                log.warning("%s: %s: make room there", self._assigned.settings.name, error)
            self._disk.fault = str(error)
            if self._assigned.nbytes > self._limit:
                self._disk.short_at = time.monotonic()
        except UnavailableError:
            pass  # the store is damaged or closed, and its replica is being dropped

    def _saw_write(self) -> None:
        if self._disk.fault:
            log.info("%s: the disk takes writes again", self._assigned.settings.name)
        self._disk.fault = None
