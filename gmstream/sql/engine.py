"""DuckDB, which runs what is left of a statement once the streams have been read.

It can reach no file and load nothing, and its settings are locked. It is given only text that was
generated from a checked tree, and each run sees only the tables of its own statement.
"""

import asyncio
import contextlib
import functools
import itertools
import re
import weakref
from collections.abc import Callable, Mapping
from importlib import resources

import duckdb
import duckdb.func
import pyarrow as pa
from sqlglot import ErrorLevel, exp

from gmstream.errors import QueryError
from gmstream.query.admission import Pool, current_pool, in_thread, take_permit
from gmstream.sql import limits

MACROS = resources.files(__package__).joinpath("macros.sql").read_text()

_MAX_CHEAP_S, _INTERRUPT_EVERY_S = 0.1, 0.02
_ROWS_AT_A_TIME = 2**13

Merge = Callable[[str, pa.ListArray], pa.Array]
"""Gives a column's value for each list of row numbers."""

_merges: weakref.WeakValueDictionary[int, Merge] = weakref.WeakValueDictionary()
_merge_numbers = itertools.count()


@functools.cache
def database() -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect(
        config={
            "enable_external_access": False,
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,
            "memory_limit": limits.ENGINE_MEMORY,
            "temp_directory": "",
            "threads": 1,  # so that a statement runs in the thread that admission gave it
        }
    )
    connection.execute(MACROS)
    connection.create_function(
        "merged",
        _merged,
        [connection.type(name) for name in ("BIGINT", "VARCHAR", "BIGINT[]")],
        connection.type("DOUBLE"),
        type=duckdb.func.ARROW,
        null_handling=duckdb.func.SPECIAL,
    )
    connection.execute("set global TimeZone = 'UTC'; set lock_configuration = true")
    return connection


def expose(merge: Merge) -> int:
    """While the caller keeps `merge`, SQL can call it as `merged(NUMBER, column, rows)`."""
    _merges[number := next(_merge_numbers)] = merge
    return number


def _merged(numbers: pa.ChunkedArray, names: pa.ChunkedArray, rows: pa.ChunkedArray) -> pa.Array:
    return _merges[numbers[0].as_py()](names[0].as_py(), rows.combine_chunks())


def text_of(tree: exp.Expr, *, keep: bool = True) -> str:
    """Unless it must `keep` the tree, it is quicker and changes that."""
    return tree.sql("duckdb", keep, identify=True, unsupported_level=ErrorLevel.RAISE)


async def run(sql: str, tables: Mapping[str, pa.Table], max_rows: int = 2**62) -> pa.Table:
    """As any query does, it begins as cheap, and if it is not, waits for a permit."""
    if current_pool() is Pool.CHEAP:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_MAX_CHEAP_S):
                return await _Run(sql, tables, max_rows).result()
        await take_permit()
    return await _Run(sql, tables, max_rows).result()


class _Run:
    def __init__(self, sql: str, tables: Mapping[str, pa.Table], max_rows: int) -> None:
        self._sql, self._max_rows = sql, max_rows
        self._tables = {name: table for name, table in tables.items() if name in sql}
        self._cursor: duckdb.DuckDBPyConnection | None = None
        self._is_stopped = False

    async def result(self) -> pa.Table:
        try:
            return await in_thread(self._execute)
        except asyncio.CancelledError:
            self._stop()
            raise

    def _stop(self) -> None:
        """DuckDB forgets an interrupt that comes before it has begun, so repeat it."""
        self._is_stopped = True
        if cursor := self._cursor:
            cursor.interrupt()
            asyncio.get_running_loop().call_later(_INTERRUPT_EVERY_S, self._stop)

    def _execute(self) -> pa.Table:
        self._cursor = cursor = database().cursor()
        try:
            for name, table in self._tables.items():
                cursor.register(name, table)
            if self._is_stopped:
                raise asyncio.CancelledError
            return self._read(cursor.sql(self._sql).to_arrow_reader(_ROWS_AT_A_TIME))
        except (duckdb.Error, OSError) as error:  # Arrow raises the second, for a later batch
            raise QueryError(_reason(str(error))) from None
        finally:
            self._cursor = None

    def _read(self, reader: pa.RecordBatchReader) -> pa.Table:
        batches, rows, nbytes = [], 0, 0
        for batch in reader:
            batches.append(batch)
            rows, nbytes = rows + len(batch), nbytes + batch.nbytes
            if rows > self._max_rows or nbytes > limits.MAX_BYTES:
                raise QueryError(
                    f"the result has more than {limits.MAX_ROWS:,} rows or "
                    f"{limits.MAX_BYTES >> 20} MiB: add a limit, or use the table query"
                )
        return pa.Table.from_batches(batches, reader.schema)


def _reason(error: str) -> str:
    """DuckDB's first line. The others quote the translated statement."""
    if "Out of Memory" in error:
        return f"the statement needs more than {limits.ENGINE_MEMORY} of memory: narrow it"
    return re.sub(r'^.*Error: |"?stream#\d+"?\.', "", error.partition("\n")[0]).removesuffix(".")
