"""Arrow IPC messages. Nothing in one is used before it is measured and validated."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events import limits
from gmstream.events.batch import RejectedRow
from gmstream.events.columns import byte_lengths, is_text, plain
from gmstream.events.fields import Fields
from gmstream.events.messages.errors import InvalidMessage, check_limit
from gmstream.events.messages.ipc import StreamInfo, inspect_stream, joined
from gmstream.events.names import path_of
from gmstream.events.raw import RawTable, locate, names_in_schema

_MAX_CACHED_PROJECTIONS = 16
# How much unpacked data is held before it is validated.
_MAX_HELD_BYTES = 4 << 20


class Projection(NamedTuple):
    """The wanted fields that a schema has. Messages that agree in them are validated together."""

    places: dict[str, list[int]]
    kinds: list[pa.DataType]
    names: list[str]


class Projected(NamedTuple):
    """Some messages: a column for each path in `projection.places`, and the row of each event."""

    projection: Projection
    columns: list[pa.ChunkedArray]
    rows: NDArray[np.int64]
    unpacked_bytes: int


class Arrow:
    def __init__(self, fields: Fields) -> None:
        self._paths = fields.paths()
        # These need a value. An expression may also ask whether a struct or a list is null.
        self._scalar_paths = {
            path_of(name) for role, name in fields.names() if not fields.expression(role, name)
        }
        self._projections: dict[bytes, Projection] = {}
        self._options = pa.ipc.IpcReadOptions(use_threads=False)

    @staticmethod
    def measure(value: bytes) -> StreamInfo:
        """Raises InvalidMessage."""
        try:
            stream = inspect_stream(value)
        except Exception as error:
            raise InvalidMessage.unreadable("Arrow IPC", error) from None
        max_events = min(limits.MAX_MESSAGE_EVENTS, limits.MAX_EVENTS_PER_BYTE * len(value))
        check_limit(stream.events, max_events, "events")
        _check_unpacked(stream, 0)
        return stream

    def tables(
        self, streams: Mapping[int, StreamInfo], rejections: list[RejectedRow]
    ) -> Iterator[tuple[RawTable, NDArray[np.int64]]]:
        """The events of measured messages, and their rows. The unreadable go to `rejections`."""
        held: list[Projected] = []
        held_bytes = 0
        for run in _runs(streams):
            for part in self._read_run(run, rejections):
                if held and (held[0].projection != part.projection or held_bytes > _MAX_HELD_BYTES):
                    yield _table_of(held)
                    held, held_bytes = [], 0
                if len(part.rows):
                    held.append(part)
                    held_bytes += part.unpacked_bytes
        if held:
            yield _table_of(held)

    def _read_run(
        self, run: dict[int, StreamInfo], rejections: list[RejectedRow]
    ) -> Iterator[Projected]:
        """Opening a stream costs more than a thousand events, so a run is first tried as one."""
        try:
            yield self._read(run)
        except Exception as error:  # Extension types run code that may raise any kind.
            if len(run) == 1:
                if type(error) is not InvalidMessage:
                    error = InvalidMessage.unreadable("Arrow IPC", error)
                rejections.append(RejectedRow(min(run), error.reason, str(error)))
                return
            for row, stream in run.items():
                yield from self._read_run({row: stream}, rejections)

    def _read(self, run: dict[int, StreamInfo]) -> Projected:
        streams = list(run.values())
        reader = pa.ipc.RecordBatchStreamReader(
            pa.py_buffer(joined(streams)), options=self._options
        )
        header = streams[0].schema
        projection = self._projections.get(header) or self._project(header, reader.schema)
        batches = list(reader)
        for batch in batches:
            batch.validate()  # Sizes only. Contents are validated just for the wanted fields.
        table = pa.Table.from_batches(batches, reader.schema)
        columns = [_member(table, places) for places in projection.places.values()]

        # Views and dictionaries let many values share bytes. Their expanded size is known only
        # for the whole run, so it is checked against the message with the least room left.
        tightest, shared = min(streams, key=lambda s: _max_bytes(s) - s.unpacked_bytes), 0
        for column in columns:
            if not _may_share_bytes(column.type):
                column.validate(full=True)
                continue
            for array in column.chunks:
                _check_unpacked(tightest, shared := shared + _viewed_bytes(array))
                array.validate(full=True)
                _check_unpacked(tightest, shared := shared + _indexed_bytes(array))
        rows = np.repeat(list(run), [stream.events for stream in streams])
        return Projected(projection, columns, rows, shared + sum(s.unpacked_bytes for s in streams))

    def _project(self, header: bytes, schema: pa.Schema) -> Projection:
        projection = Projection({}, [], names_in_schema(schema))
        for path in self._paths:
            if places := locate(schema, path):
                kind = schema.field(places[0]).type
                for place in places[1:]:
                    kind = kind.field(place).type
                if not _is_scalar(kind) and (path in self._scalar_paths or not _is_container(kind)):
                    raise ValueError(f"the field {path!r} is of type {kind}, not a number or text")
                projection.places[path] = places
                projection.kinds.append(kind)
        if len(self._projections) == _MAX_CACHED_PROJECTIONS:
            self._projections.clear()
        self._projections[header] = projection
        return projection


def _max_bytes(stream: StreamInfo) -> int:
    return min(limits.MAX_UNPACKED_BYTES, limits.MAX_UNPACKED_RATIO * stream.message_bytes)


def _check_unpacked(stream: StreamInfo, more_bytes: int) -> None:
    check_limit(stream.unpacked_bytes + more_bytes, _max_bytes(stream), "bytes when unpacked")


def _runs(streams: Mapping[int, StreamInfo]) -> Iterator[dict[int, StreamInfo]]:
    """Groups of consecutive messages that can be read as one stream."""
    run: dict[int, StreamInfo] = {}
    last, size = None, 0
    for row, stream in streams.items():
        if last and not (size <= _MAX_HELD_BYTES and stream.can_follow(last)):
            yield run
            run, size = {}, 0
        run[row] = last = stream
        size += stream.unpacked_bytes
    if run:
        yield run


def _table_of(parts: Sequence[Projected]) -> tuple[RawTable, NDArray[np.int64]]:
    """Concatenates parts that have the same projection."""
    projection = parts[0].projection
    table = pa.concat_tables(pa.table(p.columns, names=list(projection.places)) for p in parts)
    return RawTable(table, projection.names), np.concatenate([p.rows for p in parts])


def _member(table: pa.Table, places: list[int]) -> pa.ChunkedArray:
    column = table.column(places[0])
    column = pc.struct_field(column, places[1:]) if len(places) > 1 else column
    if not _is_container(column.type):
        return column
    # Only its nulls are kept, so that its contents need be neither validated nor copied.
    return pc.if_else(column.is_valid(), pa.scalar({}, pa.struct([])), None)


def _is_container(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.StructType | pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def _may_share_bytes(kind: pa.DataType) -> bool:
    """Whether any number of values may stand for the same bytes."""
    return isinstance(kind, pa.DictionaryType) or kind in (pa.string_view(), pa.binary_view())


def _is_scalar(kind: pa.DataType) -> bool:
    if isinstance(kind, pa.DictionaryType):
        kind = kind.value_type
    if isinstance(kind, pa.BaseExtensionType):
        kind = kind.storage_type
        if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
            return False
    if isinstance(kind, pa.TimestampType) and not (kind.tz or "").isascii():
        return False
    wraps = isinstance(kind, pa.DictionaryType | pa.BaseExtensionType | pa.RunEndEncodedType)
    return not (wraps or pa.types.is_nested(kind))


def _viewed_bytes(array: pa.Array) -> int:
    """The total size of the texts that an array's views point to. Validation reads them all."""
    if isinstance(array, pa.DictionaryArray):
        array = array.dictionary
    if not isinstance(array, pa.StringViewArray | pa.BinaryViewArray):
        return 0
    # A view is 16 bytes, of which the first four are its length.
    views = np.frombuffer(array.buffers()[1] or b"", "<u4", 4 * len(array))
    return int(views[::4].sum(dtype=np.uint64))


def _indexed_bytes(array: pa.Array) -> int:
    """A dictionary array's size once decoded, which a key of several fields may require."""
    if not isinstance(array, pa.DictionaryArray):
        return 0
    entries = plain(array.dictionary)
    if not (is_text(entries) and len(entries)):
        return 0
    indices = array.indices.drop_null() if array.indices.null_count else array.indices
    return int(byte_lengths(entries)[indices.to_numpy()].sum(dtype=np.int64))
