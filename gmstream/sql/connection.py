"""One client of the SQL port: mysql-mimic's connection, with limits, warnings and tokens."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import mysql_mimic.connection
import pyarrow as pa
import pyarrow.compute as pc
from mysql_mimic import packets, types
from mysql_mimic.charset import CharacterSet
from mysql_mimic.errors import ErrorCode, MysqlError
from mysql_mimic.prepared import PreparedStatement
from mysql_mimic.results import ResultColumn
from mysql_mimic.types import ColumnType

from gmstream.errors import GmstreamError, QueryError, UnavailableError
from gmstream.query import admission
from gmstream.sql import limits
from gmstream.sql.catalog import UnknownTableError
from gmstream.sql.prepared import Prepared
from gmstream.sql.session import Session

log = logging.getLogger(__name__)

MAX_PREPARED = 256
_MAX_SIGN_IN_S, _MAX_WRITE_S = 10, 60
_ROWS_AT_A_TIME = 2**11
# MySQL's codes for a missing table, a wait that timed out, and a syntax error. Grafana shows its
# user the text of the first and the last, and hides that of most others.
_CODES = {UnknownTableError: 1146, UnavailableError: 1205, GmstreamError: 1064}
_TYPES = {
    pa.bool_(): ColumnType.TINY,
    pa.int64(): ColumnType.LONGLONG,
    pa.float64(): ColumnType.DOUBLE,
    pa.string(): ColumnType.VAR_STRING,
    pa.date32(): ColumnType.DATE,
    pa.timestamp("us"): ColumnType.DATETIME,
}
_BINARY, _ANY_DECIMALS = CharacterSet.binary, 31

T = TypeVar("T")
Timing = Callable[[], AbstractContextManager[Any]]
"""Gives a block that records how long a statement took."""


class Connection(mysql_mimic.connection.Connection):
    session: Session

    def __init__(self, *args: Any, timing: Timing) -> None:
        super().__init__(*args)
        self._timing = timing
        self.status_flags = types.ServerStatus.SERVER_STATUS_AUTOCOMMIT
        self._prepared: dict[int, Prepared] = {}
        self._running: asyncio.Future[Any] | None = None

    def stop_statement(self) -> None:
        if self._running:
            self._running.cancel()

    def error(self, msg: object = "", code: int = ErrorCode.UNKNOWN_ERROR, **_: Any) -> bytes:
        """mysql-mimic writes only the codes that it has names for."""
        named = ErrorCode(code) if code in list(ErrorCode) else ErrorCode.UNKNOWN_ERROR
        packet = super().error(msg=msg, code=named)
        return packet[:1] + types.uint_2(code) + packet[3:]

    async def connection_phase(self) -> None:
        async with asyncio.timeout(_MAX_SIGN_IN_S):
            await super().connection_phase()

    async def authenticate(self, *args: Any, **kwargs: Any) -> None:
        """mysql-mimic tells a client that it is refused, and would then answer it all the same."""
        self.session.username, self.session.warnings = None, []
        await super().authenticate(*args, **kwargs)
        if self.session.username is None:
            self.stream.writer.close()
            raise asyncio.CancelledError

    async def handle_query(self, data: bytes) -> None:
        with self._timing():
            await self._answer(self.client_charset.decode(data), is_binary=False)

    async def handle_stmt_prepare(self, data: bytes) -> None:
        if len(self._prepared) >= MAX_PREPARED:
            raise MysqlError(
                f"a connection may keep {MAX_PREPARED} prepared statements: close some"
            )
        sql = self.client_charset.decode(data)
        with admission.query(may_be_refused=True):
            prepared = await _reported(admission.in_thread(Prepared.of, sql))
        statement = PreparedStatement(next(self.prepared_stmt_seq), sql, len(prepared.places))
        self.prepared_stmts[statement.stmt_id] = statement
        self._prepared[statement.stmt_id] = prepared
        self.stream.write_many(list(self.com_stmt_prepare_response(statement)))
        await self.stream.drain()

    async def handle_stmt_send_long_data(self, data: bytes) -> None:
        await super().handle_stmt_send_long_data(data)
        sent = self.get_stmt(_statement_id(data)).param_buffers or {}
        if sum(map(len, sent.values())) > limits.MAX_CHARACTERS:
            self.stream.writer.close()  # This command has no reply that could refuse it.

    async def handle_stmt_execute(self, data: bytes) -> None:
        """A client that asks for a cursor gets all the rows at once, as the protocol allows."""
        statement = self.get_stmt(_statement_id(data))
        long, statement.param_buffers = statement.param_buffers or {}, None
        sql = self._prepared[statement.stmt_id].bound(data[9:], self.client_charset, long)
        with self._timing():
            await self._answer(sql, is_binary=True)

    async def handle_stmt_close(self, data: bytes) -> None:
        await super().handle_stmt_close(data)
        self._prepared.pop(_statement_id(data), None)

    async def handle_init_db(self, data: bytes) -> None:
        await _reported(super().handle_init_db(data))

    async def handle_reset_connection(self, data: bytes) -> None:
        self.session.clear()
        await super().handle_reset_connection(data)

    async def handle_field_list(self, data: bytes) -> None:
        """The `mariadb` client asks this, to complete names."""
        name = packets.parse_com_field_list(self.client_charset, data).table
        try:
            columns = list(self.session.catalog.table(name).listed())
        except QueryError as error:
            raise MysqlError(str(error)) from None
        define = packets.make_column_definition_41
        definitions = (
            define(self.server_charset, table=name, name=it.name, is_com_field_list=True)
            for it in columns
        )
        await self._send([*definitions, self.eof()])

    async def _answer(self, sql: str, *, is_binary: bool) -> None:
        self._running = running = asyncio.ensure_future(_reported(self.session.execute(sql)))
        try:
            await asyncio.wait([running])
        finally:
            running.cancel()
            self._running = None
        if not running.done() or running.cancelled():
            raise MysqlError("the statement was killed", ErrorCode.SESSION_WAS_KILLED)
        if (result := running.result()) is None:
            await self._send([self.ok()])
            return
        rows = result.rows
        columns = [ResultColumn(it.name, _TYPES[it.type]) for it in rows.schema]
        count = packets.make_column_count(self.capabilities, len(columns))
        self.stream.write_many([count, *map(self._definition, columns), self.eof()])
        for first in range(0, len(rows), _ROWS_AT_A_TIME):
            await self._send([])
            await asyncio.sleep(0)  # so that ingest carries on
            batch = rows[first : first + _ROWS_AT_A_TIME].columns
            if is_binary:
                listed = zip(*(it.to_pylist() for it in batch), strict=True)
                self.stream.write_many(
                    [packets.make_binary_resultrow(it, columns) for it in listed]
                )
            else:
                self.stream.write_text_rows(list(zip(*map(_for_text, batch), strict=True)), columns)
        await self._send([self.eof(warnings=len(result.warnings))])

    def _definition(self, column: ResultColumn) -> bytes:
        is_text = column.type is ColumnType.VAR_STRING
        return packets.make_column_definition_41(
            self.server_charset,
            name=column.name,
            column_type=column.type,
            character_set=column.character_set if is_text else _BINARY,
            column_length=1 if column.type is ColumnType.TINY else 4096 if is_text else 26,
            decimals=_ANY_DECIMALS if column.type is ColumnType.DOUBLE else 0,
        )

    async def _send(self, messages: Sequence[bytes]) -> None:
        """A client that has stopped reading is cut off, or it would keep its rows in memory."""
        self.stream.write_many(messages)
        try:
            async with asyncio.timeout(_MAX_WRITE_S):
                await self.stream.drain()
        except TimeoutError:
            self.stream.writer.transport.abort()
            raise ConnectionError from None


async def _reported(work: Awaitable[T]) -> T:
    """Raises any error as one for the client."""
    try:
        return await work
    except GmstreamError as error:
        code = next(code for kind, code in _CODES.items() if isinstance(error, kind))
        raise MysqlError(str(error), cast(ErrorCode, code)) from None
    except Exception:
        log.exception("a statement failed")
        raise MysqlError(
            "the statement met a fault in gmstream, which the worker has logged"
        ) from None


def _statement_id(data: bytes) -> int:
    return int.from_bytes(data[:4], "little")


def _for_text(column: pa.ChunkedArray) -> list[object]:
    """A whole number has no `.0`, as in MySQL."""
    if column.type == pa.float64():
        values = column.to_pylist()
        return [
            int(it) if it is not None and it % 1 == 0 and abs(it) < 1e16 else it for it in values
        ]
    if pa.types.is_temporal(column.type):
        column = pc.replace_substring(column.cast(pa.string()), ".000000", "")
    return list(column.to_pylist())
