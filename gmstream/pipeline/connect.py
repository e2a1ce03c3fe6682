"""The logical types of Kafka Connect and Debezium, which a schema gives by name.

In JSON the schema is in each message, as `{"schema": ..., "payload": ...}`. In Avro it is the
message's own, and the reader marks each value that has such a type.
"""

import binascii
import operator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.times import EARLIEST_DAY, LATEST_DAY
from gmstream.pipeline.arrays import as_string, is_text
from gmstream.pipeline.columns import Column, LogicalType, Marked, Part, with_type
from gmstream.pipeline.decimals import MAX_SCALE, to_number, to_numbers
from gmstream.pipeline.json_strings import parse_schema
from gmstream.pipeline.names import PAYLOAD
from gmstream.pipeline.table import splits

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."
AVRO_TIMES = {
    "timestamp-nanos": pa.timestamp("ns", "UTC"),
    "local-timestamp-nanos": pa.timestamp("ns"),
}
"""Avro's own, which fastavro does not convert."""
# Connect's timestamp is an instant. Debezium's are of columns with no zone, counted as if in UTC.
_TIMES = AVRO_TIMES | {
    f"{_CONNECT}Date": pa.date32(),
    f"{_CONNECT}Time": pa.time32("ms"),
    f"{_CONNECT}Timestamp": pa.timestamp("ms", "UTC"),
    f"{_DEBEZIUM}Date": pa.date32(),
    f"{_DEBEZIUM}Time": pa.time32("ms"),
    f"{_DEBEZIUM}MicroTime": pa.time64("us"),
    f"{_DEBEZIUM}NanoTime": pa.time64("ns"),
    f"{_DEBEZIUM}Timestamp": pa.timestamp("ms"),
    f"{_DEBEZIUM}MicroTimestamp": pa.timestamp("us"),
    f"{_DEBEZIUM}NanoTimestamp": pa.timestamp("ns"),
}
# These too have no zone, though their text ends in Z.
_ISO_TIMES = {f"{_DEBEZIUM}Iso{name}" for name in ("Date", "Time", "Timestamp")}
_PER_DAY = {"ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


BYTES = LogicalType("bytes")
DECIMAL = f"{_CONNECT}Decimal"
VARIABLE_DECIMAL = LogicalType("io.debezium.data.VariableScaleDecimal")
_NAMES = {*_TIMES, *_ISO_TIMES, VARIABLE_DECIMAL.name}


class _BinaryData:
    def __str__(self) -> str:
        return "binary data"


BINARY_DATA = _BinaryData()
"""Stands in a column for bytes that must not be read as digits."""


def logical_type(kind: object, name: object, parameters: object) -> LogicalType | None:
    """The type that a schema's attributes give, in JSON or in Avro."""
    if name == DECIMAL and kind == "bytes":
        scale = str(parameters.get("scale")) if isinstance(parameters, dict) else ""
        if len(scale) < 9 and scale.removeprefix("-").isdecimal():
            return LogicalType(DECIMAL, int(scale))
    if kind in ("bytes", "fixed"):
        return BYTES
    return LogicalType(name) if isinstance(name, str) and name in _NAMES else None


class JsonSchemas:
    """The schemas of some messages, from their field `schema`."""

    def __init__(self, column: Column) -> None:
        self._index = np.full(len(column), -1)
        self._schemas: list[Any] = []
        for part in column.parts:
            if part.json is not None:
                index = part.json.indices.to_numpy()
                schemas = list(map(parse_schema, part.json.dictionary.to_pylist()))
            elif part.objects is not None:  # Equal schemas are one object.
                identities = np.fromiter(map(id, part.objects), np.uintp, len(part.rows))
                _, firsts, index = np.unique(identities, return_index=True, return_inverse=True)
                schemas = list(part.objects[firsts])
            else:
                continue
            self._index[part.rows] = len(self._schemas) + index
            self._schemas += schemas

    def mark(self, column: Column, path: str, messages: NDArray[np.intp]) -> Column:
        """Give the values at a path from the top their logical types. Each is in a message."""
        if not f"{path}.".startswith(f"{PAYLOAD}."):
            return column
        places: dict[LogicalType, list[int]] = {}
        for place, schema in enumerate(self._schemas):
            if found := _type_at(schema, path[len(PAYLOAD) + 1 :] or None):
                places.setdefault(found, []).append(place)
        for found, some in places.items():
            column = _marked(column, np.isin(self._index[messages], some), found)
        return column


def _marked(column: Column, rows: NDArray[np.bool_], logical_type: LogicalType) -> Column:
    return with_type(column.only(rows), logical_type).filled(column)


def _type_at(schema: Any, path: str | None) -> LogicalType | None:
    """An array has the type of its items, since `unnest` passes through it."""
    while isinstance(schema, dict) and schema.get("type") == "array":
        schema = schema.get("items")
    if not isinstance(schema, dict):
        return None
    if path is None:
        return logical_type(schema.get("type"), schema.get("name"), schema.get("parameters"))
    for name, rest in splits(path):
        for member in _members(schema, name):
            if found := _type_at(member, rest):
                return found
    return None


def _members(schema: dict[str, Any], name: str) -> list[Any]:
    if schema.get("type") == "map":
        return [schema.get("values")]
    fields = schema.get("fields") if isinstance(schema.get("fields"), list) else None
    return [each for each in fields or () if isinstance(each, dict) and each.get("field") == name]


def in_role(column: Column, role: str | None) -> Column:
    """The values that a column stands for, as an id, a key, a weight, a time or an operand (None).

    An id is opaque, so it stays as it was written. So does a time that is a key or a weight.
    """

    def convert(part: Part) -> Column | None:
        if (found := part.logical_type) is None or role == "id":
            return None
        if found.name == DECIMAL and _has_bytes(part):
            return to_numbers(part.array, found.scale)
        if found == BYTES and _has_bytes(part) and role in ("weight", "time"):
            return Column.of([BINARY_DATA] * len(part.rows))
        if found.name in _TIMES and part.array.type == pa.int64() and role in ("time", None):
            return _times(part.array.to_numpy(), _TIMES[found.name])
        if found.name in _ISO_TIMES and is_text(part.array) and role in ("time", None):
            return Column.of(pc.ascii_rtrim(as_string(part.array), "Z"))
        return None

    return column.mapped(convert)


def with_variable_decimals(column: Column) -> Column:
    """Read objects of a scale and bytes. In JSON only a schema can tell that a string is bytes."""

    def convert(part: Part) -> Column | None:
        is_named = part.logical_type == VARIABLE_DECIMAL
        is_object = part.objects is not None and type(part.objects[0]) is dict
        if not (is_named or is_object or is_variable_decimal(part.array.type)):
            return None
        values = part.to_list()
        numbers = [_variable_decimal(value, is_named) for value in values]
        return None if all(map(operator.is_, numbers, values)) else Column.of(numbers)

    return column.mapped(convert)


def with_scales(column: Column, scales: Column) -> Column:
    """Mark the bytes in a field `value` as decimals, by the field `scale` beside it."""
    is_bytes = np.zeros(len(column), np.bool_)
    for part in column.parts:
        is_bytes[part.rows] = part.logical_type == BYTES or pa.types.is_binary(part.array.type)
    for part in scales.parts if is_bytes.any() else ():
        if pa.types.is_integer(part.array.type):
            values = part.array.to_numpy().clip(-MAX_SCALE - 1, MAX_SCALE + 1)
            for scale in np.unique(values).tolist():
                has_scale = np.zeros(len(column), np.bool_)
                has_scale[part.rows[values == scale]] = True
                column = _marked(column, is_bytes & has_scale, LogicalType(DECIMAL, scale))
    return column


def is_variable_decimal(kind: pa.DataType) -> bool:
    """The one kind of struct that is a value."""
    return (
        isinstance(kind, pa.StructType)
        and sorted(kind.names) == ["scale", "value"]
        and pa.types.is_integer(kind.field("scale").type)
        and kind.field("value").type in (pa.binary(), pa.large_binary())
    )


def _variable_decimal(value: Any, is_base64: bool) -> Any:
    """Any other value is returned as it is."""
    if type(value) is not dict or len(value) != 2 or type(scale := value.get("scale")) is not int:
        return value
    data = value.get("value")
    data = data.value if type(data) is Marked else data
    if is_base64 and type(data) is str:
        with suppress(ValueError):
            data = binascii.a2b_base64(data, strict_mode=True)
    return to_number(data, scale) if type(data) is bytes and data else value


def _has_bytes(part: Part) -> bool:
    """With decimal.format=NUMERIC, a decimal is a JSON number under the same schema."""
    return is_text(part.array) and not part.is_digits


def _times(ticks: NDArray[np.int64], kind: pa.DataType) -> Column:
    """A value that its type cannot hold, such as PostgreSQL's infinite date, is a bad time."""
    if pa.types.is_date(kind):
        fits = (ticks >= EARLIEST_DAY) & (ticks <= LATEST_DAY)
    elif pa.types.is_time(kind):
        fits = (ticks >= 0) & (ticks < _PER_DAY[kind.unit])
    else:
        fits = np.ones(len(ticks), np.bool_)
    times = Part(
        np.flatnonzero(fits), pa.array(ticks[fits].astype(f"int{kind.bit_width}")).view(kind)
    )
    others = Part.of_objects(np.flatnonzero(~fits), ticks[~fits].astype(object))
    return Column(np.zeros(len(ticks), np.uint8), [times, others])
