"""What a query asks of a stream's partitions, and the part of the answer that each gives.

Workers send these to each other, also between releases in a rolling upgrade. So a member that is
renamed here keeps its released name on the wire.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import Protocol, Self

import msgspec

from gmstream.events.dimensions import View
from gmstream.query.status import PartitionStatus
from gmstream.sketch import Sketch

MIN_BUDGET_BYTES = 256 * 2**20

Label = int | str
StoredKeys = tuple[str, ...] | None
"""Some keys as they are stored, or None for all keys."""


class ViewKeys(msgspec.Struct, frozen=True):
    """Some keys of a view, or all of them.

    A worker of release 0.1 cannot decode this. It fails the query, and does not ignore the view.
    """

    view: View
    keys: tuple[str, ...] | None


KeySet = StoredKeys | ViewKeys
"""Keys whose union is wanted."""


class Grouping(StrEnum):
    """Which sketches are merged into one, and the label that it gets."""

    KEY_SET = "set"
    """One sketch for each key set, labelled with its position."""
    PANE = "pane"
    """One for each pane, labelled with its start."""
    KEY = "key"
    """One for each key, labelled with that key."""
    WITH_UNWEIGHTED = "twin"
    """A key set's sketch with the label 0, and its unweighted sketch with the label 1."""
    STATUS = "notes"
    """No sketch, but each partition's status."""


class Selection(msgspec.Struct, frozen=True):
    """The sketches of some keys in a range of panes, merged into groups."""

    key_sets: tuple[KeySet, ...] = ()
    start_ms: int | None = None
    end_ms: int | None = None
    grouping: Grouping = msgspec.field(default=Grouping.KEY_SET, name="by")
    prefix: str = ""
    """In a grouping by key, "all keys" means those that begin with this."""
    max_bytes: int = msgspec.field(default=MIN_BUDGET_BYTES, name="most_bytes")
    """The memory that the sketches of a grouping by key may take."""


class Counts(msgspec.Struct):
    """What became of the events and messages that were read."""

    accepted: int = 0
    skipped: int = 0
    rejected: dict[str, int] = {}
    filtered: int = 0

    def add(
        self, accepted: int, skipped: int, rejected: Mapping[str, int], filtered: int = 0
    ) -> None:
        self.filtered += filtered
        self.accepted += accepted
        self.skipped += skipped
        self.rejected = dict(Counter(self.rejected) + Counter(rejected))

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        total = cls()
        for part in parts:
            total.add(part.accepted, part.skipped, part.rejected, part.filtered)
        return total


class Partial(msgspec.Struct):
    """The merged sketches of some partitions, and what those partitions hold."""

    sketches: dict[Label, Sketch] = {}
    counts: Counts = msgspec.field(default_factory=Counts)
    horizon_ms: int | None = None
    """The latest of their horizons. Some partition has expired the panes before it."""
    from_ms: int | None = None
    """The time at which the stream began, if it passed over earlier messages."""
    first_ms: int | None = None
    """The start of their first pane in the selected range."""
    last_ms: int | None = None
    """The start of their last pane in the selected range."""
    statuses: list[PartitionStatus] = msgspec.field(default_factory=list, name="notes")


class SketchSource(Protocol):
    """Supplies a stream's sketches."""

    async def gather(self, selection: Selection) -> Partial:
        """Select from every partition, or raise `UnavailableError`."""
