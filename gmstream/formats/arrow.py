"""Arrow IPC messages. Nothing in one is used before it is measured and validated."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events import limits
from gmstream.events.batch import Rejection
from gmstream.formats.errors import InvalidMessage, check_limit, check_values
from gmstream.formats.ipc import StreamInfo, inspect_stream, joined
from gmstream.pipeline.arrays import byte_lengths, is_text, plain
from gmstream.pipeline.connect import is_variable_decimal
from gmstream.pipeline.json_strings import may_hold_json
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.table import Table, locate, names_in_schema, splits, text_holding, type_at
from gmstream.pipeline.unnest import LISTS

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
    def __init__(self, pipeline: Pipeline) -> None:
        self._paths, self._named = pipeline.paths, set(pipeline.named_paths)
        unnest = pipeline.fields.unnest
        self._unnested = {name for name, _ in splits(unnest)} if unnest else set()
        parents = {name for path in self._paths for name, rest in splits(path) if rest}
        self._entered = self._unnested | parents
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
        self, streams: Mapping[int, StreamInfo], rejections: list[Rejection]
    ) -> Iterator[Table]:
        """The events of measured messages. The unreadable go to `rejections`."""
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
        self, run: dict[int, StreamInfo], rejections: list[Rejection]
    ) -> Iterator[Projected]:
        """Opening a stream costs more than a thousand events, so a run is first tried as one."""
        try:
            yield self._read(run)
        except Exception as error:  # Extension types run code that may raise any kind.
            if len(run) == 1:
                if type(error) is not InvalidMessage:
                    error = InvalidMessage.unreadable("Arrow IPC", error)
                rejections.append(Rejection(min(run), error.reason, str(error)))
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
        columns = [
            _member(table, places, whole=path in self._unnested or path not in self._paths)
            for path, places in projection.places.items()
        ]

        # Views and dictionaries let many values share bytes. Their expanded size is known only
        # for the whole run, so it is checked against the message with the least room left.
        tightest, shared = min(streams, key=lambda s: _max_bytes(s) - s.unpacked_bytes), 0
        max_elements = limits.MAX_EVENTS_PER_BYTE * sum(s.message_bytes for s in streams)
        max_elements = min(max_elements, limits.MAX_MESSAGE_VALUES)
        for column in columns:
            if not (_may_share_bytes(column.type) or column.type.num_fields):
                column.validate(full=True)
                continue
            arrays = [array for chunk in column.chunks for array in _arrays_in(chunk)]
            lists = (array for array in arrays if isinstance(array.type, LISTS))
            check_limit(sum(len(each.values) for each in lists), max_elements, "array elements")
            _check_unpacked(tightest, shared := shared + sum(map(_viewed_bytes, arrays)))
            column.validate(full=True)
            _check_unpacked(tightest, shared := shared + sum(map(_indexed_bytes, arrays)))
        unpacked = shared + sum(s.unpacked_bytes for s in streams)
        if unpacked > limits.MAX_MESSAGE_VALUES:
            pairs = zip(projection.places, columns, strict=True)
            check_values(_text_in(column for path, column in pairs if path in self._entered))
        rows = np.repeat(list(run), [stream.events for stream in streams])
        return Projected(projection, columns, rows, unpacked)

    def _project(self, header: bytes, schema: pa.Schema) -> Projection:
        projection = Projection({}, [], names_in_schema(schema))
        for path in self._paths:
            found = path if locate(schema, path) else text_holding(schema, path)
            if found is None or found in projection.places:
                continue
            places = locate(schema, found) or []
            kind = type_at(schema, places)
            if _is_scalar(kind) or _is_container(kind):
                projection.places[found] = places
                projection.kinds.append(kind)
            elif path in self._named:
                raise ValueError(f"the field {path!r} is of type {kind}, not a number or text")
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


def _table_of(parts: Sequence[Projected]) -> Table:
    """Concatenates parts that have the same projection."""
    projection = parts[0].projection
    table = pa.concat_tables(pa.table(p.columns, names=list(projection.places)) for p in parts)
    columns = dict(zip(projection.places, table.columns, strict=True))
    return Table.of(np.concatenate([p.rows for p in parts]), columns, projection.names)


def _member(table: pa.Table, places: list[int], *, whole: bool) -> pa.ChunkedArray:
    column = table.column(places[0])
    column = pc.struct_field(column, places[1:]) if len(places) > 1 else column
    if whole or not _is_container(column.type) or is_variable_decimal(column.type):
        return column
    # Only its nulls are kept, so that its contents need be neither validated nor copied.
    return pc.if_else(column.is_valid(), pa.scalar({}, pa.struct([])), None)


def _arrays_in(array: pa.Array) -> Iterator[pa.Array]:
    """The array, and all that are nested in it."""
    yield array
    if isinstance(array, pa.StructArray):
        for place, _ in enumerate(array.type.names):  # which checks that they are UTF-8
            yield from _arrays_in(array.field(place))
    elif isinstance(array, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        yield from _arrays_in(array.values)  # A map is a list too.
    elif not _is_scalar(array.type):
        raise ValueError(f"what is to be unnested has a field of type {array.type}")


def _text_in(columns: Iterable[pa.ChunkedArray]) -> bytes:
    """All the text in columns that a path enters, as it may be parsed as JSON."""
    arrays = (array for column in columns for chunk in column.chunks for array in _arrays_in(chunk))
    texts = (
        plain(a.dictionary).take(a.indices) if isinstance(a, pa.DictionaryArray) else plain(a)
        for a in arrays
        if may_hold_json(a.type)
    )
    return b"".join(text.buffers()[2] or b"" for text in texts)


def _is_container(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.StructType | LISTS)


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
