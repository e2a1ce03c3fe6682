"""Which sketch records of a changelog partition are live, so that each is deleted in time."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence

from gmstream.kafka.writer import Record
from gmstream.settings import Settings
from gmstream.state.records import progress_key, sketch_prefix
from gmstream.windows.panes import Changes, Panes, TierPane


class Tombstones:
    """Tombstone records. They can be iterated again, if writing them fails."""

    def __init__(self) -> None:
        self.runs: list[tuple[bytes, Collection[bytes]]] = []
        """The prefix that some records' keys share, and the rest of each key."""

    def __iter__(self) -> Iterator[Record]:
        return ((prefix + key, None, None) for prefix, keys in self.runs for key in keys)


class TombstoneTracker:
    """A record's key has its writer's epoch, so a new owner never overwrites an old one's records.

    It must delete them. An inherited record is deleted once this epoch has written the same
    sketch, or the pane has expired. This epoch's own records are deleted when their pane expires.
    """

    def __init__(self, epoch: int, settings: Settings) -> None:
        self.epoch = epoch
        self.inherited_progress: set[int] = set()
        """The earlier epochs whose progress record is live."""
        self._tiers = ["", *settings.history]
        # The unweighted sketch is written second and deleted first, so that a crash never leaves
        # it without its weighted one.
        self._unweighted_first = (True, False) if settings.distinct else (False,)
        self._inherited: dict[TierPane, dict[int, set[bytes]]] = defaultdict(
            lambda: defaultdict(set)
        )
        """Event keys, by pane and then epoch."""
        self._written_panes: set[TierPane] = set()
        self._horizons: tuple[int, ...] = ()

    def inherit(
        self, place: TierPane, epoch: int, live: Sequence[bytes], deleted: Sequence[bytes]
    ) -> None:
        """Track the restored records of one pane and epoch, by their event keys."""
        keys = self._inherited[place][epoch]
        keys.update(live)
        keys.difference_update(deleted)
        if not keys:  # an emptied set does not free its memory
            del self._inherited[place][epoch]

    def prefix(self, place: TierPane, epoch: int, *, unweighted: bool) -> bytes:
        level, pane = place
        return sketch_prefix(epoch, pane, self._tiers[level], unweighted=unweighted)

    def take_due(self, changes: Changes, panes: Panes) -> Tombstones:
        """The tombstones to write once a checkpoint of these changes has been acknowledged."""
        tombstones, written = Tombstones(), changes.weighted

        def delete(place: TierPane, epoch: int, keys: Collection[bytes]) -> None:
            for unweighted in self._unweighted_first if keys else ():
                tombstones.runs.append((self.prefix(place, epoch, unweighted=unweighted), keys))

        tombstones.runs += [(progress_key(epoch), [b""]) for epoch in self.inherited_progress]
        self.inherited_progress.clear()
        self._written_panes |= written.keys()
        for place in written.keys() & self._inherited.keys():
            for epoch, inherited in self._inherited[place].items():
                superseded = inherited.intersection(written[place].encoded_keys())
                inherited -= superseded
                delete(place, epoch, superseded)
        for place in changes.expired.keys() & self._written_panes:
            self._written_panes.remove(place)
            delete(place, self.epoch, changes.expired[place])
        if panes.horizons != self._horizons:
            self._horizons = panes.horizons
            for level, pane in list(self._inherited):
                if panes.tiers[level].has_expired(pane):
                    for epoch, inherited in self._inherited.pop((level, pane)).items():
                        delete((level, pane), epoch, inherited)
        return tombstones
