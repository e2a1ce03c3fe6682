"""A replica's moves from state to state, and what the worker makes of each."""

from itertools import product
from types import SimpleNamespace

import pytest

from gmstream.settings.stream import Settings
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.lifecycle import State
from gmstream.state.offsets import Offsets
from gmstream.state.replica import Replica
from tests.events_by_hand import columns, minute
from tests.state.partitions import NAMES, partition_over

SETTINGS = Settings.parse("s", {"distinct": True})
COUNTED_AND_REBUILD_TO = {
    State.REBUILDING: (5, 7),
    State.CATCHING_UP: (0, 7),
    State.REPLAYING: (5, 0),
    State.RUNNING: (0, 0),
}
ALLOWED = {
    (State.RESTORING, State.STANDBY),
    *((State.STANDBY, state) for state in COUNTED_AND_REBUILD_TO),
    (State.REPLAYING, State.STANDBY),
    (State.RUNNING, State.STANDBY),
    *((state, State.CLOSED) for state in State if state is not State.CLOSED),
}


def move(replica, state):
    partition = None
    if state in COUNTED_AND_REBUILD_TO:
        partition = partition_over(replica)
        counted, rebuild_to = COUNTED_AND_REBUILD_TO[state]
        offsets = Offsets(position=0, counted=counted, rebuild_to=rebuild_to, end=9)
        partition.sources[0].offsets = offsets
    replica.move_to(state, partition)


def replica_in(state):
    replica = Replica(0, SETTINGS, NAMES)
    if state is not State.RESTORING:
        replica.move_to(State.STANDBY)
    if state is State.DAMAGED:
        replica.faults.append("a fault")
    elif state > State.STANDBY:
        move(replica, state)
    assert replica.state is state
    return replica


def assigned_with(replica):
    assigned = AssignedPartitions(SETTINGS, NAMES, SimpleNamespace(is_held=True))
    assigned.replicas[0] = replica
    return assigned


@pytest.mark.parametrize(
    ("before", "after"), [pair for pair in product(State, State) if pair[0] is not State.DAMAGED]
)
def test_only_the_moves_of_the_diagram_are_allowed(before, after):
    replica = replica_in(before)
    if (before, after) in ALLOWED:
        move(replica, after)
        assert replica.state is after
    else:
        with pytest.raises(RuntimeError, match=f"from {before.name} to {after.name}"):
            move(replica, after)
        assert replica.state is before
    assert (replica.partition is not None) == replica.state.is_taken_over


def test_a_takeover_needs_a_partition_in_that_state():
    replica = replica_in(State.STANDBY)
    for partition in (None, partition_over(replica)):
        with pytest.raises(RuntimeError):
            replica.move_to(State.REPLAYING, partition)


def test_an_owners_state_follows_its_offsets():
    replica, seen = replica_in(State.REBUILDING), []
    for position in (4, 5, 7):
        replica.partition.sources[0].advance(position)
        seen.append((replica.state, replica.is_complete))
    assert seen == [(State.REBUILDING, False), (State.CATCHING_UP, False), (State.RUNNING, True)]


def test_a_fault_during_a_move_leaves_the_replica_damaged_until_it_is_closed():
    replica = replica_in(State.RESTORING)
    replica.faults.append("a fault")
    for state in (State.STANDBY, State.RUNNING, State.STANDBY):
        move(replica, state)
        assert replica.state is State.DAMAGED
    replica.move_to(State.CLOSED)
    assert replica.state is State.CLOSED


@pytest.mark.parametrize("state", State)
def test_what_the_worker_does_in_each_state(state):
    assigned = assigned_with(replica := replica_in(state))
    assert assigned.owns(replica.partition) == (state in COUNTED_AND_REBUILD_TO)
    assert list(assigned.restored) == ([0] if state in COUNTED_AND_REBUILD_TO else [])
    assert assigned.standbys == ([replica] if state is State.STANDBY else [])
    answers = state in (State.STANDBY, State.REPLAYING, State.RUNNING)
    assert (assigned.unavailable_reason(0) is None) == answers


def test_a_partition_is_not_owned_without_the_lease_after_a_fault_or_once_it_has_moved_back():
    assigned = assigned_with(replica := replica_in(State.RUNNING))
    first = replica.partition
    assigned.lease.is_held = False
    assert not assigned.owns(first)
    assigned.lease.is_held = True
    replica.move_to(State.STANDBY)
    move(replica, State.RUNNING)
    assert (assigned.owns(first), assigned.owns(replica.partition)) == (False, True)
    replica.faults.append("a fault")
    assert not assigned.owns(replica.partition)


def test_a_released_replica_remembers_what_its_last_checkpoint_did_not_finish():
    replica = replica_in(State.RUNNING)
    replica.panes.fold(columns([(0, "a", 1, 5)]))
    for measure in replica.panes.measures.values():
        measure.take_changes()
    replica.move_to(State.STANDBY)
    for measure in replica.panes.measures.values():
        assert (measure.changes.in_flight, measure.changes.unmarked) == (set(), {(0, minute(0))})
