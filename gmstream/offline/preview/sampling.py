"""Takes a few messages from the partitions of some topics. It creates and commits nothing."""

import asyncio
import contextlib
import difflib
import math
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Sequence
from itertools import chain, islice, zip_longest
from typing import NamedTuple, TypeVar

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from gmstream.errors import ConfigError, UnavailableError
from gmstream.events import Message
from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from gmstream.kafka.reader import Fetched, Reader
from gmstream.settings.start import Start
from gmstream.settings.stream import Settings

MAX_SEARCHED_MESSAGES = 100_000
MAX_SEARCHED_BYTES = 64 << 20
MAX_SEARCH_S = 10
_TIMEOUT_S = 60

Item = TypeVar("Item")


class Sampled(NamedTuple):
    tp: TopicPartition
    message: Message
    is_too_large: bool


class Sampler:
    """Reads what the topics held when it was opened, so it never waits for a new message."""

    def __init__(self, reader: Reader, spans: dict[TopicPartition, range], from_end: bool) -> None:
        self._reader, self._spans, self._from_end = reader, spans, from_end

    async def sample(self, limit: int) -> list[Sampled]:
        """Up to `limit` messages, from the partitions in turn."""
        chosen = dict(islice(self._spans.items(), limit))
        share = math.ceil(limit / max(len(chosen), 1))
        # Transaction markers take offsets too, so the last offsets may hold fewer messages.
        positions = self._starts(chosen, tail=2 * max(share, min(limit, 10)))
        taken: dict[TopicPartition, list[Sampled]] = {tp: [] for tp in chosen}

        def wants_more(tp: TopicPartition) -> bool:
            return self._from_end or len(taken[tp]) < share or sum(map(len, taken.values())) < limit

        while unread := {
            tp: at for tp, at in positions.items() if at < chosen[tp].stop and wants_more(tp)
        }:
            for tp, messages, next_offset, is_too_large, *_ in await self._fetch(unread):
                positions[tp] = next_offset
                kept = messages.take(slice(-limit, None) if self._from_end else slice(limit))
                taken[tp] += (Sampled(tp, message, is_too_large) for message in kept)
        ordered = (own[::-1] if self._from_end else own for own in taken.values())
        return sorted(
            _in_turn(ordered)[:limit], key=lambda sampled: (sampled.tp, sampled.message.offset)
        )

    async def search(self) -> AsyncGenerator[Fetched, None]:
        """Many more messages, with an equal share from each partition, within the limits."""
        share = math.ceil(MAX_SEARCHED_MESSAGES / max(len(self._spans), 1))
        positions, left = self._starts(self._spans, tail=share), dict.fromkeys(self._spans, share)
        size, deadline = 0, time.monotonic() + MAX_SEARCH_S
        while unread := {
            tp: at for tp, at in positions.items() if at < self._spans[tp].stop and left[tp]
        }:
            if size >= MAX_SEARCHED_BYTES or time.monotonic() >= deadline:
                return
            for fetched in await self._fetch(unread):
                positions[fetched.tp] = fetched.next_offset
                messages = fetched.messages.take(slice(left[fetched.tp]))
                left[fetched.tp] -= len(messages)
                size += int(messages.value_sizes.sum())
                if messages and not fetched.is_too_large:
                    yield fetched._replace(messages=messages)

    def _starts(self, tps: Iterable[TopicPartition], tail: int) -> dict[TopicPartition, int]:
        return {
            tp: (self._spans[tp][-tail:] if self._from_end else self._spans[tp])[0] for tp in tps
        }

    async def _fetch(self, positions: dict[TopicPartition, int]) -> list[Fetched]:
        if positions != self._reader.positions:
            self._reader.assign(positions)
        return await self._reader.fetch()


@contextlib.asynccontextmanager
async def open_sampler(connection: Connection, settings: Settings) -> AsyncIterator[Sampler]:
    """A sampler of the messages that a new stream would read first. From `latest`, of the last."""
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            tps = await _partitions(connection, settings.topics)
            async with Reader(connection) as reader:
                ends = await reader.end_offsets(tps)
                if isinstance(settings.start, Start):
                    starts = ends | await reader.offsets_at(tps, settings.start.time_ms)
                else:
                    starts = await reader.start_offsets(tps)
                spans = {tp: range(starts[tp], ends[tp]) for tp in tps}
                by_topic = (
                    [tp for tp in tps if tp.topic == t and spans[tp]] for t in settings.topics
                )
                yield Sampler(
                    reader, {tp: spans[tp] for tp in _in_turn(by_topic)}, settings.start == "latest"
                )
    except (KafkaError, OSError) as error:  # A TimeoutError is an OSError.
        cause = f"no answer in {_TIMEOUT_S} s" if type(error) is TimeoutError else error
        raise UnavailableError(
            f"cannot read {', '.join(settings.topics)} from Kafka at {connection}: {cause}"
        ) from None


async def _partitions(connection: Connection, topics: Sequence[str]) -> list[TopicPartition]:
    async with Admin(connection) as admin:
        sizes = await admin.count_expected(topics, topics)
        for topic in topics:
            if topic not in sizes:
                close = difflib.get_close_matches(topic, await admin.list_topics(), n=1)
                advice = (
                    f"did you mean {close[0]!r}?"
                    if close
                    else "check its name, and that you may read it"
                )
                raise ConfigError(f"topic {topic!r} does not exist at {connection}: {advice}")
    return [TopicPartition(topic, number) for topic in topics for number in range(sizes[topic])]


def _in_turn(groups: Iterable[Sequence[Item]]) -> list[Item]:
    """The first of each group, then the second of each, and so on."""
    return [item for item in chain.from_iterable(zip_longest(*groups)) if item is not None]
