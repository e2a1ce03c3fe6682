"""A table's pieces as JSON, CSV, Arrow or Parquet, a little at a time."""

import io
from collections.abc import Callable, Iterator
from datetime import UTC, tzinfo
from functools import cache
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.errors import QueryError
from gmstream.terminal import csv_cell
from gmstream.windows import format_time

MEDIA_TYPES = {
    "json": "application/json",
    "csv": "text/csv; charset=utf-8",
    "arrow": "application/vnd.apache.arrow.stream",
    "parquet": "application/vnd.apache.parquet",
}
_ROWS_AT_A_TIME, _ROWS_OF_JSON = 2**16, 2**12
_PLAIN_CELL = r"^[\pL\pN/_.][^\x00-\x1f\x7f-\x9f]*$"


class TableEncoder:
    """Give it each piece, then call `finish`. JSON and CSV have times in `zone`."""

    def __init__(self, format: str, zone: tzinfo = UTC) -> None:
        if format not in MEDIA_TYPES:
            raise QueryError(f"format is {format!r}: give {', '.join(MEDIA_TYPES)}")
        self._format, self._zone, self._sink = format, zone, _Sink()
        self._writer: Any = None
        self._has_rows = False

    def encode(self, piece: pa.Table) -> Iterator[bytes]:
        size = _ROWS_OF_JSON if self._format == "json" else _ROWS_AT_A_TIME
        for first in range(0, max(len(piece), 1), size):
            rows = piece[first : first + size]
            if self._format == "json":
                if len(rows):
                    listed = msgspec.json.encode(records(rows, self._zone))[1:-1]
                    yield (b"," if self._has_rows else b'{"rows":[') + listed
                    self._has_rows = True
                continue
            if self._format == "csv":
                rows = _with_texts(rows, self._zone, csv_cell)
            self._writer = self._writer or self._open(rows.schema)
            self._writer.write_table(rows)
            yield self._sink.take()

    def finish(self) -> bytes:
        if self._format == "json":
            return b"]}" if self._has_rows else b'{"rows":[]}'
        self._writer.close()
        return self._sink.take()

    def _open(self, schema: pa.Schema) -> Any:
        from pyarrow import csv, parquet  # late, since few workers are ever asked for these

        if self._format == "csv":
            header = schema.empty_table().rename_columns(list(map(csv_cell, schema.names)))
            csv.write_csv(header, self._sink)
            return csv.CSVWriter(
                self._sink, schema, write_options=csv.WriteOptions(include_header=False)
            )
        if self._format == "arrow":
            return pa.ipc.new_stream(self._sink, schema)
        return parquet.ParquetWriter(self._sink, schema, compression="zstd")


def records(rows: pa.Table, zone: tzinfo = UTC) -> list[dict[str, Any]]:
    """The rows as JSON has them: times as text, and `left_out` as an object."""
    columns = _with_texts(rows, zone).to_pydict()
    columns["left_out"] = list(map(cache(_parse_left_out), columns["left_out"]))
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _parse_left_out(cell: str) -> dict[str, int]:
    return {cause: int(count) for cause, count in (term.split("=") for term in cell.split())}


def _with_texts(
    rows: pa.Table, zone: tzinfo, escape: Callable[[str], str] | None = None
) -> pa.Table:
    columns = {}
    for name, chunks in zip(rows.column_names, rows.columns, strict=True):
        column = chunks.combine_chunks()
        if pa.types.is_timestamp(column.type):
            coded = column.cast(pa.int64()).dictionary_encode()
            texts = [format_time(us // 1000, zone) for us in coded.dictionary.to_pylist()]
            column = pa.array(texts, pa.string()).take(coded.indices)
        elif escape and pa.types.is_string(column.type) and name != "left_out":
            is_odd = pc.invert(pc.match_substring_regex(column, _PLAIN_CELL))
            if np.any(is_odd):
                escaped = pa.array(map(escape, column.filter(is_odd).to_pylist()), pa.string())
                column = pc.replace_with_mask(column, is_odd, escaped)
        columns[name] = column
    return pa.table(columns)


class _Sink(io.RawIOBase):
    """A file whose bytes can be taken as they come. Parquet needs its position to go on."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []
        self._position = 0

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._parts.append(bytes(data))
        self._position += len(self._parts[-1])
        return len(self._parts[-1])

    def tell(self) -> int:
        return self._position

    def take(self) -> bytes:
        parts, self._parts = self._parts, []
        return b"".join(parts)
