"""Fetch requests, and the one long poll that a process keeps for all its quiet readers.

A reader's own fetch costs a connection, and five requests a second. So once it has had nothing for
a while, it asks only to be told when one of its partitions has news.
"""

import asyncio
import contextlib
import random
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from aiokafka import TopicPartition
from aiokafka.consumer.fetcher import READ_COMMITTED
from aiokafka.errors import KafkaError
from aiokafka.protocol.fetch import FetchRequest

from gmstream.kafka.internals import Client
from gmstream.kafka.pool import Pool

ROUND_MS = 1000
_NO_REPLICA, _WITH_REPLICA = -1, 11  # the version of Fetch that can name one


class PartitionReply(NamedTuple):
    error_code: int
    high_watermark: int
    stable_offset: int
    """Where the first open transaction begins, or else the high watermark."""
    aborted: list[tuple[int, int]]
    data: bytes
    follower: int | None
    """The broker in the reader's rack that the leader sends it to (KIP-392)."""


async def fetch(
    client: Client,
    node: int,
    offsets: Mapping[TopicPartition, int],
    wait_ms: int,
    *,
    partition_bytes: int = 1,
    reply_bytes: int = 1,
    rack: str = "",
) -> dict[TopicPartition, PartitionReply]:
    """One request. A broker that throttles it answers for no partition."""
    topics = defaultdict(list)
    # A broker fills its reply in the order of the request, so each partition must get to be first.
    for tp in random.sample(list(offsets), len(offsets)):
        topics[tp.topic].append((tp.partition, offsets[tp], partition_bytes))
    request = FetchRequest(wait_ms, 1, reply_bytes, READ_COMMITTED, list(topics.items()), rack)
    reply, replies = await client.send(node, request), {}
    for topic, partitions in reply.topics:
        for number, error_code, high_watermark, stable_offset, *rest, data in partitions:
            follower = rest.pop() if reply.API_VERSION >= _WITH_REPLICA else _NO_REPLICA
            replies[TopicPartition(topic, number)] = PartitionReply(
                error_code,
                high_watermark,
                stable_offset,
                rest[-1] or [],
                data or b"",
                None if follower == _NO_REPLICA else follower,
            )
    return replies


@dataclass(eq=False)
class Watch:
    """A quiet reader's offsets at one broker."""

    client: Client
    offsets: Mapping[TopicPartition, int]
    on_no_news: Callable[[dict[TopicPartition, PartitionReply]], None]
    is_covered: bool = False
    """Whether the shared poll has begun to ask for these offsets."""
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    """Set when there is news or an error, which the reader's own fetch will then find."""


_watches: dict[tuple[Pool, int], list[Watch]] = {}
_polls: set[asyncio.Task[None]] = set()


@contextlib.contextmanager
def watching(node: int, watch: Watch) -> Iterator[None]:
    """Add a watch to the shared poll of a broker, from its next round on."""
    key = watch.client.pool, node
    if key not in _watches:
        _polls.add(poll := asyncio.create_task(_poll(*key)))
        poll.add_done_callback(_polls.remove)
    _watches.setdefault(key, []).append(watch)
    try:
        yield
    finally:
        watch.ended.set()


async def _poll(pool: Pool, node: int) -> None:
    watches = _watches[pool, node]
    try:
        while covered := [watch for watch in watches if not watch.ended.is_set()]:
            watches[:] = covered
            await _round(node, covered)
    finally:
        for watch in _watches.pop((pool, node)):
            watch.ended.set()


async def _round(node: int, watches: list[Watch]) -> None:
    offsets: dict[TopicPartition, int] = {}
    for watch in watches:
        watch.is_covered = True
        for tp, offset in watch.offsets.items():  # several streams may read one topic
            offsets[tp] = min(offset, offsets.get(tp, offset))
    replies = {}
    with contextlib.suppress(KafkaError):
        replies = await fetch(watches[0].client, node, offsets, ROUND_MS)
    for watch in watches:
        if not all(_is_at_end(offset, replies.get(tp)) for tp, offset in watch.offsets.items()):
            watch.ended.set()
        elif not watch.ended.is_set():
            watch.on_no_news({tp: replies[tp] for tp in watch.offsets})


def _is_at_end(offset: int, reply: PartitionReply | None) -> bool:
    if reply is None or reply.error_code:
        return False
    return reply.stable_offset <= offset <= reply.high_watermark
