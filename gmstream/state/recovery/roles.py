"""Making this worker the owner or a standby of the partitions that the group has given it."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from functools import partial

from gmstream.kafka.retry import Retry
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.disk.stores import Stores
from gmstream.state.lifecycle import State
from gmstream.state.recovery.placement import Assignment, Report
from gmstream.state.recovery.takeover import Restorer
from gmstream.state.replica import Replica

log = logging.getLogger(__name__)

Spawn = Callable[[Callable[[], Awaitable[None]]], asyncio.Future[None]]


class Roles:
    def __init__(
        self,
        assigned: AssignedPartitions,
        stores: Stores,
        restorer: Restorer,
        spawn: Spawn,
        on_change: Callable[[], None],
    ) -> None:
        self._assigned, self._stores, self._restorer = assigned, stores, restorer
        self._spawn, self._on_change = spawn, on_change
        self.assignment = Assignment()
        self._generation: int | None = None
        self._recoveries: dict[int, asyncio.Future[None]] = {}

    def report(self, url: str) -> Report:
        """The consumer's thread calls this."""
        assigned = self._assigned
        return Report(
            url=url,
            standbys=assigned.settings.standbys,
            owned=assigned.numbers,
            warm=self._warm(),
            stored=self._stores.with_snapshot(),
            begun=set(assigned.replicas.copy()),
            is_leaving=assigned.is_leaving,
        )

    def assign(self, assignment: Assignment, generation: int) -> None:
        assigned, before = self._assigned, self.assignment
        # After a missed generation, another worker may have had any of them in between.
        kept = assigned.numbers & assignment.owned if self._generation == generation - 1 else set()
        for number in (assigned.numbers | assignment.owned) - kept:
            self.release(number)
        for number in self._stores.numbers() - assignment.owned - assignment.followed:
            self.release(number)
            self._drop(number)
        if assignment.owned != before.owned:
            log.info("%s: assigned partitions %s", assigned.settings.name, sorted(assignment.owned))
        if assignment.followed != before.followed:
            numbers = sorted(assignment.followed)
            log.info("%s: standby for partitions %s", assigned.settings.name, numbers)
        self.assignment, self._generation = assignment, generation
        assigned.numbers, assigned.urls = assignment.owned, assignment.urls
        self.reconcile()
        self._on_change()

    def release(self, number: int) -> None:
        """Stop folding a partition, and keep its replica if that is complete.

        If the worker still owns the partition, `reconcile` takes it over again.
        """
        if recovery := self._recoveries.pop(number, None):
            recovery.cancel()
        if (replica := self._assigned.replicas.get(number)) and replica.partition:
            if replica.is_complete:
                replica.move_to(State.STANDBY)
            else:
                self._drop(number)

    def reconcile(self) -> None:
        """Drop the replicas that are damaged or not wanted, and recover those that are lacking."""
        assigned, name = self._assigned, self._assigned.settings.name
        followed = self.assignment.followed if assigned.disk.has_room_for_standbys else set()
        wanted = assigned.numbers | followed
        for number, replica in list(assigned.replicas.items()):
            if is_damaged := replica.state is State.DAMAGED:
                text = "%s: reading partition %d from the changelog again, as %s"
                log.warning(text, name, number, replica.fault)
            elif number in self.assignment.followed - wanted:
                log.warning("%s: dropping the standby of partition %d, to make room", name, number)
            if is_damaged or number not in wanted:
                self.release(number)
                self._drop(number)
        for number in wanted - self._recoveries.keys():
            if number not in assigned.replicas:
                assigned.replicas[number] = self._stores.open(number)
            self._recoveries[number] = self._spawn(partial(self._recover, number))
        is_warm = wanted <= self._warm() and not assigned.recovering_reason()
        assigned.has_warmed_up |= is_warm and self._generation is not None

    def is_rebalance_due(self) -> bool:
        """True once for an assignment, when the replicas that the group waits for are warm."""
        awaited = self.assignment.awaited
        if is_due := bool(awaited) and awaited <= self._warm():
            awaited.clear()
        return is_due

    def _warm(self) -> set[int]:
        replicas = list(self._assigned.replicas.values())
        return {replica.number for replica in replicas if replica.state.is_warm}

    def _drop(self, number: int) -> None:
        if replica := self._assigned.replicas.pop(number, None):
            replica.move_to(State.CLOSED)
        self._stores.delete(number)

    async def _recover(self, number: int) -> None:
        assigned, began = self._assigned, time.monotonic()
        replica = assigned.replicas[number]
        retries = Retry(f"{assigned.settings.name}: restoring partition {number}")
        first_offset = replica.offset
        await retries.run(partial(self._attempt, replica, retries))
        if partition := replica.partition:
            log.info(
                "%s: restored partition %d in %.1f s (sketches: %s; changelog offsets %d to %d); "
                "reading from %s",
                assigned.settings.name,
                number,
                time.monotonic() - began,
                f"{len(replica.panes):,}",
                first_offset,
                replica.offset,
                ", ".join(
                    f"offset {s.offsets.position} of {s.tp.topic}" for s in partition.sources
                ),
            )
        self.reconcile()
        self._on_change()

    async def _attempt(self, replica: Replica, retries: Retry) -> None:
        def check_in() -> None:
            """aiokafka swallows a cancellation that comes while a client is closing."""
            if self._recoveries.get(replica.number) is not asyncio.current_task():
                raise asyncio.CancelledError
            retries.saw_progress()

        if replica.state is State.RESTORING:
            await self._restorer.warm_up(replica, check_in)
        if replica.number in self._assigned.numbers and replica.state is State.STANDBY:
            await self._restorer.take_over(replica, check_in)
