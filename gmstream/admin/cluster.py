"""What a command that works on one stream needs of Kafka."""

import asyncio
import contextlib
import uuid
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from gmstream.errors import ConfigError, UnavailableError
from gmstream.kafka.admin import Admin
from gmstream.kafka.connection import Connection
from gmstream.kafka.packed_records import PackedRecords
from gmstream.kafka.reader import Reader
from gmstream.kafka.retry import Retry, is_transient
from gmstream.kafka.topic_config import TopicConfig
from gmstream.kafka.writer import Record, Writer
from gmstream.state.edits import Edits, Erasure, Import, Position
from gmstream.state.topics import TopicNames

NOTICE_S = 3
"""By when a running worker has read an edit. It looks once a second."""
_WRITE_S = 60


class Report:
    """Where a command says how it is getting on. This one is silent."""

    def note(self, text: str) -> None: ...

    @contextlib.contextmanager
    def bar(self, label: str, length: int) -> Iterator[Callable[[int], None]]:
        yield lambda _: None


@dataclass(frozen=True)
class Cluster:
    names: TopicNames
    admin: Admin
    reader: Reader
    writer: Writer
    report: Report

    async def partitions(self, topic: str) -> list[TopicPartition]:
        """Empty if the topic does not exist."""
        size = (await self.admin.count_partitions([topic])).get(topic, 0)
        return [TopicPartition(topic, number) for number in range(size)]

    async def positions(self, topics: Collection[str], *, at_end: bool) -> list[Position]:
        """The start or the end of each of these topics that exists."""
        positions = []
        for topic in topics:
            if tps := await self.partitions(topic):
                ask = self.reader.high_watermarks if at_end else self.reader.start_offsets
                offsets = list((await ask(tps)).values())
                positions.append(Position(topic, await self.admin.topic_id(topic), offsets))
        return positions

    async def write(self, tp: TopicPartition, records: Sequence[Record]) -> int:
        async with asyncio.timeout(_WRITE_S):
            return await self.writer.write(tp.topic, tp.partition, records)

    async def write_packed(self, tp: TopicPartition, runs: Sequence[PackedRecords]) -> None:
        async with asyncio.timeout(_WRITE_S):
            await self.writer.write_packed(tp.topic, tp.partition, runs)

    async def commits(self, tps: Collection[TopicPartition]) -> dict[TopicPartition, int]:
        ask = partial(self.admin.commits, self.names.offsets_group, tps)
        commits = await Retry().run(ask, _WRITE_S) if tps else {}
        return {tp: offset for tp, (offset, _) in commits.items()}

    async def edits(self) -> Edits:
        """The erasures and imports in the topic of edits."""
        await (edits := Edits()).read(self.admin, self.names.edits)
        return edits

    async def announce(self, erasure: Erasure | None, imported: Import | None = None) -> None:
        """Write edits to their own topic. From here on, any worker that restores knows of them."""
        topic, records = self.names.edits, list[Record]([imported.record] if imported else [])
        await TopicConfig({"cleanup.policy": "compact"}).ensure(self.admin, topic, 1)
        if erasure:  # under a key of its own, so that compaction keeps the first of two
            key, value, _ = erasure.record
            records.insert(0, (b"%b/%b" % (key, uuid.uuid4().hex.encode()), value, None))
        await self.write(TopicPartition(topic, 0), records)
        if not await (edits := Edits()).read(self.admin, topic):
            raise ConfigError(f"{topic} may not be read: allow that, and run this again")
        if erasure and edits.erasures.get(erasure.number) != erasure:
            raise UnavailableError("another erasure was made at the same time: run this again")


@contextlib.asynccontextmanager
async def connect(
    connection: Connection, names: TopicNames, report: Report
) -> AsyncIterator[Cluster]:
    """Within the block, Kafka's errors become gmstream's."""
    writer = Writer(connection)
    try:
        async with Admin(connection) as admin, Reader(connection) as reader:
            yield Cluster(names, admin, reader, writer, report)
    except (KafkaError, TimeoutError, ConnectionError) as error:
        cause = f"Kafka at {connection}: {str(error) or 'it does not answer'}"
        if is_transient(error):
            raise UnavailableError(f"{cause}. It is safe to run this again") from None
        raise ConfigError(cause) from None
    finally:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(writer.stop(), 1)
