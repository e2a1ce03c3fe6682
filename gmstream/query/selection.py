"""What a query asks of a stream's partitions, and the part of the answer that each gives.

Workers send these to each other.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import msgspec

from gmstream.errors import QueryError
from gmstream.events.dimensions import Key, View, key_text
from gmstream.query.groups import Groups
from gmstream.query.queries import MAX_KEYS
from gmstream.query.status import PartitionStatus
from gmstream.sketch.maps import HashRange
from gmstream.windows import AFTER_ALL_MS, BEFORE_ALL_MS, Pane
from gmstream.windows.left_out import Mark, MarkIndex

_MAX_SEARCH = 1_000
_NO_GROUPS = Groups.empty({}, (0, 0))


class KeySet(NamedTuple):
    """Some keys as a view has them, or all of them that begin with `prefix` and have `search`."""

    view: View | None = None
    keys: tuple[str, ...] | None = None
    prefix: str = ""
    search: str = ""

    @classmethod
    def of(cls, keys: Iterable[Key], view: View | None = None) -> Self:
        """No key means all keys."""
        texts = tuple(dict.fromkeys(map(key_text, keys)))
        if len(texts) > MAX_KEYS:
            raise QueryError(f"key is given {len(texts):,} times, and the limit is {MAX_KEYS:,}")
        return cls(view, texts or None)

    @classmethod
    def matching(cls, view: View | None, prefix: str = "", search: str = "") -> Self:
        if len(search) > _MAX_SEARCH:
            raise QueryError(f"search has {len(search):,} characters; the limit is {_MAX_SEARCH:,}")
        return cls(view, None, prefix, search and key_text(search, "search"))


class Selection(msgspec.Struct, frozen=True):
    """The sketches of some keys in a range of panes, merged into `Groups`."""

    key_sets: tuple[KeySet, ...] = ()
    start_ms: int | None = None
    end_ms: int | None = None
    measures: tuple[str, ...] = ()
    by_key: bool = False
    """Whether each key is a group. Otherwise each key set is one, with its position as its key."""
    tier: int | None = None
    """The one tier to read. By default the fewest panes are read, of any tiers."""
    ranges: tuple[Pane, ...] = ()
    """Parts of the range to keep apart, in order, each of whole panes of `tier`, or of any."""
    by_pane: bool = False
    """Whether to keep each pane apart: with `ranges`, the finest panes in them. With neither, all
    groups begin at 0."""
    page: HashRange | None = None
    """With `by_key`, only these keys. A page is limited by the size of its result alone, so that a
    narrower one always succeeds."""
    summarise_over: int | None = None
    """A worker that has more groups than this may give totals in the place of sketches."""
    with_top: bool = False
    """Whether another worker is to send each sketch's heaviest ids too."""
    with_marks: bool = True
    """False gives only the marks of losses and trimmed starts. The others may be thousands."""
    with_statuses: bool = False
    published_ms: int | None = None
    """From the monitor: the windows that begin before this have closed, so panes may expire."""

    @property
    def bounds(self) -> tuple[int, int]:
        return (
            BEFORE_ALL_MS if self.start_ms is None else self.start_ms,
            AFTER_ALL_MS if self.end_ms is None else self.end_ms,
        )

    @property
    def paged_parts(self) -> tuple[int, ...]:
        """If several stored keys make one group, the dimensions whose hash gives its page."""
        view = self.key_sets[0].view
        return view.by if view and len(view.by) < view.width else ()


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

    groups: Groups = _NO_GROUPS
    is_summarised: bool = False
    page: HashRange | None = None
    """Set by `pages`, for its caller."""
    merged_bytes: int = 0
    """What a page took, before it was summarised."""
    counts: Counts = msgspec.field(default_factory=Counts)
    horizons: list[int] = []
    """For each tier, the latest of their horizons. Some partition has expired the panes before."""
    from_ms: int | None = None
    """The time at which the stream began, if it passed over earlier messages."""
    added_ms: dict[str, int] = {}
    """For each measure that was added to the stream later, the time from which it is whole."""
    first_ms: int | None = None
    """The start of their first pane in the selected range."""
    end_ms: int | None = None
    """The end of their last pane in the selected range."""
    statuses: list[PartitionStatus] = []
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
    def horizon_ms(self) -> int | None:
        """Of the finest tier."""
        return next(iter(self.horizons), None)


class SketchSource(Protocol):
    """Supplies a stream's sketches."""

    async def gather(self, selection: Selection) -> Partial:
        """Select from every partition, or raise `UnavailableError`."""
