"""The sentences that tell why an event was rejected."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.events.batch import Reason
from gmstream.events.columns import Column, ErrorCode, MixedColumn, contiguous
from gmstream.events.fields import Fields
from gmstream.events.limits import MAX_ID_BYTES, MAX_KEY_BYTES

_SHOWN_LENGTH = 60
_SHOWN_NAMES = 40


def reason_for(role: str, code: ErrorCode) -> Reason:
    if code == ErrorCode.AMBIGUOUS:
        return Reason.AMBIGUOUS_TIME
    return Reason(
        f"missing_{role}" if code in (ErrorCode.ABSENT, ErrorCode.EMPTY) else f"bad_{role}"
    )


def absent(role: str, name: str, names: tuple[str, ...]) -> str:
    listed = ", ".join(map(show, names[:_SHOWN_NAMES]))
    if len(names) > _SHOWN_NAMES:
        listed += f" and {len(names) - _SHOWN_NAMES} more"
    return f"The {role} field {name!r} is missing. The event has {listed or 'no fields'}."


def empty(role: str, name: str, fields: Fields) -> str:
    markers = f" or a missing marker ({' '.join(fields.markers)})" if fields.markers else ""
    return f"The {role} field {name!r} is null, empty{markers}."


def too_long(role: str, name: str) -> str:
    limit = MAX_KEY_BYTES if role == "key" else MAX_ID_BYTES
    return f"The {role} in {name!r} is longer than the limit of {limit:,} bytes."


def invalid(role: str, name: str, code: ErrorCode, fields: Fields, shown: str) -> str:
    return f"The {role} field {name!r} holds {shown}, {_expected(role, code, fields)}."


def _expected(role: str, code: ErrorCode, fields: Fields) -> str:
    if code == ErrorCode.AMBIGUOUS:
        return (
            "which can be read in two ways. Set time_format (--time-format) to day-first, "
            "month-first or a pattern such as %Y%m%d, or time_unit for an epoch number"
        )
    if role == "time" and fields.time_format:
        return f"which is not a time in the time_format {fields.time_format!r}"
    if role == "time":
        return "which is not a time in the years 1 to 9999. For another layout, set time_format"
    if role == "weight":
        advice = "" if fields.decimal else ". For numbers with commas, set decimal"
        return f"which is not 0 or a number from 1e-100 to 1e100{advice}"
    return "which is not UTF-8 text or a whole number"


def show(value: Any) -> str:
    """A user's value, short and on one line."""
    if isinstance(value, list | tuple | dict):
        return "an object" if isinstance(value, dict) else "an array"
    if isinstance(value, str | bytes):
        return repr(value[:_SHOWN_LENGTH]) + ("..." if len(value) > _SHOWN_LENGTH else "")
    return f"{value!s:.{_SHOWN_LENGTH}}"


def show_values(column: "Column | MixedColumn", where: NDArray[np.intp]) -> Sequence[str]:
    """Some of a column's values, with Python work only for those that differ."""
    assert column is not None
    if isinstance(column, list):
        return [show(column[index]) for index in where.tolist()]
    if isinstance(column, MixedColumn):
        return _show_mixed(column, where)
    array: pa.Array = contiguous(column) if isinstance(column, pa.ChunkedArray) else column
    with suppress(pa.ArrowException, ArithmeticError, ValueError):
        values = array.take(where).dictionary_encode()
        used, index = np.unique(values.indices.to_numpy(), return_inverse=True)
        entries = values.dictionary.take(used)
        if pa.types.is_temporal(entries.type):  # Python has no datetime for some of them
            entries = entries.cast(pa.string())
        texts = np.array([show(entry) for entry in entries.to_pylist()], object)
        return list(texts[index])
    return [f"a value of type {array.type!s:.{_SHOWN_LENGTH}}"] * len(where)


def _show_mixed(column: MixedColumn, where: NDArray[np.intp]) -> Sequence[str]:
    shown = np.empty(len(where), object)
    for part in column.parts:
        _, among_wanted, in_part = np.intersect1d(where, part.where, True, return_indices=True)
        values = part.array.take(in_part).to_pylist()
        shown[among_wanted] = [show(int(value) if part.is_digits else value) for value in values]
    return list(shown)
