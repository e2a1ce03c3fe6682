import asyncio
import time

from gmstream.settings.stream import Settings
from gmstream.state import lease as module
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.lease import Lease
from gmstream.state.topics import TopicNames


def test_a_lease_runs_from_when_its_heartbeat_was_sent(monkeypatch):
    clock = [100.0]
    monkeypatch.setattr(module, "monotonic", lambda: clock[0])

    async def slow_heartbeat(generation):
        sent_at = clock[0]
        clock[0] += 5
        return sent_at if generation == 7 else None

    lease = Lease(slow_heartbeat, timeout_s=10)
    lease.begin(6)
    asyncio.run(lease.renew())
    assert not lease.is_held
    lease.begin(7)
    asyncio.run(lease.renew())
    assert lease.is_held
    clock[0] += 3
    assert not lease.is_held


def test_a_heartbeat_from_before_a_rebalance_proves_nothing():
    async def overtaken(generation):
        lease.end()
        lease.begin(generation + 1)
        return time.monotonic()

    lease = Lease(overtaken, timeout_s=10)
    lease.begin(1)
    asyncio.run(lease.renew())
    assert not lease.is_held


def test_a_worker_stays_in_touch_when_a_rebalance_ends_its_first_lease():
    """Otherwise one that is stopped just after it joins would leave without handing over."""
    lease = Lease(lambda generation: asyncio.sleep(0, time.monotonic()), timeout_s=10)
    assigned = AssignedPartitions(Settings.parse("s", {}), TopicNames("s"), lease)
    lease.begin(1)
    assert not assigned.is_in_touch
    asyncio.run(lease.renew())
    lease.end()
    assert assigned.is_in_touch
