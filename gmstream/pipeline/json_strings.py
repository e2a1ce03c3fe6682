"""JSON that is held in a string, as in MongoDB's change events and in a database's JSON column."""

import datetime as dt
import json
from contextlib import suppress
from functools import lru_cache
from typing import Any

import pyarrow as pa

LENIENT_JSON = json.JSONDecoder(strict=False, parse_constant=lambda _: None)
"""It also reads what Python's json module writes or lets pass. NaN and Infinity are null."""

_MAX_WRAPPER_DEPTH = 100  # MongoDB's own limit on nesting
_MAX_CACHED_SCHEMAS, _MAX_CACHED_SCHEMA_BYTES = 128, 1 << 17
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_JSON_STARTS = ("{", "[", b"{", b"[")
_TEXT_TYPES = (
    *(pa.string(), pa.large_string(), pa.string_view()),
    *(pa.binary(), pa.large_binary(), pa.binary_view()),
)


def may_hold_json(kind: pa.DataType) -> bool:
    kind = kind.value_type if isinstance(kind, pa.DictionaryType) else kind
    return (kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind) in _TEXT_TYPES


def parse_json(text: str | bytes) -> Any:
    """None if the text is not JSON."""
    with suppress(ValueError, RecursionError):
        return LENIENT_JSON.decode(
            text if isinstance(text, str) else text.decode(errors="surrogateescape")
        )
    return None


_parse_once = lru_cache(_MAX_CACHED_SCHEMAS)(parse_json)


def parse_schema(text: bytes) -> Any:
    """A schema from Kafka Connect, parsed only the first time. It is shared, so never change it."""
    return _parse_once(text) if len(text) <= _MAX_CACHED_SCHEMA_BYTES else parse_json(text)


def parse_text(value: Any) -> Any:
    """The object or array that a text holds in JSON. Any other value is returned as it is."""
    if type(value) not in (str, bytes) or value.lstrip()[:1] not in _JSON_STARTS:
        return value
    parsed = parse_json(value)
    if parsed is None:
        return value
    is_extended = ('"$' if type(value) is str else b'"$') in value
    return _without_wrappers(parsed, _MAX_WRAPPER_DEPTH) if is_extended else parsed


def _without_wrappers(value: Any, depth: int) -> Any:
    """MongoDB's Extended JSON writes a value that JSON lacks as `{"$oid": "..."}` and the like."""
    if type(value) is list and depth:
        return [_without_wrappers(each, depth - 1) for each in value]
    if type(value) is not dict or not depth:
        return value
    members = {name: _without_wrappers(each, depth - 1) for name, each in value.items()}
    if len(members) != 1:
        return members
    ((name, inner),) = members.items()
    with suppress(ValueError, OverflowError):
        if name in ("$numberInt", "$numberLong") and type(inner) is str:
            return int(inner)
        if name in ("$numberDouble", "$numberDecimal") and type(inner) is str:
            return int(inner) if inner.removeprefix("-").isdecimal() else float(inner)
        if name == "$date" and type(inner) is int:
            return _EPOCH + dt.timedelta(milliseconds=inner)
    return inner if name in ("$oid", "$date") else members
