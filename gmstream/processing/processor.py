"""From the source topics to the sketches: fetch, decode and fold, pausing when memory is full."""

import asyncio
import logging
import time

from aiokafka import TopicPartition

from gmstream.events import Batch, MessageDecoder, Messages, Reason, RejectedRow, SchemaNeeded
from gmstream.kafka.compression import MAX_BYTES
from gmstream.kafka.reader import POLL_MS, Fetched, Reader
from gmstream.kafka.retry_log import RetryLog
from gmstream.processing.event_log import EventLog
from gmstream.processing.sketch_messages import SketchBatch, decode_sketches
from gmstream.processing.time_slicer import TimeSlicer, yield_to_queries
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.partition import Partition
from gmstream.state.source import SourcePartition

log = logging.getLogger(__name__)

Fetch = list[tuple[Partition, SourcePartition, Fetched]]

_MAX_DEAD_LETTER_BYTES = 256 * 2**20
_RETRY_S = 0.25
BATCH_TOO_LARGE = RejectedRow(
    0,
    Reason.TOO_LARGE,
    f"The record batch that ends here decompresses to more than {MAX_BYTES >> 20} MiB.",
)


class SourceProcessor:
    """The agent calls `fetch`, then `process` for all that it gave, then `fetch` again."""

    def __init__(self, assigned: AssignedPartitions, reader: Reader) -> None:
        self._assigned, self._reader = assigned, reader
        name, fields = assigned.settings.name, assigned.settings.fields
        self._decoder = None if fields.format == "sketch" else MessageDecoder(fields)
        self._reading: dict[TopicPartition, tuple[Partition, SourcePartition]] = {}
        self._log = EventLog(assigned)
        self._fetch_retries = RetryLog(f"{name}: reading {', '.join(assigned.settings.topics)}")
        self._registry_retries = RetryLog(f"{name}: the schema registry")
        self._slicer = TimeSlicer()
        self._was_full = False

    async def fetch(self) -> Fetch:
        """Wait for the next messages of the partitions that have been restored."""
        while True:
            with self._fetch_retries.attempt():
                self._follow_assignment()
                if self._must_pause():
                    await self._pause()
                elif fetch := await self._poll():
                    return fetch
            if self._fetch_retries.is_failing:
                await asyncio.sleep(_RETRY_S)

    async def process(
        self, partition: Partition, source: SourcePartition, fetched: Fetched
    ) -> None:
        if fetched.is_reset:
            _log_gap(fetched, source.offsets.counted)
        for messages in source.split(fetched.messages):
            if fetched.is_too_large:
                self._fold(partition, source, messages, Batch(rejections=[BATCH_TOO_LARGE]))
                continue
            for some in self._slicer.slices(messages):
                await yield_to_queries(self._assigned.has_recent_query)
                began = time.thread_time()
                self._fold(partition, source, some, await self._decode(some, source.tp.topic))
                self._slicer.learn(some, time.thread_time() - began)
        source.advance(fetched.next_offset)

    def _follow_assignment(self) -> None:
        wanted = {source.tp: (partition, source) for partition, source in self._assigned.sources()}
        if wanted != self._reading:
            self._reading = wanted
            self._reader.assign({tp: source.offsets.position for tp, (_, source) in wanted.items()})

    async def _poll(self) -> Fetch:
        fetch = [(*self._reading[each.tp], each) for each in await self._reader.fetch()]
        for tp, (_, source) in self._reading.items():
            if high_watermark := self._reader.high_watermark(tp):
                source.saw_end(*high_watermark)
        return fetch

    async def _pause(self) -> None:
        """Fetch nothing for a moment, but keep the lag up to date."""
        await asyncio.sleep(POLL_MS / 1000)
        ends = await self._reader.end_offsets(self._reading)
        for tp, (_, source) in self._reading.items():
            source.offsets.end = ends[tp]

    async def _decode(self, messages: Messages, topic: str) -> Batch:
        if self._decoder is None:
            return decode_sketches(messages, self._assigned.settings)
        while True:
            try:
                return self._decoder.decode(messages, topic)
            except SchemaNeeded as needed:
                with self._registry_retries.attempt():
                    await asyncio.to_thread(self._decoder.fetch_schemas, needed)
                if self._registry_retries.is_failing:
                    await asyncio.sleep(1)

    def _fold(
        self, partition: Partition, source: SourcePartition, messages: Messages, batch: Batch
    ) -> None:
        """Nothing here awaits, so a checkpoint sees these messages wholly or not at all."""
        rejections = partition.count(source, messages, batch)
        if isinstance(batch, SketchBatch):
            batch.merge_into(partition.panes)
        else:
            partition.panes.fold(batch.events)
        source.advance(int(messages.offsets[-1]) + 1)
        self._log.report_rejected(source.tp, messages, rejections)
        self._log.report_filtered(source.tp.topic, batch)
        self._log.report_warnings(source.tp.topic, batch)

    def _must_pause(self) -> bool:
        assigned, is_full = self._assigned, self._assigned.is_full
        if is_full and not self._was_full:
            log.warning(
                "%s: stopped consuming, because its sketches take %s bytes and memory_limit is "
                "%s. Nothing is lost and queries go on. Add a worker, or restart with a higher "
                "memory_limit or a shorter retention",
                assigned.settings.name,
                f"{assigned.nbytes:,}",
                f"{assigned.settings.memory_limit_bytes:,}",
            )
        elif self._was_full and not is_full:
            log.info("%s: below memory_limit, and consuming again", assigned.settings.name)
        self._was_full = is_full
        unwritten = sum(partition.dead_letter_bytes for partition in assigned.restored.values())
        return is_full or unwritten > _MAX_DEAD_LETTER_BYTES


def _log_gap(reset: Fetched, counted: int) -> None:
    """A new stream begins at offset 0, and has missed nothing if the topic begins later."""
    if 0 < counted < reset.next_offset:
        log.warning(
            "%s: partition %d deleted offsets %d to %d before they were read",
            *reset.tp,
            counted,
            reset.next_offset - 1,
        )
