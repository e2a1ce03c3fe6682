"""Which of a measure's sketches the changelog may lack."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gmstream.sketch.maps import Entries
from gmstream.windows.grid import AFTER_ALL_MS, Pane
from gmstream.windows.parts import Sketches
from gmstream.windows.tier import Tier

TierPane = tuple[int, Pane]


class Changes(NamedTuple):
    """What a checkpoint must write."""

    sketches: dict[TierPane, Sketches]
    whole: set[TierPane]
    """The panes that are written in full, changed or not."""


class ChangeTracker:
    """A resident sketch has a mark while it is changed. Other changes are known only by pane.

    None may be forgotten: folding an event again changes nothing, and so would not mark it again.
    """

    def __init__(self, tiers: Sequence[Tier], *, defers_history: bool) -> None:
        """With `defers_history`, a coarse pane is due only once its finer ones begin to expire."""
        self._tiers, self._defers_history = tiers, defers_history
        self._rolled_up: dict[Pane, Entries] = {}
        """Changes to tier 0 whose marks a roll-up has taken."""
        self.unmarked: set[TierPane] = set()
        """Panes with changes that have lost their marks."""
        self.rebuilt: set[TierPane] = set()
        """Coarse panes that were built from the changelog's finer ones."""
        self.in_flight: set[TierPane] = set()
        """Panes of the checkpoint that is being written."""
        self.is_history_due = False

    def unwritten(self) -> set[TierPane]:
        """The panes with changes, apart from those that are only `rebuilt`."""
        marked = {(level, pane) for level, t in enumerate(self._tiers) for pane in t.changed()}
        return marked | {(0, pane) for pane in self._rolled_up} | self.unmarked | self.in_flight

    def saw_roll_up(self, pane: Pane, entries: Entries) -> None:
        earlier = self._rolled_up.get(pane)
        self._rolled_up[pane] = entries if earlier is None else earlier | entries

    def before_eviction(self, level: int, pane: Pane) -> None:
        was_rolled_up = level == 0 and self._rolled_up.pop(pane, None) is not None
        if was_rolled_up or self._tiers[level].sketches[pane].has_changes:
            self.unmarked.add((level, pane))

    def saw_expiry(self, level: int, pane: Pane) -> None:
        for places in (self.unmarked, self.rebuilt, self.in_flight):
            places.discard((level, pane))
        if level == 0:
            self._rolled_up.pop(pane, None)

    def saw_written_history(self, horizons: Sequence[int]) -> None:
        """Another worker's checkpoint had these horizons, so it wrote the panes before them."""
        if horizons:
            self.rebuilt = {(n, pane) for n, pane in self.rebuilt if pane.end_ms > horizons[n - 1]}

    def take(self, wants_whole: Callable[[TierPane], bool]) -> Changes:
        """The changes that are due. Call `acknowledge` once they are written, or `abandon`."""
        self.abandon()
        tiers, fine = self._tiers, self._rolled_up | self._tiers[0].take_changes()
        marked, self._rolled_up = {(0, pane): entries for pane, entries in fine.items()}, {}
        for level, finer in enumerate(tiers[:-1] if self.is_history_due else (), 1):
            before_ms = finer.horizon_ms if self._defers_history else AFTER_ALL_MS
            if before_ms is not None:
                changes = tiers[level].take_changes(before_ms)
                marked |= {(level, pane): entries for pane, entries in changes.items()}
        whole = {*filter(self._is_due, self.unmarked | self.rebuilt), *filter(wants_whole, marked)}
        self.unmarked, self.rebuilt = self.unmarked - whole, self.rebuilt - whole
        self.in_flight, self.is_history_due = marked.keys() | whole, False

        sketches = {}
        for level, pane in sorted(self.in_flight):
            if (level, pane) in whole:
                sketches[level, pane] = tiers[level].parts(pane).sketches()
            else:
                sketches[level, pane] = Sketches(marked[level, pane])
        return Changes(sketches, whole)

    def acknowledge(self) -> None:
        self.in_flight = set()

    def abandon(self) -> None:
        self.unmarked |= self.in_flight
        self.in_flight = set()

    def _is_due(self, place: TierPane) -> bool:
        level, pane = place
        finer_ms = (
            self._tiers[level - 1].horizon_ms if level and self._defers_history else pane.end_ms
        )
        return finer_ms is not None and pane.start_ms < finer_ms
