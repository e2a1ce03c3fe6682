"""The bodies of replies, where they are more than a query's own answer."""

import asyncio
from dataclasses import dataclass
from typing import Any

from aiohttp import web

from gmstream.query.answers import Answer, Status
from gmstream.query.status import Stall

HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
_WRITTEN_AT_A_TIME, _MAX_WRITE_S = 2**18, 10.0


async def write_or_cut(request: web.Request, response: web.StreamResponse, body: bytes) -> None:
    """A caller that has stopped reading is cut off, or it would keep its query's permit."""
    try:
        for first in range(0, len(body), _WRITTEN_AT_A_TIME):
            async with asyncio.timeout(_MAX_WRITE_S):
                await response.write(body[first : first + _WRITTEN_AT_A_TIME])
    except TimeoutError:
        if request.transport:
            request.transport.abort()
        raise ConnectionError(f"its client read nothing for {_MAX_WRITE_S:g} s") from None


@dataclass(frozen=True)
class Streams:
    streams: list[Status]


@dataclass(frozen=True)
class Similarities:
    """Rows and columns are both in the order of `keys`."""

    keys: list[str]
    rows: list[list[Answer]]


@dataclass(frozen=True, kw_only=True)
class QueryAnswer(Answer):
    """An expression's weight, and the cardinality and range of each operand.

    `unknown` has the operands whose keys have no event in all that the stream holds.
    """

    operands: dict[str, Answer]
    unknown: list[str]


@dataclass(frozen=True)
class SqlRows:
    """Each warning says that a range is widened, truncated or incomplete."""

    rows: list[dict[str, Any]]
    warnings: list[str]


@dataclass(frozen=True)
class Healthy:
    healthy: bool = True


@dataclass(frozen=True)
class Ready:
    ready: bool = True


@dataclass(frozen=True)
class NotReady:
    error: str
    ready: bool = False


@dataclass(frozen=True)
class ErrorReply:
    """What is wrong with the request."""

    error: str


@dataclass(frozen=True)
class Unavailable:
    """Why there is no complete answer now. `missing` has the partitions that gave none."""

    error: str
    missing: list[int]


@dataclass(frozen=True)
class TryAgain(Unavailable):
    """Why there is no answer now.

    Either the partitions in `missing` gave none, or the worker is `busy` with other heavy queries.
    """

    busy: bool


@dataclass(frozen=True)
class UnavailableStream(Unavailable):
    """A stream that has no complete status now. `stalls` has only those of this worker."""

    name: str
    stalls: list[Stall]


@dataclass(frozen=True)
class SomeStreams(Unavailable):
    """The streams that have a complete status, and those that do not, with the first's error."""

    streams: list[Status]
    unavailable: list[UnavailableStream]
