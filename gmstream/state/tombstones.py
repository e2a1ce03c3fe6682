"""Which epochs have sketch records in a changelog partition, so that each is deleted in time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from gmstream.kafka.writer import Record
from gmstream.settings.stream import Settings
from gmstream.state.records import progress_key, sketch_prefix
from gmstream.windows.changes import Changes, TierPane
from gmstream.windows.panes import Panes

_MAX_EPOCHS_OF_A_PANE = 2


class Tombstones:
    """Tombstone records. They can be iterated again, if writing them fails."""

    def __init__(self) -> None:
        self.runs: list[tuple[bytes, Iterable[bytes]]] = []
        """The prefix that some records' keys share, and the rest of each key."""

    def __iter__(self) -> Iterator[Record]:
        return ((prefix + key, None, None) for prefix, keys in self.runs for key in keys)


class TombstoneTracker:
    """A record's key has its writer's epoch, so a new owner never overwrites an old one's records.

    It deletes them when their pane expires. And if a pane already has records of two other epochs,
    it writes all of that pane itself and then deletes those. A list of the keys that each epoch
    wrote would not fit in memory, so every key of the pane gets a tombstone.
    """

    def __init__(self, settings: Settings) -> None:
        self.epochs: dict[TierPane, set[int]] = {}
        self.progress_epochs: set[int] = set()
        """The epochs whose progress record is live."""
        self._expired: dict[tuple[TierPane, int], list[Iterable[bytes]]] = defaultdict(list)
        """The event keys of records that are still live, by their expired pane and their epoch."""
        self._tiers = ["", *settings.history]
        # The unweighted sketch is written second and deleted first, so that a crash never leaves
        # it without its weighted one.
        self._unweighted_first = (True, False) if settings.distinct else (False,)

    def saw_records(
        self, place: TierPane, epoch: int, keys: Sequence[bytes], *, has_expired: bool
    ) -> None:
        if has_expired:
            self._expired[place, epoch].append(keys)
        else:
            self.epochs.setdefault(place, set()).add(epoch)

    def saw_tombstone(self, place: TierPane, epoch: int) -> None:
        """Take one tombstone to mean that all of an epoch's records for the pane are deleted.

        If their writer crashed part of the way, a restore after compaction finds the rest.
        """
        self.epochs.get(place, set()).discard(epoch)
        self._expired.pop((place, epoch), None)

    def saw_expiry(self, expired: Mapping[TierPane, Iterable[bytes]]) -> None:
        for place, keys in expired.items():
            for epoch in self.epochs.pop(place, ()):
                self._expired[place, epoch].append(keys)

    def is_crowded(self, place: TierPane, epoch: int) -> bool:
        """Whether this epoch is to write all of a pane, and delete the records of the others."""
        return len(self.epochs.get(place, set()) | {epoch}) > _MAX_EPOCHS_OF_A_PANE

    def prefix(self, place: TierPane, epoch: int, *, unweighted: bool) -> bytes:
        level, pane = place
        return sketch_prefix(epoch, pane, self._tiers[level], unweighted=unweighted)

    def take_due(self, changes: Changes, panes: Panes, epoch: int) -> Tombstones:
        """The tombstones to write once this epoch's checkpoint has been acknowledged."""
        self.saw_expiry(panes.take_expired())
        due, self._expired = self._expired, defaultdict(list)
        for place in changes.weighted:
            epochs = self.epochs.setdefault(place, set())
            if place in changes.whole and (earlier := {e for e in epochs if e < epoch}):
                keys = panes.tiers[place[0]].parts(place[1]).keys()
                due |= {(place, each): [keys] for each in earlier}
                epochs -= earlier
            epochs.add(epoch)

        tombstones, earlier = Tombstones(), {each for each in self.progress_epochs if each < epoch}
        tombstones.runs += [(progress_key(each), [b""]) for each in earlier]
        self.progress_epochs = self.progress_epochs - earlier | {epoch}
        for (place, writer), runs in due.items():
            for unweighted in self._unweighted_first:
                prefix = self.prefix(place, writer, unweighted=unweighted)
                tombstones.runs += [(prefix, keys) for keys in runs]
        return tombstones
