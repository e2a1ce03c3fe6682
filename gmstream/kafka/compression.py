"""Decompressing record batches within a limit: a megabyte of zstd can hold gigabytes."""

from collections.abc import Iterator, Sequence

import cramjam
import numpy as np
import pyarrow as pa

MAX_BYTES = 256 << 20

_READ_BYTES = 4 << 20
_SNAPPY = 2
_XERIAL_MAGIC, _XERIAL_HEADER_BYTES = b"\x82SNAPPY\0", 16
FRAMED = {1: "gzip", 3: "lz4", 4: "zstd"}
"""The codecs whose frames can be read one after another, as one stream."""


def decompress(codec: int, data: bytes) -> bytes | None:
    """One batch's records, or None if they would pass the limit."""
    if codec == 0:
        return data
    if codec == _SNAPPY:  # it expands 22-fold at most, so it needs no limit
        return b"".join(map(cramjam.snappy.decompress_raw, _snappy_blocks(data)))
    stream = pa.CompressedInputStream(pa.BufferReader(data), FRAMED[codec])
    parts, size = [], 0
    while size <= MAX_BYTES and (part := stream.read(min(1024 + 16 * len(data), _READ_BYTES))):
        parts.append(part)
        size += len(part)
    return b"".join(parts) if size <= MAX_BYTES else None


class Concatenation:
    """Batches of one `FRAMED` codec as one stream, which saves a Python call for each batch."""

    def __init__(self, codec: int, batches: Sequence[memoryview], after_each: bytes) -> None:
        self._codec = FRAMED[codec]
        mark = pa.compress(after_each, self._codec, asbytes=True)
        self._frames = pa.py_buffer(mark.join([*batches, b""]))
        self._starts = np.cumsum([0, *map(len, batches)]) + len(mark) * np.arange(len(batches) + 1)

    def read(self, first: int, size: int) -> bytes:
        """So many bytes from the start of a batch on, or as many as there are."""
        rest = pa.BufferReader(self._frames[self._starts[first] :])
        return bytes(pa.CompressedInputStream(rest, self._codec).read(size))


def _snappy_blocks(data: bytes) -> Iterator[bytes]:
    """One raw block, or those in the framing of Java's xerial library, each after its size.

    The header's two version numbers are ignored, since Redpanda long wrote them little-endian.
    """
    if not data.startswith(_XERIAL_MAGIC):
        yield data
        return
    end = _XERIAL_HEADER_BYTES
    while end < len(data):
        start = end + 4
        end = start + int.from_bytes(data[end:start])
        yield data[start:end]
