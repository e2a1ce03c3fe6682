"""The one step from raw columns to events, for every kind of message and file."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial, reduce
from itertools import repeat
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pyarrow.compute as pc
from numpy.typing import DTypeLike, NDArray

from gmstream.events import details
from gmstream.events.batch import Batch, BatchWarning, Events, Reason, RejectedRow
from gmstream.events.columns import (
    ArrayReader,
    Column,
    ColumnReader,
    ErrorCode,
    MixedColumn,
    ReadResult,
    as_string,
    byte_lengths,
    presence,
)
from gmstream.events.fields import Fields
from gmstream.events.ids import canonical_text, read_id_lengths, read_ids
from gmstream.events.keys import Keys, as_texts, read_keys
from gmstream.events.limits import MAX_COMPUTED_BYTES, MAX_ID_BYTES, MAX_KEY_BYTES
from gmstream.events.lookup import Lookup, RawEvents
from gmstream.events.names import ID_LENGTH, MESSAGE_TIMESTAMP, path_of
from gmstream.events.nested import mixed
from gmstream.events.raw import RawColumns
from gmstream.events.texts import (
    Budget,
    OverBudget,
    TextColumn,
    escape_colons,
    join_texts,
    read_texts,
    spell,
)
from gmstream.events.times import TimeReader
from gmstream.events.weights import read_weights
from gmstream.sketch.texts import Texts

if TYPE_CHECKING:
    from gmstream.events.expressions import Computed

_MAX_SHOWN_FIELDS = 8
_MAX_LISTED_EVENTS = 20


def validate(
    raw: RawEvents,
    rows: NDArray[np.int64],
    fields: Fields,
    *,
    timed: bool = True,
    metadata: Callable[[str], Column] = lambda name: None,
) -> Batch:
    """Filter, accept or reject each event on its own: by `where`, then id, key, weight and time.

    `rows` numbers the events. `metadata` gives the columns of `names.METADATA`, which a
    file does not have. A file's reader detects the decimal mark and the order of day and
    month beforehand, and passes them in `fields`.
    """
    if not len(rows):
        return Batch()
    with suppress(OverBudget):
        return Validation(raw, rows, fields, metadata, Budget(MAX_COMPUTED_BYTES)).run(timed)
    if len(rows) == 1:
        detail = f"The event's expressions need over {MAX_COMPUTED_BYTES >> 20} MiB, the limit."
        return Batch(rejections=[RejectedRow(rows.item(0), Reason.TOO_LARGE, detail)])
    column_as = raw.column_as if isinstance(raw, RawColumns) else None

    def half(start: int, stop: int) -> Batch:
        def cut(read: Callable[..., Any]) -> Callable[..., Any]:
            return cache(lambda *name: _sliced(read(*name), start, stop))

        part = RawColumns(
            cut(raw.column), lambda where: raw.names(where + start), column_as and cut(column_as)
        )
        run = partial(validate, part, rows[start:stop], fields, timed=timed, metadata=cut(metadata))
        batch = run()
        # Computed ids are what was too large to hold, so they are computed again if needed.
        events = replace(batch.events, id_texts=lambda: cast(Any, run().events.id_texts)())
        return replace(batch, events=events)

    return Batch.join([half(0, len(rows) // 2), half(len(rows) // 2, len(rows))])


def _sliced(column: "Column | MixedColumn", start: int, stop: int) -> "Column | MixedColumn":
    if isinstance(column, MixedColumn):
        return mixed.take(column, np.arange(start, stop))
    return None if column is None else column[start:stop]


def _kept_id_texts(
    column: "Column | MixedColumn", size: int, markers: tuple[str, ...], keep: Any
) -> tuple[Texts, NDArray[np.intp]]:
    entries, index = read_texts(column, size, markers, canonical_text)[0].take(keep)
    return as_texts(entries), index


class _Named(NamedTuple):
    """A column, its name for messages, and the texts that mean null in it."""

    name: str
    column: "Column | MixedColumn" = None
    markers: tuple[str, ...] = ()
    computed: "Computed | None" = None


class _Failure(NamedTuple):
    """Some events that are rejected for one reason, and a sentence for each."""

    where: NDArray[np.intp]
    reason: Reason
    sentences: Iterable[str]
    is_null: bool


class Validation:
    """One call of `validate`. After `run`, `id_texts` tells what the ids were read as."""

    def __init__(
        self,
        raw: RawEvents,
        rows: NDArray[np.int64],
        fields: Fields,
        metadata: Callable[[str], Column],
        budget: Budget | None = None,
    ) -> None:
        self._raw = raw
        self._rows = rows
        self._fields = fields
        self._lookup = Lookup(raw.column, metadata, len(rows), fields, budget)
        self._size = len(rows)
        self._accepted = np.ones(self._size, np.bool_)
        self._failures: list[_Failure] = []
        self._warnings: list[BatchWarning] = []
        self._ids = _Named("id")

    def run(self, timed: bool) -> Batch:
        filtered = self._filter()
        self._ids = id_column = self._joined("id", self._fields.id_names)
        ids, errors = self._read(id_column, read_ids, np.uint64)
        self._reject("id", id_column, errors)
        keys, weights = self._keys(), self._weights(id_column)
        times, errors = self._times() if timed else ReadResult.failed(self._size, np.int64)
        keep = np.flatnonzero(self._accepted) if self._failures or len(filtered) else slice(None)
        texts, index = Keys(keys.texts, keys.index[keep]).distinct()
        id_texts = partial(_kept_id_texts, id_column.column, self._size, id_column.markers, keep)
        events = Events(
            texts, index, ids[keep], weights[keep], times[keep], self._rows[keep], id_texts
        )
        rejections = self._rejections(times, errors == ErrorCode.NONE) if self._failures else []
        batch = Batch(events, rejections, warnings=BatchWarning.join(self._warnings))
        if not len(filtered):
            return batch
        with_time = filtered[errors[filtered] == ErrorCode.NONE]
        return replace(
            batch,
            filtered=len(filtered),
            filtered_times_ms=times[with_time],
            filtered_rows=self._rows[with_time],
            filtered_values="" if batch.any_passed else self._values_seen(),
        )

    def id_texts(self) -> TextColumn:
        """The text of each accepted event's id, as bytes."""
        return read_texts(self._ids.column, self._size, self._ids.markers, canonical_text)[0]

    def _rejections(
        self, times: NDArray[np.int64], has_time: NDArray[np.bool_]
    ) -> list[RejectedRow]:
        rejections: list[RejectedRow] = []
        for where, reason, sentences, is_null in self._failures:
            rows, times_ms = self._rows[where].tolist(), times[where].astype(object)
            times_ms[~has_time[where]] = None
            rejections += map(
                RejectedRow, rows, repeat(reason), sentences, times_ms, repeat(is_null)
            )
        return sorted(rejections, key=attrgetter("row"))

    def _filter(self) -> NDArray[np.intp]:
        """The events for which the condition is false or null."""
        where = self._fields.where
        if where is None:
            return np.empty(0, np.intp)
        condition = self._lookup.computed("where", where)
        assert condition is not None
        self._warnings += details.input_doubts(condition, self._fields)
        self._reject(
            "where",
            _Named(where, computed=condition),
            condition.failed * np.uint8(ErrorCode.FAILED),
        )
        filtered = np.flatnonzero(self._accepted & ~condition.is_true)
        self._accepted[filtered] = False
        return filtered

    def _values_seen(self) -> str:
        fields = self._fields
        seen = {
            name: details.seen(name, self._lookup.field(name), self._size, fields)
            for name in fields.inputs("where", fields.where or "")[:_MAX_SHOWN_FIELDS]
        }
        phrases = [phrase or f"{name!r} is missing" for name, phrase in seen.items()]
        if None in seen.values():
            (names,) = self._raw.names(np.zeros(1, np.intp))
            phrases.append(f"an event has {details.listed(names)}")
        return "; ".join(phrases)

    def _keys(self) -> Keys:
        names = self._fields.key_names
        parts = []
        for name in names:
            named = self._find("key", name)
            keys, errors = read_keys(named.column, self._size, named.markers)
            if self._fields.key is None:
                errors[errors == ErrorCode.ABSENT] = ErrorCode.NONE
            self._reject("key", named, errors)
            parts.append(keys)
        if len(parts) < 2:
            return parts[0] if parts else Keys.one_for_all(self._size)
        keys = reduce(Keys.join, map(Keys.escaped, parts))
        errors = (byte_lengths(keys.texts) > MAX_KEY_BYTES) * np.uint8(ErrorCode.TOO_LONG)
        self._reject("key", _Named(":".join(names)), errors[keys.index])
        return keys

    def _weights(self, id_column: _Named) -> NDArray[np.float64]:
        name = self._fields.weight
        if name == ID_LENGTH:
            return self._read(id_column, read_id_lengths, np.float64).values
        if name is not None and not isinstance(name, str):
            return np.full(self._size, name)
        named = self._find("weight", name or "weight")
        reader = partial(read_weights, decimal=self._fields.decimal)
        weights, errors = self._read(named, reader, np.float64)
        if name is None and (absent := errors == ErrorCode.ABSENT).any():
            weights[absent], errors[absent] = 1, ErrorCode.NONE
        self._reject("weight", named, errors)
        return weights

    def _times(self) -> ReadResult:
        fields = self._fields
        named = self._joined("time", fields.time_names)
        reader = TimeReader(fields.time_format, fields.time_unit, fields.timezone)
        stamp_reader = TimeReader(time_unit="ms")
        read = self._read(
            named, stamp_reader if named.name == MESSAGE_TIMESTAMP else reader, np.int64
        )
        valid = self._accepted & (read.errors == 0)
        self._warnings += details.doubts(
            named.name, named.column, named.computed, read.values, valid, fields
        )
        if fields.time is None and (absent := read.errors == ErrorCode.ABSENT).any():
            stamps = self._read(self._find("time", MESSAGE_TIMESTAMP), stamp_reader, np.int64)
            stamped = absent & (stamps.errors == ErrorCode.NONE)
            read.put(stamped, ReadResult(stamps.values[stamped], stamps.errors[stamped]))
        self._reject("time", named, read.errors)
        return read

    def _find(self, role: str, name: str) -> _Named:
        if computed := self._lookup.computed(role, name):
            self._warnings += details.input_doubts(computed, self._fields)
            # No markers, since an expression may give 'N/A' on purpose.
            return _Named(name, computed.column(), (), computed)
        column_as = self._raw.column_as if isinstance(self._raw, RawColumns) else None
        path = path_of(name)
        column = column_as(path, role) if column_as and path else self._lookup.field(name)
        return _Named(name, column, self._fields.markers)

    def _joined(self, role: str, names: tuple[str, ...]) -> _Named:
        """An id's parts joined by colons, or a time's by spaces. It is null where one is bad."""
        if len(names) == 1:
            return self._find(role, names[0])
        is_id = role == "id"
        parts, bad = [], np.zeros(self._size, np.bool_)
        for name in names:
            named = self._find(role, name)
            texts, errors = read_texts(
                named.column, self._size, named.markers, canonical_text if is_id else spell
            )
            self._reject(role, named, errors)
            parts.append(texts.map(escape_colons) if is_id else texts)
            bad |= errors != ErrorCode.NONE
        separator = ":" if is_id else " "
        joined, too_long = join_texts(parts, separator, MAX_ID_BYTES, self._lookup.budget)
        named = _Named(
            separator.join(names), pc.if_else(bad, None, joined if is_id else as_string(joined))
        )
        self._reject(role, named, too_long * np.uint8(ErrorCode.TOO_LONG))
        return named

    def _read(self, named: _Named, reader: ArrayReader, dtype: DTypeLike) -> ReadResult:
        return ColumnReader(reader, dtype, named.markers).read(named.column, self._size)

    def _reject(self, role: str, named: _Named, errors: NDArray[Any]) -> None:
        if not errors.any():
            return
        failed = np.flatnonzero(self._accepted & (errors != 0))
        self._accepted[failed] = False
        for code in map(ErrorCode, np.flatnonzero(np.bincount(errors[failed])).tolist()):
            where = failed[errors[failed] == code]
            is_null = code == ErrorCode.EMPTY and role in ("id", "weight")
            if code == ErrorCode.EMPTY and named.computed:
                where = self._reject_absent_inputs(role, named.name, where)
            sentences = self._details(role, named, code, where)
            self._failures.append(
                _Failure(where, details.reason_for(role, code), sentences, is_null)
            )

    def _details(
        self, role: str, named: _Named, code: ErrorCode, where: NDArray[np.intp]
    ) -> Iterable[str]:
        name = named.name
        if code == ErrorCode.FAILED and named.computed:
            return details.failed(role, name, named.computed, where)
        if code == ErrorCode.EMPTY:
            return repeat(details.empty(role, name, self._fields))
        if code == ErrorCode.TOO_LONG:
            return repeat(details.too_long(role, name))
        if code == ErrorCode.ABSENT:
            return map(cache(partial(details.absent, role, name)), self._names(where))
        invalid = cache(partial(details.invalid, role, name, code, self._fields))
        return map(invalid, details.show_values(named.column, where))

    def _names(self, where: NDArray[np.intp]) -> Iterable[tuple[str, ...] | None]:
        """The fields of these events, or None after the first few of a message."""
        rows = self._rows[where]
        is_listed = np.ones(len(rows), np.bool_)
        is_listed[_MAX_LISTED_EVENTS:] = rows[_MAX_LISTED_EVENTS:] != rows[:-_MAX_LISTED_EVENTS]
        names = iter(self._raw.names(where[is_listed]))
        return (next(names) if listed else None for listed in is_listed.tolist())

    def _reject_absent_inputs(
        self, role: str, name: str, where: NDArray[np.intp]
    ) -> NDArray[np.intp]:
        """An expression is often null because a field is misnamed. Return the other events."""
        reason = details.reason_for(role, ErrorCode.EMPTY)
        for field in self._fields.inputs(role, name):
            absent = (presence(self._lookup.field(field), self._size) == ErrorCode.ABSENT)[where]
            if absent.any():
                sentence = cache(partial(details.absent_input, role, name, field))
                sentences = map(sentence, self._names(where[absent]))
                self._failures.append(_Failure(where[absent], reason, sentences, is_null=False))
                where = where[~absent]
        return where
