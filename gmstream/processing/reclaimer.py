"""Giving the memory that a worker no longer uses back to the system."""

import asyncio
import gc
import math
import time
import weakref

import pyarrow as pa

from gmstream.heap import trim
from gmstream.state.assignment import AssignedPartitions

_RECLAIM_EVERY_S = 60
_SETTLING_S = 0.9


def reclaim() -> None:
    # A closed Kafka client is a reference cycle that holds its last replies. So is an error with
    # its traceback, whose frames may hold a partition.
    gc.collect()
    pa.default_memory_pool().release_unused()
    trim()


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
