"""Windows' sketches, key by key, merged over all partitions. Many keys come a page at a time."""

from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import NamedTuple, Self

from gmstream.errors import QueryError
from gmstream.events.dimensions import View
from gmstream.query.gatherer import Gatherer
from gmstream.query.ranges import Span
from gmstream.query.selection import Grouping, KeyRange, Selection, ViewKeys
from gmstream.query.status import TopId
from gmstream.query.top import top_ids
from gmstream.sketch import Sketch
from gmstream.sketch.estimators.algebra import SketchView
from gmstream.sketch.sketch import PrivateView

_MAX_BITS = 20  # a page this narrow is not refused for its size


class Scope(NamedTuple):
    """Some keys of a view, or all that have a prefix."""

    view: View | None = None
    keys: tuple[str, ...] | None = None
    prefix: str = ""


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
    gatherer: Gatherer, starts: Iterable[int], scope: Scope, published_ms: int | None = None
) -> AsyncIterator[Page]:
    """Each key of the scope is in one page. There is at least one, though it may have no key."""
    spec = gatherer.settings.window_spec
    ranges = tuple((start_ms, spec.end(start_ms)) for start_ms in sorted(set(starts)))
    unread = [KeyRange()]
    while unread:
        selection = Selection(
            (scope.keys if scope.view is None else ViewKeys(scope.view, scope.keys),),
            ranges[0][0],
            ranges[-1][1],
            Grouping.KEY,
            scope.prefix,
            tier=0,
            ranges=ranges,
            published_ms=published_ms,
            with_top=gatherer.settings.top > 0,
            page=(keys := unread.pop()),
        )
        try:
            page = await _gather(gatherer, selection, ranges)
        except QueryError:
            if keys.bits >= _MAX_BITS:
                raise
            unread += keys.split()
        else:
            yield page


async def _gather(
    gatherer: Gatherer, selection: Selection, ranges: Sequence[tuple[int, int]]
) -> Page:
    settings, as_of = gatherer.settings, datetime.now(UTC)
    partial, empty = await gatherer.select(selection), Sketch(settings.k, settings.seed)
    page = {
        bounds[0]: Window(
            *bounds,
            {},
            gatherer.covered(Span(*bounds), partial, 0),
            empty,
            as_of,
            settings.estimator,
            settings.top,
        )
        for bounds in ranges
    }
    for label, sketch in partial.sketches.items():
        assert isinstance(label, tuple)
        page[label[0]].sketches[label[1]] = sketch
    return page
