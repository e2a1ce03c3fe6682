"""When a checkpoint is due, for partitions that are fed by hand."""

import pytest

from gmstream.processing.pacing import LastCheckpoint, is_due
from gmstream.state import source as source_module
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.topics import TopicNames
from tests.events_by_hand import MINUTE
from tests.state.partitions import running_replica
from tests.state.test_partition import feed, settings_of

MB = 1_000_000
LARGE = LastCheckpoint(age_ms=1_000, written_bytes=MB, read_bytes=0)


def held(total=12, **options):
    """A worker's one partition, with events since its checkpoint at 15 s of stream time."""
    settings = settings_of(**options)
    assigned = AssignedPartitions(settings, TopicNames("s"), lease=None)
    assigned.total, assigned.replicas[0] = total, running_replica(settings)
    source = feed_at(assigned, 15_000)
    source.offsets.checkpointed, source.checkpointed_time_ms = source.offsets.position, 15_000
    feed_at(assigned, 16_000)
    return assigned


def feed_at(assigned, time_ms):
    return feed(assigned.restored[0], [{"id": n, "time": time_ms} for n in range(40)])


def due(assigned, **last):
    return is_due(assigned, assigned.restored[0], LARGE._replace(**last))


def test_a_large_checkpoint_is_followed_by_twice_as_much_input():
    assert not due(held(), read_bytes=2 * MB - 1)
    assert due(held(), read_bytes=2 * MB)


@pytest.mark.parametrize(("total", "small_bytes"), [(1, 2**20), (4, 2**18), (500, 2**15)])
def test_a_small_checkpoint_is_followed_at_the_next_tick(total, small_bytes):
    assert due(held(total), written_bytes=small_bytes)
    assert not due(held(total), written_bytes=small_bytes + 1)


def test_no_wait_passes_30_seconds():
    assert not due(held(), age_ms=28_900)
    assert due(held(), age_ms=29_100)


@pytest.mark.parametrize("interval", ["200ms", "1s", "5m"])
def test_an_interval_that_is_given_is_kept_whatever_it_costs(interval):
    assert due(held(checkpoint_interval=interval), age_ms=1)


def test_dead_letters_are_written_before_they_would_pause_reading():
    assigned = held()
    assigned.restored[0].dead_letter_bytes = 30 * MB
    assert not due(assigned)
    assigned.restored[0].dead_letter_bytes = 40 * MB
    assert due(assigned)


@pytest.mark.parametrize("results", [True, False])
def test_a_window_that_can_close_does_not_wait(results):
    assigned = held(results=results, grace="5s")
    feed_at(assigned, MINUTE + 4_999)
    assert not due(assigned)
    source = feed_at(assigned, MINUTE + 5_000)
    assert due(assigned) == results
    source.checkpointed_time_ms = MINUTE + 5_000
    assert not due(assigned)


def test_the_last_events_of_an_idle_partition_do_not_wait(monkeypatch):
    clock = [10**12]
    monkeypatch.setattr(source_module, "wall_clock_ms", lambda: clock[0])
    assigned = held(grace="5s")
    (source,) = assigned.restored[0].sources
    for step_ms, expected in [(4_999, False), (1, True)]:
        clock[0] += step_ms
        source.saw_end(source.offsets.position, clock[0])
        assert due(assigned) == expected
