"""Parquet, a batch of rows at a time."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gmstream.errors import InputError
from gmstream.formats.files.input_file import InputFile
from gmstream.formats.files.source import ArrowPiece, ArrowSource, with_defaults
from gmstream.pipeline.arrays import plain
from gmstream.pipeline.unnest import LISTS

_INT96_UNIT = "us"  # Nanoseconds would wrap around after the year 2262.
_BATCH_ROWS = 131_072
_BUFFER_BYTES = 1 << 20
_MAX_DICTIONARY_BYTES = 1 << 16


class ParquetSource(ArrowSource):
    def __init__(self, file: InputFile, stack: contextlib.ExitStack) -> None:
        self._file = file
        stream = file.seekable_file
        if stream is None:  # The schema is at the end.
            stream = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            stream.writelines(file.blocks())
        with self._reporting_damage():
            plain_file = pq.ParquetFile(stream, coerce_int96_timestamp_unit=_INT96_UNIT)
            super().__init__(file.name, file.options, plain_file.schema_arrow)
            self._parquet = pq.ParquetFile(
                stream,
                metadata=plain_file.metadata,
                read_dictionary=_with_few_texts(plain_file),
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                coerce_int96_timestamp_unit=_INT96_UNIT,
                page_checksum_verification=True,
            )

    def pieces(self, paths: Sequence[str] | None) -> Iterator[ArrowPiece]:
        columns = None if paths is None else self._columns_for(paths)
        metadata, row = self._parquet.metadata, 1
        stored = sum(
            metadata.row_group(group).column(column).total_compressed_size
            for group in range(metadata.num_row_groups)
            for column in range(metadata.num_columns)
        )
        size = self._batch_rows(columns)
        rows = sum(metadata.row_group(group).num_rows for group in range(metadata.num_row_groups))
        with self._reporting_damage():
            for batch in self._parquet.iter_batches(size, columns=columns, use_threads=False):
                if self._file.seekable_file:
                    self._file.options.progress(stored * len(batch) // max(rows, 1))
                arrays = dict(zip(batch.schema.names, map(_checked, batch.columns), strict=True))
                yield ArrowPiece(arrays, range(row, row + len(batch)))
                row += len(batch)

    def messages(self, piece: ArrowPiece) -> list[bytes]:
        columns = {}
        for name, place in with_defaults(self._schema.names).items():
            try:
                columns[name] = _for_json(piece.columns[self._schema.names[place]]).to_pylist(
                    maps_as_pydicts="lossy"
                )
            except (pa.ArrowException, ValueError, OverflowError) as error:
                raise InputError(
                    f"{self._file.name}: the column {name!r} cannot be written as JSON "
                    f"({error}). Leave it out of the file, or make it text"
                ) from None
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        return list(map(msgspec.json.Encoder(enc_hook=str).encode, rows))

    def _batch_rows(self, columns: Sequence[str] | None) -> int:
        """Fewer rows where they hold arrays, so that a batch has about as many values."""
        metadata, rows = self._parquet.metadata, _BATCH_ROWS
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            for column in map(group.column, range(metadata.num_columns)):
                is_read = columns is None or column.path_in_schema.partition(".")[0] in columns
                if is_read and column.num_values > group.num_rows:
                    rows = min(rows, _BATCH_ROWS * group.num_rows // column.num_values)
        return max(rows, 1)

    @contextlib.contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(
                f"{self._file.name} is cut short or damaged (Parquet: {str(error)[:200]!r}): "
                "copy it again"
            ) from None


def _with_few_texts(file: pq.ParquetFile) -> list[str]:
    """The columns of text that are stored with a small dictionary, and are best left encoded."""
    metadata, schema = file.metadata, file.schema_arrow
    names = {field.name for field in schema if field.type == pa.string()}
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for column in map(group.column, range(metadata.num_columns)):
            size = column.data_page_offset - (column.dictionary_page_offset or 0)
            # A writer that gave up on its dictionary has stored the later texts in full.
            is_encoded = column.total_uncompressed_size < 2 * column.num_values + 4 * size
            if not (column.has_dictionary_page and size <= _MAX_DICTIONARY_BYTES and is_encoded):
                names.discard(column.path_in_schema)
    return sorted(names)


def _checked(array: pa.Array) -> pa.Array:
    """In a damaged file, an index may lie outside its dictionary."""
    if not pa.types.is_dictionary(array.type):
        return array
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary, safe=True)


def _for_json(array: pa.Array) -> Any:
    """The same values in types that JSON has, such that they give the same events."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    array = plain(array)
    kind = array.type
    if pa.types.is_struct(kind):
        members = list(map(_for_json, array.flatten()))
        return pa.StructArray.from_arrays(members, kind.names, mask=array.is_null())
    if pa.types.is_map(kind):
        return pa.MapArray.from_arrays(array.offsets, array.keys, _for_json(array.items))
    if isinstance(kind, LISTS):
        offsets = np.concatenate([[0], np.cumsum(array.value_lengths().fill_null(0).to_numpy())])
        elements = _for_json(array.flatten())
        return pa.LargeListArray.from_arrays(offsets, elements, mask=array.is_null())
    if pa.types.is_timestamp(kind):
        # In UTC where there is a zone, and as it stands for the worker's `timezone` otherwise.
        return array.cast(pa.timestamp(kind.unit, kind.tz and "UTC")).cast(pa.string())
    if pa.types.is_binary(kind) or pa.types.is_date(kind) or pa.types.is_time(kind):
        return array.cast(pa.string())
    return array
