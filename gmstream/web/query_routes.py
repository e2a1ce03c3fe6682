"""Answering a request by the table of queries."""

import json
from typing import Any

from aiohttp import web

from gmstream.query.queries import QUERIES
from gmstream.query.selection import KeySet
from gmstream.query.stream import Stream, gatherer_of
from gmstream.web.parameters import read_parameters
from gmstream.web.replies import Similarities
from gmstream.windows import format_time


def path_of(name: str) -> str:
    return f"/v1/streams/{{name}}/{name}"


async def answer(name: str, stream: Stream, request: web.Request) -> object:
    query = QUERIES[name]
    arguments, keywords = read_parameters(request, query)
    if name == "sketch":
        return await _sketch(stream, arguments, **keywords)
    result = await getattr(stream, name)(*arguments, **keywords)
    if name == "similarities":
        return Similarities(arguments, result)
    return {query.member: result} if query.member else result


async def _sketch(stream: Stream, keys: list[str], **given: Any) -> web.Response:
    """Its headers have what an answer says of its range."""
    gatherer = gatherer_of(stream)
    key_set = KeySet.of(keys, gatherer.view(given.get("filter"), given.get("by")))
    asked = gatherer.range(given.get("start"), given.get("end"))
    (merged,), span = await gatherer.sketches([key_set], asked)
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
