"""Giving the memory that a worker no longer uses back to the system."""

import asyncio
import ctypes
import gc
import math
import time
import weakref

import pyarrow as pa

from gmstream.state.assignment import AssignedPartitions

_RECLAIM_EVERY_S = 60
_SETTLING_S = 0.9
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_libc = ctypes.CDLL(None)
_malloc_trim = getattr(_libc, "malloc_trim", None)  # only glibc has it, or needs it


def use_one_heap() -> None:
    """glibc would give each new thread a heap, and keep the free memory at the end of each.

    That one is trimmed by `reclaim`. glibc would do it after each slice, and fault the pages back.
    """
    if _malloc_trim:
        _libc.mallopt(_M_ARENA_MAX, 1)
        _libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        _libc.mallopt(_M_TRIM_THRESHOLD, 256 << 20)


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
    """Reclaims memory after partitions have come or gone. Once serves all streams that wait."""

    _reclaimed_at = -math.inf

    def __init__(self, assigned: AssignedPartitions) -> None:
        self._assigned = assigned
        self._seen: object = None
        self._settled_at = math.inf

    async def check(self) -> None:
        """Wait a moment after a change, so that all work has let go of the old partitions."""
        assigned, now = self._assigned, time.monotonic()
        held = set(assigned.restored), set(map(weakref.ref, assigned.replicas.values()))
        if held != self._seen:
            self._seen, self._settled_at = held, now + _SETTLING_S
        last = Reclaimer._reclaimed_at
        if last < self._settled_at <= now and now > last + _SETTLING_S:
            reclaim()
            Reclaimer._reclaimed_at = time.monotonic()
