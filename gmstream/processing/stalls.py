"""Noticing the source partitions that cannot advance, and logging when that begins and ends."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gmstream.kafka.reader import Reader
from gmstream.processing.pauses import Pauses
from gmstream.query.status import Stall
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.source import SourcePartition

log = logging.getLogger(__name__)

# A worker that was starved of CPU finds everything overdue at its first check. So a stall
# takes several checks as well as some time.
_MIN_STALL_S, _MIN_CHECKS = 5, 3
_MAX_FAILING_S = 10
_MAX_TRANSACTION_S = 900  # Kafka's default for transaction.max.timeout.ms


@dataclass
class _Watch:
    position: int
    moved_at: float
    """When the source was last seen to move, or to have nothing to read."""
    blocked_at: float | None = None
    checks: int = 0


class StallDetector:
    """Being slow or far behind is no stall: that takes a cause, and a position that stays put."""

    def __init__(self, assigned: AssignedPartitions, reader: Reader, pauses: Pauses) -> None:
        self._assigned, self._reader, self._pauses = assigned, reader, pauses
        self._watches: dict[SourcePartition, _Watch] = {}

    def check(self) -> None:
        """Bring each source's `stall` up to date. Call this about once a second."""
        now, name = time.monotonic(), self._assigned.settings.name
        self._watches = {
            source: self._watches.get(source) or _Watch(source.offsets.position, now)
            for _, source in self._assigned.sources()
        }
        begun, ended = [], []
        for source, watch in self._watches.items():
            before, source.stall = source.stall, self._stall(source, watch, now)
            if source.stall and not (before and before.cause == source.stall.cause):
                begun.append(source.stall)
            elif before and not source.stall:
                ended.append(before)
        for partitions, stall in _grouped(begun):
            log.warning("%s: %s %s", name, partitions, stall)
        for partitions, stall in _grouped(ended):
            text = "%s: %s no longer stalled, after %.0f s (%s)"
            log.info(text, name, partitions, stall.seconds, stall.cause)

    def _stall(self, source: SourcePartition, watch: _Watch, now: float) -> Stall | None:
        has_moved = source.offsets.position != watch.position
        watch.position = source.offsets.position
        if has_moved or not source.offsets.lag:
            watch.moved_at = now
        found = None if has_moved else self._cause(source, watch, now)
        if found is None:
            watch.blocked_at, watch.checks = None, 0
            return None
        cause, detail, since = found
        watch.blocked_at = since if watch.blocked_at is None else watch.blocked_at
        watch.checks += 1
        if watch.checks < _MIN_CHECKS or now - watch.blocked_at < _MIN_STALL_S:
            return None
        return Stall(
            source.tp.topic, source.tp.partition, cause, detail, round(now - watch.blocked_at, 1)
        )

    def _cause(
        self, source: SourcePartition, watch: _Watch, now: float
    ) -> tuple[str, str, float] | None:
        """What keeps a source from advancing, a sentence about it, and since when it has."""
        tp, offsets, pause = source.tp, source.offsets, self._pauses.current.get(source)
        if pause and pause.is_stall:
            return pause.cause, pause.detail, now
        if not offsets.is_end_known:
            detail = f"{self._leader(source)} does not say where the partition ends. Check Kafka"
            return "broker", detail, offsets.end_seen_at
        if pause:
            return None
        if (failing_s := self._reader.failing_s(tp)) > _MAX_FAILING_S:
            detail = (
                f"{self._leader(source)} does not answer fetches, or gives an error or no "
                "messages. Check its log, and that this worker may read the topic"
            )
            return "broker", detail, now - failing_s
        if now - watch.moved_at > _MAX_TRANSACTION_S and self._reader.is_at_open_transaction(tp):
            detail = (
                f"the transaction at offset {offsets.position} is still open. "
                "Check its producer, or look for it with kafka-transactions.sh find-hanging"
            )
            return "open_transaction", detail, watch.moved_at
        return None

    def _leader(self, source: SourcePartition) -> str:
        leader = self._reader.leaders.of(source.tp)
        return "there is no leader, so Kafka" if leader is None else f"the leader, broker {leader},"


def _grouped(stalls: Sequence[Stall]) -> Iterator[tuple[str, Stall]]:
    """For a line of the log each: the partitions that share a cause, and the first one's stall."""
    groups: dict[tuple[str, str], list[Stall]] = defaultdict(list)
    for stall in sorted(stalls, key=lambda each: each.partition):
        groups[stall.topic, stall.detail].append(stall)
    for (topic, _), group in groups.items():
        numbers = ", ".join(str(each.partition) for each in group)
        yield f"partition{'s' * (len(group) > 1)} {numbers} of {topic}", group[0]
