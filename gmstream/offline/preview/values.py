"""The values of a raw column, one by one, with the type that the parser gave each."""

import datetime as dt
import math
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pyarrow as pa

from gmstream.pipeline.columns import ABSENT, Column
from gmstream.pipeline.connect import BINARY_DATA, in_role
from gmstream.pipeline.details import show

_TYPE_NAMES = {
    str: "text",
    UUID: "text",
    bytes: "bytes",
    int: "integer",
    float: "number",
    Decimal: "number",
    dt.datetime: "timestamp",
    dt.date: "date",
    dt.time: "time",
    list: "array",
    dict: "object",
}


class Value(NamedTuple):
    type: str
    shown: str


def describe(value: Any, markers: tuple[str, ...] = ()) -> Value:
    """`markers` are the texts that are read as null."""
    if isinstance(value, Value):
        return value
    if value is BINARY_DATA:
        return Value("bytes", str(value))
    if value is None:
        return Value("null", "null")
    if isinstance(value, bool):
        return Value("boolean", str(value).lower())
    if isinstance(value, bytes) and (text := value.decode(errors="ignore")).encode() == value:
        value = text
    is_nan = isinstance(value, float) and math.isnan(value)
    if is_nan or (isinstance(value, str) and (not value or value in markers)):
        return Value("null", f"{show(value)} (null)")
    return Value(_TYPE_NAMES.get(type(value), type(value).__name__), show(value))


def values_in(column: Column, start: int, stop: int) -> list[Any]:
    """Some events' values for `describe`, with ABSENT where an event lacks the field."""
    column = in_role(column.take(np.arange(start, stop)), None)
    values: list[Any] = [ABSENT if lacks else None for lacks in column.lacks.tolist()]
    for part in column.parts:
        is_arrow = part.objects is None and part.json is None and not part.is_digits
        own = map(_from_arrow, part.array) if is_arrow else part.to_list()
        for row, value in zip(part.rows.tolist(), own, strict=True):
            values[row] = value
    return values


def _from_arrow(scalar: pa.Scalar) -> Any:
    if not scalar.is_valid:
        return None
    kind = scalar.type
    if pa.types.is_dictionary(kind):
        return _from_arrow(scalar.value)
    if pa.types.is_struct(kind) and not kind.num_fields:  # all that an Arrow message keeps of one
        return Value("array or object", "")
    try:
        if pa.types.is_timestamp(kind):  # Python has no datetime for some of them
            return Value("timestamp", scalar.cast(pa.string()).as_py())
        return scalar.as_py()
    except (pa.ArrowException, ArithmeticError, ValueError):
        return Value(str(kind), "")
