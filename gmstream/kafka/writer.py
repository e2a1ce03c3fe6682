"""Writes records in batches, and waits for the broker to acknowledge them."""

import asyncio
from collections.abc import Iterable, Iterator
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from gmstream.kafka.connection import Connection

Record = tuple[bytes | None, bytes | None, list[tuple[str, bytes]] | None]
"""Key, value and headers. A plain tuple, since records are made by the million."""

_MAX_BATCH_BYTES = 512 * 1024
_METADATA_TIMEOUT_S = 10


class Writer:
    """An idempotent producer, so that a retried old sketch cannot land after a newer one."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._producer: AIOKafkaProducer | None = None
        self._producer_lock = asyncio.Lock()

    async def write(self, topic: str, partition: int, records: Iterable[Record]) -> int:
        """Return once every record is acknowledged, with the offset of the last batch.

        Waits while the broker is down. Raises `KafkaError` or `TimeoutError` if the write fails.
        """
        producer = await self._open()
        offset = -1
        try:
            if partition not in await _partitions(producer, topic, expected=partition):
                raise KafkaError(f"{topic} has no partition {partition} yet")
            sent = None
            for batch in _batches(producer, records):  # built while the one before is in flight
                if sent is not None:
                    await sent
                sent = await producer.send_batch(batch, topic, partition=partition)
            if sent is not None:
                offset = (await sent).offset
        except KafkaError:
            # A refused batch leaves a gap in the producer's sequence numbers, and the broker would
            # refuse every later one. So close it, and let the next write open a new one.
            await self._close(producer)
            raise
        return offset

    async def count_partitions(self, topic: str) -> int:
        return len(await _partitions(await self._open(), topic, expected=0))

    async def stop(self) -> None:
        await self._close(self._producer)

    async def _open(self) -> AIOKafkaProducer:
        async with self._producer_lock:
            if self._producer is None:
                producer = AIOKafkaProducer(
                    **self._connection.options,
                    enable_idempotence=True,
                    max_batch_size=_MAX_BATCH_BYTES,
                )
                try:
                    await producer.start()
                except BaseException:
                    await producer.stop()
                    raise
                self._producer = producer
            return self._producer

    async def _close(self, producer: Any) -> None:
        """Flush and stop `producer` under the lock, so that no new producer can overtake it."""
        async with self._producer_lock:
            if self._producer is not None and self._producer is producer:
                self._producer = None
                await producer.stop()


async def _partitions(producer: AIOKafkaProducer, topic: str, expected: int) -> set[int]:
    # If another write closes the producer meanwhile, aiokafka leaves these waiting for ever.
    async with asyncio.timeout(_METADATA_TIMEOUT_S):
        if expected not in await producer.partitions_for(topic):
            await producer.client.force_metadata_update()
        return set(await producer.partitions_for(topic))


def _batches(producer: AIOKafkaProducer, records: Iterable[Record]) -> Iterator[Any]:
    batch = producer.create_batch()
    for key, value, headers in records:
        # An empty batch takes a record of any size, so this repeats at most once.
        while batch.append(key=key, value=value, headers=headers, timestamp=None) is None:
            yield batch
            batch = producer.create_batch()
    if batch.record_count():
        yield batch
