"""The states of a partition on one worker, and the moves between them."""

from enum import IntEnum


class State(IntEnum):
    """What a worker is doing with its replica of a partition.

    ::

         RESTORING
             | reaches the changelog's end
             v
          STANDBY <-------------- is released ----------+------------+
             | is taken over, into any of these four    |            |
             v                                          |            |
        [ REBUILDING -------> CATCHING_UP -------> REPLAYING ---> RUNNING ]

        any state -- a fault --> DAMAGED
        any state -- dropped --> CLOSED

    `Replica.move_to` makes the moves in `MOVES`. Two kinds need no call. The four states in
    brackets follow from the sources' `Offsets`, which move them to the right and may skip some.
    And a replica is DAMAGED from its first fault, which any thread may add, until it is closed.

    ===========  ======================================  ===========  =====================
    state        when                                    checkpoints  answers
    ===========  ======================================  ===========  =====================
    RESTORING    the changelog is being read             no           no
    STANDBY      it has once been read to its end        no           if it lacks no commit
    REBUILDING   position < rebuild_to and < counted     no           no
    CATCHING_UP  counted <= position < rebuild_to        yes          no
    REPLAYING    rebuild_to <= position < counted        yes          yes, and commits
    RUNNING      otherwise                               yes          yes, and commits
    ===========  ======================================  ===========  =====================
    """

    RESTORING = 0
    STANDBY = 1
    """It follows the changelog. An owner passes through this state too, until its claim is read."""
    REBUILDING = 2
    """The changelog lost sketches, and their messages are being folded again. A checkpoint now
    would make the next restore take half-built sketches for complete ones."""
    CATCHING_UP = 3
    """The changelog was deleted, and the worker is not yet back at the committed offset."""
    REPLAYING = 4
    """The committed offset was behind the changelog. Messages are folded again, which changes no
    sketch, and are not counted again."""
    RUNNING = 5
    DAMAGED = 6
    """Its store or its changelog has a fault. It is to be closed, and a new replica restored."""
    CLOSED = 7

    @property
    def is_usable(self) -> bool:
        return self < State.DAMAGED

    @property
    def is_warm(self) -> bool:
        """Whether it is usable, and has once been at the changelog's end."""
        return State.STANDBY <= self <= State.RUNNING

    @property
    def is_taken_over(self) -> bool:
        """Whether this worker folds the partition's sources."""
        return State.REBUILDING <= self <= State.RUNNING


MOVES: dict[State, set[State]] = {
    State.RESTORING: {State.STANDBY, State.CLOSED},
    State.STANDBY: {
        State.REBUILDING,
        State.CATCHING_UP,
        State.REPLAYING,
        State.RUNNING,
        State.CLOSED,
    },
    # These two lack committed events, so they are of no use as a standby.
    State.REBUILDING: {State.CLOSED},
    State.CATCHING_UP: {State.CLOSED},
    State.REPLAYING: {State.STANDBY, State.CLOSED},
    State.RUNNING: {State.STANDBY, State.CLOSED},
    State.CLOSED: set(),
}
"""DAMAGED is not here. A fault can come at any instant, so a move is checked without regard to
faults, and leaves a damaged replica damaged unless it closes it."""
