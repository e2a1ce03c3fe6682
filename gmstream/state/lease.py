"""Knowing that no other worker can have been given this worker's partitions."""

import math
from collections.abc import Awaitable, Callable
from time import monotonic

_MARGIN = 0.8  # of the timeout, for clocks that run at different rates


class Lease:
    """A worker that was paused or cut off may have lost its partitions without knowing it.

    The group moves them only when the member rejoins or its session times out. So a heartbeat
    that the coordinator accepts proves ownership for one timeout from when it was sent. Past
    that, the worker commits nothing, and answers only as a standby does.
    """

    def __init__(
        self, confirmed_at: Callable[[int], Awaitable[float | None]], timeout_s: float
    ) -> None:
        """`confirmed_at` gives the time of sending of a generation's last accepted heartbeat."""
        self._confirmed_at, self._length_s = confirmed_at, timeout_s * _MARGIN
        self._generation: int | None = None
        self._until = 0.0
        self.renewed_at = -math.inf
        """When the last accepted heartbeat was sent, in whichever generation."""
        self.is_ending = False
        """A rebalance or a stop is near: finish the work in hand, and begin no more."""

    @property
    def is_held(self) -> bool:
        return monotonic() < self._until

    def begin(self, generation: int) -> None:
        self._generation, self._until, self.is_ending = generation, 0.0, False

    def end(self) -> None:
        self._generation, self._until = None, 0.0

    async def renew(self) -> None:
        if (generation := self._generation) is None:
            return
        sent = await self._confirmed_at(generation)
        if sent is not None and generation == self._generation:
            self._until = max(self._until, sent + self._length_s)
            self.renewed_at = max(self.renewed_at, sent)
