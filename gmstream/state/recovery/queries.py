"""Answering for the partitions of which this worker has a replica.

An owner that holds its lease answers at once. Any other replica first reads to the end that its
changelog has at the time of the query.
"""

import asyncio
import contextlib
import time
from collections.abc import Collection, Sequence

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from gmstream.errors import IncompleteError, UnavailableError
from gmstream.query.partials import select
from gmstream.query.selection import Partial, Selection
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.imported import for_query
from gmstream.state.partition import Partition
from gmstream.state.recovery.follower import Follower
from gmstream.state.replica import Replica
from gmstream.state.topic_admin import StreamTopics

_MAX_WAIT_S = 10  # for Kafka to replace a leader that hangs
_CHECK_S = 0.25
_SOURCE_ENDS_S = 0.25
_PROBE_S = 1


class ReplicaQueries:
    def __init__(
        self, assigned: AssignedPartitions, follower: Follower, topics: StreamTopics
    ) -> None:
        self._assigned, self._follower, self._topics = assigned, follower, topics

    async def gather(self, selection: Selection, numbers: Collection[int]) -> Partial:
        """Raises IncompleteError with the partitions that another worker must answer for."""
        assigned = self._assigned
        if selection.published_ms is not None:  # also for a partition that cannot answer yet
            for partition in assigned.restored.values():
                partition.saw_published(selection.published_ms)
        replicas = self._complete_replicas(numbers)
        ends: dict[TopicPartition, int] = {}
        if unproven := [replica for replica in replicas if not assigned.owns(replica.partition)]:
            tps = [tp for each in unproven if not self._own_view(each) for tp in self._tps(each)]
            _, ends = await asyncio.gather(self._catch_up(unproven), self._source_ends(tps))
            if self._complete_replicas(numbers) != replicas:
                raise UnavailableError("its partitions have just been read anew")
        with assigned.querying():
            sources = [self._own_view(each) or self._standby_view(each, ends) for each in replicas]
            return await select(list(map(for_query, replicas, sources)), selection)

    async def probe(self) -> None:
        """Check that Kafka answers. The lease cannot tell, since a rebalance ends it too."""
        assigned, reader, began = self._assigned, self._follower.reader, time.monotonic()
        if not assigned.lease.is_held:
            if not assigned.urls or reader.is_in_minority:  # with no URLs, it has yet to join
                return
            try:
                async with asyncio.timeout(_PROBE_S):
                    await reader.end_offsets([TopicPartition(assigned.names.changelog, 0)])
            except (KafkaError, OSError, UnavailableError):
                return
        assigned.in_touch_at = began

    def _complete_replicas(self, numbers: Collection[int]) -> list[Replica]:
        assigned = self._assigned
        if reasons := {n: reason for n in numbers if (reason := assigned.unavailable_reason(n))}:
            raise IncompleteError(reasons[min(reasons)], list(reasons))
        return [assigned.replicas[number] for number in numbers]

    async def _catch_up(self, replicas: Sequence[Replica]) -> None:
        deadline, numbers = time.monotonic() + _MAX_WAIT_S, [replica.number for replica in replicas]
        reading = asyncio.ensure_future(self._follower.catch_up(replicas))
        try:
            while not (await asyncio.wait([reading], timeout=_CHECK_S))[0]:
                if all(self._assigned.owns(replica.partition) for replica in replicas):
                    return
                if time.monotonic() > deadline or not self._assigned.is_in_touch:
                    raise UnavailableError("Kafka does not answer")
            reading.result()
        except (KafkaError, OSError, UnavailableError) as error:
            cause = f"it cannot read to the end of the changelog: {error}"
            raise IncompleteError(cause, numbers) from None
        finally:
            reading.cancel()

    async def _source_ends(self, tps: Sequence[TopicPartition]) -> dict[TopicPartition, int]:
        with contextlib.suppress(KafkaError, OSError):  # the lag is then unknown
            async with asyncio.timeout(_SOURCE_ENDS_S):
                return await self._follower.reader.end_offsets(tps)
        return {}

    def _tps(self, replica: Replica) -> list[TopicPartition]:
        number = replica.number
        topics = self._topics.sources_of(number) or self._assigned.settings.topics
        return [TopicPartition(topic, number) for topic in {*topics, *replica.progress.sources}]

    def _own_view(self, replica: Replica) -> Partition | None:
        """This worker's own `Partition`, unless a later owner has written newer counts."""
        partition = replica.partition
        return partition if partition and partition.epoch >= replica.progress_epoch else None

    def _standby_view(self, replica: Replica, ends: dict[TopicPartition, int]) -> Partition:
        view = replica.view(tp.topic for tp in self._tps(replica))
        for source in view.sources:
            if source.tp in ends:
                source.offsets.saw_end(ends[source.tp])
        return view
