"""The sentences that tell why an event was rejected, why a whole batch was filtered, or
why its times may be misread.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.events.batch import BatchWarning, Reason
from gmstream.events.columns import (
    BINARY_DATA,
    Column,
    ErrorCode,
    MixedColumn,
    contiguous,
    presence,
)
from gmstream.events.fields import Fields
from gmstream.events.limits import MAX_ID_BYTES, MAX_KEY_BYTES
from gmstream.events.names import EXPRESSION, INTEGER, MESSAGE_TIMESTAMP, is_metadata
from gmstream.events.raw.paths import LISTED_DEPTH, splits
from gmstream.events.times.advice import advise
from gmstream.events.times.doubts import find_doubts
from gmstream.events.times.layouts import is_pattern

if TYPE_CHECKING:
    from gmstream.events.expressions import Computed

_SAMPLED_EVENTS = 32
_SHOWN_VALUES = 4
_SHOWN_LENGTH = 60
_SHOWN_NAMES = 50
_SCALE_AND_VALUE = "an object of 'scale' and 'value'"
_LARGE_FLOAT = re.compile(r"-?(\d+\.0|\d(\.\d+)?e\+\d+)")  # A small whole one is never refused.
# In quotes, as `show` gives it. A word such as 'None' or 'free' is not taken for base64.
_BASE64 = re.compile(
    r"'(?![A-Z]?[a-z]+')(?=.)([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?'"
)


def reason_for(role: str, code: ErrorCode) -> Reason:
    if code == ErrorCode.AMBIGUOUS:
        return Reason.AMBIGUOUS_TIME
    return Reason(
        f"missing_{role}" if code in (ErrorCode.ABSENT, ErrorCode.EMPTY) else f"bad_{role}"
    )


def absent(role: str, name: str, names: tuple[str, ...] | None) -> str:
    return f"{_subject(role, name)} {_is_missing(name, names)}"


def absent_input(role: str, name: str, field: str, names: tuple[str, ...] | None) -> str:
    return f"{_subject(role, name)} has no value, and {field!r} {_is_missing(field, names)}"


def empty(role: str, name: str, fields: Fields) -> str:
    markers = f" or a missing marker ({' '.join(fields.markers)})" if fields.markers else ""
    if name.startswith(EXPRESSION):
        return f"{_subject(role, name)} is null or empty. A field is null if it is empty{markers}."
    return f"{_subject(role, name)} is null, empty{markers}."


def too_long(role: str, name: str) -> str:
    limit = MAX_KEY_BYTES if role == "key" else MAX_ID_BYTES
    return f"The {role} in {name!r:.200} is longer than the limit of {limit:,} bytes."


def invalid(role: str, name: str, code: ErrorCode, fields: Fields, shown: str) -> str:
    if name.startswith(INTEGER) and is_metadata(name) and shown == "None":
        return f"{_subject(role, name)} is not an integer of 2, 4 or 8 bytes."
    advice = _binary(name, shown) or (_encoded_decimal(shown) if role == "weight" else None)
    if role in ("id", "key") and _LARGE_FLOAT.fullmatch(shown or ""):
        advice = (
            "which is a float too large to have kept its digits. Store it as an integer or text"
        )
    if role == "time" and code == ErrorCode.BAD and not advice:
        advice = advise(name, shown.strip("' "), fields.time_format, fields.timezone)
    return f"{_holds(role, name)} {shown}, {advice or _expected(role, code, fields, shown)}."


def doubts(
    name: str,
    column: "Column | MixedColumn",
    computed: "Computed | None",
    times_ms: NDArray[np.int64],
    valid: NDArray[np.bool_],
    fields: Fields,
) -> list[BatchWarning]:
    """Warnings about the events' times, if they are numbers whose unit was guessed."""
    if fields.time_unit or is_pattern(fields.time_format) or not valid.any():
        return []
    if MESSAGE_TIMESTAMP in (computed.expression.fields if computed else [name]):
        return []
    show = partial(_show_computed, computed) if computed else partial(show_values, column)
    return find_doubts(_holds("time", name), times_ms, valid, show)


def input_doubts(computed: "Computed", fields: Fields) -> Iterator[BatchWarning]:
    """`doubts` for the fields that an expression reads as times. They never fail a file."""
    for name, times_ms, valid in computed.time_inputs():
        for warning in doubts(name, computed.scope.field(name), None, times_ms, valid, fields):
            yield warning._replace(events=0)


def _show_computed(computed: "Computed", where: NDArray[np.intp]) -> Sequence[str]:
    return list(map(show, computed.texts(where)))


def failed(role: str, name: str, computed: "Computed", where: NDArray[np.intp]) -> Sequence[str]:
    """Why an expression has no value for each of these events."""
    start = f"{_subject(role, name)} cannot be computed:"
    sentences = np.empty(len(where), object)
    for rows, problem, field, values in computed.failures(where):
        places = np.searchsorted(where, rows)
        if values is None:
            sentences[places] = f"{start} {problem}."
            continue
        holder = "a part of it gives" if field is None else f"{field!r} holds"
        shown = show_values(values, rows)
        clauses = {value: _why_failed(field or "", value, problem) for value in set(shown)}
        sentences[places] = [f"{start} {holder} {value}, {clauses[value]}." for value in shown]
    return list(sentences)


def seen(name: str, column: "Column | MixedColumn", size: int, fields: Fields) -> str | None:
    """A few of the values that a field has in a batch's first events. None if they all lack it."""
    size = min(size, _SAMPLED_EVENTS)
    sample = _head(column, size)
    errors = presence(sample, size)
    if (errors == ErrorCode.ABSENT).all():
        return None
    null = (errors == ErrorCode.ABSENT) | (errors == ErrorCode.EMPTY)
    shown = [] if null.all() else show_values(sample, np.flatnonzero(~null))
    markers = set(map(show, fields.markers))
    values = [f"{value} (null)" if value in markers else value for value in dict.fromkeys(shown)]
    values += ["null"] * bool(null.any())
    more = ", ..." if len(values) > _SHOWN_VALUES else ""
    return f"{name!r} is {', '.join(values[:_SHOWN_VALUES])}{more}"


def _head(column: "Column | MixedColumn", size: int) -> "Column | MixedColumn":
    if not isinstance(column, MixedColumn):
        return None if column is None else column[:size]
    counts = (int(np.searchsorted(part.where, size)) for part in column.parts)
    parts = [
        part._replace(where=part.where[:count], array=part.array[:count])
        for part, count in zip(column.parts, counts, strict=True)
    ]
    return MixedColumn(column.errors[:size], parts)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _SHOWN_NAMES} more" if len(names) > _SHOWN_NAMES else ""
    return ", ".join(map(show, names[:_SHOWN_NAMES])) + more or "no fields"


def _subject(role: str, name: str) -> str:
    if role == "where":
        return f"The condition {show(name)}"
    if name.startswith(EXPRESSION):
        return f"The {role} expression {show(name.removeprefix(EXPRESSION))}"
    return f"The {role} field {name!r}"


def _is_missing(path: str, names: tuple[str, ...] | None) -> str:
    """The phrase also gives the cause, if the path goes into a field that is not an object."""
    if names is None:
        return "is missing."
    cause = ""
    for name, rest in splits(path):
        # Names are listed only so deep, and a deeper one may have fields that are not shown.
        is_listed = rest and name in names and name.count(".") < LISTED_DEPTH - 1
        if is_listed and not any(str(other).startswith(f"{name}.") for other in names):
            cause = f", as {name!r} holds no object with fields, nor valid JSON of one"
    return f"is missing{cause}. The event has {listed(names)}."


def _binary(name: str, shown: str) -> str | None:
    """Advice for a message's key or header that begins with a byte that is not printable."""
    if is_metadata(INTEGER + name) and shown[2:].startswith("\\x"):
        return f"which is not text. If it is a big-endian integer, name it {INTEGER}{name}"
    return None


def _holds(role: str, name: str) -> str:
    return f"{_subject(role, name)} {'gives' if name.startswith(EXPRESSION) else 'holds'}"


def _why_failed(field: str, shown: str, problem: str) -> str:
    encoded = _encoded_decimal(shown) if problem == "not a number" else None
    return _binary(field, shown) or encoded or f"which is {problem}"


def _encoded_decimal(shown: str) -> str | None:
    """Advice for a number that is in bytes, with no schema to say how to read them."""
    if shown == str(BINARY_DATA):
        return "which is not a number. If it is a decimal, its schema must say so, with its scale"
    if shown != _SCALE_AND_VALUE and not _BASE64.fullmatch(shown):
        return None
    return (
        "which is not a number. It looks like a decimal in base64, as Kafka Connect writes one, "
        "and without its schema that cannot be read. Set value.converter.schemas.enable=true, or "
        "Debezium's decimal.handling.mode=string"
    )


def _expected(role: str, code: ErrorCode, fields: Fields, shown: str) -> str:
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
        advice = (
            ". For numbers with commas, set decimal" if "," in shown and not fields.decimal else ""
        )
        return f"which is not 0 or a number from 1e-100 to 1e100{advice}"
    return "which is not UTF-8 text or a whole number"


def show(value: Any) -> str:
    """A user's value, short and on one line."""
    if isinstance(value, dict) and value.keys() == {"scale", "value"}:
        return _SCALE_AND_VALUE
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
    if pa.types.is_nested(array.type):
        return ["an array or an object"] * len(where)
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
        if part.originals or part.is_digits:
            values = part.values(in_part)
            shown[among_wanted] = [show(int(each) if part.is_digits else each) for each in values]
        elif len(in_part):
            shown[among_wanted] = show_values(part.array, in_part)
    return list(shown)
