"""Giving the memory that a worker no longer uses back to the system."""

import asyncio
import ctypes
import gc
import weakref

import pyarrow as pa

from gmstream.state.assignment import AssignedPartitions

_RECLAIM_EVERY_S = 60
_M_ARENA_MAX = -8
_libc = ctypes.CDLL(None)
_malloc_trim = getattr(_libc, "malloc_trim", None)  # only glibc has it, or needs it


def use_one_heap() -> None:
    """glibc would give each new thread a heap, and keep the free memory at the end of each."""
    if _malloc_trim:
        _libc.mallopt(_M_ARENA_MAX, 1)


def reclaim() -> None:
    # A closed Kafka client is a reference cycle that holds its last replies. So is an error with
    # its traceback, whose frames may hold a partition.
    gc.collect()
    pa.default_memory_pool().release_unused()
    if _malloc_trim:
        _malloc_trim(ctypes.c_size_t(0))  # free() returns only what lies at the end of the heap


async def reclaim_regularly() -> None:
    """For a process whose collector seldom runs. This also returns what expired panes took."""
    while True:
        for _ in range(_RECLAIM_EVERY_S):
            await asyncio.sleep(1)
            gc.collect(1)  # errors are cycles, and a fault's worth of them would fragment the heap
        reclaim()


class Reclaimer:
    """Reclaims memory after partitions have come or gone."""

    def __init__(self, assigned: AssignedPartitions) -> None:
        self._assigned = assigned
        self._seen: object = None
        self._reclaimed: object = None

    async def check(self) -> None:
        """Wait until two checks find the same partitions, so that all work has let go of others."""
        assigned = self._assigned
        held = set(assigned.restored), set(map(weakref.ref, assigned.replicas.values()))
        if held == self._seen and held != self._reclaimed:
            reclaim()
            self._reclaimed = held
        self._seen = held
