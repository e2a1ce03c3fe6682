"""Filters, accepts or rejects each event on its own: by `where`, then id, key, weight and time."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import tzinfo
from functools import cache, partial, reduce
from itertools import repeat
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from gmstream.events.batch import Batch, Events, IdTextsMaker, Reason, Rejection, Values
from gmstream.events.limits import MAX_ID_BYTES, MAX_KEY_BYTES
from gmstream.events.measures import Measure
from gmstream.pipeline import details
from gmstream.pipeline.arrays import as_string, byte_lengths
from gmstream.pipeline.columns import ArrayReader, Column, ErrorCode, ReadResult
from gmstream.pipeline.connect import in_role
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import ID_LENGTH, MESSAGE_TIMESTAMP
from gmstream.pipeline.table import Table
from gmstream.pipeline.texts import Budget, escape_colons, join_texts, read_texts, spell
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
_ANY_EVENT = ""


_User = tuple[Measure, NDArray[np.bool_] | None]
"""A measure that reads an argument, and the events in which it does. None for all of them."""


class _Input(NamedTuple):
    """What a setting reads: its name for messages, its column, and the texts that mean null."""

    name: str
    column: Column
    markers: tuple[str, ...] = ()
    computed: "Computed | None" = None

    def read(self, reader: ArrayReader, dtype: DTypeLike) -> ReadResult:
        return self.column.read(reader, dtype, self.markers)


class _Ids(NamedTuple):
    given: _Input
    codes: NDArray[np.uint64]
    is_null: NDArray[np.bool_] | None
    """None if no id is."""

    def kept(self, keep: Any) -> tuple[NDArray[np.uint64], IdTextsMaker]:
        return self.codes[keep], partial(_kept_texts, self.given.column, self.given.markers, keep)


class _Failure(NamedTuple):
    """Some events that are rejected for one reason, and a sentence for each."""

    places: NDArray[np.intp]
    reason: Reason
    sentences: Iterable[str]
    is_null: bool = False
    is_ambiguous: bool = False


class Validation:
    """The work on one table. An id or a number that several measures use is read once.

    A measure's arguments are checked only in the events that pass its filter. With the setting
    `measure`, a null argument leaves that measure alone. Without it, the event is rejected.
    """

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
        self._measures = fields.stored_measures.values()
        # Caches of its own methods would make a cycle, and so keep a table after its work is done.
        self._passed: dict[str, NDArray[np.bool_]] = {}
        self._read: dict[tuple[str, str], tuple[_Input, ReadResult]] = {}

    def run(self) -> Batch:
        rows, filtered = self._table.rows, self._filter()
        ids = {
            names: self._ids(names)
            for names in dict.fromkeys(it.id for it in self._measures)
            if names
        }
        keys = self._keys()
        weights = {it.name: self._weights(it, ids.get(it.id)) for it in self._measures}
        times, errors = self._times() if self._timed else ReadResult.failed(self._size, np.int64)
        keep = np.flatnonzero(self._accepted) if self._failures or len(filtered) else slice(None)
        texts, index = Keys(keys.texts, keys.index[keep]).distinct()
        kept_ids = {names: it.kept(keep) for names, it in ids.items()}
        measures = {
            it.name: Values(weights[it.name][keep], *kept_ids.get(it.id, ()))
            for it in self._measures
        }
        events = Events(texts, index, times[keep], rows[keep], measures)
        names = self._fields.field_names(timed=self._timed)
        seen = frozenset(name for name in names if not self.field(name).is_absent)
        if self._fields.measure:  # count(*) reads no field, and a misspelt one must still show.
            seen |= {_ANY_EVENT}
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

    def _passing(self, condition: str | None) -> NDArray[np.bool_] | None:
        """Which events pass a measure's filter. None if it has none."""
        if condition is None:
            return None
        if condition not in self._passed:
            computed = self._compute("where", condition)
            assert computed is not None
            given = _Input(condition, Column.absent(0), (), computed)
            with self._blaming(next(it for it in self._measures if it.condition == condition)):
                self._reject("where", given, computed.errors)
            self._passed[condition] = computed.is_true
        return self._passed[condition]

    def _ids(self, names: tuple[str, ...]) -> _Ids:
        users = [(it, self._passing(it.condition)) for it in self._measures if it.id == names]
        given = self._joined("id", names, users)
        codes, errors = given.read(read_ids, np.uint64)
        self._reject_used("id", given, errors, users)
        return _Ids(given, codes, errors != 0 if errors.any() else None)

    def _weights(self, measure: Measure, ids: _Ids | None) -> NDArray[np.float64]:
        """0 where an event leaves the measure alone."""
        used, name = self._passing(measure.condition), measure.value
        if ids and ids.is_null is not None:
            used = ~ids.is_null if used is None else used & ~ids.is_null
        if not isinstance(name, str):
            weights = np.full(self._size, name)
        elif ids and name == ID_LENGTH:
            weights = ids.given.read(read_id_lengths, np.float64).values
        else:
            role = "value" if measure.definition else "weight"
            given, (weights, errors) = self._numbers(role, name)
            if errors.any() or (ids and weights.min() < 0):
                if role == "weight" and self._fields.weight is None:
                    is_absent = errors == ErrorCode.ABSENT
                    weights, errors = np.where(is_absent, 1, weights), errors * ~is_absent
                if ids:  # Only a sum may have negative terms.
                    errors = np.where((errors == 0) & (weights < 0), ErrorCode.BAD, errors)
                self._reject_used("weight" if ids else role, given, errors, [(measure, used)])
                weights = np.where(errors, 0, weights)
        return weights if used is None else np.where(used, weights, 0)

    def _numbers(self, role: str, name: str) -> tuple[_Input, ReadResult]:
        if (role, name) not in self._read:
            given = self._find(role, name)
            reader = partial(read_weights, decimal=self._fields.decimal, signed=role == "value")
            self._read[role, name] = given, given.read(reader, np.float64)
        return self._read[role, name]

    def _reject_used(
        self, role: str, given: _Input, errors: NDArray[Any], users: Sequence[_User]
    ) -> None:
        if not errors.any():
            return
        if not (self._fields.measure and users):
            self._reject(role, given, errors)
            return
        for measure, used in users:
            own = errors if used is None else errors * used
            is_null = own == ErrorCode.EMPTY
            with self._blaming(measure):
                if given.computed:
                    places = np.flatnonzero(is_null & self._accepted)
                    self._reject_absent_inputs(role, given.name, places)
                self._reject(role, given, own * ~is_null)

    @contextmanager
    def _blaming(self, measure: Measure) -> Iterator[None]:
        """Name a measure in the sentences of the events that are rejected meanwhile."""
        first = len(self._failures)
        yield
        if measure.definition:
            named = cache(partial(details.in_measure, measure.name))
            self._failures[first:] = [
                it._replace(sentences=map(named, it.sentences)) for it in self._failures[first:]
            ]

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
        return _Input(
            name,
            in_role(self.field(name), "weight" if role == "value" else role),
            self._fields.markers,
        )

    def _joined(self, role: str, names: tuple[str, ...], users: Sequence[_User] = ()) -> _Input:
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
            self._reject_used(role, part, errors, users)
            parts.append(texts.map(escape_colons) if is_id else texts)
            bad |= errors != ErrorCode.NONE
        separator = ":" if is_id else " "
        joined, too_long = join_texts(parts, separator, MAX_ID_BYTES, self._budget)
        parts.clear()
        joined = joined if is_id else as_string(joined)
        buffers = [pa.array(~bad).buffers()[1], *joined.buffers()[1:]]  # nulls with no copy
        column = Column.of(pa.Array.from_buffers(joined.type, len(joined), buffers))
        whole = _Input(separator.join(names), column)
        self._reject_used(role, whole, too_long * np.uint8(ErrorCode.TOO_LONG), users)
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


def _kept_texts(
    column: Column, markers: tuple[str, ...], keep: Any
) -> tuple[Texts, NDArray[np.intp]]:
    entries, index = read_texts(column, markers, id_text)[0].take(keep)
    return as_texts(entries), index
