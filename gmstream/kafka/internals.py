"""Every use of a private name of aiokafka.

It is pinned for this file's sake. The tests try each use against a real broker.
"""

import asyncio
import contextlib
import logging
import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from functools import partial
from time import monotonic
from typing import Any, NamedTuple, TypeVar

from aiokafka import AIOKafkaClient, ConsumerRecord, TopicPartition, errors
from aiokafka.client import log as aiokafka_log
from aiokafka.conn import AIOKafkaConnection
from aiokafka.consumer.fetcher import READ_COMMITTED, PartitionRecords
from aiokafka.errors import KafkaConnectionError, KafkaError
from aiokafka.protocol.admin import SaslAuthenticateRequest
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.group import HeartbeatRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.memory_records import MemoryRecords, _MemoryRecordsPy

from gmstream.errors import GmstreamError
from gmstream.kafka.frames import Frames
from gmstream.kafka.health import Address
from gmstream.kafka.pool import Pool
from gmstream.kafka.sasl.oauth import TokenProvider

log = logging.getLogger(__name__)

_T = TypeVar("_T")

MAX_REQUEST_BYTES = 1_000_000  # Event Hubs closes the connection at 1,046,528
_RECEIVE_BYTES = 4 << 20
_USED_PART = 0.7  # of a SASL session. The rest is for requests that wait in the broker's queue.
_CONNECTION_OPTIONS = (
    "client_id",
    "ssl_context",
    "security_protocol",
    "sasl_mechanism",
    "sasl_plain_username",
    "sasl_plain_password",
    "sasl_kerberos_service_name",
    "sasl_kerberos_domain_name",
    "sasl_oauth_token_provider",
)


class InvalidRecordError(errors.UnknownError):  # type: ignore[misc]
    """aiokafka lacks this code, and reports it as it does a passing fault of the broker."""

    errno, message = 87, "INVALID_RECORD"


class _Link(AIOKafkaConnection):  # type: ignore[misc]
    """A connection that copies a reply once, and retires before its SASL session expires.

    A broker tells how long a session lasts (KIP-368), and answers the first request after that by
    closing the connection. Signing in again on the same connection would need the same principal,
    and a renewed AWS role may be another.
    """

    _signed_in: set[Address] = set()  # noqa: RUF012
    """The brokers at which the last attempt to sign in succeeded."""
    muted_until = -math.inf
    _retire_at = math.inf

    @classmethod
    async def open(cls, options: dict[str, Any], address: Address) -> "_Link":
        link = cls(*address, **options)
        await link.connect()
        # The stream still tells when the socket closes. uvloop goes on reading through it.
        link._protocol.data_received = partial(cls._receive, weakref.ref(link), Frames())
        if hasattr(transport := link._writer.transport, "max_size"):
            transport.max_size = _RECEIVE_BYTES
        return link

    @property
    def address(self) -> Address:
        return Address(self.host, self.port)

    @property
    def answered_at(self) -> float:
        return float(self._last_action)

    def connected(self) -> bool:
        return monotonic() < self._retire_at and bool(super().connected())

    async def ask(self, request: Any, timeout_s: float) -> Any:
        self._request_timeout = timeout_s
        try:
            return await self.send(request)
        except TimeoutError:
            raise errors.RequestTimedOutError(f"{self.address} did not answer") from None
        except OSError as error:
            raise KafkaConnectionError(f"{self.address}: {error!r}") from error

    def abort(self) -> Any:
        if self._writer:
            self._writer.transport.abort()
        return asyncio.shield(self.close())

    def send(self, request: Any, expect_response: bool = True) -> Any:
        reply = super().send(request, expect_response)
        return self._read_session(reply) if isinstance(request, SaslAuthenticateRequest) else reply

    @staticmethod
    def _receive(reference: "weakref.ref[_Link]", frames: Frames, data: bytes) -> None:
        for reply in frames.feed(data):
            if (link := reference()) and link._reader:  # unless closed
                link._handle_frame(reply)

    async def _read_session(self, pending: Any) -> Any:
        sent, reply = monotonic(), await pending
        # A token is refused with a challenge (RFC 7628), which aiokafka takes for success.
        if self._sasl_mechanism == "OAUTHBEARER" and b'"status"' in (reply.sasl_auth_bytes or b""):
            raise errors.AuthenticationFailedError("the broker refuses the token")
        if lifetime_ms := getattr(reply, "session_lifetime_ms", 0):
            self._retire_at = sent + _USED_PART * lifetime_ms / 1000
        return reply

    async def _do_sasl_handshake(self) -> None:
        """Callers report any failure to sign in as a broker that is down, so log the cause."""
        try:
            await super()._do_sasl_handshake()
        except (KafkaConnectionError, TimeoutError):
            raise
        except KafkaError as error:
            if isinstance(provider := self._sasl_oauth_token_provider, TokenProvider):
                provider.tokens.refused()
            self._log_failure(str(error))
            raise
        except Exception as error:
            # A token provider may raise anything, which would end aiokafka's background tasks.
            cause = str(error) if isinstance(error, GmstreamError) else type(error).__name__
            self._log_failure(cause)
            raise KafkaConnectionError(cause) from None
        self._signed_in.add(self.address)

    def _log_failure(self, cause: str) -> None:
        try:
            self._signed_in.remove(self.address)
        except KeyError:  # Already logged, or the first attempt, which the caller reports.
            return
        log.warning("can no longer sign in to Kafka at %s: %s", self.address, cause)


class _AnyBroker(int):
    """Stands for the id of whichever broker answers."""


class Client(AIOKafkaClient):  # type: ignore[misc]
    """The client inside aiokafka's consumer, producer and admin client, changed in these ways.

    - It has no connections of its own, and uses a `Pool`.
    - A request that any broker can answer goes to another if the first fails or is slow.
    - Its requests for metadata create no topic, and cover only the topics that it uses.
    - A coordinator's error is not taken to mean that a group has committed nothing.
    - It sends the batches of several partitions in requests of at most `MAX_REQUEST_BYTES`.
    - It keeps the error codes of produce replies, since aiokafka drops those that it lacks.
    """

    may_create: Callable[[str], bool] = staticmethod(lambda _: False)
    lists_all = False
    last_heartbeat: tuple[int, float] | None = None
    """The generation of the last heartbeat that a coordinator confirmed, and when it was sent."""
    produce_codes: dict[TopicPartition, int]
    """The error code of the last batch that was sent to each partition."""
    _pool: Pool | None = None
    _sync_task: asyncio.Task[None] | None

    @property
    def pool(self) -> Pool:
        if self._pool is None:
            raise KafkaConnectionError("the client is not open")
        return self._pool

    async def bootstrap(self) -> None:
        self.produce_codes = {}
        options = {name: getattr(self, f"_{name}") for name in _CONNECTION_OPTIONS}
        seeds = [Address(host, port) for host, port, _ in self.hosts]
        self._pool = Pool.join(self, seeds, tuple(options.values()), partial(_Link.open, options))
        try:
            self._take_metadata(self.cluster, await self.send(_AnyBroker(), MetadataRequest([])))
        except asyncio.CancelledError:
            await self.close()
            raise
        except KafkaError as error:
            await self.close()
            message = f"Unable to bootstrap from {self.hosts}: {error!r}"
            aiokafka_log.error("%s", message)  # which `--verbose` shows
            raise KafkaConnectionError(message) from error
        self._sync_task = self._sync_task or asyncio.create_task(self._md_synchronizer())

    async def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool:
            await pool.leave(self)
        await super().close()

    def get_random_node(self) -> int:
        return _AnyBroker()

    async def ready(self, node_id: int, **_: Any) -> bool:
        try:
            pool = self.pool
            pool.give_back(await pool.take(self, self._address(node_id)))
        except KafkaError:
            self.force_metadata_update()
            return False
        return True

    async def send(self, node_id: int, request: Any, **_: Any) -> Any:
        if isinstance(request, MetadataRequest) and request._allow_auto_topic_creation is None:
            request._allow_auto_topic_creation = False
        if isinstance(node_id, _AnyBroker):
            return await self.pool.send_to_any(self, request, self._request_timeout_ms / 1000)
        if isinstance(request, ProduceRequest):
            first, *rest = [await self._send(node_id, part) for part in _split(request)]
            for reply in rest:
                first.topics += reply.topics
            for topic, partitions in first.topics:
                for number, code, *_rest in partitions:
                    self.produce_codes[TopicPartition(topic, number)] = code
            return first
        sent_at, reply = monotonic(), await self._send(node_id, request)
        if isinstance(request, OffsetFetchRequest):
            _spread_error(request, reply)
        # A coordinator that is cut off from the cluster goes on accepting heartbeats.
        elif isinstance(request, HeartbeatRequest):
            is_confirmed = not (reply.error_code or self.pool.health.is_in_minority)
            self.last_heartbeat = (request._generation_id, sent_at) if is_confirmed else None
        return reply

    async def _send(self, node_id: int, request: Any) -> Any:
        try:
            address, timeout_s = self._address(node_id), self._request_timeout_ms / 1000
            return await self.pool.send(self, address, request, timeout_s)
        except KafkaError as error:
            aiokafka_log.error("%s", error)
            self.force_metadata_update()
            raise

    def _address(self, node_id: int) -> Address:
        if broker := self.cluster.broker_metadata(node_id):
            return Address(broker.host, broker.port)
        raise errors.NodeNotReadyError(f"broker {node_id} is not listed")

    async def _metadata_update(self, cluster: Any, topics: Collection[str] | None) -> bool:
        asked = None if topics is None or (self.lists_all and not topics) else list(topics)
        try:
            reply = await self.send(_AnyBroker(), MetadataRequest(asked))
            missing = [topic for error, topic, *_ in reply.topics if error]
            if wanted := list(filter(self.may_create, missing)):
                await self.send(_AnyBroker(), MetadataRequest(wanted, True))
            self._take_metadata(cluster, reply)
        except KafkaError:
            await asyncio.sleep(self._retry_backoff)  # some callers ask again at once
            return False
        return True

    def _take_metadata(self, cluster: Any, reply: Any) -> None:
        cluster.update_metadata(reply)
        self.pool.brokers = {Address(host, port): id for id, host, port, *_ in reply.brokers}


def pooled(
    owner: _T, may_create: Callable[[str], bool] = Client.may_create, *, lists_all: bool = False
) -> _T:
    """Give a `Client` to a consumer, producer or admin client that has not been started.

    `may_create` names the topics that the broker may still create when the client asks for them.
    `lists_all` keeps aiokafka's way of fetching the whole cluster's metadata while it has no topic.
    """
    client: Any = getattr(owner, "client", None) or owner._client  # type: ignore[attr-defined]
    client.__class__ = Client  # aiokafka has no hook, and has handed the client around
    client.may_create, client.lists_all = may_create, lists_all
    return owner


def _split(request: Any) -> Iterator[Any]:
    """aiokafka puts a batch of every partition in one request. A larger batch goes alone."""
    new = partial(
        ProduceRequest, request._transactional_id, request.required_acks, request._timeout
    )
    topics: dict[str, list[tuple[int, bytes]]] = {}
    size = 0
    for topic, batches in request._topics:
        for number, batch in batches:
            if topics and size + len(topic) + len(batch) > MAX_REQUEST_BYTES:
                yield new(list(topics.items()))
                topics, size = {}, 0
            topics.setdefault(topic, []).append((number, batch))
            size += len(topic) + len(batch)
    yield new(list(topics.items()))


def _spread_error(request: Any, reply: Any) -> None:
    """Since KIP-88 a group's error comes once, with no partition. aiokafka looks only at those."""
    if code := getattr(reply, "error_code", 0):
        # On this error aiokafka looks for the coordinator again, and retries.
        code = errors.NotCoordinatorError.errno if errors.for_code(code).retriable else code
        asked = request._partitions or [("", [0])]
        reply.topics = [(topic, [(n, -1, "", code) for n in numbers]) for topic, numbers in asked]


class RawFetch(NamedTuple):
    """What a broker sent for one partition from `offset` on: record batches, maybe cut short."""

    partition: TopicPartition
    data: bytes
    aborted: list[tuple[int, int]]
    """The producer and the first offset of each aborted transaction."""
    offset: int

    @property
    def has_whole_batch(self) -> bool:
        return bool(MemoryRecords(self.data).has_next())

    def read_slowly(self) -> tuple[list[ConsumerRecord], int]:
        """The records and the next offset by aiokafka's own code, which knows the old formats."""
        # The compiled MemoryRecords assumes that all batches have the format of the first.
        batches = _MemoryRecordsPy(self.data)
        records = PartitionRecords(
            self.partition, batches, self.aborted, self.offset, None, None, True, READ_COMMITTED
        )
        return list(records), records.next_fetch_offset


class CustomBatch(ABC):
    """Stands in for aiokafka's BatchBuilder, with the methods that its producer calls."""

    _producer = -1, -1, -1

    @abstractmethod
    def encode(self, producer_id: int, producer_epoch: int, base_sequence: int) -> bytes:
        """The whole record batch."""

    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def record_count(self) -> int: ...

    def closed(self) -> bool:
        return True

    def _set_producer_state(self, producer_id: int, epoch: int, base_sequence: int) -> None:
        self._producer = producer_id, epoch, base_sequence

    def _build(self) -> bytes:
        return self.encode(*self._producer)


async def send_batch(producer: Any, batch: Any, tp: TopicPartition) -> int:
    """The offset that a `pooled` producer's batch is given. It may raise `InvalidRecordError`."""
    try:
        sent = await producer.send_batch(batch, tp.topic, partition=tp.partition)
        return int((await sent).offset)
    except errors.UnknownError:
        # A partition has one batch in flight at a time, so the last code is this batch's.
        if producer.client.produce_codes.get(tp) == InvalidRecordError.errno:
            raise InvalidRecordError from None
        raise


def records_of(batch: Any) -> list[Any]:
    """The records of a producer's batch."""
    return list(MemoryRecords(bytes(batch._build())).next_batch())


async def send_to_any_broker(admin: Any, request: Any) -> Any:
    return await admin._send_request(request)


async def send_to_coordinator(admin: Any, group: str, request: Any) -> Any:
    return await admin._send_request(request, await admin.find_coordinator(group))


class GroupMember:
    """A `pooled` consumer's place in its group. Coroutines must run in the consumer's own loop."""

    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer

    @property
    def last_heartbeat(self) -> tuple[int, float] | None:
        client: Client = self._consumer._client
        return client.last_heartbeat

    def note_poll(self) -> None:
        """aiokafka leaves the group if it is not polled for long."""
        self._consumer._subscription._last_fetch_ended = monotonic()

    def stop_fetching(self) -> None:
        self._consumer._fetcher._fetch_task.cancel()

    async def send_heartbeat(self, generation: int) -> None:
        """`last_heartbeat` then tells whether it was confirmed."""
        group = self._consumer._coordinator
        with contextlib.suppress(KafkaError):
            await group._send_req(HeartbeatRequest(group.group_id, generation, group.member_id))

    async def check(self) -> None:
        """Raise the error that stopped it from joining."""
        self._consumer._coordinator.check_errors()

    async def rejoin(self) -> None:
        self._consumer._coordinator.request_rejoin()

    async def refresh_metadata(self) -> None:
        await self._consumer._client.force_metadata_update()
