"""From the source topics to the sketches: fetch, decode and fold."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Collection, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

from aiokafka import TopicPartition

from gmstream.events import Batch, Messages, Reason, Rejection
from gmstream.formats.errors import SchemaNeeded
from gmstream.kafka.compression import MAX_BYTES
from gmstream.kafka.reader import DamagedBatchError, Fetched, Reader
from gmstream.kafka.retry import Retry
from gmstream.processing.folding import Aggregator
from gmstream.processing.lag import EndOffsetPoller
from gmstream.processing.pauses import Pauses
from gmstream.processing.schema_lookups import SchemaLookups
from gmstream.processing.stalls import StallDetector
from gmstream.processing.time_slicer import TimeSlicer, yield_to_queries
from gmstream.processing.truncation import TruncationChecks
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.disk.store import DamagedStoreError
from gmstream.state.partition import Partition
from gmstream.state.source import SourcePartition

log = logging.getLogger(__name__)

Fetch = list[tuple[Partition, SourcePartition, Fetched]]

_SLICES_AHEAD = 3
_MAX_LOAD_BYTES = 2**25  # from disk for one slice, since room is made only between slices
BATCH_TOO_LARGE = Rejection(
    0,
    Reason.TOO_LARGE,
    f"The record batch that ends here decompresses to more than {MAX_BYTES >> 20} MiB.",
)


class _Slice(NamedTuple):
    messages: Messages
    batch: Batch | None = None
    decoding_s: float = 0


class SourceProcessor:
    """The agent calls `fetch`, then `process` for all that it gave, then `fetch` again."""

    def __init__(
        self,
        assigned: AssignedPartitions,
        reader: Reader,
        aggregator: Aggregator,
        make_room: Callable[[], Awaitable[None]],
        confirm_topics: Callable[[Collection[str]], Awaitable[None]],
    ) -> None:
        """`confirm_topics` raises if one of some topics has been made anew."""
        self._confirm_topics, self._has_counters = confirm_topics, assigned.settings.has_counters
        self._assigned, self._reader, self._make_room = assigned, reader, make_room
        self._aggregator, name = aggregator, assigned.settings.name
        self._reading: dict[TopicPartition, tuple[Partition, SourcePartition]] = {}
        self._fetch_retries = Retry(f"{name}: reading {', '.join(assigned.settings.topics)}")
        self._confirm_retries = Retry(f"{name}: checking the ids of its topics")
        self._lookups = SchemaLookups(aggregator.fetch_schemas)
        self._truncation = TruncationChecks(reader)
        self._pauses = Pauses(assigned, self._lookups, self._truncation)
        self._ends = EndOffsetPoller(assigned, reader)
        self._stalls = StallDetector(assigned, reader, self._pauses)
        self._slicer = TimeSlicer()
        reader.prepare = self._decode_ahead if aggregator.is_thread_safe else None

    async def watch(self) -> None:
        """Keep lag and stalls up to date. This runs on a timer, so it goes on if fetching stops."""
        self._ends.poll()
        self._stalls.check()

    async def fetch(self) -> Fetch:
        """Wait for the next messages of the partitions that are restored and not paused."""
        while True:
            await self._build_history()
            with self._fetch_retries.attempt():
                self._follow_assignment()
                self._follow_pauses()
                if fetch := await self._poll():
                    return fetch
            await self._fetch_retries.pause_if_failing()

    async def process(
        self, partition: Partition, source: SourcePartition, fetched: Fetched
    ) -> None:
        if source.tp in self._reader.paused:  # by an earlier part of the same fetch
            return
        if not self._truncation.admit(source, fetched):
            self._reader.pause(source.tp, source.offsets.position)
            return
        if fetched.is_reset and (lost := source.skip_to(fetched.next_offset)):
            text = "%s: partition %d deleted %d messages before offset %d that were never read"
            log.warning(text, *fetched.tp, lost, fetched.next_offset)
        if fetched.removed:
            source.saw_compaction(fetched.removed, fetched.next_offset)
        for messages in source.split(fetched.messages):
            for part in self._slices(fetched, messages):
                if not await self._process_slice(partition, source, *part):
                    self._reader.pause(source.tp, source.offsets.position)
                    return
        source.advance(fetched.next_offset)

    def _slices(self, fetched: Fetched, messages: Messages) -> Iterator[_Slice]:
        """Those that were decoded ahead serve only if the fetch has not been split since."""
        if fetched.is_too_large:
            yield _Slice(messages, Batch(rejections=[BATCH_TOO_LARGE]))
            return
        decoded = (fetched.prepared or []) if messages is fetched.messages else []
        yield from decoded
        rest = messages.take(slice(sum(len(part.messages) for part in decoded), None))
        yield from map(_Slice, self._slicer.slices(rest))

    def _decode_ahead(self, fetched: Fetched) -> list[_Slice]:
        """The first slices of a fetch. It runs in the reader's thread, and changes no state."""
        decoded, slices = [], () if fetched.is_too_large else self._slicer.slices(fetched.messages)
        with contextlib.suppress(SchemaNeeded):
            for some in islice(slices, _SLICES_AHEAD):
                began = time.thread_time()
                batch = self._aggregator.decode(some, fetched.tp.topic)
                decoded.append(_Slice(some, batch, time.thread_time() - began))
        return decoded

    async def _process_slice(
        self,
        partition: Partition,
        source: SourcePartition,
        some: Messages,
        batch: Batch | None = None,
        decoding_s: float = 0,
    ) -> bool:
        """False if the source has to wait, or is no longer this worker's."""
        await yield_to_queries(self._assigned.has_recent_query)
        await self._make_room()
        began = time.thread_time() - decoding_s
        batch = batch or await self._decode(some, source)
        if (
            batch is None
            or self._assigned.disk.is_memory_full
            or not self._assigned.state_of(partition).is_taken_over
        ):
            return False
        if len(some) > 1 and partition.panes.bytes_to_bring_back(batch.events) > _MAX_LOAD_BYTES:
            for half in (slice(len(some) // 2), slice(len(some) // 2, None)):
                if not await self._process_slice(partition, source, some.take(half)):
                    return False
            return True
        try:
            self._aggregator.fold(partition, source, some, batch)
        except DamagedStoreError:
            return False
        self._slicer.learn(some, time.thread_time() - began)
        return True

    async def _build_history(self) -> None:
        for partition in self._assigned.restored.values() if self._has_counters else ():
            with contextlib.suppress(DamagedStoreError):
                for _ in partition.build_history():
                    await asyncio.sleep(0)
                    await self._make_room()
                    if not self._assigned.state_of(partition).is_taken_over:
                        break

    def _follow_assignment(self) -> None:
        wanted = {source.tp: (partition, source) for partition, source in self._assigned.sources()}
        if wanted != self._reading:
            self._reading = wanted
            self._reader.assign({tp: source.offsets.position for tp, (_, source) in wanted.items()})

    def _follow_pauses(self) -> None:
        self._pauses.update()
        now, current = time.monotonic(), self._pauses.current
        paused = {source.tp: source for source, pause in current.items() if now < pause.until}
        for tp in self._reader.paused - paused.keys():
            self._reader.resume(tp)
        for tp in paused.keys() - self._reader.paused:
            self._reader.pause(tp, paused[tp].offsets.position)

    async def _poll(self) -> Fetch:
        try:
            fetch = [(*self._reading[each.tp], each) for each in await self._reader.fetch()]
        except DamagedBatchError as error:
            self._pauses.saw_damage(self._reading[error.tp][1], error)
            fetch = []
        for tp, high_watermark in self._reader.take_high_watermarks().items():
            self._reading[tp][1].saw_end(*high_watermark)
        if fetch and self._has_counters:
            # A fetch names its topic, so it may have read a new one at the old one's offsets.
            # Those events would be counted in the old log now, and in the new one after a restart.
            topics = {source.tp.topic for _, source, _ in fetch}
            await self._confirm_retries.run(partial(self._confirm_topics, topics))
        return fetch

    async def _decode(self, messages: Messages, source: SourcePartition) -> Batch | None:
        """None if the source has to wait for a schema."""
        while True:
            try:
                return self._aggregator.decode(messages, source.tp.topic)
            except SchemaNeeded as needed:
                if not await self._lookups.look_up(source, needed):
                    return None
