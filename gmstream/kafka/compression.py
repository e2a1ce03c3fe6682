"""Decompressing a record batch within a limit: a megabyte of zstd can hold gigabytes."""

from collections.abc import Iterator

import cramjam
import numpy as np

MAX_BYTES = 256 << 20

_SNAPPY = 2
_XERIAL_MAGIC, _XERIAL_HEADER_BYTES = b"\x82SNAPPY\0", 16
_CODECS = {1: cramjam.gzip, 3: cramjam.lz4, 4: cramjam.zstd}


def decompress(codec: int, data: bytes) -> bytes | None:
    """None if the result would pass the limit."""
    if codec == 0:
        return data
    if codec == _SNAPPY:  # it expands 22-fold at most, so it needs no limit
        return b"".join(map(cramjam.snappy.decompress_raw, _snappy_blocks(data)))
    size = 1024 + 16 * len(data)
    while True:
        room = np.empty(min(size, MAX_BYTES), np.uint8)
        try:
            return room[: _CODECS[codec].decompress_into(data, room)].tobytes()
        except cramjam.DecompressionError as error:
            if "whole buffer" not in str(error):
                raise
        if size >= MAX_BYTES:
            return None
        size *= 16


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
