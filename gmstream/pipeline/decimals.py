"""Decimals as Avro and Kafka Connect write them: a big-endian integer in bytes, and a scale."""

import binascii
import math
import string

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.pipeline.arrays import byte_lengths, mask, offsets_of
from gmstream.pipeline.columns import Column

MAX_SCALE = 999
_MAX_BITS = 1000
# A float holds exactly every integer of six bytes, and every power of ten up to 10^22. So their
# quotient is the float nearest to the decimal.
_EXACT_BYTES, _POWERS = 6, np.array([float(10**power) for power in range(23)])
_BASE64 = r"^(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$"
_BASE64_DIGITS = f"{string.ascii_uppercase}{string.ascii_lowercase}0123456789+/".encode()
_SIX_BITS = np.zeros(256, np.int64)
_SIX_BITS[list(_BASE64_DIGITS)] = range(64)


def to_number(data: bytes, scale: int | None) -> int | float:
    """A decimal as JSON would give it. Making a Decimal takes time quadratic in its length.

    One that cannot be read is infinite, which is no valid id, key, weight or time.
    """
    unscaled = int.from_bytes(data, signed=True)
    if scale is None or abs(scale) > MAX_SCALE or unscaled.bit_length() > _MAX_BITS:
        return math.inf
    unit: int = 10 ** abs(scale)
    if scale < 0:
        return unscaled * unit
    return unscaled / unit if unscaled % unit else unscaled // unit


def to_numbers(values: pa.Array, scale: int) -> Column:
    """`to_number` for an array of bytes, or of strings in base64."""
    is_base64 = pa.types.is_string(values.type)
    lengths, starts = byte_lengths(values).astype(np.int64), offsets_of(values)[:-1]
    data = np.frombuffer(values.buffers()[2] or b" ", np.uint8)
    width = 6 if is_base64 else 8
    usable, bits = lengths > 0, width * lengths
    if is_base64:
        usable &= mask(pc.match_substring_regex(values, _BASE64))
        ends = (data.take(starts + lengths - back, mode="clip") for back in (1, 2))
        bits -= 8 * sum(last == ord("=") for last in ends)
    quick = usable & (bits <= 8 * _EXACT_BYTES) & (0 <= scale < len(_POWERS))

    # The digits fill a word from its top. Shifting it down then keeps the sign.
    word = np.zeros(len(values), np.int64)
    for place in range(int(lengths[quick].max(initial=0))):
        found = data.take(starts + place, mode="clip")
        digits = _SIX_BITS[found] if is_base64 else found.astype(np.int64)
        word |= digits << 64 - width * (place + 1)
    numbers = (word[quick] >> 64 - bits[quick]) / _POWERS.take(scale, mode="clip")
    rest = np.flatnonzero(~quick)
    others = [
        to_number(binascii.a2b_base64(value) if is_base64 else value, scale) if fit else math.inf
        for value, fit in zip(values.take(rest).to_pylist(), usable[rest], strict=True)
    ]
    pieces = (np.flatnonzero(quick), Column.of(pa.array(numbers))), (rest, Column.of(others))
    return Column.joined(len(values), pieces)
