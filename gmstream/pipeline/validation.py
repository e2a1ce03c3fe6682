"""Filters, accepts or rejects each event on its own: by `where`, then id, key, weight and time."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import tzinfo
from functools import cache, partial, reduce
from itertools import repeat
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from gmstream.events.batch import Batch, Events, Reason, Rejection
from gmstream.events.limits import MAX_ID_BYTES, MAX_KEY_BYTES
from gmstream.pipeline import details
from gmstream.pipeline.arrays import as_string, byte_lengths
from gmstream.pipeline.columns import ArrayReader, Column, ErrorCode, ReadResult
from gmstream.pipeline.connect import in_role
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import ID_LENGTH, MESSAGE_TIMESTAMP
from gmstream.pipeline.table import Table
from gmstream.pipeline.texts import Budget, TextColumn, escape_colons, join_texts, read_texts, spell
from gmstream.pipeline.times.epochs import read_kafka_timestamps
from gmstream.pipeline.times.reader import TimeReader
from gmstream.pipeline.values import (
    Keys,
    are_rounded,
    as_texts,
    id_text,
    read_id_lengths,
    read_ids,
    read_keys,
    read_weights,
)
from gmstream.sketch.texts import Texts

if TYPE_CHECKING:
    from gmstream.pipeline.expressions import Computed

_MAX_SHOWN_FIELDS = 8
_MAX_LISTED_EVENTS = 20


class _Input(NamedTuple):
    """What a setting reads: its name for messages, its column, and the texts that mean null."""

    name: str
    column: Column
    markers: tuple[str, ...] = ()
    computed: "Computed | None" = None

    def read(self, reader: ArrayReader, dtype: DTypeLike) -> ReadResult:
        return self.column.read(reader, dtype, self.markers)


class _Failure(NamedTuple):
    """Some events that are rejected for one reason, and a sentence for each."""

    places: NDArray[np.intp]
    reason: Reason
    sentences: Iterable[str]
    is_null: bool = False
    is_ambiguous: bool = False


class Validation:
    """The work on one table. After `run`, `id_texts` tells what the ids were read as."""

    def __init__(
        self,
        table: Table,
        fields: Fields,
        timed: bool,
        date_zone: tzinfo | None,
        budget: Budget | None,
    ) -> None:
        self._table, self._fields, self._timed, self._date_zone = table, fields, timed, date_zone
        self._budget = budget or Budget()
        self.field = cache(table.field)
        self._size = len(table.rows)
        self._accepted = np.ones(self._size, np.bool_)
        self._failures: list[_Failure] = []
        self.id_texts: Callable[[], TextColumn]

    def run(self) -> Batch:
        rows, filtered = self._table.rows, self._filter()
        id_input = self._joined("id", self._fields.id_names)
        self.id_texts = partial(_id_texts, id_input.column, id_input.markers)
        ids, errors = id_input.read(read_ids, np.uint64)
        self._reject("id", id_input, errors)
        keys, weights = self._keys(), self._weights(id_input)
        times, errors = self._times() if self._timed else ReadResult.failed(self._size, np.int64)
        keep = np.flatnonzero(self._accepted) if self._failures or len(filtered) else slice(None)
        texts, index = Keys(keys.texts, keys.index[keep]).distinct()
        id_texts = partial(_kept_texts, self.id_texts, keep)
        events = Events(texts, index, ids[keep], weights[keep], times[keep], rows[keep], id_texts)
        names = self._fields.field_names(timed=self._timed)
        seen = frozenset(name for name in names if not self.field(name).is_absent)
        batch = Batch(events, self._rejections(times, errors), seen=seen)
        if not len(filtered):
            return batch
        with_time = filtered[errors[filtered] == ErrorCode.NONE]
        return replace(
            batch,
            filtered=len(filtered),
            filtered_times_ms=times[with_time],
            filtered_rows=rows[with_time],
            filtered_values="" if batch.any_passed else self._values_seen(),
        )

    def _rejections(self, times: NDArray[np.int64], errors: NDArray[np.uint8]) -> list[Rejection]:
        rejections: list[Rejection] = []
        for places, reason, sentences, *flags in self._failures:
            rows, times_ms = self._table.rows[places].tolist(), times[places].astype(object)
            times_ms[errors[places] != ErrorCode.NONE] = None
            rejections += map(
                Rejection, rows, repeat(reason), sentences, times_ms, *map(repeat, flags)
            )
        return sorted(rejections, key=attrgetter("row"))

    def _filter(self) -> NDArray[np.intp]:
        """The events for which the condition is false or null."""
        if (where := self._fields.where) is None:
            return np.empty(0, np.intp)
        condition = self._compute("where", where)
        assert condition is not None
        self._reject("where", _Input(where, Column.absent(0), (), condition), condition.errors)
        filtered = np.flatnonzero(self._accepted & ~condition.is_true)
        self._accepted[filtered] = False
        return filtered

    def _values_seen(self) -> str:
        names = self._fields.inputs("where", self._fields.where or "")[:_MAX_SHOWN_FIELDS]
        seen = {name: details.seen(name, self.field(name)) for name in names}
        phrases = [phrase or f"{name!r} is missing" for name, phrase in seen.items()]
        if None in seen.values():
            (own,) = self._table.names(np.zeros(1, np.intp))
            phrases.append(f"an event has {details.listed(own)}")
        return "; ".join(phrases)

    def _keys(self) -> Keys:
        names, parts = self._fields.key_names, []
        for name in names:
            key_input = self._find("key", name)
            keys, errors = read_keys(key_input.column)
            is_empty = errors == ErrorCode.EMPTY
            if key_input.computed:
                self._reject_absent_inputs("key", name, np.flatnonzero(is_empty & self._accepted))
            errors[is_empty] = ErrorCode.NONE
            if self._fields.key is None:
                errors[errors == ErrorCode.ABSENT] = ErrorCode.NONE
            self._reject("key", key_input, errors)
            parts.append(keys)
        if len(parts) < 2:
            return parts[0] if parts else Keys.one_for_all(self._size)
        keys = reduce(Keys.join, map(Keys.escaped, parts))
        errors = (byte_lengths(keys.texts) > MAX_KEY_BYTES) * np.uint8(ErrorCode.TOO_LONG)
        self._reject("key", _Input(":".join(names), Column.absent(0)), errors[keys.index])
        return keys

    def _weights(self, id_input: _Input) -> NDArray[np.float64]:
        name = self._fields.weight
        if name == ID_LENGTH:
            return id_input.read(read_id_lengths, np.float64).values
        if name is not None and not isinstance(name, str):
            return np.full(self._size, name)
        weight_input = self._find("weight", name or "weight")
        reader = partial(read_weights, decimal=self._fields.decimal)
        weights, errors = weight_input.read(reader, np.float64)
        if name is None and (absent := errors == ErrorCode.ABSENT).any():
            weights[absent], errors[absent] = 1, ErrorCode.NONE
        self._reject("weight", weight_input, errors)
        return weights

    def _times(self) -> ReadResult:
        fields = self._fields
        time_input = self._joined("time", fields.time_names)
        reader = TimeReader(fields.time_format, fields.time_unit, fields.timezone, self._date_zone)
        is_stamp = time_input.name == MESSAGE_TIMESTAMP
        times = time_input.read(read_kafka_timestamps if is_stamp else reader, np.int64)
        if fields.time is None and (absent := times.errors == ErrorCode.ABSENT).any():
            stamps = self.field(MESSAGE_TIMESTAMP).read(read_kafka_timestamps, np.int64)
            stamped = absent & (stamps.errors == ErrorCode.NONE)
            times.put(stamped, ReadResult(stamps.values[stamped], stamps.errors[stamped]))
        self._reject("time", time_input, times.errors)
        return times

    def _compute(self, role: str, name: str) -> "Computed | None":
        """None if the name is that of a field."""
        if (expression := self._fields.expression(role, name)) is None:
            return None
        from gmstream.pipeline.expressions import Notation  # late, as in `Fields.expression`

        fields, date_zone = self._fields, self._date_zone if role == "time" else None
        settings = fields.decimal, fields.time_format, fields.time_unit, fields.timezone
        notation = Notation(*settings, date_zone)
        return expression.evaluate(self.field, self._size, fields.markers, notation, self._budget)

    def _find(self, role: str, name: str) -> _Input:
        if computed := self._compute(role, name):
            # No markers, since an expression may give 'N/A' on purpose.
            return _Input(name, computed.column(), (), computed)
        return _Input(name, in_role(self.field(name), role), self._fields.markers)

    def _joined(self, role: str, names: tuple[str, ...]) -> _Input:
        """An id's parts joined by colons, or a time's by spaces. It is null where one is bad."""
        if len(names) == 1:
            return self._find(role, names[0])
        is_id = role == "id"
        parts, bad = [], np.zeros(self._size, np.bool_)
        for name in names:
            part = self._find(role, name)
            texts, errors = read_texts(part.column, part.markers, id_text if is_id else spell)
            if is_id and len(rounded := are_rounded(texts.entries)):
                errors[np.isin(texts.index, rounded) & (errors == 0)] = ErrorCode.AMBIGUOUS
            self._reject(role, part, errors)
            parts.append(texts.map(escape_colons) if is_id else texts)
            bad |= errors != ErrorCode.NONE
        separator = ":" if is_id else " "
        joined, too_long = join_texts(parts, separator, MAX_ID_BYTES, self._budget)
        parts.clear()
        joined = joined if is_id else as_string(joined)
        buffers = [pa.array(~bad).buffers()[1], *joined.buffers()[1:]]  # nulls with no copy
        column = Column.of(pa.Array.from_buffers(joined.type, len(joined), buffers))
        whole = _Input(separator.join(names), column)
        self._reject(role, whole, too_long * np.uint8(ErrorCode.TOO_LONG))
        return whole

    def _reject(self, role: str, given: _Input, errors: NDArray[Any]) -> None:
        if not errors.any():
            return
        failed = np.flatnonzero(self._accepted & (errors != 0))
        self._accepted[failed] = False
        for code in map(ErrorCode, np.flatnonzero(np.bincount(errors[failed])).tolist()):
            places = failed[errors[failed] == code]
            if code == ErrorCode.EMPTY and given.computed:
                places = self._reject_absent_inputs(role, given.name, places)
            self._failures.append(
                _Failure(
                    places,
                    details.reason_for(role, code),
                    self._details(role, given, code, places),
                    is_null=code == ErrorCode.EMPTY and role in ("id", "weight"),
                    is_ambiguous=code == ErrorCode.AMBIGUOUS,
                )
            )

    def _details(
        self, role: str, given: _Input, code: ErrorCode, places: NDArray[np.intp]
    ) -> Iterable[str]:
        name = given.name
        if given.computed and given.computed.errors[places].any():
            return details.failed(role, name, given.computed, places)
        if code == ErrorCode.EMPTY:
            return repeat(details.empty(role, name, self._fields))
        if code == ErrorCode.TOO_LONG:
            return repeat(details.too_long(role, name))
        if code == ErrorCode.ABSENT:
            return map(cache(partial(details.absent, role, name)), self._names(places))
        invalid = cache(partial(details.invalid, role, name, code, self._fields))
        return map(invalid, details.show_values(given.column, places))

    def _names(self, places: NDArray[np.intp]) -> Iterable[tuple[str, ...] | None]:
        """The fields of these events, or None after the first few of a message."""
        rows = self._table.rows[places]
        is_listed = np.ones(len(rows), np.bool_)
        is_listed[_MAX_LISTED_EVENTS:] = rows[_MAX_LISTED_EVENTS:] != rows[:-_MAX_LISTED_EVENTS]
        names = iter(self._table.names(places[is_listed]))
        return (next(names) if listed else None for listed in is_listed.tolist())

    def _reject_absent_inputs(
        self, role: str, name: str, places: NDArray[np.intp]
    ) -> NDArray[np.intp]:
        """An expression is often null because a field is misnamed. Return the other events."""
        reason = details.reason_for(role, ErrorCode.EMPTY)
        for field in self._fields.inputs(role, name):
            if (absent := self.field(field).lacks[places]).any():
                sentence = cache(partial(details.absent_input, role, name, field))
                sentences = map(sentence, self._names(places[absent]))
                self._failures.append(_Failure(places[absent], reason, sentences))
                self._accepted[places[absent]] = False
                places = places[~absent]
        return places


def _id_texts(column: Column, markers: tuple[str, ...]) -> TextColumn:
    return read_texts(column, markers, id_text)[0]


def _kept_texts(texts: Callable[[], TextColumn], keep: Any) -> tuple[Texts, NDArray[np.intp]]:
    entries, index = texts().take(keep)
    return as_texts(entries), index
