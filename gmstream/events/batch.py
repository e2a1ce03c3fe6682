"""What reading gives: the accepted events as columns, and a reason for each of the others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from itertools import accumulate
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from gmstream.sketch.maps import number_keys
from gmstream.sketch.texts import Texts

ALL_KEY = ""
"""The key of events that have none, or whose key is null or empty."""


class Reason(StrEnum):
    """Why an event or a whole message was rejected."""

    MALFORMED = "malformed"
    TOO_LARGE = "too_large"
    TOO_DEEP = "too_deep"
    UNKNOWN_SCHEMA = "unknown_schema"
    MISSING_UNNEST = "missing_unnest"
    BAD_UNNEST = "bad_unnest"
    BAD_WHERE = "bad_where"
    MISSING_ID = "missing_id"
    BAD_ID = "bad_id"
    MISSING_KEY = "missing_key"
    BAD_KEY = "bad_key"
    MISSING_WEIGHT = "missing_weight"
    BAD_WEIGHT = "bad_weight"
    MISSING_TIME = "missing_time"
    BAD_TIME = "bad_time"
    AMBIGUOUS_TIME = "ambiguous_time"
    LATE = "late"


class Rejection(msgspec.Struct, frozen=True, gc=False):
    """One event, or one unreadable message. A message of many events can have many rejections."""

    row: int
    reason: Reason
    detail: str
    time_ms: int | None = None
    """The event's time, if that could be read."""
    is_null: bool = False
    """Its id or weight is present and null. As in SQL, that leaves nothing to count."""
    is_ambiguous: bool = False
    """It can be read in two ways, and `detail` names the setting to choose. A command stops."""


DELETE = "a delete or a truncate"


class Skip(NamedTuple):
    """The rows of objects that were read and gave no event, and what they were, as a phrase."""

    rows: NDArray[np.int64]
    why: str


_Indexed = tuple[Texts, NDArray[np.intp]]
IdTextsMaker = Callable[[], _Indexed]
"""Makes the texts of some ids, and each event's place in them. Few streams need those."""


class Values(NamedTuple):
    """What each event gives one measure. A weight of 0 leaves the measure alone."""

    weights: NDArray[np.float64]
    ids: NDArray[np.uint64] | None = None
    """None for a counter, whose weights are the terms of its sum."""
    id_texts: IdTextsMaker | None = None

    @classmethod
    def join(cls, parts: Sequence["Values"], order: Any) -> "Values":
        weights = np.concatenate([part.weights for part in parts])[order]
        if not (ids := [part.ids for part in parts if part.ids is not None]):
            return cls(weights)
        id_texts = partial(_join_id_texts, [part.id_texts for part in parts], order)
        return cls(weights, np.concatenate(ids)[order], id_texts)


@dataclass(frozen=True, slots=True, eq=False)
class Events:
    """Validated events. `key_index` gives each one's place in `keys`, and every key has an event.

    `rows` is the index of each event's message in its batch, or its line number in its file.
    The arrays may be read-only views of Arrow memory.
    """

    keys: Texts
    key_index: NDArray[np.intp]
    times_ms: NDArray[np.int64]
    rows: NDArray[np.int64]
    measures: Mapping[str, Values]
    """By the name of each stored measure. It may be empty if there are no events."""

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def empty(cls) -> "Events":
        return cls(Texts.of([]), np.empty(0, np.intp), _NO_NUMBERS, _NO_NUMBERS, {})

    @classmethod
    def join(cls, parts: Sequence["Events"]) -> "Events":
        """The events of all the parts, in the order of their rows."""
        parts = [part for part in parts if len(part)]
        if len(parts) < 2:
            return parts[0] if parts else cls.empty()
        keys, key_index = _join_texts([(part.keys, part.key_index) for part in parts])
        numbers, firsts = number_keys(keys)
        rows = np.concatenate([part.rows for part in parts])
        order = slice(None) if (rows[:-1] <= rows[1:]).all() else np.argsort(rows, kind="stable")
        return cls(
            keys=keys.take(firsts),
            key_index=numbers[key_index[order]],
            times_ms=np.concatenate([part.times_ms for part in parts])[order],
            rows=rows[order],
            measures={
                name: Values.join([part.measures[name] for part in parts], order)
                for name in parts[0].measures
            },
        )


def _join_texts(parts: Sequence[_Indexed]) -> _Indexed:
    texts, places = zip(*parts, strict=True)
    firsts = accumulate(map(len, texts), initial=0)
    return Texts.join(texts), np.concatenate(list(map(np.add, places, firsts)))


def _join_id_texts(parts: list[Any], order: Any) -> _Indexed:
    texts, places = _join_texts([part() for part in parts])
    return texts, places[order]


_NO_NUMBERS = np.empty(0, np.int64)
# An event that is rejected for one of these has passed the condition.
_FIELD_REASONS = frozenset(r for r in Reason if r.endswith(("_id", "_key", "_weight", "_time")))


@dataclass(frozen=True, slots=True, eq=False)
class Batch:
    """Events and rejections, each in the order of their rows, and counts of what was left out."""

    events: Events = field(default_factory=Events.empty)
    rejections: list[Rejection] = field(default_factory=list)
    skipped: int = 0
    """Messages that are null or have no events, and the objects in `skips`."""
    filtered: int = 0
    """Events for which `where` is not true."""
    filtered_times_ms: NDArray[np.int64] = field(default_factory=lambda: _NO_NUMBERS)
    filtered_rows: NDArray[np.int64] = field(default_factory=lambda: _NO_NUMBERS)
    """The times and rows of those filtered events whose time can be read, in row order."""
    filtered_values: str = ""
    """If events were filtered and none passed, a phrase about what the condition's fields held."""
    seen: frozenset[str] = frozenset()
    """The fields that the settings read and some event has."""
    has_changes: bool = False
    """Whether it has a change event that deletes or updates a row."""
    skips: tuple[Skip, ...] = ()

    @property
    def any_passed(self) -> bool:
        """Whether `where` was true for some event, even one that was then rejected."""
        return len(self.events) > 0 or any(r.reason in _FIELD_REASONS for r in self.rejections)

    @property
    def deletes(self) -> int:
        return sum(len(skip.rows) for skip in self.skips if skip.why == DELETE)

    @property
    def timeline(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The rows and times of its events, filtered ones too, in the order of their rows."""
        if not len(self.filtered_rows):
            return self.events.rows, self.events.times_ms
        rows = np.concatenate([self.events.rows, self.filtered_rows])
        order = np.argsort(rows, kind="stable")
        return rows[order], np.concatenate([self.events.times_ms, self.filtered_times_ms])[order]

    def unreadable(self, until_ms: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The rejections that leave an answer incomplete: some by their time, the rest by row.

        A time after `until_ms` is taken to be wrong, also in an event that was not rejected.
        """
        times_ms, rows = [], self.events.rows[self.events.times_ms > until_ms].tolist()
        for rejection in self.rejections:
            if rejection.is_null:
                continue
            if rejection.time_ms is None or rejection.time_ms > until_ms:
                rows.append(rejection.row)
            else:
                times_ms.append(rejection.time_ms)
        return np.array(times_ms, np.int64), np.array(rows, np.int64)

    @classmethod
    def join(cls, parts: Sequence["Batch"]) -> "Batch":
        rejections = [rejection for part in parts for rejection in part.rejections]
        rejections.sort(key=attrgetter("row"))
        events = Events.join([part.events for part in parts])
        skipped = sum(part.skipped for part in parts)
        skips = tuple(skip for part in parts for skip in part.skips)
        seen = frozenset[str]().union(*(part.seen for part in parts))
        has_changes = any(part.has_changes for part in parts)
        batch = cls(events, rejections, skipped, seen=seen, has_changes=has_changes, skips=skips)
        if not (filtering := [part for part in parts if part.filtered]):
            return batch
        rows = np.concatenate([part.filtered_rows for part in filtering])
        order = np.argsort(rows, kind="stable")
        return replace(
            batch,
            filtered=sum(part.filtered for part in filtering),
            filtered_times_ms=np.concatenate([part.filtered_times_ms for part in filtering])[order],
            filtered_rows=rows[order],
            filtered_values="" if batch.any_passed else filtering[0].filtered_values,
        )
