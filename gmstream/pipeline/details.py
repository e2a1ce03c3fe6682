"""The sentences that tell why an event was rejected, or why a whole batch was filtered."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.events.batch import Reason
from gmstream.events.limits import MAX_ID_BYTES, MAX_KEY_BYTES
from gmstream.pipeline.columns import Column, ErrorCode, all_rows
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import EXPRESSION, INTEGER, PAYLOAD, is_metadata
from gmstream.pipeline.table import LISTED_DEPTH, splits
from gmstream.pipeline.times.layouts import GIVE_A_YEAR

if TYPE_CHECKING:
    from gmstream.pipeline.expressions import Computed

_SAMPLED_EVENTS = 32
_SHOWN_VALUES = 4
_SHOWN_LENGTH = 60
_SHOWN_NAMES = 50
_DIGITS_APART = re.compile(r"\d\D+\d|,\d")
_AMBIGUOUS = {
    "id": "which is a rounded number, so different ids have become one. Export the column as text",
    "time": "which can be read in more than one way. Set time_format to day-first, month-first or "
    "a pattern such as %Y%m%d, time_unit for an epoch number, or timezone for a zone's name",
}


def reason_for(role: str, code: ErrorCode) -> Reason:
    if code == ErrorCode.AMBIGUOUS and role == "time":
        return Reason.AMBIGUOUS_TIME
    role = "weight" if role == "value" else role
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
    verb = "gives" if name.startswith(EXPRESSION) else "holds"
    expected = _AMBIGUOUS[role] if code == ErrorCode.AMBIGUOUS else _expected(role, fields, shown)
    return f"{_subject(role, name)} {verb} {shown}, {expected}{_advice(role, name)}."


def failed(role: str, name: str, computed: "Computed", places: NDArray[np.intp]) -> Sequence[str]:
    """Why an expression has no value for each of these events."""
    start = f"{_subject(role, name)} cannot be computed:"
    sentences = np.full(len(places), f"{start} its value cannot be used.", object)
    for rows, problem, field, values in computed.failures(places):
        among = np.searchsorted(places, rows)
        if values is None:
            sentences[among] = f"{start} {problem}."
            continue
        holder = "a part of it gives" if field is None else f"{field!r} holds"
        clause = f"which is {problem}{_advice(role, field or '')}."
        sentences[among] = [f"{start} {holder} {it}, {clause}" for it in show_values(values, rows)]
    return list(sentences)


def in_measure(name: str, sentence: str) -> str:
    return f"In the measure {name!r}, {sentence[0].lower()}{sentence[1:]}"


def seen(name: str, column: Column) -> str | None:
    """A few of the values that a field has in a batch's first events. None if they all lack it."""
    sample = column.take(all_rows(min(len(column), _SAMPLED_EVENTS)))
    if sample.is_absent:
        return None
    is_null = sample.presence() != ErrorCode.NONE
    values = list(dict.fromkeys(show_values(sample, np.flatnonzero(~is_null))))
    values += ["null"] * bool(is_null.any())
    more = ", ..." if len(values) > _SHOWN_VALUES else ""
    return f"{name!r} is {', '.join(values[:_SHOWN_VALUES])}{more}"


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _SHOWN_NAMES} more" if len(names) > _SHOWN_NAMES else ""
    return ", ".join(map(show, names[:_SHOWN_NAMES])) + more or "no fields"


def _subject(role: str, name: str) -> str:
    if role == "where":
        return f"The condition {show(name)}"
    role = "summed" if role == "value" else role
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


def _expected(role: str, fields: Fields, shown: str) -> str:
    if role == "time" and fields.time_format:
        return f"which is not a time in the time_format {fields.time_format!r}"
    if role == "time":
        return (
            "which is not a time in the years 1 to 9999. Another layout needs time_format, "
            "and a zone's name a timezone that uses it at that time. " + GIVE_A_YEAR
        )
    if role in ("weight", "value"):
        sign = ", positive or negative" * (role == "value")
        is_grouped = not fields.decimal and _DIGITS_APART.search(shown)
        advice = ". For numbers with commas or spaces, set decimal" if is_grouped else ""
        return f"which is not 0 or a number from 1e-100 to 1e100{sign}{advice}"
    return "which is not UTF-8 text or a whole number. A float has lost digits from 2^53 on"


def _advice(role: str, name: str) -> str:
    """For the kinds of field whose bytes need a setting to be read."""
    if is_metadata(INTEGER + name):
        return f". If it is a big-endian integer, name it {INTEGER}{name}"
    if role in ("weight", "value") and not {PAYLOAD, "after"}.isdisjoint(name.split(".")[:-1]):
        return (
            ". A decimal from Kafka Connect needs its schema: set "
            "value.converter.schemas.enable=true, or Debezium's decimal.handling.mode=string"
        )
    return ""


def show(value: Any) -> str:
    """A user's value, short and on one line."""
    if isinstance(value, list | tuple | dict):
        return "an object" if isinstance(value, dict) else "an array"
    if isinstance(value, str | bytes):
        return repr(value[:_SHOWN_LENGTH]) + ("..." if len(value) > _SHOWN_LENGTH else "")
    return f"{value!s:.{_SHOWN_LENGTH}}"


def show_values(column: Column, places: NDArray[np.intp]) -> Sequence[str]:
    shown = np.full(len(places), "None", object)
    for part in column.take(places).parts:
        is_arrow = part.objects is None and part.json is None and not part.is_digits
        shown[part.rows] = _show_array(part.array) if is_arrow else list(map(show, part.to_list()))
    return list(shown)


def _show_array(array: pa.Array) -> Sequence[str]:
    """With Python work only for the values that differ."""
    if pa.types.is_nested(getattr(array.type, "value_type", array.type)):
        return ["an array or an object"] * len(array)
    with suppress(pa.ArrowException, ArithmeticError, ValueError):
        values = array.dictionary_encode()
        used, index = np.unique(values.indices.to_numpy(), return_inverse=True)
        entries = values.dictionary.take(used)
        if pa.types.is_temporal(entries.type):  # Python has no datetime for some of them
            entries = entries.cast(pa.string())
        return list(np.array(list(map(show, entries.to_pylist())), object)[index])
    return [f"a value of type {array.type!s:.{_SHOWN_LENGTH}}"] * len(array)
