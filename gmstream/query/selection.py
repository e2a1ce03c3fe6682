"""What a query asks of a stream's partitions, and the part of the answer that each gives.

Workers send these to each other.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from gmstream.events.dimensions import View
from gmstream.query.status import PartitionStatus
from gmstream.sketch import Sketch, kernel
from gmstream.sketch.texts import Texts
from gmstream.windows import AFTER_ALL_MS, BEFORE_ALL_MS
from gmstream.windows.left_out import Mark, MarkIndex

MIN_BUDGET_BYTES = 256 * 2**20

Label = int | str | tuple[int, str]
StoredKeys = tuple[str, ...] | None
"""Some keys as they are stored, or None for all keys."""


class ViewKeys(msgspec.Struct, frozen=True):
    """Some keys of a view, or all of them."""

    view: View
    keys: tuple[str, ...] | None


KeySet = StoredKeys | ViewKeys
"""Keys whose union is wanted."""


class Grouping(StrEnum):
    """Which sketches are merged into one, and the label that it gets."""

    KEY_SET = "set"
    """One sketch for each key set, labelled with its position."""
    PANE = "pane"
    """One for each pane of `tier`, or for each of `ranges`, labelled with its start."""
    KEY = "key"
    """One for each key, labelled with that key. With `ranges`, with a range's start and a key."""
    WITH_UNWEIGHTED = "with_unweighted"
    """A key set's sketch with the label 0, and its unweighted sketch with the label 1."""
    STATUS = "status"
    """No sketch, but each partition's status."""


class KeyRange(NamedTuple):
    """The keys whose hash begins with the `bits` bits of `number`. With no bits, all keys."""

    number: int = 0
    bits: int = 0

    def split(self) -> list["KeyRange"]:
        return [KeyRange(4 * self.number + quarter, self.bits + 2) for quarter in range(4)]

    def holds(self, keys: Texts) -> NDArray[np.bool_]:
        codes, _ = kernel.code_texts(memoryview(keys.data), keys.starts)
        # The code of a number is that number, so it is mixed.
        hashes = codes * np.uint64(0x9E3779B97F4A7C15)
        return np.asarray(hashes >> np.uint64(64 - self.bits) == self.number)


class Selection(msgspec.Struct, frozen=True):
    """The sketches of some keys in a range of panes, merged into groups."""

    key_sets: tuple[KeySet, ...] = ()
    start_ms: int | None = None
    end_ms: int | None = None
    grouping: Grouping = Grouping.KEY_SET
    prefix: str = ""
    """In a grouping by key, "all keys" means those that begin with this."""
    max_bytes: int = MIN_BUDGET_BYTES
    """The memory that the sketches of a grouping by key may take."""
    tier: int | None = None
    """The one tier to read. By default the fewest panes are read, of any tiers."""
    ranges: tuple[tuple[int, int], ...] = ()
    """Parts of the range, each of whole panes of `tier`."""
    published_ms: int | None = None
    """From the monitor: the windows that begin before this have closed, so panes may expire."""
    with_top: bool = False
    """Whether another worker is to send each sketch's heaviest ids too."""
    with_marks: bool = True
    """False gives only the marks of losses and trimmed starts. The others may be thousands."""
    page: KeyRange | None = None
    """In a grouping by key with `ranges`, only these keys. A page is limited by the size of its
    result alone, so that a smaller one always succeeds."""

    @property
    def bounds(self) -> tuple[int, int]:
        return (
            BEFORE_ALL_MS if self.start_ms is None else self.start_ms,
            AFTER_ALL_MS if self.end_ms is None else self.end_ms,
        )


class Counts(msgspec.Struct):
    """What became of the events and messages that were read."""

    accepted: int = 0
    skipped: int = 0
    rejected: dict[str, int] = {}
    filtered: int = 0
    lost: int = 0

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
            total.lost += part.lost
        return total


class Partial(msgspec.Struct, dict=True):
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
    statuses: list[PartitionStatus] = msgspec.field(default_factory=list)
    end_ms: int | None = None
    """The end of their last pane in the selected range."""
    history_horizons: list[int] = []
    """As `horizon_ms`, for each coarser tier."""
    moved: dict[int, int] = {}
    """If a zone's rules have changed, a bound may lie inside a stored pane. This maps each such
    bound to the nearest one of that pane."""
    lag: int | None = None
    marks: list[Mark] = []
    """What they leave out of the selected range."""

    @cached_property
    def left_out(self) -> MarkIndex:
        return MarkIndex(self.marks)

    @property
    def whole_from(self) -> list[int]:
        """Before any of these times, events have expired or were passed over."""
        return [ms for ms in (self.from_ms, *self.horizons[-1:]) if ms is not None]

    @property
    def horizons(self) -> list[int]:
        return [] if self.horizon_ms is None else [self.horizon_ms, *self.history_horizons]


class SketchSource(Protocol):
    """Supplies a stream's sketches."""

    async def gather(self, selection: Selection) -> Partial:
        """Select from every partition, or raise `UnavailableError`."""
