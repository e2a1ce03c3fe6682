"""Gathering a stream's partitions from the workers that own them, and answering such calls."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Coroutine, Mapping
from typing import Annotated, Any, TypeVar

import aiohttp
import msgspec
from aiohttp import web

from gmstream.errors import GmstreamError, IncompleteError, QueryError, UnavailableError
from gmstream.query import Partial, Selection, combine
from gmstream.sketch import Sketch
from gmstream.state.assignment import AssignedPartitions
from gmstream.web.access import Access

GATHER_ROUTE = "/internal/v1/streams/{name}/gather"

_RETRY_FOR_S = 2.0
_RETRY_EVERY_S = 0.1
_HEADERS_TIMEOUT_S = 3.0  # a worker sends its headers before it merges, so a frozen one shows early
_BODY_TIMEOUT_S = 60.0
_MAX_CALL_BYTES = 64 * 2**20
_INLINE_SKETCHES = 500  # more are encoded and decoded in a thread

T = TypeVar("T")


class _Call(msgspec.Struct):
    settings: dict[str, Any]
    partitions: Annotated[list[int], msgspec.Meta(min_length=1)]
    selection: Selection


class _Reply(msgspec.Struct):
    partial: Partial | None = None
    error: str = ""
    is_final: bool = False
    """The query is at fault, and asking again will not help."""


_encode = msgspec.msgpack.Encoder(enc_hook=Sketch.to_bytes).encode
_decode_reply = msgspec.msgpack.Decoder(
    _Reply, dec_hook=lambda _, raw: Sketch.from_bytes(raw)
).decode


class Peers:
    """The sketches of the whole cluster: every partition answers, or the query fails.

    `owners` gives the URL of the worker that has each partition, or None where none has it.
    `loop` gives the event loop in which the assigned partitions may be touched.
    """

    def __init__(
        self,
        assigned: AssignedPartitions,
        owners: Callable[[], Mapping[int, str | None]],
        loop: Callable[[], asyncio.AbstractEventLoop],
        access: Access,
    ) -> None:
        self.assigned, self._owners, self._loop, self._access = assigned, owners, loop, access
        self._session: aiohttp.ClientSession | None = None

    async def close(self, *_: Any, **__: Any) -> None:
        if self._session:
            await self._session.close()

    async def gather(self, selection: Selection) -> Partial:
        return await self._in_stream_loop(self._gather(selection))

    async def respond(self, request: web.Request) -> web.StreamResponse:
        try:
            call = msgspec.msgpack.decode(
                await request.clone(client_max_size=_MAX_CALL_BYTES).read(), type=_Call
            )
        except msgspec.DecodeError as error:
            raise QueryError(f"the body is not a call from another worker: {error}") from None
        response = web.StreamResponse(headers={"Content-Type": "application/msgpack"})
        with contextlib.suppress(ConnectionError):  # the caller has stopped waiting
            await response.prepare(request)
            reply = await self._reply(call)
            is_large = reply.partial is not None and len(reply.partial.sketches) > _INLINE_SKETCHES
            await response.write_eof(await _run(_encode, reply, in_thread=is_large))
        return response

    async def _reply(self, call: _Call) -> _Reply:
        assigned = self.assigned
        try:
            if call.settings != assigned.settings.fixed():
                raise UnavailableError(f"it runs with other settings: {assigned.settings.fixed()}")
            return _Reply(
                await self._in_stream_loop(assigned.gather(call.selection, call.partitions))
            )
        except GmstreamError as error:
            return _Reply(error=str(error), is_final=isinstance(error, QueryError))

    async def _gather(self, selection: Selection) -> Partial:
        assigned, deadline = self.assigned, time.monotonic() + _RETRY_FOR_S
        partials: list[Partial] = []
        answered: set[int] = set()
        while True:
            causes: set[str] = set()
            by_owner: dict[str | None, list[int]] = defaultdict(list)
            for number, url in self._owners().items():
                if number not in answered:
                    by_owner["" if number in assigned.numbers else url].append(number)

            async def ask(url: str | None, numbers: list[int], causes: set[str] = causes) -> None:
                try:
                    partials.append(await self._ask(url, selection, numbers))
                    answered.update(numbers)
                except UnavailableError as error:
                    causes.add(f"{url}: {error}" if url else str(error))

            await asyncio.gather(*(ask(url, numbers) for url, numbers in by_owner.items()))
            missing = sorted(self._owners().keys() - answered)
            if not missing:
                return await combine(partials)
            if time.monotonic() > deadline:
                raise IncompleteError(
                    f"stream {assigned.settings.name} has no answer from partitions {missing}: "
                    + "; ".join(sorted(causes)),
                    missing,
                )
            await asyncio.sleep(_RETRY_EVERY_S)

    async def _ask(self, url: str | None, selection: Selection, numbers: list[int]) -> Partial:
        """`url` is empty for this worker, and None where the group has named no owner."""
        assigned = self.assigned
        if url == "":
            return await assigned.gather(selection, numbers)
        if url is None:
            raise UnavailableError(
                assigned.not_ready_reason([])
                or "no worker has them yet, or two advertise the same URL"
            )
        call = _Call(assigned.settings.fixed(), numbers, selection)
        route = GATHER_ROUTE.format(name=assigned.settings.name)
        try:
            body = await self._post(url.rstrip("/") + route, call)
            reply = await _run(_decode_reply, body, in_thread=len(body) > 2**20)
        except TimeoutError:
            raise UnavailableError("it does not answer") from None
        except (aiohttp.ClientError, ValueError, RuntimeError) as error:
            # aiohttp raises any of these once its session has been closed.
            if self._session and self._session.closed:
                raise UnavailableError("this worker is stopping") from None
            raise UnavailableError(_cause(error)) from None
        if reply.partial is None:
            raise (QueryError if reply.is_final else UnavailableError)(reply.error)
        return reply.partial

    async def _post(self, url: str, call: _Call) -> bytes:
        if self._session is None:
            self._session = aiohttp.ClientSession(headers=self._access.headers)
        async with asyncio.timeout(_HEADERS_TIMEOUT_S):
            response = await self._session.post(url, data=_encode(call), allow_redirects=False)
        async with response, asyncio.timeout(_BODY_TIMEOUT_S):
            if response.status in (401, 403):
                raise UnavailableError("it refuses this worker: give all workers the same token")
            if response.status == 400:
                raise UnavailableError("it cannot read this query: upgrade it to the same release")
            if response.status != 200:
                raise UnavailableError(f"it answers {response.status} {response.reason}")
            return await response.read()

    async def _in_stream_loop(self, work: Coroutine[Any, Any, T]) -> T:
        """Faust can be told to run its web server in a thread of its own."""
        loop = self._loop()
        if asyncio.get_running_loop() is loop:
            return await work
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorError) and isinstance(
        error.os_error, ConnectionRefusedError
    ):
        return "it is down: try again when another has taken over"
    return str(error) or type(error).__name__


async def _run(convert: Callable[[Any], T], value: object, *, in_thread: bool) -> T:
    return await asyncio.to_thread(convert, value) if in_thread else convert(value)
