"""Ids, and the canonical text that ids and keys share."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.events.columns import ErrorCode, ReadResult, byte_lengths, is_text
from gmstream.events.limits import MAX_ID_BYTES
from gmstream.sketch.columns import validate_ids


def read_ids(array: pa.Array) -> ReadResult:
    """Each id as the 64-bit code that a sketch's registers hold."""
    if not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        array = canonical_text(array)
    ids, bad = validate_ids(array)
    errors = bad.astype(np.uint8)
    if is_text(array):
        errors[byte_lengths(array) > MAX_ID_BYTES] = ErrorCode.TOO_LONG
    return ReadResult(ids, errors)


def read_id_lengths(array: pa.Array) -> ReadResult:
    """The bytes in each id's text, as weights."""
    lengths = byte_lengths(canonical_text(array))
    return ReadResult(lengths.astype(np.float64), np.zeros(len(array), np.uint8))


def canonical_text(array: pa.Array) -> pa.Array:
    """The text that identifies each value, so that 42, 42.0 and "42" agree; "" if it has none."""
    if is_text(array):
        return array
    if (
        pa.types.is_integer(array.type)
        or pa.types.is_date(array.type)
        or pa.types.is_boolean(array.type)
    ):
        return array.cast(pa.string())
    if pa.types.is_decimal(array.type):
        whole = r"^(-?\d+)(?:\.0*)?$|^(0)E-\d+$|^.*$"
        return pc.replace_substring_regex(array.cast(pa.string()), whole, r"\1\2")
    if pa.types.is_floating(array.type):
        bad = validate_ids(array)[1]
        integers = np.where(bad, 0, array.to_numpy()).astype(np.int64)
        return pa.array(integers, mask=bad).cast(pa.string()).fill_null("")
    return pa.repeat("", len(array))
