"""The partitions of one stream that this worker owns or follows."""

import contextlib
import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping

from aiokafka import TopicPartition

from gmstream.query.selection import Counts
from gmstream.query.status import Stall
from gmstream.settings.stream import Settings
from gmstream.state.disk_status import DiskStatus
from gmstream.state.edits import Edits
from gmstream.state.lease import Lease
from gmstream.state.lifecycle import State
from gmstream.state.partition import Partition
from gmstream.state.replica import Replica
from gmstream.state.source import SourcePartition
from gmstream.state.topics import TopicNames

_RECENT_QUERY_S = 0.05
_MAX_OUT_OF_TOUCH_S = 5


class AssignedPartitions:
    """`recovery/roles.py` fills this in. The processor, checkpoints and queries work on it."""

    def __init__(self, settings: Settings, names: TopicNames, lease: Lease) -> None:
        self.settings: Settings = settings
        self.names = names
        self.lease = lease
        self.edits = Edits()
        self.total = 0
        """How many partitions the stream has, over all workers."""
        self.numbers: set[int] = set()
        """The partitions that this worker owns."""
        self.replicas: dict[int, Replica] = {}
        """One for each partition that it owns or follows."""
        self.urls: dict[int, list[str]] = {}
        """The workers that have each partition, the owner first. This one's URL is empty."""
        self.has_warmed_up = False
        self.is_leaving = False
        self.in_touch_at = -math.inf
        """When the worker last held its lease or got an answer from Kafka."""
        self.checkpointed_at: float = time.monotonic()
        self.disk = DiskStatus()
        self.dropped_deliveries = 0
        self.worker_counts: dict[TopicPartition, Counts] = defaultdict(Counts)
        """What this process has read. Unlike a partition's counts, these never go down."""
        self._query_starts: list[float] = []

    @property
    def restored(self) -> Mapping[int, Partition]:
        """The owned partitions whose takeover is done, as they are now."""
        replicas = list(self.replicas.values())  # /metrics may call this from another thread
        return {
            replica.number: partition for replica in replicas if (partition := replica.partition)
        }

    @property
    def nbytes(self) -> int:
        return sum(replica.panes.nbytes for replica in list(self.replicas.values()))

    @property
    def is_in_touch(self) -> bool:
        last = max(self.in_touch_at, self.lease.renewed_at)
        return self.lease.is_held or time.monotonic() < last + _MAX_OUT_OF_TOUCH_S

    @property
    def standbys(self) -> list[Replica]:
        """The warm replicas of partitions that other workers own."""
        followed = (r for r in list(self.replicas.values()) if r.number not in self.numbers)
        return [replica for replica in followed if replica.state is State.STANDBY]

    @property
    def stalls(self) -> list[Stall]:
        stalls = [source.stall for _, source in self.sources()]
        stalls += [partition.window_stall for partition in self.restored.values()]
        return list(filter(None, stalls))

    def sources(self) -> list[tuple[Partition, SourcePartition]]:
        partitions = self.restored.values()
        return [(partition, source) for partition in partitions for source in partition.sources]

    def state_of(self, partition: Partition) -> State:
        """CLOSED once it has been released. A partition that moves back gets a new object."""
        replica = self.replicas.get(partition.number)
        return replica.state if replica and replica.partition is partition else State.CLOSED

    def owns(self, partition: Partition | None) -> bool:
        """Whether this worker has taken a partition over, and holds the lease."""
        return (
            partition is not None and self.lease.is_held and self.state_of(partition).is_taken_over
        )

    @contextlib.contextmanager
    def querying(self) -> Iterator[None]:
        self._query_starts.append(began := time.monotonic())
        try:
            yield
        finally:
            self._query_starts.remove(began)

    def has_recent_query(self) -> bool:
        """Whether a query that is still running began in the last 50 ms.

        Folding pauses for such a query, since most finish in that time.
        """
        starts = self._query_starts
        return bool(starts) and time.monotonic() < starts[-1] + _RECENT_QUERY_S

    def not_ready_reason(self) -> str | None:
        """Why this worker should not be sent queries. It stays ready through a rebalance."""
        if self.is_leaving:
            return "the worker is stopping"
        if not self.is_in_touch:
            return "the worker is joining its group, or has lost touch with the broker"
        if self.has_warmed_up:
            return None
        return self.recovering_reason() or "the worker is reading the changelog, to warm up"

    def recovering_reason(self) -> str | None:
        """Why this worker cannot answer for one of its own partitions."""
        return next(filter(None, map(self.unavailable_reason, sorted(self.numbers))), None)

    def unavailable_reason(self, number: int) -> str | None:
        replica = self.replicas.get(number)
        if replica and replica.partition and replica.partition.is_cut_off:
            return f"it cannot reach the leader of partition {number} of {self.names.changelog}"
        if replica and replica.is_complete:
            return None
        if number not in self.numbers:
            return f"it has no warm standby of partition {number}"
        cause = self.disk.full_cause or next(
            (s for s in self.stalls if s.partition == number), None
        )
        return f"partition {number} is recovering" + (f", and {cause}" if cause else "")
