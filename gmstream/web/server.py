"""An HTTP server of the API alone, for the commands that have no Faust app to join."""

import asyncio
import contextlib
import logging
import os
import signal
from collections.abc import AsyncIterator, Iterator

from aiohttp import web
from yarl import URL

from gmstream.errors import ConfigError
from gmstream.web.access import hide_malformed_requests
from gmstream.web.api import Api, Handler, error_reply
from gmstream.web.sql_route import sql_listening

log = logging.getLogger(__name__)

_MAX_URL_BYTES = 65_536
# Longer than proxies keep an idle connection, commonly 60 s, so that they close it first.
_MAX_REQUEST_WAIT_S = 75


@contextlib.asynccontextmanager
async def serving(
    api: Api, host: str, port: int, sql_port: int | None = None
) -> AsyncIterator[URL]:
    """Listen until the block ends, and give the HTTP address. Port 0 takes any free one."""
    api.access.check_bind(host)
    tls = api.access.server_tls
    hide_malformed_requests()
    app = web.Application(middlewares=[_limit_body_wait, _errors_as_json])
    app.add_routes(api.routes())
    runner = web.AppRunner(
        app,
        access_log=None,
        max_line_size=_MAX_URL_BYTES,
        keepalive_timeout=_MAX_REQUEST_WAIT_S,  # which runs until a request's headers are whole
        shutdown_timeout=3,
    )
    await runner.setup()
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        if sql_port is not None:
            with _binding(host, sql_port, "--sql-port"):
                listening = sql_listening(api.access, api.streams, api.metrics, host, sql_port)
                api.sql_port = await stack.enter_async_context(listening)
            log.info("SQL is on port %d", api.sql_port)
        with _binding(host, port, "--port"):
            await web.TCPSite(runner, host, port, ssl_context=tls).start()
        yield URL.build(scheme="https" if tls else "http", host=host, port=runner.addresses[0][1])


@contextlib.contextmanager
def _binding(host: str, port: int, flag: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise ConfigError(
            f"cannot listen on {host}:{port} ({cause}): choose another {flag} or --host"
        ) from None


def stop_signal() -> asyncio.Event:
    """An event that SIGINT and SIGTERM set."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


@web.middleware
async def _limit_body_wait(request: web.Request, handler: Handler) -> web.StreamResponse:
    timer = asyncio.get_running_loop().call_later(_MAX_REQUEST_WAIT_S, request.protocol.force_close)
    request.content.on_eof(timer.cancel)
    try:
        return await handler(request)
    finally:
        timer.cancel()  # aiohttp waits 10 s for the rest of a body that was not read


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPNotFound:
        return error_reply(
            web.HTTPNotFound(text=f"there is no route {request.path!r}: /openapi.json lists them")
        )
    except web.HTTPClientError as error:
        return error_reply(error)
