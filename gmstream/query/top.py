"""The heaviest ids of a range, by name."""

import math
from dataclasses import replace
from datetime import tzinfo

from gmstream.errors import QueryError
from gmstream.events.times import DAY_MS
from gmstream.query.answers import TopAnswer, members
from gmstream.query.gatherer import Gatherer
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet
from gmstream.query.status import TopId
from gmstream.settings.measures import weighted_names
from gmstream.settings.stream import Settings
from gmstream.sketch import Sketch, bulk
from gmstream.sketch.top import heaviest, limit_of
from gmstream.windows import Grid, Length

_MONTH_MS = 365.2425 / 12 * DAY_MS


def top_ids(sketch: Sketch, limit: int, total: float, before: Sketch | None) -> tuple[TopId, ...]:
    """Up to `limit` of the heaviest ids. `before` is the previous range's sketch, if it is held."""
    if not limit:
        return ()
    codes, weights, texts = heaviest(sketch, limit)
    total = max(total, math.fsum(weights))  # an estimate may be below what is known to be there
    are_new = (
        [None] * len(texts)
        if before is None
        else (~bulk.may_contain(before, codes, weights)).tolist()
    )
    return tuple(
        TopId(text, weight, weight / total, is_new)
        for text, weight, is_new in zip(texts, weights.tolist(), are_new, strict=True)
    )


def top_measure(settings: Settings) -> str | None:
    """The first measure that keeps ids by name, or else the first that could."""
    able = weighted_names(settings.measures.values())
    return next(iter([*filter(settings.tops.get, able), *able]), None)


async def gather_top(
    gatherer: Gatherer, keys: KeySet, asked: Span, limit: int | None, confidence: float
) -> TopAnswer:
    name, kept = gatherer.settings.name, gatherer.settings.tops.get(gatherer.measure.name, 0)
    if not kept:
        own = f" for {gatherer.measure.name}" if gatherer.measure.definition else ""
        raise QueryError(f"stream {name} keeps no ids by name{own}: set top, such as top = 20")
    if limit is not None and not (type(limit) is int and 1 <= limit <= kept):
        raise QueryError(f"limit is {limit!r}, and the stream has top = {kept}: give 1 to {kept}")

    sketch, span = await _gather(gatherer, keys, asked)
    if limit_of(sketch) < (limit or 1):
        sketch, span = await _named_part(gatherer, keys, span, limit or 1)
        span = replace(span, widened=span.exceeds(asked))
    before = None
    if asked.start_ms is not None and span.start_ms is not None and span.end_ms is not None:
        before = await _before(gatherer, keys, span.start_ms, span.end_ms)
    total = gatherer.total(sketch, confidence)
    return TopAnswer(
        **members(total, span), ids=list(top_ids(sketch, limit or kept, total.value, before))
    )


async def _gather(gatherer: Gatherer, keys: KeySet, asked: Span) -> tuple[Sketch, Span]:
    (sketch,), span = await gatherer.sketches([keys], asked, with_top=True)
    return sketch, span


async def _named_part(
    gatherer: Gatherer, keys: KeySet, span: Span, limit: int
) -> tuple[Sketch, Span]:
    """The last part of a range in which every sketch keeps `limit` ids by name.

    This is a binary search. Each step reads half of what is left, so it reads the range about once.
    """
    assert span.start_ms is not None
    assert span.end_ms is not None
    grid, named = gatherer.settings.grids[0], gatherer.empty_sketch()
    low_ms, start_ms = span.start_ms, span.end_ms
    while (next_ms := grid.ceil(low_ms + 1)) < start_ms:
        middle_ms = max(next_ms, grid.floor((low_ms + start_ms) // 2))
        part, covered = await _gather(gatherer, keys, Span(middle_ms, start_ms))
        if limit_of(part) < limit:
            low_ms = middle_ms
        else:
            named = named | part  # which may be compact, in a stream of sketches
            start_ms = min(middle_ms, covered.start_ms or middle_ms)  # a coarse pane begins earlier
    return named, replace(span, start_ms=start_ms, truncated=True)


async def _before(gatherer: Gatherer, keys: KeySet, start_ms: int, end_ms: int) -> Sketch | None:
    """The sketch of the range before, if that is whole. If widened, it marks fewer ids new."""
    if start_ms == end_ms:
        return None
    earlier_ms = _start_before(start_ms, end_ms, gatherer.settings.window_spec.zone)
    if (await gatherer.pane_range(Span(None, earlier_ms + 1))).first_ms is None:
        return None  # the stream had not begun, or has expired all from before then
    (sketch,), span = await gatherer.sketches([keys], Span(earlier_ms, start_ms))
    return sketch if span.has_every_id else None


def _start_before(start_ms: int, end_ms: int, zone: tzinfo) -> int:
    """Whole months or days are compared with as many before them, whatever their lengths."""
    for unit in (Length.of_months(1), Length(DAY_MS)):
        grid = Grid(unit, zone)
        if grid.floor(start_ms) == start_ms and grid.floor(end_ms) == end_ms:
            count = round((end_ms - start_ms) / (_MONTH_MS if unit.months else DAY_MS))
            return grid.later(start_ms, Length(-count * DAY_MS, -count * unit.months))
    return 2 * start_ms - end_ms
