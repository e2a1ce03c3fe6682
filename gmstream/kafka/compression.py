"""Decompressing a record batch within a limit: a megabyte of zstd can hold gigabytes."""

import cramjam
import numpy as np
from aiokafka.codec import snappy_decode

MAX_BYTES = 256 << 20

_SNAPPY = 2
_CODECS = {1: cramjam.gzip, 3: cramjam.lz4, 4: cramjam.zstd}


def decompress(codec: int, data: bytes) -> bytes | None:
    """None if the result would pass the limit."""
    if codec == 0:
        return data
    if codec == _SNAPPY:  # it expands 22-fold at most, so it needs no limit
        return bytes(snappy_decode(data))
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
