"""Turns parsed objects into the events to validate. One object may give many events, or none."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.events import details
from gmstream.events.batch import DELETE, Batch, Reason, RejectedRow, Skip
from gmstream.events.columns import Column, ErrorCode, MixedColumn
from gmstream.events.fields import Fields
from gmstream.events.limits import (
    MAX_COPIED_KEY_BYTES,
    MAX_MESSAGE_EVENTS,
    MAX_REPEATED_BYTES,
    MAX_UNPACKED_BYTES,
)
from gmstream.events.lookup import RawEvents
from gmstream.events.names import path_of
from gmstream.events.nested import mixed
from gmstream.events.nested.changes import ChangeFinder, FoundChanges
from gmstream.events.nested.connect import JsonSchemas, converted, unmarked
from gmstream.events.nested.unnest import Level, Unnested, unnest
from gmstream.events.raw import PAYLOAD, SCHEMA, RawColumns, Values, splits

_NO_ELEMENTS = "an array with no elements"
NOTHING_LEFT_OUT = Batch()


class Expanded(NamedTuple):
    """The events to validate, the row of each, and the objects that were skipped or rejected."""

    raw: RawEvents
    rows: NDArray[np.int64]
    left_out: Batch = NOTHING_LEFT_OUT


class Expander:
    """Skips deletes, unnests, and reads values by their Connect types. It is thread-safe."""

    def __init__(self, fields: Fields, named: Sequence[str] | None = None) -> None:
        """`named` are the paths that will be asked for. By default, those of the settings."""
        self.fields = fields
        self.named = named = fields.paths() if named is None else named
        self._changes = ChangeFinder(fields, named)
        unnest_paths = [name for name, _ in splits(fields.unnest)] if fields.unnest else []
        self.has_schemas = any(
            path.partition(".")[0] == PAYLOAD for path in (*named, *unnest_paths)
        )
        more = [
            *unnest_paths,
            *filter(None, map(_scale_beside, named)),
            *[SCHEMA] * self.has_schemas,
        ]
        self.paths = list(dict.fromkeys([*named, *more, *self._changes.paths]))
        """All that a parser must read."""
        self.more = self.paths[len(named) :]
        self.only_tested = set(self._changes.only_tested) - {*named, *more}
        """The paths that are tested only for being absent or null. Their values are not needed."""
        self.roles: dict[str | None, str] = {}
        """The role to read an expression's field in: weight for a number, time for a time."""
        for setting in fields.names():
            if expression := fields.expression(*setting):
                self.roles |= dict.fromkeys(map(path_of, expression.number_fields), "weight")
                self.roles |= dict.fromkeys(map(path_of, expression.time_fields), "time")

    def expand(self, raw: RawEvents, rows: NDArray[np.int64]) -> Expanded:
        if not len(rows):
            return Expanded(raw, rows)
        rejections: list[RejectedRow] = []
        skips: list[Skip] = []
        changes, kept = FoundChanges(), None
        if self.fields.unnest is None or self._changes.encloses_array:
            changes = self._changes.find(raw.column, len(rows))
        if changes.skipped is None and not changes.warnings and self._is_plain(raw):
            return Expanded(raw, rows)
        is_kept = np.ones(len(rows), np.bool_)
        if changes.skipped is not None:
            skips.append(Skip(rows[changes.skipped], DELETE))
            is_kept, kept = ~changes.skipped, np.flatnonzero(~changes.skipped)
        if self.fields.unnest is None:
            events = _ExpandedEvents(self, [_top(raw, len(rows))], kept)
        else:
            events = self._unnest(raw, rows, is_kept, rejections, skips)
            if not self._changes.encloses_array and len(events_rows := rows[events.tops]):
                changes = self._changes.find(events.column, len(events_rows))
                if changes.skipped is not None:
                    skips.append(Skip(events_rows[changes.skipped], DELETE))
                    events = events.without(changes.skipped)
        left_out = Batch(
            rejections=sorted(rejections, key=attrgetter("row")),
            skipped=sum(len(skip.rows) for skip in skips),
            skips=tuple(skips),
            warnings=changes.warnings,
        )
        columns = RawColumns(events.column, events.names, events.column)
        return Expanded(columns, rows[events.tops], left_out)

    def _is_plain(self, raw: RawEvents) -> bool:
        """Whether these are the scanner's columns, and can be validated as they are."""
        if not isinstance(raw, RawColumns) or raw.marks or self.fields.unnest is not None:
            return False
        return not self.has_schemas or raw.column(SCHEMA) is None

    def _unnest(
        self,
        raw: RawEvents,
        rows: NDArray[np.int64],
        is_kept: NDArray[np.bool_],
        rejections: list[RejectedRow],
        skips: list[Skip],
    ) -> "_ExpandedEvents":
        """The elements of the objects in `is_kept`. One with none is rejected or skipped."""
        found = unnest(raw, len(rows), self.fields.unnest or "")
        rejections += self._rejections(found, rows, is_kept)
        tops = found.levels[-1].tops
        if (empty := is_kept & (np.bincount(tops, minlength=len(rows)) == 0)).any():
            skips.append(Skip(rows[empty], _NO_ELEMENTS))
        events = _ExpandedEvents(self, found.levels, np.flatnonzero(is_kept[tops]))
        if not (too_large := list(events.too_large(rows))):
            return events
        rejections += too_large
        return events.without(np.isin(rows[events.tops], [each.row for each in too_large]))

    def _rejections(
        self, found: Unnested, rows: NDArray[np.int64], is_kept: NDArray[np.bool_]
    ) -> Iterator[RejectedRow]:
        """Reject the objects in which the path leads to no array, and clear them in `is_kept`.

        Writers often leave an empty array out. So a missing step is an error only in an object
        that gives no element at all, where the path may well be misspelt.
        """
        subject = f"The unnest path {self.fields.unnest!r}"
        for top, value in found.scalars.items():
            if is_kept[top]:
                is_kept[top] = False
                detail = f"{subject} holds {details.show(value)}, which is not an array."
                yield RejectedRow(rows.item(top), Reason.BAD_UNNEST, detail)
        lacking = is_kept & (np.bincount(found.levels[-1].tops, minlength=len(rows)) == 0)
        for depth, level in enumerate(found.levels):
            places = {t: at for t, (d, at) in found.missing.items() if d == depth and lacking[t]}
            if not places:
                continue
            holder = repr(".".join(level.steps)) if depth else "The event"
            all_names = level.raw.names(np.array(list(places.values())))
            for top, names in zip(places, all_names, strict=True):
                is_kept[top] = False
                detail = f"{subject} is missing. {holder} has {details.listed(names)}."
                yield RejectedRow(rows.item(top), Reason.MISSING_UNNEST, detail)


def _top(raw: RawEvents, size: int) -> Level:
    places = np.arange(size)
    return Level(raw, (), places, places)


def _scale_beside(path: str) -> str | None:
    return f"{path.removesuffix('value')}scale" if path.endswith(".value") else None


class _ExpandedEvents:
    """The events: the values of the last level at the indexes `kept`.

    `kept` is None if there is one level, and all of its values are events.
    """

    def __init__(
        self, expander: Expander, levels: Sequence[Level], kept: NDArray[np.intp] | None
    ) -> None:
        self._expander = expander
        self._levels = levels
        self._kept = kept
        self._places = [levels[-1].parents if kept is None else kept]
        """For each level, the place in it of each event or of what encloses the event."""
        for level in reversed(levels[1:]):
            self._places.insert(0, level.parents[self._places[0]])
        self.tops = slice(None) if kept is None else self._places[0]

    def without(self, dropped: NDArray[np.bool_]) -> "_ExpandedEvents":
        return _ExpandedEvents(self._expander, self._levels, self._places[-1][~dropped])

    def column(self, path: str, role: str | None = None) -> "Column | MixedColumn":
        role = role or self._expander.roles.get(path)
        if self._kept is None:
            return self._typed(0, path, role)
        found = mixed.as_mixed(None, len(self._kept))
        for depth, inner in self._candidates(path):
            if not (found.errors == ErrorCode.ABSENT).any():
                break
            if (typed := self._typed(depth, inner, role)) is None:
                continue
            column = mixed.as_mixed(typed, self._size(depth))
            found = mixed.filled(found, mixed.take(column, self._places[depth]))
        return found

    def names(self, where: NDArray[np.intp]) -> Sequence[tuple[str, ...]]:
        """The element's fields, then those around it. The arrays on the path are left out."""
        if len(self._levels) == 1:
            return self._levels[0].raw.names(self._places[0][where])
        steps, found = self._levels[-1].steps, []
        for depth, (level, places) in enumerate(zip(self._levels, self._places, strict=True)):
            distinct, index = np.unique(places[where], return_inverse=True)
            onward = steps[depth : depth + 1]
            names = [
                tuple(n for n in each if (str(n).partition(".")[0],) != onward)
                for each in level.raw.names(distinct)
            ]
            if not onward:  # An element with no fields goes by the name of its array.
                names = [each or (".".join(steps),) for each in names]
            found.append(map(names.__getitem__, index.tolist()))
        return [tuple(dict.fromkeys(sum(each[::-1], ()))) for each in zip(*found, strict=True)]

    def too_large(self, rows: NDArray[np.int64]) -> Iterator[RejectedRow]:
        """A value that encloses many elements is copied for each, so the total has a limit."""
        distinct, index, counts = np.unique(
            rows[self.tops], return_inverse=True, return_counts=True
        )
        sizes = np.zeros(len(index), np.int64)
        for path in self._expander.named:
            for depth, inner in self._candidates(path):
                if depth < len(self._levels) - 1:
                    found = mixed.as_mixed(self._written(depth, inner)[0], self._size(depth))
                    sizes += mixed.text_bytes(found)[self._places[depth]]
        repeated = np.bincount(index, sizes, len(distinct))
        limits = np.clip(counts * MAX_COPIED_KEY_BYTES, MAX_REPEATED_BYTES, MAX_UNPACKED_BYTES)
        for place in np.flatnonzero((counts > MAX_MESSAGE_EVENTS) | (repeated > limits)):
            detail = (
                f"The array has {counts[place]:,} elements; the limit is {MAX_MESSAGE_EVENTS:,}."
                if counts[place] > MAX_MESSAGE_EVENTS
                else f"The fields that enclose the array would repeat {repeated[place]:,.0f} "
                f"bytes in its elements; the limit is {limits[place]:,}."
            )
            yield RejectedRow(int(distinct[place]), Reason.TOO_LARGE, f"{detail} Send it in parts.")

    def _candidates(self, path: str) -> Iterator[tuple[int, str]]:
        """The levels to look in, from the element outwards, each with the path within it.

        A path that begins with the next steps of `unnest` follows them to the event's own element.
        """
        steps, parts = self._levels[-1].steps, path.split(".")
        for start in reversed(range(len(self._levels))):
            depth = start
            while depth < len(steps) and parts[depth - start :][:1] == [steps[depth]]:
                depth += 1
            yield depth, ".".join(parts[depth - start :])

    def _size(self, depth: int) -> int:
        return len(self._levels[depth].tops)

    def _written(self, depth: int, path: str) -> tuple["Column | MixedColumn", Any]:
        """A level's field, or with no path its values, and the types that Avro marked there."""
        raw = self._levels[depth].raw
        if not self._size(depth):
            return None, {}
        column = raw.column(path) if path or not depth else cast(Values, raw).values
        if isinstance(column, list) and self._expander.fields.schema_registry:
            return unmarked(column)
        if isinstance(raw, RawColumns) and path in raw.marks:
            return column, {raw.marks[path]: np.ones(self._size(depth), np.bool_)}
        return column, {}

    def _typed(self, depth: int, path: str, role: str | None) -> "Column | MixedColumn":
        level = self._levels[depth]
        column, types = self._written(depth, path)
        if column is None:
            return None
        if self._expander.has_schemas:
            whole = ".".join([*level.steps, path] if path else level.steps)
            types = types | self._schemas.types(whole, level.tops)
        scale = _scale_beside(path)
        scales = self._written(depth, scale)[0] if scale else None
        if isinstance(column, list):
            has_objects = self._expander.fields.schema_registry and dict in map(type, column)
        else:
            is_array = isinstance(column, pa.Array | pa.ChunkedArray)
            has_objects = is_array and mixed.is_variable_decimal(cast(pa.Array, column).type)
        if not (types or has_objects or scales is not None):
            return column
        return converted(column, self._size(depth), types, role, scales)

    @cached_property
    def _schemas(self) -> JsonSchemas:
        return JsonSchemas(self._levels[0].raw.column(SCHEMA), self._size(0))
