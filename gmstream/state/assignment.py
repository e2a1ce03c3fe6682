"""The partitions of one stream that the group has assigned to this worker."""

import time
from collections.abc import Collection

from gmstream.errors import UnavailableError
from gmstream.query import Partial, Selection, Stall, select
from gmstream.settings import Settings
from gmstream.state.lease import Lease
from gmstream.state.offsets import State
from gmstream.state.partition import Partition
from gmstream.state.source import SourcePartition
from gmstream.state.topics import TopicNames

_RECENT_QUERY_S = 0.05


class AssignedPartitions:
    """The table fills this in. The processor, checkpoints and queries work on it."""

    def __init__(self, settings: Settings, names: TopicNames, lease: Lease) -> None:
        self.settings: Settings = settings
        self.names = names
        self.lease = lease
        self.total = 0
        """How many partitions the stream has, over all workers."""
        self.numbers: set[int] = set()
        self.restored: dict[int, Partition] = {}
        self.checkpointed_at: float = time.monotonic()
        self._query_starts: list[float] = []

    @property
    def nbytes(self) -> int:
        return sum(partition.panes.nbytes for partition in self.restored.values())

    @property
    def is_full(self) -> bool:
        return self.nbytes >= self.settings.memory_limit_bytes

    @property
    def stalls(self) -> list[Stall]:
        return [source.stall for _, source in self.sources() if source.stall]

    def sources(self) -> list[tuple[Partition, SourcePartition]]:
        partitions = list(self.restored.values())  # /metrics may call this from another thread
        return [(partition, source) for partition in partitions for source in partition.sources]

    def state(self, number: int) -> State:
        partition = self.restored.get(number)
        return State.RESTORING if partition is None else partition.state

    def owns(self, partition: Partition) -> bool:
        """False also for a partition that has since moved away and back, and been restored anew."""
        return self.lease.is_held and self.restored.get(partition.number) is partition

    def has_recent_query(self) -> bool:
        """Whether a query that is still running began in the last 50 ms.

        Folding pauses for such a query, since most finish in that time.
        """
        starts = self._query_starts
        return bool(starts) and time.monotonic() < starts[-1] + _RECENT_QUERY_S

    def not_ready_reason(self, numbers: Collection[int] | None = None) -> str | None:
        """Why this worker cannot answer for these partitions, or for all of its own."""
        if not self.lease.is_held:
            return "the worker is joining its group, or has lost touch with the broker"
        for number in sorted(self.numbers if numbers is None else numbers):
            if number not in self.numbers:
                return f"partition {number} has moved to another worker"
            if self.state(number) < State.REPLAYING:
                stall = next((each for each in self.stalls if each.partition == number), None)
                return f"partition {number} is recovering" + (f", and {stall}" if stall else "")
        return None

    async def gather(self, selection: Selection, numbers: Collection[int]) -> Partial:
        if selection.published_ms is not None:  # also for a partition that cannot answer yet
            for partition in self.restored.values():
                partition.saw_published(selection.published_ms)
        if reason := self.not_ready_reason(numbers):
            raise UnavailableError(reason)
        self._query_starts.append(began := time.monotonic())
        try:
            return await select([self.restored[n].for_query() for n in numbers], selection)
        finally:
            self._query_starts.remove(began)
