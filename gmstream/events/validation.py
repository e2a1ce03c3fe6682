"""The one step from raw columns to events, for every kind of message and file."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial, reduce
from itertools import repeat
from operator import attrgetter
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gmstream.events import details
from gmstream.events.batch import Batch, Events, RejectedRow
from gmstream.events.columns import (
    ArrayReader,
    Column,
    ColumnReader,
    ErrorCode,
    MixedColumn,
    ReadResult,
    byte_lengths,
)
from gmstream.events.fields import ID_LENGTH, LITERAL, MESSAGE_KEY, MESSAGE_TIMESTAMP, Fields
from gmstream.events.ids import read_id_lengths, read_ids
from gmstream.events.keys import Keys, read_keys
from gmstream.events.limits import MAX_KEY_BYTES
from gmstream.events.raw import RawColumns
from gmstream.events.times import TimeReader
from gmstream.events.weights import read_weights


class RawEvents(Protocol):
    """Events as a parser left them. `raw.py` has one kind for records and one for tables."""

    def column(self, path: str) -> Column:
        """One of `Fields.paths()`, for every event."""

    def names(self, where: NDArray[np.intp]) -> Sequence[tuple[str, ...]]:
        """The fields that each of these events has, to tell a user who misnamed one."""


def validate(
    raw: RawEvents | RawColumns,
    rows: NDArray[np.int64],
    fields: Fields,
    *,
    timed: bool = True,
    metadata: Callable[[str], Column] = lambda name: None,
) -> Batch:
    """Accept or reject each event on its own, for the first error in its id, key, weight or time.

    `rows` numbers the events. `metadata` gives the columns MESSAGE_KEY and MESSAGE_TIMESTAMP,
    which a file does not have. A file's reader detects the decimal mark and the order of day and
    month beforehand, and passes them in `fields`.
    """
    return _Validation(raw, rows, fields, metadata).run(timed) if len(rows) else Batch()


class _Validation:
    def __init__(
        self,
        raw: RawEvents | RawColumns,
        rows: NDArray[np.int64],
        fields: Fields,
        metadata: Callable[[str], Column],
    ) -> None:
        self._raw = raw
        self._rows = rows
        self._fields = fields
        self._metadata = metadata
        self._size = len(rows)
        self._accepted = np.ones(self._size, np.bool_)
        self._rejections: list[RejectedRow] = []

    def run(self, timed: bool) -> Batch:
        ids, keys, weights = self._ids(), self._keys(), self._weights()
        times = self._times() if timed else np.zeros(self._size, np.int64)
        keep = np.flatnonzero(self._accepted) if self._rejections else slice(None)
        texts, index = Keys(keys.texts, keys.index[keep]).distinct()
        events = Events(texts, index, ids[keep], weights[keep], times[keep], self._rows[keep])
        self._rejections.sort(key=attrgetter("row"))
        return Batch(events, self._rejections)

    def _ids(self) -> NDArray[np.uint64]:
        name = self._fields.id or "id"
        ids, errors = self._read(name, read_ids, np.uint64)
        self._reject("id", name, errors)
        return ids

    def _keys(self) -> Keys:
        names = self._fields.key_names
        parts = []
        for name in names:
            keys, errors = read_keys(self._column(name), self._size, self._fields.markers)
            if self._fields.key is None:
                errors[errors == ErrorCode.ABSENT] = ErrorCode.NONE
            self._reject("key", name, errors)
            parts.append(keys)
        if len(parts) < 2:
            return parts[0] if parts else Keys.one_for_all(self._size)
        keys = reduce(Keys.join, map(Keys.escaped, parts))
        too_long = byte_lengths(keys.texts) > MAX_KEY_BYTES
        self._reject("key", ":".join(names), (too_long * np.uint8(ErrorCode.TOO_LONG))[keys.index])
        return keys

    def _weights(self) -> NDArray[np.float64]:
        name = self._fields.weight
        if name == ID_LENGTH:
            return self._read(self._fields.id or "id", read_id_lengths, np.float64).values
        if name is not None and not isinstance(name, str):
            return np.full(self._size, name)
        reader = partial(read_weights, decimal=self._fields.decimal)
        weights, errors = self._read(name or "weight", reader, np.float64)
        if name is None and (absent := errors == ErrorCode.ABSENT).any():
            weights[absent], errors[absent] = 1, ErrorCode.NONE
        self._reject("weight", name or "weight", errors)
        return weights

    def _times(self) -> NDArray[np.int64]:
        fields = self._fields
        name = fields.time or "time"
        reader = TimeReader(fields.time_format, fields.time_unit, fields.timezone)
        stamp_reader = TimeReader(time_unit="ms")
        read = self._read(name, stamp_reader if name == MESSAGE_TIMESTAMP else reader, np.int64)
        if fields.time is None and (absent := read.errors == ErrorCode.ABSENT).any():
            stamps = self._read(MESSAGE_TIMESTAMP, stamp_reader, np.int64)
            stamped = absent & (stamps.errors == ErrorCode.NONE)
            read.put(stamped, ReadResult(stamps.values[stamped], stamps.errors[stamped]))
        self._reject("time", name, read.errors)
        return read.values

    def _column(self, name: str) -> "Column | MixedColumn":
        if name in (MESSAGE_KEY, MESSAGE_TIMESTAMP):
            return self._metadata(name)
        return self._raw.column(name.removeprefix(LITERAL))

    def _read(self, name: str, reader: ArrayReader, dtype: DTypeLike) -> ReadResult:
        return ColumnReader(reader, dtype, self._fields.markers).read(
            self._column(name), self._size
        )

    def _reject(self, role: str, name: str, errors: NDArray[Any]) -> None:
        if not errors.any():
            return
        failed = np.flatnonzero(self._accepted & (errors != 0))
        self._accepted[failed] = False
        for code in map(ErrorCode, np.flatnonzero(np.bincount(errors[failed])).tolist()):
            where = failed[errors[failed] == code]
            reason = repeat(details.reason_for(role, code))
            sentences = self._details(role, name, code, where)
            self._rejections += map(RejectedRow, self._rows[where].tolist(), reason, sentences)

    def _details(
        self, role: str, name: str, code: ErrorCode, where: NDArray[np.intp]
    ) -> Iterable[str]:
        if code == ErrorCode.EMPTY:
            return repeat(details.empty(role, name, self._fields))
        if code == ErrorCode.TOO_LONG:
            return repeat(details.too_long(role, name))
        if code == ErrorCode.ABSENT:
            return map(cache(partial(details.absent, role, name)), self._raw.names(where))
        invalid = cache(partial(details.invalid, role, name, code, self._fields))
        return map(invalid, details.show_values(self._column(name), where))
