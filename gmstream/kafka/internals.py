"""The private names of aiokafka and kafka-python that the clients use.

Both are pinned for this file's sake. The tests try each use against a real broker.
"""

import asyncio
from collections.abc import Callable, Iterator
from types import FunctionType, MethodType
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.consumer.fetcher import READ_COMMITTED, Fetcher, PartitionRecords
from aiokafka.errors import (
    NotLeaderForPartitionError,
    OffsetOutOfRangeError,
    UnknownError,
    kafka_errors,
)
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.record.memory_records import MemoryRecords, _MemoryRecordsPy


class InvalidRecordError(UnknownError):  # type: ignore[misc]
    """aiokafka lacks this code, and would report it as it does a passing fault of the broker."""

    errno, message = 87, "INVALID_RECORD"


kafka_errors[InvalidRecordError.errno] = InvalidRecordError


class RawFetch:
    """What a broker sent for one partition from `offset` on: record batches, maybe cut short."""

    def __init__(
        self,
        partition: TopicPartition,
        records: "_Records",
        aborted: list[tuple[int, int]] | None,
        offset: int,
        *_: object,
    ) -> None:
        self.partition, self.data, self.offset = partition, records.data, offset
        self.aborted = aborted or []
        """The producer and the first offset of each aborted transaction."""
        self.next_fetch_offset = offset

    def __iter__(self) -> Iterator["RawFetch"]:
        """aiokafka iterates over this to get records, so it gets the whole fetch as one."""
        yield self

    def read_slowly(self) -> tuple[list[ConsumerRecord], int]:
        """The records and the next offset by aiokafka's own code, which knows the old formats."""
        # The compiled MemoryRecords assumes that all batches have the format of the first.
        batches = _MemoryRecordsPy(self.data)
        records = PartitionRecords(
            self.partition, batches, self.aborted, self.offset, None, None, True, READ_COMMITTED
        )
        return list(records), records.next_fetch_offset


class _Records:
    """MemoryRecords that let their bytes be seen."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.has_next = MemoryRecords(data).has_next

    def size_in_bytes(self) -> int:
        """Given bytes but no whole batch, as from a damaged log, aiokafka would skip a message."""
        return 0


def fetch_raw(consumer: AIOKafkaConsumer) -> None:
    """Make a started consumer's `getmany` give one RawFetch in place of a partition's records.

    The position then stays where it was, until the caller seeks past what it has been given.

    aiokafka has no hook for this. The consumer gets a copy of the method that handles a reply,
    in which two names mean our classes. Other consumers are as they were.
    """
    method = Fetcher._proc_fetch_request
    names = method.__globals__ | {"MemoryRecords": _Records, "PartitionRecords": RawFetch}
    fetcher = consumer._fetcher
    fetcher._proc_fetch_request = MethodType(FunctionType(method.__code__, names), fetcher)


def leave_resets_to_leader(consumer: AIOKafkaConsumer) -> None:
    """Ask the leader for an offset that a follower lacks. aiokafka would reset the position."""
    client, send = consumer._client, consumer._client.send

    async def checked(node_id: int, request: Any, **options: Any) -> Any:
        reply = await send(node_id, request, **options)
        for topic, partitions in reply.topics if isinstance(request, FetchRequest) else ():
            for index, (number, code, *rest) in enumerate(partitions):
                leader = client.cluster.leader_for_partition(TopicPartition(topic, number))
                if code == OffsetOutOfRangeError.errno and node_id != leader:
                    partitions[index] = number, NotLeaderForPartitionError.errno, *rest
        return reply

    client.send = checked


def rewrite_fetches(consumer: Any, rewrite: Callable[[bytes, Any], bytes]) -> None:
    """Pass each partition's fetched bytes through `rewrite` before a KafkaConsumer parses them."""
    parse = consumer._fetcher._parse_fetched_data

    def parse_rewritten(fetch: Any) -> Any:
        if data := fetch.partition_data.records:
            fetch.partition_data.records = rewrite(bytes(data), fetch.topic_partition)
        return parse(fetch)

    consumer._fetcher._parse_fetched_data = parse_rewritten


def stop_coordinating(consumer: AIOKafkaConsumer) -> None:
    """End the task that would keep a started consumer in its group, before the first `assign`.

    That task dies if the assignment changes while it looks for the coordinator, and every later
    fetch then fails. A consumer that only commits has no use for it: a commit finds the
    coordinator by itself.
    """
    group = consumer._coordinator
    group._coordination_task.cancel()
    group._coordination_task = asyncio.create_task(asyncio.wait([group._closing]))


def records_of(batch: Any) -> list[Any]:
    """The records of a producer's batch."""
    return list(MemoryRecords(bytes(batch._build())).next_batch())


def client_of(consumer: AIOKafkaConsumer) -> Any:
    return consumer._client


def known_position(consumer: AIOKafkaConsumer, tp: TopicPartition) -> Any:
    """None while a broker is being asked for it. `consumer.position` would wait for the answer."""
    state = consumer._subscription.subscription.assignment.state_value(tp)
    return state.position if state.has_valid_position else None


async def send_to_any_broker(admin: Any, request: Any) -> Any:
    return await admin._send_request(request)
