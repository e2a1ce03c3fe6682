"""Windows' measures, key by key, merged over all partitions. Many keys come a page at a time."""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from itertools import repeat
from typing import Self

import msgspec
import numpy as np
import pyarrow as pa

from gmstream.events.dimensions import View
from gmstream.events.measures import Measure
from gmstream.query import pages as paging
from gmstream.query.gatherer import Gatherer
from gmstream.query.groups import Groups, parts_of
from gmstream.query.measuring import estimate
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet, Partial
from gmstream.query.status import TopId
from gmstream.query.top import top_ids
from gmstream.sketch import Sketch
from gmstream.sketch.array import Estimates, SketchArray
from gmstream.windows import Pane, to_datetime


@dataclass(frozen=True, eq=False)
class Window:
    start_ms: int
    end_ms: int
    groups: Groups
    span: Span
    """The part that is held and what that leaves out, ignoring when measures were added."""
    added_ms: Mapping[str, int]
    as_of: datetime
    gatherer: Gatherer
    _totals: dict[tuple[str, float], Estimates] = field(default_factory=dict, init=False)

    @cached_property
    def rows(self) -> dict[str, int]:
        """The keys that have events, each with its row."""
        return dict(zip(self.groups.row_keys.to_pylist(), range(len(self.groups)), strict=True))

    @cached_property
    def start(self) -> datetime:
        return to_datetime(self.start_ms)

    @cached_property
    def end(self) -> datetime:
        return to_datetime(self.end_ms)

    def only(self, keys: Iterable[str]) -> Self:
        rows = np.fromiter(map(self.rows.get, self.rows.keys() & keys), np.intp)
        return replace(self, groups=self.groups[rows])

    def holds(self, measure: str) -> bool:
        """False if some of the window has expired, or came before the measure was added."""
        added = was_added(self.gatherer.settings.measures[measure], self.start_ms, self.added_ms)
        return added and not self.span.truncated

    def totals(self, measure: str, keys: Collection[str], confidence: float = 0.95) -> Estimates:
        """A measure of each key, with or without events. All are NaN unless the window holds it."""
        if (measure, confidence) not in self._totals:
            self._totals[measure, confidence] = self._estimate(measure, confidence)
        rows = np.fromiter(map(self.rows.get, keys, repeat(-1)), np.intp, len(keys))
        value, low, high, exact = self._totals[measure, confidence]
        return Estimates(value[rows], low[rows], high[rows], exact[rows])

    def sketch(self, measure: str, key: str) -> Sketch:
        if (row := self.rows.get(key)) is None:
            return self.gatherer.of(measure).empty_sketch()
        column = self.groups.columns[measure]
        assert isinstance(column, SketchArray)
        return column[row : row + 1].sketches()[0]

    def top_ids(
        self, measure: str, key: str, total: float, before: Self | None, limit: int | None = None
    ) -> tuple[TopId, ...]:
        """`before` is None if the stream began after it."""
        if not (kept := self.gatherer.settings.tops.get(measure, 0)):
            return ()
        earlier = None
        if before and before.holds(measure) and before.span.has_every_id:
            earlier = before.sketch(measure, key)
        return top_ids(self.sketch(measure, key), min(kept, limit or kept), total, earlier)

    def _estimate(self, name: str, confidence: float) -> Estimates:
        """One more row, at the end, is that of a key with no events."""
        settings = self.gatherer.settings
        if not self.holds(name):
            nulls = np.full(len(self.groups) + 1, np.nan)
            return Estimates(nulls, nulls, nulls, np.zeros(len(nulls), np.bool_))
        parts = (
            estimate(settings.measures[name], groups, confidence, settings.estimator)
            for groups in (self.groups, self.gatherer.no_groups().padded([0]))
        )
        return Estimates(*map(np.concatenate, zip(*parts, strict=True)))


Page = dict[int, Window]
"""Windows by their starts, all narrowed to the same range of keys."""


async def pages(
    gatherer: Gatherer,
    starts: Iterable[int],
    keys: KeySet | None,
    published_ms: int | None = None,
) -> AsyncIterator[Page]:
    """Each of the keys is in one page. There is at least one, though it may have no key.

    With no `keys`, all are merged into the one key `0`.
    """
    settings, as_of = gatherer.settings, datetime.now(UTC)
    windows = [
        Pane(start_ms, settings.window_spec.end(start_ms)) for start_ms in sorted(set(starts))
    ]
    selection = gatherer.selection(
        [keys or KeySet()],
        Span(windows[0].start_ms, windows[-1].end_ms),
        by_key=keys is not None,
        tier=0,
        ranges=parts_of(windows),
        published_ms=published_ms,
        with_top=any(map(settings.tops.get, gatherer.parts)),
    )

    def read(partial: Partial) -> Page:
        groups, state = partial.groups.in_windows(windows), for_any_measure(partial)
        return {
            window.start_ms: Window(
                *window,
                groups.starting_at(window.start_ms),
                gatherer.covered(Span(*window), state, 0),
                partial.added_ms,
                as_of,
                gatherer,
            )
            for window in windows
        }

    async for partial in paging.pages(gatherer, selection):
        yield await asyncio.to_thread(read, partial)
        as_of = datetime.now(UTC)


def for_any_measure(partial: Partial) -> Partial:
    """A measure that was added later does not truncate a window for the others."""
    return msgspec.structs.replace(partial, added_ms={}) if partial.added_ms else partial


def was_added(measure: Measure, start_ms: int, added_ms: Mapping[str, int]) -> bool:
    """Whether the stream had a measure by the start of a window."""
    return all(added_ms.get(part, start_ms) <= start_ms for part in measure.parts)


def viewed(view: View | None, keys: Collection[str]) -> set[str]:
    """Some stored keys, as a view has them."""
    if view is None:
        return set(keys)
    seen = view.apply(pa.array(keys, pa.large_binary())).drop_null()
    return set(map(bytes.decode, seen.to_pylist()))
