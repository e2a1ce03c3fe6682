"""Which epochs have sketch records in a changelog partition, so that each is deleted in time."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from gmstream.state.records import sketch_prefix
from gmstream.windows.changes import Changes, TierPane
from gmstream.windows.measure import MeasurePanes

_MAX_EPOCHS_OF_A_PANE = 2

Run = tuple[bytes, Iterable[bytes]]
"""The prefix that some records' keys share, and the rest of each key."""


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

    def saw_erased(
        self, tier_pane: TierPane, epoch: int, values: Mapping[bytes, bytes | None]
    ) -> None:
        live = self._erased[tier_pane, epoch]
        for key, value in values.items():
            (live.discard if value is None else live.add)(key)

    def saw_records(self, tier_pane: TierPane, epoch: int, keys: Sequence[bytes]) -> None:
        level, pane = tier_pane
        if self._measure.tiers[level].has_expired(pane):
            self._expired[tier_pane, epoch].append(keys)
        else:
            self.epochs.setdefault(tier_pane, set()).add(epoch)

    def saw_tombstone(self, tier_pane: TierPane, epoch: int) -> None:
        """Take one tombstone to mean that all of an epoch's records for the pane are deleted.

        If their writer crashed part of the way, a restore after compaction finds the rest.
        """
        self.epochs.get(tier_pane, set()).discard(epoch)
        self._expired.pop((tier_pane, epoch), None)

    def saw_expiry(self, expired: Mapping[TierPane, Iterable[bytes]]) -> None:
        for tier_pane, keys in expired.items():
            for epoch in self.epochs.pop(tier_pane, ()):
                self._expired[tier_pane, epoch].append(keys)

    def is_crowded(self, tier_pane: TierPane, epoch: int) -> bool:
        """Whether this epoch is to write all of a pane, and delete the records of the others."""
        return len(self._earlier(tier_pane, epoch)) >= _MAX_EPOCHS_OF_A_PANE

    def _earlier(self, tier_pane: TierPane, epoch: int) -> set[int]:
        return {writer for writer in self.epochs.get(tier_pane, ()) if writer < epoch} - self.in_use

    def prefix(self, tier_pane: TierPane, epoch: int) -> bytes:
        level, pane = tier_pane
        return sketch_prefix(epoch, pane, self._lengths[level], self._name)

    def take_due(self, changes: Changes, epoch: int) -> list[Run]:
        """The records to delete once this epoch's checkpoint has been acknowledged."""
        self.saw_expiry(self._measure.take_expired())
        due, self._expired = self._expired, defaultdict(list)
        for tier_pane in changes.sketches:
            epochs = self.epochs.setdefault(tier_pane, set())
            if tier_pane in changes.whole and (earlier := self._earlier(tier_pane, epoch)):
                all_keys = self._measure.tiers[tier_pane[0]].parts(tier_pane[1]).keys()
                due |= {(tier_pane, writer): [all_keys] for writer in earlier}
                epochs -= earlier
            epochs.add(epoch)
        while self._erased:
            written, erased = self._erased.popitem()
            due[written] += [erased] if erased else []
        return [
            (self.prefix(tier_pane, writer), keys)
            for (tier_pane, writer), runs in due.items()
            for keys in runs
        ]
