"""The sensor network as a live stream: every arrival of a packet at a node is one JSON event."""

import asyncio
import time
from collections.abc import Callable, Mapping
from itertools import repeat
from typing import Protocol

import msgspec

from gmstream.demo.network import CHAINS, Network, join, simulate

TOPIC = "packets"
LAYERS = 30
WINDOW_MS = 2_000
WINDOW_ROUNDS = 8
ROUND_PACKETS = 250
"""Packets from each source in a round. This makes about 37,000 events a second."""

FAILING_LINK = ("A4", "A5")
FIRST_FAILURE = 4
"""The window in which the link first fails, counted from 0."""
_DOWN_WINDOWS = 10
_CYCLE_WINDOWS = 30
_MAX_BEHIND_MS = 30_000

Messages = Mapping[str, list[bytes]]
"""The messages of one round, by node."""


class Sink(Protocol):
    async def send(self, messages: Messages) -> None: ...


class _Event(msgspec.Struct, gc=False):
    key: str
    id: int
    weight: float
    time: int


_encode = msgspec.json.Encoder().encode


class Traffic:
    """Sends window after window of new packets, in real time.

    Every window has the same number of rounds, so a chart dips only when the link is down.
    """

    def __init__(self, sink: Sink, on_link: Callable[[bool], None]) -> None:
        """`on_link` is told whether the link is down, each time that changes."""
        self.events = 0
        """How many the sink has taken."""
        self.end_ms = 0
        """The end of the last window that was sent."""
        self._sink, self._on_link = sink, on_link
        self._windows = 0

    async def send_window(self) -> Network:
        now_ms, window = time.time_ns() // 1_000_000, self._windows
        # After a suspend, or on a slow machine, skip to the present and do not try to catch up.
        if now_ms - self.end_ms > _MAX_BEHIND_MS:
            self.end_ms = now_ms - now_ms % WINDOW_MS
        if is_down(window) != is_down(window - 1):
            self._on_link(is_down(window))
        rounds = rounds_of(window)
        for number, network in enumerate(rounds):
            time_ms = self.end_ms + number * WINDOW_MS // WINDOW_ROUNDS
            await asyncio.sleep(time_ms / 1_000 - time.time())
            messages = messages_of(network, time_ms)
            await self._sink.send(messages)
            self.events += sum(map(len, messages.values()))
        self._windows += 1
        self.end_ms += WINDOW_MS
        return join(rounds)

    async def send_for_ever(self) -> None:
        while True:
            await self.send_window()


def is_down(window: int) -> bool:
    return window >= FIRST_FAILURE and (window - FIRST_FAILURE) % _CYCLE_WINDOWS < _DOWN_WINDOWS


def rounds_of(window: int) -> list[Network]:
    """Simulate each round of a window. The seeds are fixed, so every run is the same."""
    failed_link = FAILING_LINK if is_down(window) else None
    packets = len(CHAINS) * ROUND_PACKETS
    return [
        simulate(
            LAYERS, ROUND_PACKETS, seed=number, first_id=number * packets, failed_link=failed_link
        )
        for number in range(window * WINDOW_ROUNDS, (window + 1) * WINDOW_ROUNDS)
    ]


def messages_of(network: Network, time_ms: int) -> Messages:
    messages = {}
    for node in network.copies:
        ids, sizes = network.arrivals(node)
        events = map(_Event, repeat(node), ids.tolist(), sizes.tolist(), repeat(time_ms))
        messages[node] = list(map(_encode, events))
    return messages
