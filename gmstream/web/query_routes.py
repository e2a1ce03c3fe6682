"""The routes that ask about a range of one stream.

The OpenAPI document takes each one's summary from its docstring, and its reply from its type.
"""

import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from aiohttp import web

from gmstream.query.answers import Answer, DistinctAnswer, Ranking, TopAnswer
from gmstream.query.keys import key_set
from gmstream.query.stream import Stream, gatherer_of
from gmstream.web.parameters import PAGING, WINDOWS, Parameters
from gmstream.web.replies import Drift, Series, Similarities
from gmstream.windows import format_time


@dataclass(frozen=True)
class QueryRoute:
    answer: Callable[[Stream, Parameters], Awaitable[object]]
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    repeats_key: bool = True
    has_intervals: bool = True
    has_by: bool = True

    @property
    def parameters(self) -> tuple[str, ...]:
        confidence = ("confidence",) if self.has_intervals else ()
        by = ("by",) if self.has_by else ()
        return (*self.required, *self.optional, "start", "end", *confidence, "filter", *by)

    @property
    def path(self) -> str:
        return f"/v1/streams/{{name}}/{self.answer.__name__}"


async def keys(stream: Stream, given: Parameters) -> Ranking:
    """One page of the keys, ranked by cardinality."""
    return await stream.keys(**given.page(), **given.common())


async def values(stream: Stream, given: Parameters) -> Ranking:
    """One page of a dimension's values, ranked by cardinality."""
    return await stream.values(given.required("dimension"), **given.page(), **given.common())


async def cardinality(stream: Stream, given: Parameters) -> Answer:
    """The total weight of the distinct ids."""
    return await stream.cardinality(*given.many("key"), **given.common())


async def distinct(stream: Stream, given: Parameters) -> DistinctAnswer:
    """The plain number of distinct ids and their mean weight. Needs `distinct = true`."""
    return await stream.distinct(*given.many("key"), **given.common())


async def top(stream: Stream, given: Parameters) -> TopAnswer:
    """The heaviest ids by name. Needs `top`, which is the largest `limit`."""
    return await stream.top(*given.many("key"), **given.numbers(limit=int), **given.common())


async def series(stream: Stream, given: Parameters) -> Series:
    """The cardinality in each window that overlaps the range, the oldest first."""
    return Series(await stream.series(*given.many("key"), **given.common(), **given.windows()))


async def drift(stream: Stream, given: Parameters) -> Drift:
    """Each window's similarity to the window before it, and the weight that is new."""
    return Drift(await stream.drift(*given.many("key"), **given.common(), **given.windows()))


async def similarity(stream: Stream, given: Parameters) -> Answer:
    """The probability Jaccard similarity of two keys."""
    return await stream.similarity(given.required("a"), given.required("b"), **given.common())


async def weighted_jaccard(stream: Stream, given: Parameters) -> Answer:
    """The weight of two keys' intersection over that of their union."""
    return await stream.weighted_jaccard(given.required("a"), given.required("b"), **given.common())


async def similar(stream: Stream, given: Parameters) -> Ranking:
    """One page of the other keys, the most similar to `key` first."""
    return await stream.similar(given.required("key"), **given.page(), **given.common())


async def similarities(stream: Stream, given: Parameters) -> Similarities:
    """The similarity of each of up to 50 keys to each."""
    compared = given.many("key")
    return Similarities(compared, await stream.similarities(*compared, **given.common()))


async def sketch(stream: Stream, given: Parameters) -> web.Response:
    """The merged sketch, serialised."""
    gatherer = gatherer_of(stream)
    key_sets = [key_set(given.many("key"), gatherer.view(given.many("filter"), given.many("by")))]
    (merged,), span = await gatherer.sketches(key_sets, **given.range())
    headers = {
        "Gmstream-Truncated": str(span.truncated).lower(),
        "Gmstream-Widened": str(span.widened).lower(),
        "Gmstream-Left-Out": json.dumps(span.left_out),
    }
    if span.lag is not None:
        headers["Gmstream-Lag"] = str(span.lag)
    if span.start_ms is not None and span.end_ms is not None:
        headers["Gmstream-Start"] = format_time(span.start_ms)
        headers["Gmstream-End"] = format_time(span.end_ms)
    return web.Response(
        body=merged.to_bytes(), content_type="application/octet-stream", headers=headers
    )


QUERY_ROUTES = (
    QueryRoute(keys, optional=PAGING),
    QueryRoute(values, required=("dimension",), optional=PAGING, has_by=False),
    QueryRoute(cardinality, optional=("key",)),
    QueryRoute(distinct, optional=("key",)),
    QueryRoute(top, optional=("key", "limit")),
    QueryRoute(series, optional=("key", *WINDOWS)),
    QueryRoute(drift, optional=("key", *WINDOWS)),
    QueryRoute(similarity, required=("a", "b")),
    QueryRoute(weighted_jaccard, required=("a", "b")),
    QueryRoute(similar, required=("key",), optional=PAGING, repeats_key=False),
    QueryRoute(similarities, required=("key",)),
    QueryRoute(sketch, optional=("key",), has_intervals=False),
)
