"""How far a source partition has been read, written and committed, and the state that follows."""

import time
from dataclasses import dataclass, field

from gmstream.state.lifecycle import State

_MAX_END_AGE_S = 4


@dataclass(kw_only=True)
class Offsets:
    """Six offsets in one source partition. Each is that of the next message, as in Kafka.

    While it is running, `counted` equals `position`, and `rebuild_to` has been passed::

        0 ---- committed ---- checkpointed ---- position ---- end
                          ^                 ^             ^
                  in the changelog     only in memory    lag

    After a restore, reading begins at the committed offset, which may be behind the changelog's::

        0 ---- position ---- counted ---- end
                         ^
                  folded once more

    If the changelog has lost records, the source is read again, and the sketches are incomplete
    until `position` reaches `rebuild_to`.
    """

    position: int
    """The next message to fold."""
    counted: int
    """Messages before this have moved stream time, and are in the counts and dead letters."""
    end: int
    """Where the broker last said that the partition ends."""
    end_seen_at: float = field(default_factory=time.monotonic)
    """When it said so, by the monotonic clock."""
    rebuild_to: int = 0
    """The position from which the sketches hold every committed event."""
    checkpointed: int | None = None
    """The position of the last checkpoint that the broker acknowledged."""
    committed: int | None = None
    """What the stream's offsets group has."""
    leader_epoch: int | None = None
    """Kafka's leader epoch of the last counted message, or of a later one in the same fetch."""

    @property
    def state(self) -> State:
        was_counted = self.position < self.counted
        if self.position < self.rebuild_to:
            return State.REBUILDING if was_counted else State.CATCHING_UP
        return State.REPLAYING if was_counted else State.RUNNING

    @property
    def lag(self) -> int:
        """As of `end_seen_at`. It includes what is in or behind an open transaction."""
        return max(self.end - self.position, 0)

    @property
    def is_end_known(self) -> bool:
        return time.monotonic() - self.end_seen_at < _MAX_END_AGE_S

    @property
    def has_moved(self) -> bool:
        """Whether the position has changed since the last checkpoint."""
        return self.position != self.checkpointed

    @property
    def to_commit(self) -> int | None:
        """The offset to commit, if there is a new one.

        A commit below `rebuild_to` would erase the evidence that the sketches are incomplete.
        """
        is_new = self.checkpointed not in (None, self.committed)
        return self.checkpointed if is_new and (self.checkpointed or 0) >= self.rebuild_to else None

    def saw_end(self, end: int) -> None:
        self.end, self.end_seen_at = end, time.monotonic()

    def truncate(self, end: int) -> None:
        """The log has lost the messages from this offset on, and others may take their offsets."""
        self.position, self.counted = min(self.position, end), min(self.counted, end)
        self.rebuild_to = min(self.rebuild_to, end)

    def advance(self, position: int) -> None:
        self.position = position
        self.counted = max(self.counted, position)
