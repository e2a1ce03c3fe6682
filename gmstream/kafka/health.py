"""Which brokers still answer, and which the cluster has dropped.

A slow request proves nothing, since a join or a fetch is slow by design. So each broker is probed
on a connection of its own: it is asked to list the cluster's brokers, which it can do at once.
A broker that is cut off from the rest still answers and lists itself, so the others' lists decide.
"""

import asyncio
import logging
import math
import threading
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, NamedTuple, Protocol

from aiokafka.protocol.metadata import MetadataRequest

log = logging.getLogger(__name__)

# Waits are counted in ticks, so that a pause of this process is not blamed on a broker.
TICK_S = 0.25
HUNG_S = 10
_SILENT_S = 4
_FORGOTTEN_S = 600
_PROBE_INTERVAL_S = 1
_MAX_PROBES_A_SECOND = 10
_VOTERS = 3


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class BrokerLink(Protocol):
    """A connection to a broker. Times are by the monotonic clock."""

    muted_until: float
    """The broker reads nothing from it until then, as the client is over its quota."""

    @property
    def address(self) -> Address: ...

    @property
    def answered_at(self) -> float: ...

    def connected(self) -> bool: ...

    async def ask(self, request: Any, timeout_s: float) -> Any: ...

    def abort(self) -> Any:
        """Close at once, and fail its request. The result can be awaited."""


Connect = Callable[[Address], Awaitable[BrokerLink]]


class BrokerHealth:
    """What the clients of one cluster share. They read its fields from any thread."""

    def __init__(self) -> None:
        self.silent: frozenset[Address] = frozenset()
        """These have not answered for some seconds, or have refused to connect."""
        self.hung: frozenset[Address] = frozenset()
        """These left the last probe waiting for `HUNG_S`."""
        self.dropped: frozenset[Address] = frozenset()
        """The other brokers no longer list these, so Kafka has moved their work."""
        self.is_in_minority = False
        """At most half of the brokers answer. The others may have elected new leaders."""
        self._brokers: dict[Address, _Broker] = {}
        self._is_watched = threading.Lock()

    def is_lost(self, address: Address) -> bool:
        return address in self.dropped or address in self.hung

    def is_suspect(self, address: Address) -> bool:
        return self.is_lost(address) or address in self.silent

    def has_lost(self, link: BrokerLink) -> bool:
        """Whether its broker has been dropped, or has said nothing on it since a probe that hung.

        A broker at its connection limit ignores probes, but still serves its connections.
        """
        broker = self._brokers.get(link.address)
        return link.address in self.dropped or bool(broker and link.answered_at < broker.hung_at)

    async def watch(self, connect: Connect, known: Callable[[], dict[Address, int]]) -> None:
        """Probe until cancelled. Each pool calls this, and one at a time does the work."""
        await asyncio.sleep(TICK_S)  # most clients that ask only one thing are gone by then
        while not self._is_watched.acquire(blocking=False):
            await asyncio.sleep(_PROBE_INTERVAL_S)
        try:
            while True:
                self._judge(known())
                interval_s = max(_PROBE_INTERVAL_S, len(self._brokers) / _MAX_PROBES_A_SECOND)
                for broker in self._brokers.values():
                    broker.tick(connect, interval_s)
                await asyncio.sleep(TICK_S)
        finally:
            for broker in self._brokers.values():
                broker.disconnect()
            self._brokers = {}  # a verdict would stand with nothing to revise it
            self._judge({})
            self._is_watched.release()

    def _judge(self, known: dict[Address, int]) -> None:
        brokers = self._brokers
        answering = [each for each in brokers.values() if each.listed and not each.is_silent]
        answering.sort(key=lambda each: each.answered_at, reverse=True)
        for listed in (known, *(each.listed for each in answering[:_VOTERS])):
            for address in listed.keys() - brokers.keys():
                if not _is_voted_out(address, answering):
                    brokers[address] = _Broker(listed[address], address)
        dropped = {address for address in brokers if _is_voted_out(address, answering)}
        if all(each.address in dropped for each in answering):
            dropped.clear()  # each is missing from the others' lists, so trust none of them
        for address, broker in list(brokers.items()):
            broker.report(is_dropped=address in dropped)
            if address in dropped and broker.waited_s > _FORGOTTEN_S:
                brokers.pop(address).disconnect()
        self.dropped = frozenset(dropped)
        self.silent = frozenset(each.address for each in brokers.values() if each.is_silent)
        self.hung = frozenset(each.address for each in brokers.values() if each.is_hung)
        members = brokers.keys() - dropped
        self.is_in_minority = 0 < len(members - self.silent) <= len(members) / 2


def _is_voted_out(address: Address, latest_first: Iterable["_Broker"]) -> bool:
    voters = [each for each in latest_first if each.address != address][:_VOTERS]
    return 2 * sum(address not in each.listed for each in voters) > len(voters)


class _Broker:
    """The probes of one broker, and what has been logged of it."""

    def __init__(self, node_id: int, address: Address) -> None:
        self.address = address
        self.listed: dict[Address, int] = {}
        """The brokers in its last answer, with their ids."""
        self.answered_at = 0.0
        self.waited_s = 0.0
        """The time since the first probe that it has not answered."""
        self.is_hung = False
        self.hung_at = -math.inf
        """When the last probe that hung was sent."""
        self._name = f"Kafka broker {node_id} at {address}"
        self._link: BrokerLink | None = None
        self._probe: asyncio.Task[None] | None = None
        self._probe_age_s = 0.0
        self._reported = "well"

    @property
    def is_silent(self) -> bool:
        return self.waited_s > _SILENT_S

    def tick(self, connect: Connect, interval_s: float) -> None:
        self._probe_age_s += TICK_S
        if self._probe and not self._probe.done() and self._probe_age_s >= HUNG_S:
            self.is_hung, self.hung_at = True, time.monotonic() - HUNG_S
            self.disconnect()
        if self._probe is None or (self._probe.done() and self._probe_age_s >= interval_s):
            self._probe, self._probe_age_s = asyncio.create_task(self._ask(connect)), 0
            self.waited_s += TICK_S
        elif self.waited_s:
            self.waited_s += TICK_S

    def disconnect(self) -> None:
        if self._probe:
            self._probe.cancel()
        if self._link:
            self._link.abort()
        self._probe = self._link = None

    def report(self, *, is_dropped: bool) -> None:
        """Log a change of state. A clean shutdown delays nothing, so it gets no warning."""
        before = self._reported
        if is_dropped and before != "dropped":
            self._reported = "dropped"
            log.info("%s has left the cluster: turning to the other brokers", self._name)
        elif self.is_silent and before == "well":
            self._reported = "silent"
            log.warning(
                "%s has not answered for %d s: the partitions and groups that it leads must wait "
                "until it is back or Kafka has moved them",
                self._name,
                self.waited_s,
            )
        elif not (is_dropped or self.is_silent) and before != "well":
            self._reported = "well"
            log.info("%s is back", self._name)

    async def _ask(self, connect: Connect) -> None:
        try:
            if self._link and not self._link.connected():
                self._link.abort()
                self._link = None
            self._link = self._link or await connect(self.address)
            reply = await self._link.ask(MetadataRequest([]), _FORGOTTEN_S)
        except Exception as error:
            log.debug("%s: the probe failed: %r", self._name, error)
        else:
            self.listed = {Address(host, port): id for id, host, port, *_ in reply.brokers}
            self.answered_at, self.waited_s = time.monotonic(), 0
        self.is_hung = False  # a refusal comes at once, so it keeps no client waiting
