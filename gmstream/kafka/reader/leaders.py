"""Asking a partition's leader about its log. Each request goes to one broker, and only once."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from aiokafka import TopicPartition, errors
from aiokafka.consumer.fetcher import READ_COMMITTED, READ_UNCOMMITTED
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.offset import OffsetRequest
from aiokafka.protocol.types import Array, Int16, Int32, Int64, Schema, String

from gmstream.kafka.internals import Client

EARLIEST, LATEST = -2, -1  # in place of a time, as the protocol has them
_CONSUMER, _ANY_EPOCH = -1, -1
_OFFSET_FOR_LEADER_EPOCH, _VERSION = 23, 3
_TOPIC = ("topic", String("utf-8"))


class Leaders:
    def __init__(self, client: Client) -> None:
        self._client = client

    def of(self, tp: TopicPartition) -> int | None:
        leader: int | None = self._client.cluster.leader_for_partition(tp)
        return None if leader == -1 else leader

    def refresh(self) -> None:
        """Begin to find out whether partitions have other leaders now."""
        self._client.force_metadata_update()

    async def look_up(self, tps: Iterable[TopicPartition]) -> None:
        """Ask for the leaders of these partitions, now and at each later refresh."""
        for topic in {tp.topic for tp in tps}:
            self._client.add_topic(topic)
        await self._client.force_metadata_update()

    async def high_watermarks(
        self, leader: int, tps: Collection[TopicPartition]
    ) -> dict[TopicPartition, int]:
        """The ends of those partitions that this broker does lead, past any open transaction."""
        return await self.offsets(leader, tps, LATEST, READ_UNCOMMITTED)

    async def offsets(
        self,
        leader: int,
        tps: Collection[TopicPartition],
        time_ms: int,
        isolation: int = READ_COMMITTED,
    ) -> dict[TopicPartition, int]:
        """Each partition's first offset from a time on, or -1. Leaves out those that fail."""
        topics = defaultdict(list)
        for tp in tps:
            topics[tp.topic].append((tp.partition, time_ms))
        request = OffsetRequest(_CONSUMER, isolation, list(topics.items()))
        return {
            TopicPartition(topic, number): offset
            for topic, partitions in (await self._client.send(leader, request)).topics
            for number, error_code, _, offset in partitions
            if not error_code
        }

    def check_access(self, tps: Iterable[TopicPartition]) -> None:
        for topic in {tp.topic for tp in tps} & self._client.cluster.unauthorized_topics:
            raise errors.TopicAuthorizationFailedError(topic)

    async def end_of_epoch(self, tp: TopicPartition, epoch: int) -> int | None:
        """The offset after all that the log has from this leader epoch and those before it.

        None if the partition has not reached that epoch, or the broker is older than Kafka 2.3.
        """
        if (leader := self.of(tp)) is None:
            raise errors.LeaderNotAvailableError
        try:
            reply = await self._client.send(leader, _EpochRequest(tp, epoch))
        except (NotImplementedError, errors.IncompatibleBrokerVersion):
            return None
        ((_, ((error_code, _, _, end),)),) = reply.topics
        if error_code:
            raise errors.for_code(error_code)
        return None if end < 0 else int(end)


class _EpochResponse(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = _OFFSET_FOR_LEADER_EPOCH, _VERSION
    _PARTITIONS = Array(("error", Int16), ("number", Int32), ("epoch", Int32), ("end", Int64))
    SCHEMA = Schema(("throttle_ms", Int32), ("topics", Array(_TOPIC, ("partitions", _PARTITIONS))))


class _EpochBody(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = _OFFSET_FOR_LEADER_EPOCH, _VERSION, _EpochResponse
    _PARTITIONS = Array(("number", Int32), ("current_epoch", Int32), ("epoch", Int32))
    SCHEMA = Schema(("replica", Int32), ("topics", Array(_TOPIC, ("partitions", _PARTITIONS))))


class _EpochRequest(Request[_EpochBody]):  # type: ignore[misc]
    """OffsetForLeaderEpoch, which aiokafka lacks."""

    API_KEY = _OFFSET_FOR_LEADER_EPOCH

    def __init__(self, tp: TopicPartition, epoch: int) -> None:
        self._topics = [(tp.topic, [(tp.partition, _ANY_EPOCH, epoch)])]

    def build(self, body: type[_EpochBody]) -> _EpochBody:
        return body(_CONSUMER, self._topics)
