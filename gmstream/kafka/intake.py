"""From the source topic to the sketches: fetch, decode, fold, and hold back when full."""

import asyncio
import logging
import time

from gmstream.events import Batch, MessageDecoder, Messages, Reason, Rejection, SchemaNeeded
from gmstream.kafka.compression import MOST_BYTES
from gmstream.kafka.dead_letters import RejectionLog
from gmstream.kafka.outage import Outage
from gmstream.kafka.pace import Pace, give_way
from gmstream.kafka.partition import Partition
from gmstream.kafka.reader import Fetched, Reader
from gmstream.kafka.relay import SketchBatch, decode_sketches
from gmstream.kafka.share import Share

log = logging.getLogger(__name__)

_MOST_LETTER_BYTES = 256 * 2**20
_PAUSE_S = 0.25
_TOO_LARGE = Rejection(
    0,
    Reason.TOO_LARGE,
    f"The record batch that ends here decompresses to more than {MOST_BYTES >> 20} MiB.",
)


class Intake:
    def __init__(self, share: Share, reader: Reader) -> None:
        self._share, self._reader = share, reader
        name, fields = share.settings.name, share.settings.fields
        self._decoder = None if fields.format == "sketch" else MessageDecoder(fields)
        self._rejections = RejectionLog(name, share.names.dead_letters)
        self._reading = Outage(f"{name}: reading {share.settings.topic}")
        self._registry = Outage(f"{name}: the schema registry")
        self._pace = Pace()
        self._was_full = False

    async def fetch(self) -> list[Fetched]:
        """Wait for the next messages of the partitions that have been restored."""
        while True:
            partitions = list(self._share.partitions.values())
            with self._reading.watch():
                if self._must_hold_back():
                    await self._reader.idle(partitions)
                    await self._reader.note_ends()
                elif fetched := await self._reader.fetch(partitions):
                    return fetched
            if self._reading.is_on:
                await asyncio.sleep(_PAUSE_S)

    async def fold(self, fetched: Fetched) -> None:
        partition = fetched.partition
        for messages in partition.split(fetched.messages):
            if fetched.is_too_large:
                self._record(partition, messages, Batch(rejections=[_TOO_LARGE]))
                continue
            for turn in self._pace.turns(messages):
                await give_way(self._share.is_asked)
                await self._fold(partition, turn)
        partition.reach(fetched.next_offset)

    async def _fold(self, partition: Partition, messages: Messages) -> None:
        began = time.thread_time()
        self._record(partition, messages, await self._decode(messages))
        self._pace.note(messages, time.thread_time() - began)

    def _record(self, partition: Partition, messages: Messages, batch: Batch | SketchBatch) -> None:
        rejections = partition.fold(messages, batch)
        self._rejections.report(partition.number, messages, rejections, partition.counts.accepted)

    async def _decode(self, messages: Messages) -> Batch | SketchBatch:
        if self._decoder is None:
            return decode_sketches(messages, self._share.settings)
        while True:
            try:
                return self._decoder.decode(messages)
            except SchemaNeeded as needed:
                with self._registry.watch():
                    await asyncio.to_thread(self._decoder.fetch_schemas, needed)
                if self._registry.is_on:
                    await asyncio.sleep(1)

    def _must_hold_back(self) -> bool:
        share, is_full = self._share, self._share.is_full
        if is_full and not self._was_full:
            log.warning(
                "%s: stopped consuming, because its sketches take %s bytes and memory_limit is "
                "%s. Nothing is lost and queries go on. Add a worker, or restart with a higher "
                "memory_limit or a shorter retention",
                share.settings.name,
                f"{share.nbytes:,}",
                f"{share.settings.memory_limit_bytes:,}",
            )
        elif self._was_full and not is_full:
            log.info("%s: below memory_limit, and consuming again", share.settings.name)
        self._was_full = is_full
        unwritten = sum(partition.letter_bytes for partition in share.partitions.values())
        return is_full or unwritten > _MOST_LETTER_BYTES
