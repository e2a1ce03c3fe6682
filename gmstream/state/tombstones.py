"""Which sketch records of a changelog partition are live, so that each is deleted in time."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

from gmstream.kafka.writer import Record
from gmstream.settings import Settings
from gmstream.sketch.maps import Entries
from gmstream.state.records import SketchKey, progress_key, sketch_prefix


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
        self._pane_ms = settings.window_spec.pane_ms
        # The unweighted sketch is written second and deleted first, so that a crash never leaves
        # it without its weighted one.
        self._unweighted_first = (True, False) if settings.distinct else (False,)
        self._inherited: dict[int, dict[int, set[bytes]]] = defaultdict(lambda: defaultdict(set))
        """Event keys, by pane and then epoch."""
        self._written_panes: set[int] = set()

    def inherit(self, run: SketchKey, live: Sequence[bytes], deleted: Sequence[bytes]) -> None:
        """Track restored records that have the epoch and pane of `run`, by their event keys."""
        keys = self._inherited[run.start_ms][run.epoch]
        keys.update(live)
        keys.difference_update(deleted)
        if not keys:  # an emptied set does not free its memory
            del self._inherited[run.start_ms][run.epoch]

    def take_due(
        self,
        written: Mapping[int, Entries],
        expired: Mapping[int, list[bytes]],
        horizon_ms: int | None,
    ) -> Tombstones:
        """The tombstones to write once a checkpoint of these changes has been acknowledged."""
        tombstones = Tombstones()

        def delete(pane: int, epoch: int, keys: Collection[bytes]) -> None:
            for unweighted in self._unweighted_first if keys else ():
                prefix = sketch_prefix(epoch, pane, pane + self._pane_ms, unweighted=unweighted)
                tombstones.runs.append((prefix, keys))

        tombstones.runs += [(progress_key(epoch), [b""]) for epoch in self.inherited_progress]
        self.inherited_progress.clear()
        self._written_panes |= written.keys()
        for pane in written.keys() & self._inherited.keys():
            for epoch, inherited in self._inherited[pane].items():
                superseded = inherited.intersection(written[pane].encoded_keys())
                inherited -= superseded
                delete(pane, epoch, superseded)
        for pane in expired.keys() & self._written_panes:
            self._written_panes.remove(pane)
            delete(pane, self.epoch, expired[pane])
        if horizon_ms is not None:
            for pane in [pane for pane in self._inherited if pane < horizon_ms]:
                for epoch, inherited in self._inherited.pop(pane).items():
                    delete(pane, epoch, inherited)
        return tombstones
