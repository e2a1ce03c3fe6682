"""The last progress record of every changelog partition: what a stream has stored about itself."""

import asyncio
import math
import time
from collections.abc import Sequence

from aiokafka import TopicPartition

from gmstream.errors import FormatError
from gmstream.events.measures import CARDINALITY
from gmstream.kafka.connection import Connection
from gmstream.kafka.reader import Reader
from gmstream.kafka.retry import Retry
from gmstream.sketch import top
from gmstream.state import records
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.records import Progress, ProgressKey, SketchKey

_FIRST_RECORDS = 16


class Survey:
    """Reading it gives the worker the stream's `retention`, `top` and `compact`, if left out."""

    def __init__(self, assigned: AssignedPartitions, connection: Connection) -> None:
        self._assigned, self._connection = assigned, connection
        self._lock, self._began_at = asyncio.Lock(), -math.inf
        self._known: list[Progress] = []

    async def run(self) -> None:
        """A worker with no partition needs the stored settings too, to answer queries."""
        await Retry(f"{self._assigned.settings.name}: reading the stored settings").run(self.read)

    async def read(self, *, if_new: bool = False) -> list[Progress]:
        """Read once, or with `if_new` again for as long as the stream has stored nothing."""
        called_at = time.monotonic() if if_new else -math.inf
        async with self._lock:
            if not self._known and self._began_at <= called_at:
                began_at = time.monotonic()
                known = await self._read_all()
                settings = self._assigned.settings
                if known:
                    settings.inherit(*records.retention_and_tops(known, settings.retention_ms))
                settings.inherit_compact({name for progress in known for name in progress.compact})
                self._known, self._began_at = known, began_at
        return self._known

    async def _read_all(self) -> list[Progress]:
        changelog, total = self._assigned.names.changelog, self._assigned.total
        async with Reader(self._connection) as reader:
            return await last_progress(reader, [TopicPartition(changelog, n) for n in range(total)])


async def last_progress(reader: Reader, tps: Sequence[TopicPartition]) -> list[Progress]:
    ends = {tp: end for tp, end in (await reader.end_offsets(tps)).items() if end}
    starts = await reader.start_offsets(ends) if ends else {}
    tails, count = {tp: _Tail() for tp in ends}, _FIRST_RECORDS
    while ends := {
        tp: end for tp, end in ends.items() if end > starts[tp] and not tails[tp].is_enough
    }:
        firsts = {tp: max(end - count, starts[tp]) for tp, end in ends.items()}
        reader.assign(firsts)
        async for tp, messages, *_ in reader.read_to(ends):
            tails[tp].take(messages.keys(), messages.values())
        ends, count = firsts, 16 * count
    return [progress for tail in tails.values() if (progress := tail.result())]


class _Tail:
    """Release 0.2 did not store `top`, so for its records that is read from a sketch."""

    def __init__(self) -> None:
        self._progress: Progress | None = None
        self._top: int | None = None
        self._newest: dict[type, bytes] = {}

    @property
    def is_enough(self) -> bool:
        """Call this after each range of records. The next range comes before it in the log."""
        if self._progress is None and ProgressKey in self._newest:
            self._progress = records.parse_progress(self._newest[ProgressKey])
        if self._top is None and SketchKey in self._newest:
            self._top = top.limit_of(top.from_bytes(self._newest[SketchKey]))
        progress = self._progress
        return progress is not None and (bool(progress.retention_ms) or self._top is not None)

    def take(self, keys: list[bytes | None], values: list[bytes | None]) -> None:
        for raw_key, value in zip(keys, values, strict=True):
            try:
                key = records.parse_key(raw_key) if value else None
            except FormatError:  # the restore will say which partition has it
                continue
            if value and key and not (isinstance(key, SketchKey) and key.measure != CARDINALITY):
                self._newest[type(key)] = value

    def result(self) -> Progress | None:
        if self.is_enough and self._progress and not self._progress.retention_ms:
            self._progress.top = self._top or 0
        return self._progress
