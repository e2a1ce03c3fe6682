"""Ids and weights from lists, numpy, pandas or Arrow, as the arrays that the kernel takes."""

import math
import reprlib
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.sketch import kernel
from gmstream.sketch.ids import id_code, largest_float_id
from gmstream.sketch.kernel import Codes, Flags, Floats, Integers


def as_column(values: Any) -> Any:
    """`values` as a list, a one-dimensional numpy array or an Arrow array."""
    kind = type(values)
    if kind is list or (kind is np.ndarray and values.ndim == 1 and values.dtype.kind in "iuf"):
        return values
    if len(shape := getattr(values, "shape", (0,))) != 1:
        raise InputError(f"A column has one dimension, not the shape {shape}. Pass one column.")
    if isinstance(values, str | bytes | bytearray | memoryview) or not isinstance(values, Iterable):
        raise InputError(
            f"{reprlib.repr(values)} is one value, where a column of them is needed. "
            "Put it in a list, or use add()."
        )
    if hasattr(values, "tocsr"):
        raise InputError("A sparse array is no column. Pass a matrix of it to sketch_rows().")
    if isinstance(values, np.ma.MaskedArray):
        return values.tolist()
    if isinstance(getattr(values, "dtype", None), np.dtype):
        array = np.asarray(values)
        return array.tolist() if array.dtype.kind in "OSUT" else array
    if hasattr(values, "__arrow_c_array__") or hasattr(values, "__arrow_c_stream__"):
        return _as_arrow(values)
    return list(values)


def _as_arrow(values: Any) -> Any:
    import pyarrow as pa  # Slow to import, so only callers with Arrow data pay for it.

    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    try:
        return (
            pa.array(values) if hasattr(values, "__arrow_c_array__") else pa.chunked_array(values)
        )
    except (pa.ArrowException, OverflowError, UnicodeError):
        # Arrow cannot convert some columns, such as a pandas categorical of mixed types.
        return list(values)


# Ids


def validate_ids(values: Any) -> tuple[Codes, Flags]:
    """The code of each id, and which ids are invalid. The code of an invalid id means nothing."""
    column = as_column(values)
    if isinstance(column, list):
        return _validate_list(column)
    if isinstance(column, np.ndarray):
        return _validate_numbers(column)
    return _validate_arrow(column)


def as_ids(values: Any) -> Codes | Integers:
    """A column of ids for `kernel.update`. Raises InputError for the first invalid one."""
    column = as_column(values)
    if isinstance(column, np.ndarray) and column.dtype.kind in "iu":
        return column if column.itemsize == 8 and column.dtype.isnative else _code_integers(column)
    codes, bad = validate_ids(column)
    if bad.any():
        position = int(bad.argmax())
        value = column[position]
        try:
            id_code(value.as_py() if hasattr(value, "as_py") else value)
        except InputError as error:
            raise InputError(f"At position {position}: {error}") from None
        raise InputError(f"At position {position}: {value!r} cannot be an id. Pass it as text.")
    return codes


def _validate_list(values: list[Any]) -> tuple[Codes, Flags]:
    codes, others = kernel.code_list(values)
    bad = np.zeros(len(codes), np.bool_)
    for position in others:
        try:
            codes[position] = id_code(values[position])
        except InputError:
            codes[position], bad[position] = 0, True
    return codes, bad


def _validate_numbers(array: NDArray[Any]) -> tuple[Codes, Flags]:
    if array.dtype.kind in "iu":
        return _code_integers(array), np.zeros(len(array), np.bool_)
    if array.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            good = (np.abs(array) <= largest_float_id(array.dtype)) & (array == np.floor(array))
        return _code_integers(np.where(good, array, 0).astype(np.int64)), ~good
    return _all_invalid(len(array))


def _code_integers(array: NDArray[Any]) -> Codes:
    if array.dtype.kind == "i" and len(array) and array.min() < 0:
        return kernel.code_integers(array)
    return array.view(np.uint64) if array.dtype == np.int64 else np.asarray(array, np.uint64)


def _all_invalid(count: int) -> tuple[Codes, Flags]:
    return np.zeros(count, np.uint64), np.ones(count, np.bool_)


def _validate_arrow(array: Any) -> tuple[Codes, Flags]:
    import pyarrow as pa

    kind = array.type
    if array.null_count == len(array):
        return _all_invalid(len(array))
    if isinstance(array, pa.ChunkedArray):
        parts = zip(*map(_validate_arrow, array.chunks), strict=True)
        codes, bad = map(np.concatenate, parts)
        return codes, bad

    if pa.types.is_dictionary(kind):
        indices = array.indices.fill_null(0).to_numpy()
        codes, bad = (column[indices] for column in _validate_arrow(array.dictionary))
    elif pa.types.is_integer(kind) or pa.types.is_floating(kind):
        # With nulls left in, integers would come out as floats and lose digits.
        whole = array.fill_null(0) if array.null_count and pa.types.is_integer(kind) else array
        codes, bad = _validate_numbers(whole.to_numpy(zero_copy_only=False))
    elif kind in (pa.string(), pa.binary()):
        codes, bad = _validate_arrow_text(array, np.int32)
    elif kind in (pa.large_string(), pa.large_binary()):
        codes, bad = _validate_arrow_text(array, np.int64)
    elif kind in (pa.string_view(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind):
        codes, bad = _validate_arrow_text(array.cast(pa.large_binary()), np.int64)
    else:
        return _all_invalid(len(array))
    if array.null_count:
        bad |= array.is_null().to_numpy(zero_copy_only=False)
    return codes, bad


def _validate_arrow_text(array: Any, offset_type: type[np.integer[Any]]) -> tuple[Codes, Flags]:
    _, offsets, text = array.buffers()
    bounds = np.frombuffer(offsets, offset_type, array.offset + len(array) + 1)[array.offset :]
    return kernel.code_texts(memoryview(text or b""), bounds)


# Weights


def bad_weights(weights: Floats) -> Flags:
    """Which weights are invalid: negative, NaN, infinite, or outside 1e-100..1e100. 0 is fine."""
    allowed: Flags = ((weights >= 1e-100) & (weights <= 1e100)) | (weights == 0)
    return ~allowed


def as_weight(value: Any) -> float:
    """`value` as a float. Anything but a number becomes NaN, which the kernel then rejects."""
    if type(value) is float:
        return value
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real | Decimal):
        return math.nan
    try:
        weight = float(value)
    except (OverflowError, ValueError):
        return math.nan
    return math.nan if weight == 0 and value != 0 else weight


def as_weights(column: Any) -> Floats:
    """The result of `as_column` as floats, with NaN for whatever is not a number."""
    if isinstance(column, list):
        weights, others = kernel.weigh_list(column)
        for position in others:
            weights[position] = as_weight(column[position])
        return weights
    if not isinstance(column, np.ndarray):
        if column.null_count:
            return as_weights(column.to_pylist())
        return as_weights(as_column(column.to_numpy(zero_copy_only=False)))
    if column.dtype.kind in "iuf":
        return np.asarray(column, np.float64)
    return np.full(len(column), math.nan)


def weight_error(value: object, where: str) -> InputError:
    huge = isinstance(value, int) and value.bit_length() > 1000
    shown = "A huge integer" if huge else reprlib.repr(value)
    return InputError(f"{shown} cannot be the weight {where}: {kernel.WEIGHT_RULE}.")
