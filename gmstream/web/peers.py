"""Gathering a stream's partitions from the workers that have them, and answering such calls."""

import asyncio
import contextlib
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Coroutine, Iterable
from typing import Annotated, Any, TypeVar

import aiohttp
import msgspec
from aiohttp import web

from gmstream.errors import GmstreamError, IncompleteError, QueryError, UnavailableError
from gmstream.query import admission
from gmstream.query.admission import HeavyError, Pool
from gmstream.query.groups import Groups
from gmstream.query.merging import PageTooLargeError
from gmstream.query.partials import INLINE_BYTES, combine, encode
from gmstream.query.selection import Partial, Selection
from gmstream.state.assignment import AssignedPartitions
from gmstream.web.access import Access
from gmstream.web.replies import write_or_cut

log = logging.getLogger(__name__)

GATHER_ROUTE = "/internal/v2/streams/{name}/gather"
"""Its version changes with what workers send each other, so that two releases never mix."""

_RETRY_FOR_S = 2.0
_RETRY_EVERY_S = 0.1
_HEADERS_TIMEOUT_S = 3.0  # a worker sends its headers before it merges, so a frozen one shows early
_BODY_TIMEOUT_S = 60.0
# If a standby could answer, the caller gives up on a worker after this much silence. So while a
# worker merges, it keeps sending a byte that no msgpack value begins with.
_MAX_SILENCE_S, _KEEP_ALIVE_S, _KEEP_ALIVE = 1.0, 0.2, b"\xc1"
_AVOIDED_S, _FORGET_S = 3.0, 10.0
_MAX_CALL_BYTES = 64 * 2**20

T = TypeVar("T")


class _Call(msgspec.Struct):
    settings: dict[str, Any]
    partitions: Annotated[list[int], msgspec.Meta(min_length=1)]
    selection: Selection
    pool: Pool


class _Reply(msgspec.Struct):
    partial: Partial | None = None
    error: str = ""
    kind: str = ""
    """One of `_FINAL_ERRORS`, if no other worker would do better."""
    missing: list[int] = []
    """The partitions that it cannot answer for, if not all."""


_FINAL_ERRORS = {"heavy": HeavyError, "page": PageTooLargeError, "query": QueryError}
_decode = msgspec.msgpack.Decoder(_Reply, dec_hook=lambda _, raw: Groups.decode(raw)).decode


class Peers:
    """The sketches of the whole cluster: every partition answers, or the query fails.

    `gather_here` answers for this worker's own replicas.
    `loop` gives the event loop in which the assigned partitions may be touched.
    """

    def __init__(
        self,
        assigned: AssignedPartitions,
        gather_here: Callable[[Selection, Collection[int]], Coroutine[Any, Any, Partial]],
        loop: Callable[[], asyncio.AbstractEventLoop],
        access: Access,
    ) -> None:
        self.assigned, self._gather_here = assigned, gather_here
        self._loop, self._access = loop, access
        self._avoided_until: dict[str, float] = {}
        self._session: aiohttp.ClientSession | None = None

    async def close(self, *_: Any, **__: Any) -> None:
        if self._session:
            await self._session.close()

    async def gather(self, selection: Selection) -> Partial:
        return await self.in_stream_loop(self._gather(selection))

    async def respond(self, request: web.Request) -> web.StreamResponse:
        try:
            call = msgspec.msgpack.decode(
                await request.clone(client_max_size=_MAX_CALL_BYTES).read(), type=_Call
            )
        except msgspec.DecodeError as error:
            raise QueryError(f"the body is not a call from another worker: {error}") from None
        response = web.StreamResponse(headers={"Content-Type": "application/msgpack"})
        # A ConnectionError means that the caller has stopped waiting.
        with contextlib.suppress(ConnectionError), admission.part(call.pool):
            await response.prepare(request)
            body = asyncio.ensure_future(self._encoded_reply(call))
            try:
                while not (await asyncio.wait([body], timeout=_KEEP_ALIVE_S))[0]:
                    await response.write(_KEEP_ALIVE)
                await write_or_cut(request, response, body.result())
            finally:
                body.cancel()
        return response

    async def _encoded_reply(self, call: _Call) -> bytes:
        if call.pool is Pool.HEAVY:
            await admission.take_permit()
        reply = await self._reply(call)
        is_large = reply.partial is not None and reply.partial.merged_bytes > INLINE_BYTES
        arguments = reply, reply.partial, call.selection
        return await admission.in_thread(encode, *arguments) if is_large else encode(*arguments)

    async def _reply(self, call: _Call) -> _Reply:
        assigned = self.assigned
        try:
            if call.settings != assigned.settings.fixed():
                raise UnavailableError(f"it runs with other settings: {assigned.settings.fixed()}")
            return _Reply(
                await self.in_stream_loop(self._gather_here(call.selection, call.partitions))
            )
        except IncompleteError as error:
            return _Reply(error=str(error), missing=error.missing)
        except (GmstreamError, HeavyError) as error:
            kinds = (name for name, kind in _FINAL_ERRORS.items() if isinstance(error, kind))
            return _Reply(error=str(error), kind=next(kinds, ""))

    async def _gather(self, selection: Selection) -> Partial:
        """Ask each partition's owner, and its standbys in turn if that fails."""
        assigned, deadline = self.assigned, time.monotonic() + _RETRY_FOR_S
        partials: list[Partial] = []
        answered: set[int] = set()
        failures: Counter[tuple[int, str]] = Counter()
        causes: dict[str, str] = {}

        def untried(number: int) -> list[str]:
            return [url for url in assigned.urls.get(number, ()) if not failures[number, url]]

        async def ask(url: str, numbers: list[int]) -> None:
            has_others = all(set(untried(number)) - {url} for number in numbers)
            try:
                partials.append(await self._ask(url, selection, numbers, has_standby=has_others))
                answered.update(numbers)
            except UnavailableError as error:
                causes[url] = f"{url}: {error}" if url else str(error)
                failed = error.missing if isinstance(error, IncompleteError) else []
                failures.update((number, url) for number in failed or numbers)

        while True:
            by_url, now = defaultdict(list), time.monotonic()
            # A call fails as a whole, so partitions that have failed everywhere are asked last.
            unanswered = assigned.urls.keys() - answered
            for number in list(filter(untried, unanswered)) or unanswered:
                ranks = {
                    url: (failures[number, url], self._avoided_until.get(url, 0) > now)
                    for url in assigned.urls[number]
                }
                by_url[min(ranks, key=ranks.__getitem__)].append(number)
            await _all(ask(url, numbers) for url, numbers in by_url.items())
            missing = sorted({*range(max(assigned.total, 1)), *assigned.urls} - answered)
            if not missing:
                return await combine(partials, selection)
            if any(map(untried, missing)):
                continue
            if time.monotonic() > deadline:
                cause = "; ".join(sorted(causes.values())) or assigned.not_ready_reason()
                raise IncompleteError(
                    f"stream {assigned.settings.name} has no answer from partitions {missing}: "
                    + (cause or "no worker has them yet"),
                    missing,
                )
            await asyncio.sleep(_RETRY_EVERY_S)

    async def _ask(
        self, url: str, selection: Selection, numbers: list[int], *, has_standby: bool
    ) -> Partial:
        assigned = self.assigned
        if url == "":
            return await self._gather_here(selection, numbers)
        call = _Call(assigned.settings.fixed(), numbers, selection, admission.current_pool())
        route = GATHER_ROUTE.format(name=assigned.settings.name)
        try:
            body = await self._post(url.rstrip("/") + route, call, has_standby=has_standby)
            is_large = len(body) > INLINE_BYTES
            reply = await admission.in_thread(_decode, body) if is_large else _decode(body)
        except TimeoutError:
            self._avoid(url)
            raise UnavailableError("it does not answer") from None
        except (aiohttp.ClientError, ValueError, RuntimeError) as error:
            # aiohttp raises any of these once its session has been closed.
            if self._session and self._session.closed:
                raise UnavailableError("this worker is stopping") from None
            raise UnavailableError(_cause(error)) from None
        if reply.kind:
            raise _FINAL_ERRORS[reply.kind](reply.error)
        if reply.partial is None:
            raise IncompleteError(reply.error, reply.missing)
        return reply.partial

    def _avoid(self, url: str) -> None:
        """Ask a silent worker last for a while, so that not every query waits for it."""
        now, until = time.monotonic(), self._avoided_until
        self._avoided_until = {each: at for each, at in until.items() if at + _FORGET_S > now}
        if url not in self._avoided_until:
            log.info("%s: %s does not answer", self.assigned.settings.name, url)
        self._avoided_until[url] = now + _AVOIDED_S

    async def _post(self, url: str, call: _Call, *, has_standby: bool) -> bytearray:
        if self._session is None:
            self._session = aiohttp.ClientSession(headers=self._access.headers)
        async with asyncio.timeout(_MAX_SILENCE_S if has_standby else _HEADERS_TIMEOUT_S):
            response = await self._session.post(
                url,
                data=msgspec.msgpack.encode(call),
                allow_redirects=False,
                ssl=self._access.peer_tls or True,
            )
        async with response:
            if response.status in (401, 403):
                raise UnavailableError("it refuses this worker: give all workers the same token")
            if response.status in (400, 404):
                raise UnavailableError("it runs another release, or not this stream")
            if response.status != 200:
                raise UnavailableError(f"it answers {response.status} {response.reason}")
            silence_s, body = _MAX_SILENCE_S if has_standby else _BODY_TIMEOUT_S, bytearray()
            while some := await asyncio.wait_for(response.content.readany(), silence_s):
                body += some if body else some.lstrip(_KEEP_ALIVE)
            return body

    async def in_stream_loop(self, work: Coroutine[Any, Any, T]) -> T:
        """Faust can be told to run its web server in a thread of its own."""
        loop = self._loop()
        if asyncio.get_running_loop() is loop:
            return await work
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))


async def _all(calls: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Raise the first error only when all have ended, so that none outlasts its query's permit."""
    errors = [error for error in await asyncio.gather(*calls, return_exceptions=True) if error]
    try:
        if errors:
            raise errors[0]
    finally:
        errors.clear()  # or they and this frame would form a cycle, which holds the sketches


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return (
            f"its certificate is refused ({error.certificate_error}): it must name the advertised "
            "host, and server_ca must have its authority"
        )
    if isinstance(error, aiohttp.ClientConnectorError) and isinstance(
        error.os_error, ConnectionRefusedError
    ):
        return "it is down: try again when another has taken over"
    return str(error) or type(error).__name__
