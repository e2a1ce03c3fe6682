"""Arrow IPC messages. Nothing in one is used before it is measured and validated."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events import limits
from gmstream.events.batch import Rejection
from gmstream.events.columns import byte_lengths, is_text, plain
from gmstream.events.messages.ipc import Outline, joined, outline
from gmstream.events.messages.refusals import Refused
from gmstream.events.raw import RawTable, locate, names_in_schema

_CACHED_SHAPES = 16
# How much unpacked data is held before it is screened.
_HELD_BYTES = 4 << 20


class Shape(NamedTuple):
    """What a schema has of the wanted fields. Messages of one shape are screened together."""

    places: dict[str, list[int]]
    kinds: list[pa.DataType]
    names: list[str]


class Piece(NamedTuple):
    """Some messages: a column for each path in `shape.places`, and the row of each event."""

    shape: Shape
    columns: list[pa.ChunkedArray]
    rows: NDArray[np.int64]
    unpacked_bytes: int


class Arrow:
    def __init__(self, paths: Sequence[str]) -> None:
        self._paths = paths
        self._shapes: dict[bytes, Shape] = {}
        self._options = pa.ipc.IpcReadOptions(use_threads=False)

    @staticmethod
    def measure(value: bytes) -> Outline:
        """Raises Refused."""
        try:
            stream = outline(value)
        except Exception as error:
            raise Refused.unreadable("Arrow IPC", error) from None
        max_events = min(limits.MAX_MESSAGE_EVENTS, limits.MAX_EVENTS_PER_BYTE * len(value))
        Refused.check(stream.events, max_events, "events")
        _check_unpacked(stream, 0)
        return stream

    def tables(
        self, streams: Mapping[int, Outline], rejections: list[Rejection]
    ) -> Iterator[tuple[RawTable, NDArray[np.int64]]]:
        """The events of measured messages, and their rows. The unreadable go to `rejections`."""
        held: list[Piece] = []
        held_bytes = 0
        for run in _runs(streams):
            for piece in self._pieces(run, rejections):
                if held and (held[0].shape != piece.shape or held_bytes > _HELD_BYTES):
                    yield _table_of(held)
                    held, held_bytes = [], 0
                if len(piece.rows):
                    held.append(piece)
                    held_bytes += piece.unpacked_bytes
        if held:
            yield _table_of(held)

    def _pieces(self, run: dict[int, Outline], rejections: list[Rejection]) -> Iterator[Piece]:
        """Opening a stream costs more than a thousand events, so a run is first tried as one."""
        try:
            yield self._read(run)
        except Exception as error:  # Extension types run code that may raise any kind.
            if len(run) == 1:
                refused = (
                    error if type(error) is Refused else Refused.unreadable("Arrow IPC", error)
                )
                rejections.append(Rejection(min(run), refused.reason, str(refused)))
                return
            for row, stream in run.items():
                yield from self._pieces({row: stream}, rejections)

    def _read(self, run: dict[int, Outline]) -> Piece:
        streams = list(run.values())
        reader = pa.ipc.RecordBatchStreamReader(
            pa.py_buffer(joined(streams)), options=self._options
        )
        header = streams[0].schema
        shape = self._shapes.get(header) or self._learn(header, reader.schema)
        batches = list(reader)
        for batch in batches:
            batch.validate()  # Sizes only. Contents are validated just for the wanted fields.
        table = pa.Table.from_batches(batches, reader.schema)
        columns = [_member(table, places) for places in shape.places.values()]

        # What all the messages share must fit in the limit of each.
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
        return Piece(shape, columns, rows, shared + sum(s.unpacked_bytes for s in streams))

    def _learn(self, header: bytes, schema: pa.Schema) -> Shape:
        shape = Shape({}, [], names_in_schema(schema))
        for path in self._paths:
            if places := locate(schema, path):
                kind = schema.field(places[0]).type
                for place in places[1:]:
                    kind = kind.field(place).type
                if not _is_scalar(kind):
                    raise ValueError(f"the field {path!r} is of type {kind}, not a number or text")
                shape.places[path] = places
                shape.kinds.append(kind)
        if len(self._shapes) == _CACHED_SHAPES:
            self._shapes.clear()
        self._shapes[header] = shape
        return shape


def _max_bytes(stream: Outline) -> int:
    return min(limits.MAX_UNPACKED_BYTES, limits.MAX_UNPACKED_RATIO * stream.message_bytes)


def _check_unpacked(stream: Outline, more_bytes: int) -> None:
    Refused.check(stream.unpacked_bytes + more_bytes, _max_bytes(stream), "bytes when unpacked")


def _runs(streams: Mapping[int, Outline]) -> Iterator[dict[int, Outline]]:
    """Neighbours that can be read as one stream."""
    run: dict[int, Outline] = {}
    last, size = None, 0
    for row, stream in streams.items():
        if last and not (size <= _HELD_BYTES and stream.can_follow(last)):
            yield run
            run, size = {}, 0
        run[row] = last = stream
        size += stream.unpacked_bytes
    if run:
        yield run


def _table_of(pieces: Sequence[Piece]) -> tuple[RawTable, NDArray[np.int64]]:
    """Pieces of one shape, end to end."""
    shape = pieces[0].shape
    table = pa.concat_tables(pa.table(p.columns, names=list(shape.places)) for p in pieces)
    return RawTable(table, shape.names), np.concatenate([p.rows for p in pieces])


def _member(table: pa.Table, places: list[int]) -> pa.ChunkedArray:
    column = table.column(places[0])
    return pc.struct_field(column, places[1:]) if len(places) > 1 else column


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
    """The text that an array's views stand for. Validation would read it all."""
    if isinstance(array, pa.DictionaryArray):
        array = array.dictionary
    if not isinstance(array, pa.StringViewArray | pa.BinaryViewArray):
        return 0
    # A view is 16 bytes, of which the first four are its length.
    views = np.frombuffer(array.buffers()[1] or b"", "<u4", 4 * len(array))
    return int(views[::4].sum(dtype=np.uint64))


def _indexed_bytes(array: pa.Array) -> int:
    """The text that a dictionary's indices stand for. A key of several fields may copy it all."""
    if not isinstance(array, pa.DictionaryArray):
        return 0
    entries = plain(array.dictionary)
    if not (is_text(entries) and len(entries)):
        return 0
    indices = array.indices.drop_null() if array.indices.null_count else array.indices
    return int(byte_lengths(entries)[indices.to_numpy()].sum(dtype=np.int64))
