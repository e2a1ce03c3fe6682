"""Keeping each source partition's end offset fresh, whether or not it is being fetched."""

import asyncio
import contextlib
import time
from collections import defaultdict

from aiokafka.errors import KafkaError

from gmstream.events import wall_clock_ms
from gmstream.kafka.reader import Reader
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.source import SourcePartition

_FRESH_S = 1.5  # a quiet reader has a reply each second


class EndOffsetPoller:
    """Each reply to a fetch gives the end. This asks for those that no reply has given lately."""

    def __init__(self, assigned: AssignedPartitions, reader: Reader) -> None:
        self._assigned, self._reader = assigned, reader
        self._requests: dict[int, asyncio.Task[None]] = {}

    def poll(self) -> None:
        """Ask each leader apart and wait for none, so that one that hangs delays no other."""
        by_leader: dict[int | None, list[SourcePartition]] = defaultdict(list)
        for _, source in self._assigned.sources():
            if time.monotonic() - source.offsets.end_seen_at > _FRESH_S:
                by_leader[self._reader.leaders.of(source.tp)].append(source)
        self._requests = {node: task for node, task in self._requests.items() if not task.done()}
        for leader, sources in by_leader.items():
            if leader is not None and leader not in self._requests:
                self._requests[leader] = asyncio.create_task(self._ask(leader, sources))
            else:
                self._reader.leaders.refresh()

    async def _ask(self, leader: int, sources: list[SourcePartition]) -> None:
        asked_ms, tps, ends = wall_clock_ms(), [each.tp for each in sources], {}
        with contextlib.suppress(KafkaError):  # the lag becomes unknown, which is reported
            ends = await self._reader.leaders.high_watermarks(leader, tps)
        for source in sources:
            if source.tp in ends:
                source.saw_end(ends[source.tp], asked_ms)
        if len(ends) < len(sources):
            self._reader.leaders.refresh()
