"""A stream's sketches, over the part of a range that every partition still retains."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from gmstream.errors import UnavailableError
from gmstream.events.dimensions import By, Filter, View, parse_view
from gmstream.query.ranges import Span, When, parse_range
from gmstream.query.selection import (
    MIN_BUDGET_BYTES,
    Grouping,
    KeySet,
    Label,
    Partial,
    Selection,
    SketchSource,
)
from gmstream.settings import Settings
from gmstream.sketch import Sketch
from gmstream.windows import WindowSpec

_ATTEMPTS = 8


@dataclass(frozen=True, eq=False)
class Gatherer:
    """Gathers merged sketches for a `Stream`, which makes the estimates."""

    settings: Settings
    source: SketchSource

    async def gather(
        self,
        key_sets: Sequence[KeySet],
        asked: Span,
        grouping: Grouping = Grouping.KEY_SET,
        prefix: str = "",
    ) -> tuple[Partial, Span]:
        """The groups of a `Selection`, and the range that they cover."""
        max_bytes = max(MIN_BUDGET_BYTES, self.settings.memory_limit_bytes // 8)
        selection = Selection(
            tuple(key_sets), asked.start_ms, asked.end_ms, grouping, prefix, max_bytes
        )
        for _ in range(_ATTEMPTS):
            partial = await self.source.gather(selection)
            horizon_ms = partial.horizon_ms
            if horizon_ms is None or partial.first_ms is None or partial.first_ms >= horizon_ms:
                return partial, _covered(asked, partial, self.settings.window_spec)
            # One partition gave panes that another has expired, so ask again without them.
            selection = msgspec.structs.replace(selection, start_ms=horizon_ms)
        raise UnavailableError("panes expire faster than they can be read: give a later start")

    async def sketches(
        self, key_sets: Sequence[KeySet], start: When, end: When
    ) -> tuple[list[Sketch], Span]:
        """One sketch for each key set, all over the same range."""
        partial, span = await self.gather(
            key_sets, parse_range(start, end, self.settings.window_spec)
        )
        return [self.sketch_of(partial, position) for position in range(len(key_sets))], span

    async def statuses(self) -> tuple[Partial, Span]:
        """Every partition's status and counts, and the range that is held. No sketch is merged."""
        return await self.gather([], Span(None, None), Grouping.STATUS)

    async def pane_range(self, asked: Span) -> Partial:
        """The first and last pane in a range, and the horizon. No sketch is merged."""
        partial, _ = await self.gather([], asked)
        return partial

    def view(self, filter: Filter, by: By, *, inherited: Filter = None) -> View | None:
        return parse_view(self.settings.fields.dimensions, filter, by, inherited=inherited)

    def sketch_of(self, partial: Partial, label: Label) -> Sketch:
        """The sketch of a group, which is empty if the group had no events."""
        found = partial.sketches.get(label)
        return Sketch(self.settings.k, self.settings.seed) if found is None else found


def _covered(asked: Span, partial: Partial, spec: WindowSpec) -> Span:
    start_ms, end_ms = asked.start_ms, asked.end_ms
    if start_ms is None:
        start_ms = partial.first_ms
    if end_ms is None and partial.last_ms is not None:
        end_ms = partial.last_ms + spec.pane_ms
    if start_ms is None or end_ms is None:  # no events, so an open range is empty
        start_ms = end_ms = end_ms if start_ms is None else start_ms
    if start_ms is None or end_ms is None:
        return Span(start_ms, end_ms)
    return truncate(start_ms, end_ms, partial, spec)


def truncate(start_ms: int, end_ms: int, partial: Partial, spec: WindowSpec) -> Span:
    """A range without what has expired, or what `from` passed over."""
    held_ms = start_ms
    is_before_start = partial.from_ms is not None and start_ms < partial.from_ms
    if partial.from_ms is not None:  # a stream from `latest` may hold events dated earlier
        began_ms = spec.floor(partial.from_ms)
        first_ms = began_ms if partial.first_ms is None else min(began_ms, partial.first_ms)
        held_ms = max(held_ms, first_ms)
    if partial.horizon_ms is not None:
        held_ms = max(held_ms, partial.horizon_ms)
    return Span(held_ms, max(end_ms, held_ms), truncated=is_before_start or held_ms > start_ms)
