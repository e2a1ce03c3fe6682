"""The routes, and how errors become replies."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import msgspec
from aiohttp import web

from gmstream.errors import GmstreamError, IncompleteError, QueryError, UnavailableError
from gmstream.query import admission
from gmstream.query.answers import Status
from gmstream.query.expressions import bind_operands, evaluate, unknown_names
from gmstream.query.queries import QUERIES
from gmstream.query.stream import Stream
from gmstream.query.table_formats import MEDIA_TYPES
from gmstream.sketch.expression import parse
from gmstream.web import dashboard, openapi, query_routes, replies, sql_route
from gmstream.web.access import Access
from gmstream.web.csv_rows import records_of, to_csv
from gmstream.web.dashboard.queries import PANEL_QUERIES
from gmstream.web.metrics import Metrics
from gmstream.web.parameters import QueryBody, read_body, read_parameters
from gmstream.web.peers import GATHER_ROUTE, Peers
from gmstream.web.visible import Visible

_WATCH_CLIENT_S = 0.1

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
_Route = Callable[[Visible, web.Request], Awaitable[object]]


class Api:
    """The streams of one process. Those that come from Kafka have `peers` too."""

    def __init__(self, access: Access) -> None:
        self.access = access
        self.streams: dict[str, Stream] = {}
        self.peers: dict[str, Peers] = {}
        self.sql_port: int | None = None
        """Set while that listens. Otherwise SQL is off."""
        self.metrics = Metrics()

    def routes(self) -> list[web.RouteDef]:
        guard = self._guarded
        return [
            web.get("/healthz", _healthz),
            web.get("/readyz", self._readyz),
            *dashboard.routes(),
            guard("GET", "/v1/streams", _streams),
            *(guard("GET", query_routes.path_of(it), partial(_ask, it)) for it in QUERIES),
            guard("POST", "/v1/query", _query),
            guard("POST", "/v1/sql", self._sql),
            guard("GET", "/metrics", self.metrics.respond),
            guard("GET", "/openapi.json", _openapi),
            *(
                guard("GET", f"/internal{query_routes.path_of(it)}", partial(_ask_for_panel, it))
                for it in PANEL_QUERIES
            ),
            guard("POST", GATHER_ROUTE, _gather),
        ]

    def _visible(self, request: web.Request) -> Visible:
        return Visible(self.access.check(request), self.streams, self.peers)

    async def _readyz(self, request: web.Request) -> web.Response:
        """A probe needs no token, but is not told why: a reason may name a stream or its topic."""
        try:
            reasons = [it.not_ready_reason() for it in self._visible(request).assigned.values()]
        except web.HTTPClientError:
            is_away = any(peers.assigned.not_ready_reason() for peers in self.peers.values())
            reasons = ["the worker is not ready: send its token to learn why"] if is_away else []
        reason = next(filter(None, reasons), None)
        return _try_again(replies.NotReady(reason)) if reason else reply(replies.Ready())

    async def _sql(self, visible: Visible, request: web.Request) -> web.StreamResponse:
        if self.sql_port is None:
            raise QueryError("SQL is off: start the worker, or serve, with --sql-port 3306")
        return await sql_route.answer(visible.streams, request)

    def _guarded(self, method: str, path: str, handler: _Route) -> web.RouteDef:
        """Not a middleware, because the routes may share a server with an app's own."""

        async def guarded(request: web.Request) -> web.StreamResponse:
            try:
                visible = self._visible(request)
                with self.metrics.timing(path):
                    async with _while_connected(request):
                        body = await handler(visible, request)
                    return body if isinstance(body, web.StreamResponse) else reply(body)
            except web.HTTPClientError as error:
                return error_reply(error)
            except ConnectionError:
                return reply(replies.ErrorReply("the request was cut short"), 400)
            except UnavailableError as error:
                is_busy = isinstance(error, admission.BusyError)
                return _try_again(replies.TryAgain(str(error), _missing(error), is_busy))
            except GmstreamError as error:
                return reply(replies.ErrorReply(str(error)), 400)

        return web.route(method, path, guarded)


async def _healthz(request: web.Request) -> web.Response:
    return reply(replies.Healthy())


async def _streams(visible: Visible, request: web.Request) -> replies.Streams | web.Response:
    """Programs take a 200 to mean that every stream answers. The 503 lists those that do."""
    found = await asyncio.gather(*(_status(visible, name) for name in visible.streams))
    streams = [each for each in found if isinstance(each, Status)]
    if away := [each for each in found if isinstance(each, replies.UnavailableStream)]:
        return _try_again(replies.SomeStreams(away[0].error, away[0].missing, streams, away))
    return replies.Streams(streams)


async def _status(visible: Visible, name: str) -> Status | replies.UnavailableStream:
    try:
        return await visible.streams[name].status()
    except UnavailableError as error:
        stalls = visible.assigned[name].stalls if name in visible.assigned else []
        return replies.UnavailableStream(str(error), _missing(error), name, stalls)


async def _ask(name: str, visible: Visible, request: web.Request) -> object:
    stream = visible.stream(request.match_info["name"])
    with admission.query(may_be_refused=True):
        return _as_accepted(request, await query_routes.answer(name, stream, request))


async def _query(visible: Visible, request: web.Request) -> object:
    query = await read_body(request, QueryBody)
    expression = parse(query.expression)
    operands = bind_operands(
        expression,
        {name: msgspec.structs.asdict(each) for name, each in query.operands.items()},
        lambda stream, operand: _stream_of(visible, operand, stream or query.stream),
        start=query.start,
        end=query.end,
        filter=query.filter,
        by=query.by,
        measure=query.measure,
    )
    with admission.query(may_be_refused=True):
        answer, parts = await evaluate(expression, operands, query.confidence)
        unknown = await unknown_names(operands, parts)
    body = replies.QueryAnswer(**asdict(answer), operands=parts, unknown=unknown)
    return _as_accepted(request, body)


def _stream_of(visible: Visible, operand: str, name: str | None) -> Stream:
    names = list(visible.streams)
    if not name and len(names) != 1:
        raise QueryError(f"stream is missing for {operand!r}: name one of {names}")
    return visible.stream(name or names[0])


async def _openapi(visible: Visible, request: web.Request) -> dict[str, Any]:
    return openapi.document()


async def _ask_for_panel(name: str, visible: Visible, request: web.Request) -> object:
    stream, (query, answer) = visible.stream(request.match_info["name"]), PANEL_QUERIES[name]
    keys, keywords = read_parameters(request, query)
    with admission.query(may_be_refused=True):
        return _as_accepted(request, await answer(stream, *keys, **keywords))


def _as_accepted(request: web.Request, body: object) -> object:
    """A query's answer, as CSV if the caller accepts only that."""
    if isinstance(body, web.StreamResponse) or not query_routes.wants_csv(request):
        return body
    records = records_of(msgspec.json.decode(msgspec.json.encode(body)))
    headers = {"Content-Type": MEDIA_TYPES["csv"], **replies.HEADERS}
    return web.Response(body=to_csv(records), headers=headers)


async def _gather(visible: Visible, request: web.Request) -> web.StreamResponse:
    return await visible.peers(request.match_info["name"]).respond(request)


@contextlib.asynccontextmanager
async def _while_connected(request: web.Request) -> AsyncIterator[None]:
    """Cancel the block and raise ConnectionError if the client hangs up.

    aiohttp can cancel handlers only for a whole server, and a Faust app's server is not ours.
    """

    async def watch() -> None:
        while request.transport is not None:
            await asyncio.sleep(_WATCH_CLIENT_S)
        deadline.reschedule(0)

    deadline, watching = asyncio.timeout(None), asyncio.ensure_future(watch())
    try:
        async with deadline:
            yield
    except TimeoutError:
        if deadline.expired():
            raise ConnectionError from None
        raise
    finally:
        watching.cancel()


def _missing(error: UnavailableError) -> list[int]:
    return error.missing if isinstance(error, IncompleteError) else []


def _try_again(body: object) -> web.Response:
    return reply(body, 503, {"Retry-After": "1"})


def error_reply(error: web.HTTPException) -> web.Response:
    kept = {
        name: error.headers[name] for name in ("WWW-Authenticate", "Allow") if name in error.headers
    }
    return reply(replies.ErrorReply(error.text or error.reason), error.status, kept)


def reply(body: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> web.Response:
    return web.Response(
        body=msgspec.json.encode(body),
        status=status,
        content_type="application/json",
        headers={**replies.HEADERS, **(headers or {})},
    )
