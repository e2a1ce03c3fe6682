"""Answering a request by the table of queries."""

import json
import logging
from typing import Any

from aiohttp import web

from gmstream.errors import GmstreamError
from gmstream.query.admission import in_thread
from gmstream.query.alerts import page_of
from gmstream.query.queries import QUERIES
from gmstream.query.selection import KeySet
from gmstream.query.stream import Stream, alerts_of, gatherer_of
from gmstream.query.table import TableQuery
from gmstream.query.table_formats import MEDIA_TYPES, TableEncoder
from gmstream.web.parameters import read_parameters
from gmstream.web.replies import HEADERS, Similarities, write_or_cut
from gmstream.windows import format_time

log = logging.getLogger(__name__)


def path_of(name: str) -> str:
    return f"/v1/streams/{{name}}/{name}"


def wants_csv(request: web.Request) -> bool:
    return request.headers.get("Accept") == "text/csv"


async def answer(name: str, stream: Stream, request: web.Request) -> object:
    query = QUERIES[name]
    arguments, keywords = read_parameters(request, query)
    if name == "table":
        keywords.setdefault("format", "csv" if wants_csv(request) else "json")
        return await _table(stream, request, **keywords)
    if name == "alerts":
        return await page_of(alerts_of(stream), **keywords)
    if name == "sketch":
        return await _sketch(stream, arguments, **keywords)
    result = await getattr(stream, name)(*arguments, **keywords)
    if name == "similarities":
        return Similarities(arguments, result)
    return {query.member: result} if query.member else result


async def _table(
    stream: Stream, request: web.Request, format: str, **given: Any
) -> web.StreamResponse:
    """An error after the first piece cuts the connection, so no client takes a part for all."""
    encoder, query = TableEncoder(format), TableQuery.parse(gatherer_of(stream), **given)
    response = web.StreamResponse(headers={"Content-Type": MEDIA_TYPES[format], **HEADERS})
    try:
        async for piece in query.pieces():
            if not response.prepared:
                await response.prepare(request)
            chunks = encoder.encode(piece)
            while (chunk := await in_thread(next, chunks, None)) is not None:
                await write_or_cut(request, response, chunk)
            del piece, chunks
        await write_or_cut(request, response, encoder.finish())
    except (GmstreamError, ConnectionError) as error:
        if not response.prepared:
            raise
        log.info("%s: a table was cut short: %s", stream.name, error)
        if request.transport:
            request.transport.abort()
    return response


async def _sketch(stream: Stream, keys: list[str], **given: Any) -> web.Response:
    """Its headers have what an answer says of its range."""
    gatherer = gatherer_of(stream).of_sketches(given.get("measure"), "sketch")
    key_set = KeySet.of(keys, gatherer.view(given.get("filter"), given.get("by")))
    asked = gatherer.range(given.get("start"), given.get("end"))
    (merged,), span = await gatherer.sketches([key_set], asked)
    headers = {
        "Gmstream-Truncated": str(span.truncated).lower(),
        "Gmstream-Widened": str(span.widened).lower(),
        "Gmstream-Incomplete": str(not span.is_complete).lower(),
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
