"""What an Arrow IPC stream would cost to read, worked out from its headers alone.

Arrow checks that headers are well formed, but trusts the sizes in them: a few bytes can ask it for
terabytes. A stream is a series of frames, each a marker, a length, a FlatBuffers header and a
body. The slot numbers here are those of Message.fbs and Schema.fbs in the Arrow specification.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import compress
from struct import Struct, unpack_from
from typing import NamedTuple

MARKER = b"\xff\xff\xff\xff"
FILE_MAGIC = b"ARROW1"

_V5 = 4
_SCHEMA, _DICTIONARY, _RECORDS = 1, 2, 3
_TIMESTAMP, _UNION = 10, 14
_PREFIX_BYTES = 8  # the marker and the length
_MAX_HEADER_BYTES = 1 << 20
# An empty dictionary entry takes no bytes, but validating it takes about this much memory.
_ENTRY_BYTES = 16
_U16, _I32, _U32, _I64 = (Struct(f"<{code}").unpack_from for code in "HiIq")


class StreamInfo(NamedTuple):
    stream: memoryview
    schema: bytes
    """The schema's header, which is equal for equal schemas from one writer."""
    events: int
    unpacked_bytes: int
    message_bytes: int
    body: memoryview
    """The frames after the schema."""
    opening: list[tuple[int, int]] | None
    """The kind and the dictionary id of each frame before the first events."""

    def can_follow(self, other: "StreamInfo") -> bool:
        """Whether the two can be joined: one schema, and this one redefines every dictionary."""
        return bool(self.opening) and (self.schema, self.opening) == (other.schema, other.opening)


def joined(streams: Sequence[StreamInfo]) -> bytes | memoryview:
    """One stream with the batches of all. Each must be able to follow the one before."""
    if len(streams) == 1:
        return streams[0].stream
    schema_frame = streams[0].stream[: _PREFIX_BYTES + len(streams[0].schema)]
    return b"".join([schema_frame, *(stream.body for stream in streams)])


def inspect_stream(value: bytes) -> StreamInfo:
    """Raises ValueError or struct.error for what is not a stream, or a file around one."""
    start = at = value.index(MARKER) if value.startswith(FILE_MAGIC) else 0
    schema, events, unpacked, dictionaries = b"", 0, 0, 0
    frames: list[tuple[int, int]] = []
    opening, end = None, start
    while at < len(value):
        size = _U32(value, at + 4)[0]
        if not value.startswith(MARKER, at) or size > _MAX_HEADER_BYTES:
            raise ValueError(f"there is no frame at byte {at}")
        at += _PREFIX_BYTES + size
        header = value[at - size : at]
        if not header:
            break
        kind, dictionary_id, rows, cost, packed, body_bytes = _frame(header)
        if (kind == _SCHEMA) == bool(frames):
            raise ValueError("it does not have one schema, at its beginning")
        for offset in packed:
            # The unpacked length comes first, or -1 for a buffer that is stored as it is.
            cost += max(_I64(value, at + offset)[0], 0)
        if kind == _SCHEMA:
            schema = header
        elif kind == _DICTIONARY:
            dictionaries += cost + rows * _ENTRY_BYTES
            unpacked += cost
        else:
            opening = opening or frames.copy()
            events += rows
            unpacked += cost + dictionaries  # Every batch is validated with its dictionaries.
        frames.append((kind, dictionary_id))
        end = at = at + body_bytes
    if at > len(value) or (at < len(value) and not start):
        raise ValueError("it is cut short, or has bytes after its end")
    view = memoryview(value)
    body = view[start + _PREFIX_BYTES + len(schema) : end]
    return StreamInfo(view[start:at], schema, events, unpacked, len(value), body, opening)


class _FlatTable:
    """A FlatBuffers table."""

    def __init__(self, data: bytes, pointer: int) -> None:
        self._data = data
        self._at = pointer + _U32(data, pointer)[0]
        slots = self._at - _I32(data, self._at)[0]
        if slots < 0:
            raise ValueError("a header is damaged")
        count = min(_U16(data, slots)[0] // 2 - 2, 8)
        self._offsets = unpack_from(f"<{count}H", data, slots + 4) + (0,) * 8

    def number(self, slot: int, code: str) -> int:
        offset = self._offsets[slot]
        return int(unpack_from(f"<{code}", self._data, self._at + offset)[0]) if offset else 0

    def has(self, slot: int) -> bool:
        return bool(self._offsets[slot])

    def table(self, slot: int) -> "_FlatTable":
        if not self.has(slot):
            raise ValueError("a header is incomplete")
        return _FlatTable(self._data, self._at + self._offsets[slot])

    def vector(self, slot: int) -> tuple[int, int]:
        """Where the items of a vector or a string begin, and their count."""
        if not self.has(slot):
            return 0, 0
        at = self._at + self._offsets[slot] + self.number(slot, "I")
        return at + 4, _U32(self._data, at)[0]

    def pairs(self, slot: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The first and the second members of a vector of two-number structs."""
        at, count = self.vector(slot)
        numbers = unpack_from(f"<{2 * count}Q", self._data, at)
        return numbers[::2], numbers[1::2]

    def tables(self, slot: int) -> Iterator["_FlatTable"]:
        at, count = self.vector(slot)
        return (_FlatTable(self._data, at + 4 * place) for place in range(count))


class _Frame(NamedTuple):
    kind: int
    dictionary_id: int
    rows: int
    buffer_bytes: int
    packed: list[int]
    """Where in the body the compressed buffers are."""
    body_bytes: int


def _frame(header: bytes) -> _Frame:
    # A producer sends the same small headers again and again.
    return _cached_frame(header) if len(header) <= 16_384 else _read_frame(header)


def _read_frame(header: bytes) -> _Frame:
    message = _FlatTable(header, 0)
    kind, body_bytes, content = message.number(1, "B"), message.number(3, "Q"), message.table(2)
    if message.number(0, "H") != _V5:
        raise ValueError("it was not written by Arrow 1.0 or later")
    # Headers may point many times at one string or field, and Arrow would copy it each time.
    allowance = 4 * len(header)
    for cost in _copies(message, content if kind == _SCHEMA else None):
        allowance -= cost
        if allowance < 0:
            raise ValueError("a header repeats its own parts")
    if kind == _SCHEMA:
        if body_bytes:
            raise ValueError("its schema has a body")
        return _Frame(kind, 0, 0, 0, [], 0)
    dictionary_id = content.number(0, "q") if kind == _DICTIONARY else 0
    if kind == _DICTIONARY:
        if content.number(2, "B"):
            raise ValueError("it has a dictionary delta; write whole dictionaries")
        content = content.table(1)
    elif kind != _RECORDS:
        raise ValueError("it holds a tensor")
    rows = content.number(0, "Q")
    if kind == _DICTIONARY:
        # Arrow goes by the length of the array, and does not compare it with that of its batch.
        rows = max((rows, *content.pairs(1)[0]))
    offsets, lengths = content.pairs(2)
    packed = list(compress(offsets, lengths)) if content.has(3) else []
    return _Frame(kind, dictionary_id, rows, sum(lengths), packed, body_bytes)


_cached_frame = lru_cache(maxsize=256)(_read_frame)


def _copies(message: _FlatTable, schema: _FlatTable | None) -> Iterator[int]:
    """About how many bytes Arrow copies for each part of a header."""

    def metadata(owner: _FlatTable, slot: int) -> Iterator[int]:
        return (16 + pair.vector(0)[1] + pair.vector(1)[1] for pair in owner.tables(slot))

    def fields(owner: _FlatTable, slot: int) -> Iterator[int]:
        for field in owner.tables(slot):
            yield 32 + field.vector(0)[1]
            if field.number(2, "B") in (_TIMESTAMP, _UNION):
                yield field.table(3).vector(1)[1]  # the zone's name, or the union's codes
            yield from metadata(field, 6)
            yield from fields(field, 5)

    yield from metadata(message, 4)
    if schema:
        yield from metadata(schema, 2)
        yield from fields(schema, 1)
