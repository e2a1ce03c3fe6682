"""The client inside aiokafka's consumer, producer and admin client, changed in five ways.

- It closes its connections to a broker that has hung or been dropped. Their requests fail, and
  aiokafka retries them with new metadata. Otherwise they would wait for the request timeout.
- A request that any broker can answer goes to another if the first fails or is slow.
- Its requests for metadata create no topic, and cover only the topics that it uses.
- A coordinator's error is not taken to mean that a group has committed nothing.
- Its connections copy a reply fewer times, by `kafka/frames.py`.

This overrides private methods of aiokafka, which is pinned.
"""

import asyncio
import contextlib
import random
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Iterable
from time import monotonic
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.client import log as aiokafka_log
from aiokafka.conn import CloseReason, create_conn
from aiokafka.errors import KafkaConnectionError, KafkaError, NotCoordinatorError, for_code
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.metadata import MetadataRequest

from gmstream.kafka.failover.health import HUNG_S, TICK_S, Address, BrokerHealth, abort
from gmstream.kafka.frames import with_whole_frames

_T = TypeVar("_T")

_ASK_ANOTHER_S = 1
_CONNECTION_OPTIONS = (
    "client_id",
    "request_timeout_ms",
    "ssl_context",
    "security_protocol",
    "sasl_mechanism",
    "sasl_plain_username",
    "sasl_plain_password",
    "sasl_kerberos_service_name",
    "sasl_kerberos_domain_name",
    "sasl_oauth_token_provider",
)

_health: WeakValueDictionary[frozenset[Address], BrokerHealth] = WeakValueDictionary()
"""By bootstrap addresses."""


def with_failover(
    owner: _T, may_create: Callable[[str], bool] = lambda _: False, *, lists_all: bool = False
) -> _T:
    """Change the client of a consumer, producer or admin client that has not been started.

    `may_create` names the topics that the broker may still create when the client asks for them.
    `lists_all` keeps aiokafka's way of fetching the whole cluster's metadata while it has no topic.
    """
    client: Any = getattr(owner, "client", None) or owner._client  # type: ignore[attr-defined]
    client.__class__ = _FailoverClient  # aiokafka has no hook, and has handed the client around
    client.set_up(may_create, lists_all)
    return owner


def health_of(client: Any) -> BrokerHealth:
    health: BrokerHealth = client._health
    return health


class _AnyBroker(int):
    """The id of a broker that was picked at random, so another will do as well."""


class _FailoverClient(AIOKafkaClient):  # type: ignore[misc]
    # aiokafka connects to one broker at a time, so one that hangs would keep it from the others.
    _get_conn_lock = contextlib.nullcontext()

    def set_up(self, may_create: Callable[[str], bool], lists_all: bool) -> None:
        self._may_create, self._lists_all = may_create, lists_all
        self._seeds = [Address(host, port) for host, port, _ in self.hosts]
        self._health = _health.setdefault(frozenset(self._seeds), BrokerHealth())
        self._connect_locks: dict[tuple[int, int], asyncio.Lock] = defaultdict(asyncio.Lock)
        self._connecting: dict[asyncio.Timeout, Address] = {}
        self._watchers: list[asyncio.Task[None]] = []

    async def bootstrap(self) -> None:
        async def ask(address: Address) -> Any:
            connection = await self._connect(address)
            try:
                reply = await connection.send(MetadataRequest([]))
            finally:
                abort(connection)
            if not reply.brokers:
                raise KafkaConnectionError(f"{address.host}:{address.port} lists no broker yet")
            return reply

        try:
            reply = await _first_answer(ask, self._best_first(self._seeds))
        except (KafkaError, OSError) as error:
            message = f"Unable to bootstrap from {self.hosts}: {error!r}"
            aiokafka_log.error("%s", message)  # which `--verbose` shows
            raise KafkaConnectionError(message) from error
        self.cluster.update_metadata(reply)
        if not self._watchers:
            self._sync_task = asyncio.create_task(self._md_synchronizer())
            watch = self._health.watch(self._connect, self._node_ids)
            self._watchers = [asyncio.create_task(each) for each in (watch, self._leave_lost())]

    async def close(self) -> None:
        watchers, self._watchers = self._watchers, []
        for task in watchers:
            task.cancel()
        # The watchers have stopped, so nothing else would end a flush to a broker that has hung.
        for connection in self._conns.values():
            if self._is_suspect(Address(connection.host, connection.port)):
                abort(connection)
        await super().close()
        await asyncio.gather(*watchers, return_exceptions=True)

    def get_random_node(self) -> int:
        return _AnyBroker(super().get_random_node())

    async def send(self, node_id: int, request: Any, **options: Any) -> Any:
        if isinstance(request, MetadataRequest) and request._allow_auto_topic_creation is None:
            request._allow_auto_topic_creation = False
        send = super().send
        if isinstance(request, OffsetFetchRequest):
            return _with_partition_errors(request, await send(node_id, request, **options))
        if not isinstance(node_id, _AnyBroker):
            return await send(node_id, request, **options)
        ids = self._node_ids()
        return await _first_answer(
            lambda address: send(ids[address], request, **options), self._best_first(ids)
        )

    async def _metadata_update(self, cluster: Any, topics: Collection[str] | None) -> bool:
        asked = None if topics is None or (self._lists_all and not topics) else list(topics)
        try:
            reply = await self.send(_AnyBroker(), MetadataRequest(asked))
            missing = [topic for error, topic, *_ in reply.topics if error]
            if wanted := list(filter(self._may_create, missing)):
                await self.send(_AnyBroker(), MetadataRequest(wanted, True))
        except (KafkaError, OSError):
            await asyncio.sleep(self._retry_backoff)  # some callers ask again at once
            return False
        cluster.update_metadata(reply)
        return bool(reply.brokers)

    async def _get_conn(self, node_id: int, *, group: int = ConnectionGroup.DEFAULT) -> Any:
        connection = self._conns.get((node_id, group))
        if connection and connection.connected():
            return connection
        if broker := self.cluster.broker_metadata(node_id):
            address = Address(broker.host, broker.port)
            if not self._is_lost(address):
                with contextlib.suppress(TimeoutError):
                    return await self._open(node_id, group, address)
        self.force_metadata_update()
        return None

    async def _open(self, node_id: int, group: int, address: Address) -> Any:
        """Raises TimeoutError if the broker is lost meanwhile."""
        async with asyncio.timeout(None) as attempt:
            self._connecting[attempt] = address
            try:
                async with self._connect_locks[node_id, group]:
                    return with_whole_frames(await super()._get_conn(node_id, group=group))
            finally:
                del self._connecting[attempt]

    async def _leave_lost(self) -> None:
        """End whatever waits for a broker that is lost."""
        while True:
            await asyncio.sleep(TICK_S)
            for attempt, address in self._connecting.items():
                if self._is_lost(address) and not attempt.expired():
                    attempt.reschedule(0)
            for connection in list(self._conns.values()):
                address = Address(connection.host, connection.port)
                # A broker at its connection limit ignores probes, but still serves its connections.
                is_quiet = monotonic() - connection._last_action > HUNG_S
                if address in self._health.dropped or (address in self._health.hung and is_quiet):
                    abort(connection, CloseReason.CONNECTION_TIMEOUT)

    def _is_lost(self, address: Address) -> bool:
        return address in self._health.dropped or address in self._health.hung

    def _is_suspect(self, address: Address) -> bool:
        return self._is_lost(address) or address in self._health.silent

    def _best_first(self, addresses: Collection[Address]) -> list[Address]:
        return sorted(random.sample(list(addresses), len(addresses)), key=self._is_suspect)

    def _node_ids(self) -> dict[Address, int]:
        return {Address(each.host, each.port): each.nodeId for each in self.cluster.brokers()}

    async def _connect(self, address: Address) -> Any:
        options = {name: getattr(self, f"_{name}") for name in _CONNECTION_OPTIONS}
        return await create_conn(*address, **options)


def _with_partition_errors(request: Any, reply: Any) -> Any:
    """Since KIP-88 a group's error comes once, with no partition. aiokafka looks only at those."""
    if code := getattr(reply, "error_code", 0):
        # On this error aiokafka looks for the coordinator again, and retries.
        code = NotCoordinatorError.errno if for_code(code).retriable else code
        asked = request._partitions or [("", [0])]
        reply.topics = [(topic, [(n, -1, "", code) for n in numbers]) for topic, numbers in asked]
    return reply


async def _first_answer(ask: Callable[[Address], Awaitable[_T]], among: Iterable[Address]) -> _T:
    """Ask one broker, and one more after each failure or wait. Raises the last failure."""
    unasked = iter(among)
    waiting: set[asyncio.Future[_T]] = set()
    failure: BaseException = KafkaConnectionError("no broker is known")
    try:
        while (address := next(unasked, None)) or waiting:
            if address:
                waiting.add(asyncio.ensure_future(ask(address)))
            done, waiting = await asyncio.wait(
                waiting, timeout=_ASK_ANOTHER_S, return_when=asyncio.FIRST_COMPLETED
            )
            for each in sorted(done, key=lambda each: each.exception() is not None):
                if not isinstance(error := each.exception(), KafkaError | OSError):
                    return each.result()
                failure = error
        raise failure
    finally:
        for each in waiting:
            each.cancel()
