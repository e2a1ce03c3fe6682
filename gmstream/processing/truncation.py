"""Noticing that a source partition's log has been truncated, even once it has grown back.

After an unclean election the new leader may lack messages that were read, and gives their offsets
to others. Each record batch has the epoch of the leader that wrote it. So when a fetch has another
epoch than the last, the leader is asked where the last one ends in its log, as in Kafka's KIP-320.

A leader that is cut off from its cluster has a shorter log too, as others go on without it. But it
knows of no later epoch. So unless the topic may be a new one, the fetch is only tried again.
"""

import asyncio
import logging
from collections.abc import Set
from typing import NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from gmstream.kafka.reader import Fetched, Reader
from gmstream.kafka.retry import Retry
from gmstream.state.source import SourcePartition

log = logging.getLogger(__name__)

_TIMEOUT_S = 3
_STALE_LEADER_S = 0.25  # between fetches from a leader that may have been replaced


class _Check(NamedTuple):
    epoch: int | None
    """That of the fetch which led to the check."""
    log_start: int | None
    """Given if that fetch found the log to end before the position."""
    end_of_epoch: asyncio.Task[int | None]


class TruncationChecks:
    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._waiting: dict[SourcePartition, _Check] = {}
        self._checked_epochs: dict[SourcePartition, int | None] = {}

    def admit(self, source: SourcePartition, fetched: Fetched) -> bool:
        """Whether a fetch is known to follow what was read. If not, the source `is_waiting`."""
        offsets, epoch = source.offsets, fetched.leader_epoch
        is_shorter = fetched.is_reset and fetched.next_offset < offsets.position
        is_new = epoch not in (None, offsets.leader_epoch, self._checked_epochs.get(source))
        if is_shorter or (is_new and offsets.leader_epoch is not None):
            pause_s = _STALE_LEADER_S if is_shorter and source.is_traceable else 0
            asking = asyncio.create_task(
                self._end_of_past_epoch(source.tp, offsets.leader_epoch, pause_s)
            )
            log_start = fetched.next_offset if is_shorter else None
            self._waiting[source] = _Check(epoch, log_start, asking)
            return False
        if epoch is not None and fetched.next_offset >= source.folded_to:
            offsets.leader_epoch = epoch
        return True

    def is_waiting(self, source: SourcePartition) -> bool:
        return source in self._waiting

    def update(self, assigned: Set[SourcePartition]) -> None:
        """Act on the answers that have come, and forget the sources that have moved away."""
        for source in self._checked_epochs.keys() - assigned:
            del self._checked_epochs[source]
        for source, check in list(self._waiting.items()):
            if source not in assigned:
                self._waiting.pop(source).end_of_epoch.cancel()
            elif check.end_of_epoch.done():
                del self._waiting[source]
                self._finish(source, check)

    def _finish(self, source: SourcePartition, check: _Check) -> None:
        offsets, end = source.offsets, check.end_of_epoch.result()
        self._checked_epochs[source] = check.epoch
        if end is not None and end < source.folded_to:
            log.warning(
                "%s: partition %d lost offsets %d to %d after they were read, as in an unclean "
                "election. Their events stay counted, and what has those offsets now is read too",
                *source.tp,
                end,
                source.folded_to - 1,
            )
            source.truncate(end)
        elif check.log_start is not None and source.is_traceable:
            self._reader.leaders.refresh()
        elif check.log_start is not None:
            log.warning("%s: partition %d is shorter than it was; reading all of it", *source.tp)
            offsets.leader_epoch = None
            source.restart(check.log_start)
        self._reader.seek(source.tp, offsets.position)

    async def _end_of_past_epoch(
        self, tp: TopicPartition, epoch: int | None, pause_s: float
    ) -> int | None:
        """None unless a later epoch has begun. A topic that is made anew starts them again at 0."""
        if epoch is None:
            return None
        await asyncio.sleep(pause_s)
        leaders = self._reader.leaders

        async def ask() -> int | None:
            try:
                async with asyncio.timeout(_TIMEOUT_S):
                    if await leaders.end_of_epoch(tp, epoch + 1) is None:
                        return None
                    return await leaders.end_of_epoch(tp, epoch)
            except (KafkaError, TimeoutError):
                leaders.refresh()
                raise

        return await Retry(f"{tp.topic}: checking partition {tp.partition} for truncation").run(ask)
