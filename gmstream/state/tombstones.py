"""Which epochs have sketch records in a changelog partition, so that each is deleted in time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from gmstream.kafka.writer import Record
from gmstream.state.records import sketch_prefix
from gmstream.windows.changes import Changes, TierPane
from gmstream.windows.measure import MeasurePanes

_MAX_EPOCHS_OF_A_PANE = 2

Run = tuple[bytes, Iterable[bytes]]
"""The prefix that some records' keys share, and the rest of each key."""


class Tombstones:
    """Tombstone records. They can be iterated again, if writing them fails."""

    def __init__(self, runs: Sequence[Run]) -> None:
        self.runs = runs

    def __iter__(self) -> Iterator[Record]:
        return ((prefix + key, None, None) for prefix, keys in self.runs for key in keys)


class TombstoneTracker:
    """Tracks the records of one measure.

    A record's key has its writer's epoch, so a new owner never overwrites an old one's records.
    It deletes them when their pane expires. And if a pane already has records of two other epochs,
    it writes all of that pane itself and then deletes those. A list of the keys that each epoch
    wrote would not fit in memory, so every key of the pane gets a tombstone.
    """

    def __init__(self, name: str, measure: MeasurePanes, history: Sequence[str]) -> None:
        self._name, self._measure, self._lengths = name, measure, ["", *history]
        self.epochs: dict[TierPane, set[int]] = {}
        self._expired: dict[tuple[TierPane, int], list[Iterable[bytes]]] = defaultdict(list)
        """The event keys of records that are still live, by their expired pane and their epoch."""
        self._erased: dict[tuple[TierPane, int], set[bytes]] = defaultdict(set)
        """The same for erased records. A frozen worker may write some after `erase` has ended."""
        self.in_use: set[int] = set()
        """The epochs of imports that are not done, whose records may not all have been read."""

    def saw_erased(self, place: TierPane, epoch: int, values: Mapping[bytes, bytes | None]) -> None:
        live = self._erased[place, epoch]
        for key, value in values.items():
            (live.discard if value is None else live.add)(key)

    def saw_records(self, place: TierPane, epoch: int, keys: Sequence[bytes]) -> None:
        level, pane = place
        if self._measure.tiers[level].has_expired(pane):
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
        return len(self._earlier(place, epoch)) >= _MAX_EPOCHS_OF_A_PANE

    def _earlier(self, place: TierPane, epoch: int) -> set[int]:
        return {writer for writer in self.epochs.get(place, ()) if writer < epoch} - self.in_use

    def prefix(self, place: TierPane, epoch: int) -> bytes:
        level, pane = place
        return sketch_prefix(epoch, pane, self._lengths[level], self._name)

    def take_due(self, changes: Changes, epoch: int) -> list[Run]:
        """The records to delete once this epoch's checkpoint has been acknowledged."""
        self.saw_expiry(self._measure.take_expired())
        due, self._expired = self._expired, defaultdict(list)
        for place in changes.sketches:
            epochs = self.epochs.setdefault(place, set())
            if place in changes.whole and (earlier := self._earlier(place, epoch)):
                all_keys = self._measure.tiers[place[0]].parts(place[1]).keys()
                due |= {(place, writer): [all_keys] for writer in earlier}
                epochs -= earlier
            epochs.add(epoch)
        while self._erased:
            written, erased = self._erased.popitem()
            due[written] += [erased] if erased else []
        return [
            (self.prefix(place, writer), keys)
            for (place, writer), runs in due.items()
            for keys in runs
        ]
