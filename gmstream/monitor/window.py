"""Windows' sketches, key by key, merged over all partitions. Many keys come a page at a time."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Self

from gmstream.query import pages as paging
from gmstream.query.gatherer import Gatherer
from gmstream.query.groups import parts_of
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet, Partial
from gmstream.query.status import TopId
from gmstream.query.top import top_ids
from gmstream.sketch import Sketch
from gmstream.sketch.estimators.algebra import SketchView
from gmstream.sketch.sketch import PrivateView
from gmstream.windows import Pane


@dataclass(frozen=True)
class Window:
    start_ms: int
    end_ms: int
    sketches: dict[str, Sketch]
    span: Span
    """What of it is held, and what that leaves out."""
    empty: Sketch
    as_of: datetime
    estimator: str
    top: int

    def only(self, keys: Iterable[str]) -> Self:
        return replace(self, sketches={key: self[key] for key in self.sketches.keys() & keys})

    def top_ids(self, key: str, total: float, before: Self | None, limit: int) -> tuple[TopId, ...]:
        """`before` is None if the stream began after it."""
        earlier = before[key] if before and before.span.has_every_id else None
        return top_ids(self[key], min(self.top, limit), total, earlier)

    @cached_property
    def readable(self) -> dict[str, SketchView]:
        """Each sketch as the estimators read it, made once for this window and the next."""
        return {key: PrivateView(sketch) for key, sketch in self.sketches.items()}

    def __getitem__(self, key: str) -> Sketch:
        return self.sketches.get(key, self.empty)


Page = dict[int, Window]
"""By their starts, some windows with the same keys of each."""


async def pages(
    gatherer: Gatherer, starts: Iterable[int], keys: KeySet, published_ms: int | None = None
) -> AsyncIterator[Page]:
    """Each of the keys is in one page. There is at least one, though it may have no key."""
    settings, as_of = gatherer.settings, datetime.now(UTC)
    windows = [
        Pane(start_ms, settings.window_spec.end(start_ms)) for start_ms in sorted(set(starts))
    ]
    selection = gatherer.selection(
        [keys],
        Span(windows[0].start_ms, windows[-1].end_ms),
        by_key=True,
        tier=0,
        ranges=parts_of(windows),
        published_ms=published_ms,
        with_top=settings.top > 0,
    )

    def read(partial: Partial) -> Page:
        groups, empty, page = partial.groups.in_windows(windows), gatherer.empty_sketch(), {}
        for window in windows:
            own, span = (
                groups.starting_at(window.start_ms),
                gatherer.covered(Span(*window), partial, 0),
            )
            sketches = dict(
                zip(own.row_keys.to_pylist(), own.sketches(gatherer.measure.name), strict=True)
            )
            page[window.start_ms] = Window(
                *window, sketches, span, empty, as_of, settings.estimator, settings.top
            )
        return page

    async for partial in paging.pages(gatherer, selection):
        yield await asyncio.to_thread(read, partial)
        as_of = datetime.now(UTC)
