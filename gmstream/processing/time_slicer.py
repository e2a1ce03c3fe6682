"""Cutting work into time slices, since queries and the app's own agents share the event loop."""

import asyncio
import time
from collections.abc import Callable, Iterator

import numpy as np

from gmstream.events import Messages

# A slice has a fixed cost of about a millisecond, and a request may have to wait for all of it.
_SLICE_S = 0.02
_STEPS = 12  # iterations of the event loop that take a request from its socket to its reply
_POLL_S = 0.001
_MIN_BYTES, _MAX_BYTES = 32 << 10, 16 << 20
_MESSAGE_BYTES = 16  # what even an empty message counts for


class TimeSlicer:
    """Learns how many bytes fit in a slice. That varies a hundredfold with format and keys."""

    def __init__(self) -> None:
        self._slice_bytes = 4 * _MIN_BYTES

    def slices(self, messages: Messages) -> Iterator[Messages]:
        """The messages in about equal parts, each of at least one message."""
        edges = np.concatenate([[0], np.cumsum(messages.value_sizes + _MESSAGE_BYTES)])
        start = 0
        while start < len(messages):
            left = int(edges[-1] - edges[start])
            parts = -(-left // self._slice_bytes)
            end = int(edges.searchsorted(edges[start] + left // parts))
            yield messages.take(slice(start, end))
            start = end

    def learn(self, messages: Messages, seconds: float) -> None:
        """Adjust the size of slices to the time that this one took."""
        size = int(messages.value_sizes.sum()) + _MESSAGE_BYTES * len(messages)
        fitting = int(size * _SLICE_S / max(seconds, 1e-6))
        # A few messages cost mostly the call itself, and say nothing of how many would fit.
        if seconds > _SLICE_S or fitting > self._slice_bytes:
            self._slice_bytes = min(max(fitting, _MIN_BYTES), _MAX_BYTES)


async def yield_to_queries(has_query: Callable[[], bool]) -> None:
    """Pause between two slices, until requests in progress are answered or for 20 ms at most.

    A request needs many iterations of the event loop. With a plain `sleep(0)` here, it would wait
    for a slice at each of them. `has_query` tells of one that is merging in a thread.
    """
    deadline, steps = time.monotonic() + _SLICE_S, 0
    while steps < _STEPS and time.monotonic() < deadline:
        steps = 0 if has_query() else steps + 1
        await asyncio.sleep(0 if steps else _POLL_S)
