"""The connections to a cluster, shared by all its clients in one event loop.

A broker answers a connection's requests in turn, so a request has a connection to itself until its
reply comes. None waits behind a slow fetch, and idle streams need few sockets. A connection is
closed when:

- a request on it fails, times out or is cancelled;
- it has been idle for `IDLE_S`, long before a NAT or a load balancer drops it in silence;
- its broker has hung, or has been dropped by the cluster.
"""

import asyncio
import logging
import math
import random
from collections import defaultdict
from collections.abc import Hashable, Sequence
from time import monotonic
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

from aiokafka.errors import KafkaConnectionError, KafkaError, NodeNotReadyError
from aiokafka.protocol.commit import OffsetCommitRequest, OffsetFetchRequest
from aiokafka.protocol.group import HeartbeatRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.offset import OffsetRequest

from gmstream.kafka.health import TICK_S, Address, BrokerHealth, BrokerLink, Connect
from gmstream.timeouts import give_up_after

log = logging.getLogger(__name__)

IDLE_S = 10
_ASK_ANOTHER_S = 1
_LOG_THROTTLING_S = 600
# Streams send these on timers, often all at once. A broker answers at once, so they take turns on a
# few connections, unless the wait for a turn is long.
_BRIEF = {
    each.API_KEY
    for each in (
        HeartbeatRequest,
        MetadataRequest,
        OffsetCommitRequest,
        OffsetFetchRequest,
        OffsetRequest,
    )
}
_TURNS, _TURN_S = 4, 0.25


class Pool:
    """Open from when the first client joins it until the last one leaves."""

    _open: ClassVar[dict[Hashable, Any]] = {}
    _health: ClassVar[WeakValueDictionary[frozenset[Address], BrokerHealth]] = WeakValueDictionary()

    @classmethod
    def join(
        cls, client: object, seeds: Sequence[Address], options: Hashable, connect: Connect
    ) -> Self:
        """`options` are what `connect` depends on, such as credentials."""
        key = asyncio.get_running_loop(), frozenset(seeds), options
        pool: Self = cls._open.get(key) or cls._open.setdefault(key, cls(key, seeds, connect))
        pool._clients.add(client)
        return pool

    def __init__(self, key: Hashable, seeds: Sequence[Address], connect: Connect) -> None:
        self._key, self._seeds, self._connect = key, seeds, connect
        self.health = self._health.setdefault(frozenset(seeds), BrokerHealth())
        self.brokers: dict[Address, int] = {}
        """With their ids, from the last metadata that any client got."""
        self._clients: set[object] = set()
        self._free: dict[Address, list[BrokerLink]] = defaultdict(list)
        self._taken: dict[BrokerLink, object] = {}  # and by which client
        self._connecting: dict[asyncio.Timeout, Address] = {}
        self._turns: dict[Address, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(_TURNS)
        )
        self._throttled_until: dict[tuple[Address, int], float] = {}  # by kind of request
        self._throttling_logged_at = -math.inf
        watches = self.health.watch(connect, lambda: self.brokers), self._close_unusable()
        self._watchers = list(map(asyncio.create_task, watches))

    async def leave(self, client: object) -> None:
        """The client's requests fail."""
        self._clients.remove(client)
        links = [link for link, user in self._taken.items() if user is client]
        watchers = [] if self._clients else self._watchers
        if not self._clients:
            del self._open[self._key]
            links += [link for free in self._free.values() for link in free]
        for task in watchers:
            task.cancel()
        await asyncio.gather(*watchers, *(link.abort() for link in links), return_exceptions=True)

    async def send(self, client: object, address: Address, request: Any, timeout_s: float) -> Any:
        """Waits first for as long as the broker has asked, if this client is over its quota."""
        kind = address, request.API_KEY
        while (wait_s := self._throttled_until.get(kind, 0) - monotonic()) > 0:
            await asyncio.sleep(wait_s)
        turns = self._turns[address]
        has_turn = request.API_KEY in _BRIEF and await _take_turn(turns)
        try:
            link = await self.take(client, address)
            try:
                reply = await link.ask(request, timeout_s)
            except BaseException:
                link.abort()
                raise
            finally:
                self.give_back(link)
        finally:
            if has_turn:
                turns.release()
        if throttle_ms := getattr(reply, "throttle_time_ms", 0):  # KIP-219
            link.muted_until = self._throttled_until[kind] = monotonic() + throttle_ms / 1000
            self._log_throttling(address, throttle_ms)
        return reply

    async def send_to_any(self, client: object, request: Any, timeout_s: float) -> Any:
        """Ask one broker, and one more after each failure or wait. Raises the last failure."""

        async def ask(address: Address) -> Any:
            reply = await self.send(client, address, request, timeout_s)
            if getattr(reply, "brokers", None) == []:  # it has just started, and knows no topic
                raise KafkaConnectionError(f"{address} lists no broker yet")
            return reply

        unasked = iter(self._best_first())
        waiting: set[asyncio.Future[Any]] = set()
        failure: BaseException = KafkaConnectionError("no broker is known")
        try:
            while (address := next(unasked, None)) or waiting:
                if address:
                    waiting.add(asyncio.ensure_future(ask(address)))
                done, waiting = await asyncio.wait(
                    waiting, timeout=_ASK_ANOTHER_S, return_when=asyncio.FIRST_COMPLETED
                )
                for task in sorted(done, key=lambda task: task.exception() is not None):
                    if not isinstance(error := task.exception(), KafkaError):
                        return task.result()
                    failure = error
            raise failure
        finally:
            for task in waiting:
                task.cancel()

    def is_throttled(self, api_key: int) -> bool:
        now = monotonic()
        return any(key == api_key and now < end for (_, key), end in self._throttled_until.items())

    async def take(self, client: object, address: Address) -> BrokerLink:
        """A free connection, or a new one. The last to be used goes first, so spare ones expire."""
        now, free = monotonic(), self._free[address]
        usable = (link for link in reversed(free) if link.muted_until < now and self._keeps(link))
        if link := next(usable, None):
            free.remove(link)
        else:
            link = await self._open_link(address)
        if client not in self._clients:
            link.abort()
            raise KafkaConnectionError("the client has been closed")
        self._taken[link] = client
        return link

    def give_back(self, link: BrokerLink) -> None:
        del self._taken[link]
        self._free[link.address].append(link)

    async def _open_link(self, address: Address) -> BrokerLink:
        if self.health.is_lost(address):
            raise NodeNotReadyError(f"{address} does not answer")
        try:
            async with asyncio.timeout(None) as attempt:
                self._connecting[attempt] = address
                try:
                    return await self._connect(address)
                finally:
                    del self._connecting[attempt]
        except (KafkaError, OSError) as error:
            raise NodeNotReadyError(f"cannot connect to {address}: {error!r}") from error

    def _keeps(self, link: BrokerLink) -> bool:
        """Whether a free connection is still of use."""
        is_fresh = monotonic() < max(link.answered_at, link.muted_until) + IDLE_S
        return is_fresh and link.connected() and not self.health.has_lost(link)

    async def _close_unusable(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            for attempt, address in self._connecting.items():
                if self.health.is_lost(address) and not attempt.expired():
                    attempt.reschedule(0)
            for link in filter(self.health.has_lost, self._taken):
                link.abort()
            for free in self._free.values():
                for link in [link for link in free if not self._keeps(link)]:
                    free.remove(link)
                    link.abort()

    def _best_first(self) -> list[Address]:
        """Healthy brokers first, and of those the connected ones. Seeds come after brokers."""
        addresses = list({*self.brokers, *self._seeds})
        random.shuffle(addresses)
        return sorted(
            addresses,
            key=lambda at: (self.health.is_suspect(at), at not in self.brokers, not self._free[at]),
        )

    def _log_throttling(self, address: Address, throttle_ms: int) -> None:
        if monotonic() > self._throttling_logged_at + _LOG_THROTTLING_S:
            self._throttling_logged_at = monotonic()
            text = "Kafka at %s asks for a pause of %.1f s, as this client is over its quota"
            log.warning(text, address, throttle_ms / 1000)


async def _take_turn(turns: asyncio.Semaphore) -> bool:
    if not turns.locked():  # the usual case needs no timer
        return await turns.acquire()
    async with give_up_after(_TURN_S):
        return await turns.acquire()
    return False
