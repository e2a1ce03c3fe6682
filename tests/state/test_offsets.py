import pytest

from gmstream.state.lifecycle import State
from gmstream.state.offsets import Offsets


def states(offsets):
    """Each state that reading to the end goes through, and the position at which it begins."""
    seen = {}
    for position in range(offsets.position, offsets.end + 1):
        offsets.advance(position)
        seen.setdefault(offsets.state, position)
    return seen


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ({"position": 5, "counted": 5}, {State.RUNNING: 5}),
        ({"position": 2, "counted": 5}, {State.REPLAYING: 2, State.RUNNING: 5}),
        ({"position": 0, "counted": 0, "rebuild_to": 7}, {State.CATCHING_UP: 0, State.RUNNING: 7}),
        (
            {"position": 0, "counted": 5, "rebuild_to": 7},
            {State.REBUILDING: 0, State.CATCHING_UP: 5, State.RUNNING: 7},
        ),
    ],
)
def test_reading_moves_through_the_states(start, expected):
    assert states(Offsets(end=9, **start)) == expected


def test_a_rebuild_is_not_committed_too_early():
    offsets = Offsets(position=0, counted=5, rebuild_to=7, end=9, committed=7)
    offsets.advance(6)
    assert offsets.has_moved
    offsets.checkpointed = 6
    assert (offsets.has_moved, offsets.to_commit) == (False, None)
    offsets.advance(8)
    assert offsets.to_commit is None
    offsets.checkpointed = 8
    assert offsets.to_commit == 8
    offsets.committed = 8
    assert offsets.to_commit is None


def test_a_truncated_topic_is_counted_from_its_new_position():
    offsets = Offsets(position=8, counted=9, rebuild_to=9, end=3)
    offsets.truncate(0)
    assert (offsets.state, offsets.counted, offsets.lag) == (State.RUNNING, 0, 3)
