"""The sensor network as a live stream: every arrival of a packet at a node is one JSON event."""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import repeat
from typing import Protocol

import msgspec
import numpy as np

from gmstream.demo.files import firmware, standing_files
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
REPORT_WINDOWS = FIRST_FAILURE + 1
"""How many windows the report covers. They hold the paper's 10,000 packets from each source, and
nothing else."""

_DOWN_WINDOWS = 10
_FIRMWARE_WINDOWS = range(20, 24)
_GARBLED_WINDOW = 5  # of each cycle
_MAX_PACKET_BYTES = 100
_MAX_DETOUR_BYTES = 5_000  # only small files get round a failed link, by the weak cross links
_CYCLE_WINDOWS = 30
_MAX_BEHIND_MS = 30_000

Round = Mapping[str, list[bytes]]
"""The messages of one round, by node."""


class Sink(Protocol):
    async def send(self, messages: Round) -> None: ...


class _Arrival(msgspec.Struct, gc=False):
    key: str
    id: int | str
    weight: float | str
    time: int


_encode = msgspec.json.Encoder().encode


class Traffic:
    """Sends window after window of new packets, in real time.

    Every window has the same number of rounds, so a chart dips only when the link is down. Files
    go out with a window's first round.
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
            if number == 0 and window >= REPORT_WINDOWS:
                for event in _extra_events(window, time_ms):
                    messages[event.key].append(_encode(event))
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
    rounds = [
        simulate(
            LAYERS, ROUND_PACKETS, seed=number, first_id=number * packets, failed_link=failed_link
        )
        for number in range(window * WINDOW_ROUNDS, (window + 1) * WINDOW_ROUNDS)
    ]
    return [replace(run, sizes=np.ceil(run.sizes * _MAX_PACKET_BYTES)) for run in rounds]


def _extra_events(window: int, time_ms: int) -> Iterator[_Arrival]:
    """The arrivals of files, and once a cycle a message that the worker must reject."""
    cycle, place = divmod(window, _CYCLE_WINDOWS)
    for chain in CHAINS:
        files = standing_files(chain, window)
        if chain == CHAINS[0] and place in _FIRMWARE_WINDOWS:
            files |= firmware(cycle + 1)
        for node in (f"{chain}{layer}" for layer in range(1, LAYERS + 1)):
            if node == FAILING_LINK[1] and is_down(window):
                files = {path: size for path, size in files.items() if size <= _MAX_DETOUR_BYTES}
            yield from (_Arrival(node, path, size, time_ms) for path, size in files.items())
    if place == _GARBLED_WINDOW:
        yield _Arrival("B17", "garbled", "4#7", time_ms)


def messages_of(network: Network, time_ms: int) -> Round:
    messages = {}
    for node in network.copies:
        ids, sizes = network.arrivals(node)
        events = map(_Arrival, repeat(node), ids.tolist(), sizes.tolist(), repeat(time_ms))
        messages[node] = list(map(_encode, events))
    return messages
