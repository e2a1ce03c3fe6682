"""The logical types of Kafka Connect and Debezium, which a schema gives by name.

In JSON the schema is in each message, as `{"schema": ..., "payload": ...}`. In Avro it is the
message's own, and the reader marks each value that has such a type.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.columns import BINARY_DATA, Column, MixedColumn, TypedPart, as_string, is_text
from gmstream.events.nested.decimals import MAX_SCALE, to_numbers
from gmstream.events.nested.mixed import as_mixed, is_variable_decimal, opaque, replaced, within
from gmstream.events.raw import PAYLOAD, splits
from gmstream.events.raw.strings import parse_schema
from gmstream.events.times.zones import EARLIEST_DAY, LATEST_DAY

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


class LogicalType(NamedTuple):
    name: str
    scale: int = 0


BYTES = LogicalType("bytes")
DECIMAL = f"{_CONNECT}Decimal"
VARIABLE_DECIMAL = LogicalType("io.debezium.data.VariableScaleDecimal")
_NAMES = {*_TIMES, *_ISO_TIMES, VARIABLE_DECIMAL.name}

Types: TypeAlias = dict[LogicalType, NDArray[np.bool_]]
"""For each type in a column, which rows have it."""


class Marked(msgspec.Struct, frozen=True, gc=False):
    """A value as it was written, with its type."""

    value: Any
    type: LogicalType


def logical_type(kind: object, name: object, parameters: object) -> LogicalType | None:
    """The type that a schema's attributes give, in JSON or in Avro."""
    if name == DECIMAL and kind == "bytes":
        scale = str(parameters.get("scale")) if isinstance(parameters, dict) else ""
        if len(scale) < 9 and scale.removeprefix("-").isdecimal():
            return LogicalType(DECIMAL, int(scale))
    if kind in ("bytes", "fixed"):
        return BYTES
    return LogicalType(name) if isinstance(name, str) and name in _NAMES else None


def unmarked(values: list[Any]) -> tuple[list[Any], Types]:
    """The values as they were written, and the types of those that were marked."""
    if Marked not in map(type, values):
        return values, {}
    codes: dict[LogicalType | None, int] = {}
    marks = (value.type if type(value) is Marked else None for value in values)
    index = np.array([codes.setdefault(mark, len(codes)) for mark in marks])
    written = [value.value if type(value) is Marked else value for value in values]
    return written, {mark: index == code for mark, code in codes.items() if mark}


class JsonSchemas:
    """The schemas of some events, from their field `schema`."""

    def __init__(self, column: "Column | MixedColumn", size: int) -> None:
        self._index = np.full(size, -1)
        self._schemas: list[Any] = []
        if isinstance(column, list):  # Equal schemas are one object.
            identities = np.fromiter(map(id, column), np.uintp, size)
            _, firsts, self._index = np.unique(identities, return_index=True, return_inverse=True)
            self._schemas = [column[place] for place in firsts.tolist()]
        for part in column.parts if isinstance(column, MixedColumn) else ():
            if part.json is not None:
                self._index[part.where] = part.json.indices.to_numpy()
                self._schemas = list(map(parse_schema, part.json.dictionary.to_pylist()))

    def types(self, path: str, events: NDArray[np.intp] | slice) -> Types:
        """Those of the field at a path from the top, for these events."""
        if not path.startswith(f"{PAYLOAD}.") and path != PAYLOAD:
            return {}
        places: dict[LogicalType, list[int]] = {}
        for place, schema in enumerate(self._schemas):
            if found := _type_at(schema, path[len(PAYLOAD) + 1 :] or None):
                places.setdefault(found, []).append(place)
        return {found: np.isin(self._index[events], some) for found, some in places.items()}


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


def converted(
    column: "Column | MixedColumn",
    size: int,
    types: Types,
    role: str | None,
    scales: "Column | MixedColumn" = None,
) -> MixedColumn:
    """The values that a column stands for, in a role or in an expression.

    An id is opaque, so it stays as it was written. So does a time that is a key or a weight.
    `scales` is the field `scale` beside a column named `value`: such bytes are a decimal's.
    """
    mixed = as_mixed(column, size)
    in_json = types.get(VARIABLE_DECIMAL, np.zeros(size, np.bool_))
    mixed = replaced(mixed, list(_variable_decimals(mixed, in_json)))
    if role == "id":
        return mixed
    if scales is not None:
        is_bytes = types.get(BYTES, np.zeros(size, np.bool_))
        mixed = replaced(mixed, list(_with_scales(mixed, is_bytes, as_mixed(scales, size))))
    parts: list[TypedPart] = []
    for found, rows in types.items():
        for part in within(mixed, rows):
            if found.name == DECIMAL and _has_bytes(part):
                parts += to_numbers(part.where, part.array, np.full(len(part.where), found.scale))
            elif found == BYTES and _has_bytes(part) and role in ("weight", "time"):
                parts.append(opaque(part.where, np.full(len(part.where), BINARY_DATA)))
            elif found.name in _TIMES and part.array.type == pa.int64() and role in ("time", None):
                parts += _times(part, _TIMES[found.name])
            elif found.name in _ISO_TIMES and role in ("time", None) and is_text(part.array):
                parts.append(part._replace(array=pc.ascii_rtrim(as_string(part.array), "Z")))
    return replaced(mixed, parts)


def _has_bytes(part: TypedPart) -> bool:
    """With decimal.format=NUMERIC, a decimal is a JSON number under the same schema."""
    return is_text(part.array) and not part.is_digits


def _times(part: TypedPart, kind: pa.DataType) -> Iterator[TypedPart]:
    """A value that its type cannot hold, such as PostgreSQL's infinite date, is a bad time."""
    ticks = part.array.to_numpy()
    if pa.types.is_date(kind):
        fits = (ticks >= EARLIEST_DAY) & (ticks <= LATEST_DAY)
    elif pa.types.is_time(kind):
        fits = (ticks >= 0) & (ticks < _PER_DAY[kind.unit])
    else:
        fits = np.ones(len(ticks), np.bool_)
    if fits.any():
        narrow = ticks[fits].astype(f"int{kind.bit_width}")
        yield TypedPart(part.where[fits], pa.array(narrow).view(kind))
    if not fits.all():
        yield opaque(part.where[~fits], ticks[~fits].astype(object))


def _variable_decimals(column: MixedColumn, in_json: NDArray[np.bool_]) -> Iterator[TypedPart]:
    """Objects of a scale and bytes. In JSON only a schema can tell that a string is bytes."""
    for part in column.parts:
        if part.json is not None and not in_json[part.where].any():
            continue
        if not (part.originals or is_variable_decimal(part.array.type)):
            continue
        pairs = list(map(_scale_and_value, part.values(np.arange(len(part.where)))))
        for kind, arrow, allowed in ((bytes, pa.binary(), True), (str, pa.string(), in_json)):
            chosen = np.array([type(value) is kind for _, value in pairs])
            chosen &= np.broadcast_to(allowed, len(in_json))[part.where]
            if chosen.any():
                scales, values = zip(*map(pairs.__getitem__, np.flatnonzero(chosen)), strict=True)
                yield from to_numbers(part.where[chosen], pa.array(values, arrow), np.array(scales))


def _scale_and_value(found: Any) -> tuple[int, Any]:
    if type(found) is not dict or len(found) != 2:
        return 0, None
    scale, value = found.get("scale"), found.get("value")
    if type(scale) is not int or abs(scale) > MAX_SCALE:
        return 0, None
    return scale, value.value if type(value) is Marked else value


def _with_scales(
    column: MixedColumn, is_bytes: NDArray[np.bool_], scales: MixedColumn
) -> Iterable[TypedPart]:
    scale_of, has_scale = np.zeros(len(is_bytes), np.int64), np.zeros(len(is_bytes), np.bool_)
    for part in scales.parts:
        if pa.types.is_integer(part.array.type):
            scale_of[part.where], has_scale[part.where] = part.array.to_numpy(), True
    is_bytes = is_bytes.copy()
    for part in column.parts:
        is_bytes[part.where] |= pa.types.is_binary(part.array.type)
    for part in filter(_has_bytes, within(column, is_bytes & has_scale)):
        yield from to_numbers(part.where, part.array, scale_of[part.where])
