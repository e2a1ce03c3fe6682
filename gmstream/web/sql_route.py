"""`POST /v1/sql`, and starting the SQL port. The extra `sql` is imported only if that is on."""

import contextlib
import json
from collections.abc import AsyncIterator, Callable, Iterator, Mapping

import msgspec
import pyarrow as pa
from aiohttp import web

from gmstream.errors import ConfigError, QueryError
from gmstream.query import admission
from gmstream.query.stream import Stream
from gmstream.query.table_formats import MEDIA_TYPES, TableEncoder
from gmstream.web.access import Access, is_loopback
from gmstream.web.metrics import Metrics
from gmstream.web.parameters import SqlBody, read_body
from gmstream.web.replies import HEADERS, write_or_cut

_ROWS_AT_A_TIME = 2**12


@contextlib.asynccontextmanager
async def sql_listening(
    access: Access, streams: Mapping[str, Stream], metrics: Metrics, host: str, port: int
) -> AsyncIterator[int]:
    """It lets in whom the HTTP server would."""
    try:
        from gmstream.sql.server import SqlServer
    except ModuleNotFoundError as error:
        raise ConfigError(f"sql_port needs {error.name}: pip install 'gmstream[sql]'") from None

    def sign_in(address: str, is_password: Callable[[str], bool]) -> Mapping[str, Stream] | None:
        may_ask = access.token or access.insecure or is_loopback(address)
        scope = access.scope_where(is_password)
        return scope.select(streams) if may_ask and scope else None

    server = SqlServer(sign_in, access.server_tls, lambda: metrics.timing("sql_port"))
    async with server.listening(host, port) as bound:
        yield bound


async def answer(streams: Mapping[str, Stream], request: web.Request) -> web.StreamResponse:
    from gmstream.sql.session import Session

    body, session = await read_body(request, SqlBody), Session(streams)
    session.set("time_zone", body.timezone)
    session.set("confidence", body.confidence)
    with admission.query(may_be_refused=True):
        result = await session.execute(body.sql)
        rows, warnings = (result.rows, result.warnings) if result else (pa.table({}), [])
        for name in (it for n, it in enumerate(rows.column_names) if it in rows.column_names[:n]):
            raise QueryError(f"two columns are named {name!r}: give one another name with as")
        response = web.StreamResponse(headers={"Content-Type": MEDIA_TYPES[body.format], **HEADERS})
        await response.prepare(request)
        chunks = (_as_json if body.format == "json" else _as_arrow)(rows, warnings)
        with contextlib.suppress(ConnectionError):
            while (chunk := await admission.in_thread(next, chunks, None)) is not None:
                await write_or_cut(request, response, chunk)
    return response


def _as_json(rows: pa.Table, warnings: list[str]) -> Iterator[bytes]:
    yield b'{"rows":['
    for first in range(0, len(rows), _ROWS_AT_A_TIME):
        records = rows[first : first + _ROWS_AT_A_TIME].to_pylist()
        yield b"," * bool(first) + msgspec.json.encode(records)[1:-1]
    yield b'],"warnings":' + msgspec.json.encode(warnings) + b"}"


def _as_arrow(rows: pa.Table, warnings: list[str]) -> Iterator[bytes]:
    encoder = TableEncoder("arrow")
    yield from encoder.encode(rows.replace_schema_metadata({"warnings": json.dumps(warnings)}))
    yield encoder.finish()
