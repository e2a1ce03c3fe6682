"""Following the path of `unnest` down to its elements, a whole batch at each step."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.batch import Batch, Reason, Rejection, Skip
from gmstream.events.limits import (
    MAX_COPIED_KEY_BYTES,
    MAX_MESSAGE_EVENTS,
    MAX_REPEATED_BYTES,
    MAX_UNPACKED_BYTES,
)
from gmstream.pipeline.arrays import byte_lengths, is_text
from gmstream.pipeline.columns import ABSENT, Column, ErrorCode, ReadResult, all_rows
from gmstream.pipeline.details import listed, show_values
from gmstream.pipeline.table import Table, follow, names_in_column

LISTS = pa.ListType | pa.LargeListType | pa.FixedSizeListType

_NO_ELEMENTS = "an array with no elements"

Typed = Callable[[Table, tuple[str, ...], NDArray[np.intp], str], Column]
"""Gives a level's column with its logical types, by the level's table, steps and tops, and path."""


class _Level(NamedTuple):
    """The values that are found after some steps of the path. The first level is the top."""

    table: Table
    """In a later level, the path "" gives the values themselves."""
    steps: tuple[str, ...]
    tops: NDArray[np.intp]
    """For each value, the top-level object that it is in."""
    parents: NDArray[np.intp]
    """For each value, the one that it is in at the level before."""


class Elements:
    """The elements of some objects. An object with none is rejected or skipped."""

    def __init__(self, table: Table, path: str, is_kept: NDArray[np.bool_], typed: Typed) -> None:
        self._top, self._path, self._typed = table, path, typed
        self._steps = tuple(path.split("."))
        self._is_kept = is_kept.copy()
        self._rejections: list[Rejection] = []
        everywhere = all_rows(len(table.rows))
        self._levels = [_Level(table, (), everywhere, everywhere)]
        lacking = [self._descend() for _ in self._steps]
        has_none = np.bincount(self._levels[-1].tops, minlength=len(everywhere)) == 0
        # Writers often leave an empty array out. So a missing step is an error only in an object
        # that gives no element at all, where the path may well be misspelt.
        for level, places in zip(self._levels, lacking, strict=False):
            self._reject_missing(level, places[has_none[level.tops[places]]])
        self._skipped = table.rows[self._is_kept & has_none]

    def events(self, paths: Sequence[str]) -> tuple[Table, Batch]:
        """The elements as a table in which these paths will be read, and what was left out."""
        self._reject_too_large(paths)
        places = self._places()
        table = self._top._replace(
            rows=self._top.rows[places[0]],
            column=partial(self._column, places),
            names=partial(self._names, places),
        )
        skips = (Skip(self._skipped, _NO_ELEMENTS),) if len(self._skipped) else ()
        return table, Batch(rejections=self._rejections, skipped=len(self._skipped), skips=skips)

    def _descend(self) -> NDArray[np.intp]:
        """Add the next level. Return the values of the one before that lack its step."""
        above, depth = self._levels[-1], len(self._levels) - 1
        column = _step(above.table, self._steps[depth:]).entered
        elements, counts = _flatten(column)
        if depth + 1 == len(self._steps):  # Otherwise the next step finds that they have no fields.
            scalars = np.flatnonzero((counts < 0) & self._is_kept[above.tops])
            for top, shown in zip(above.tops[scalars], show_values(column, scalars), strict=True):
                self._reject(top, Reason.BAD_UNNEST, f"holds {shown}, which is not an array.")
        parents = np.repeat(all_rows(len(counts)), abs(counts))
        tops = above.tops[parents]
        table = Table(
            self._top.rows[tops],
            lambda path: follow(elements.member, path) if path else elements,
            partial(names_in_column, elements),
        )
        self._levels.append(_Level(table, self._steps[: depth + 1], tops, parents))
        return np.flatnonzero(column.lacks)

    def _reject(self, top: int, reason: Reason, phrase: str) -> None:
        if self._is_kept[top]:
            self._is_kept[top] = False
            detail = f"The unnest path {self._path!r} {phrase}"
            self._rejections.append(Rejection(self._top.rows.item(top), reason, detail))

    def _reject_missing(self, level: _Level, places: NDArray[np.intp]) -> None:
        tops, firsts = np.unique(level.tops[places], return_index=True)
        holder = repr(".".join(level.steps)) if level.steps else "The event"
        for top, names in zip(tops, level.table.names(places[firsts]), strict=True):
            self._reject(top, Reason.MISSING_UNNEST, f"is missing. {holder} has {listed(names)}.")

    def _reject_too_large(self, paths: Sequence[str]) -> None:
        """A value that encloses many elements is copied for each, so the total has a limit."""
        places = self._places()
        rows, index, counts = np.unique(
            self._top.rows[places[0]], return_inverse=True, return_counts=True
        )
        sizes = np.zeros(len(index), np.int64)
        for depth, inner in (pair for path in paths for pair in self._candidates(path)):
            if depth < len(self._steps):
                sizes += _text_bytes(self._levels[depth].table.column(inner))[places[depth]]
        repeated = np.bincount(index, sizes, len(rows))
        limits = np.clip(counts * MAX_COPIED_KEY_BYTES, MAX_REPEATED_BYTES, MAX_UNPACKED_BYTES)
        for place in np.flatnonzero((counts > MAX_MESSAGE_EVENTS) | (repeated > limits)):
            detail = (
                f"The array has {counts[place]:,} elements; the limit is {MAX_MESSAGE_EVENTS:,}."
                if counts[place] > MAX_MESSAGE_EVENTS
                else f"The fields that enclose the array would repeat {repeated[place]:,.0f} "
                f"bytes in its elements; the limit is {limits[place]:,}."
            )
            row = int(rows[place])
            self._rejections.append(Rejection(row, Reason.TOO_LARGE, f"{detail} Send it in parts."))
            self._is_kept[self._top.rows == row] = False

    def _places(self) -> list[NDArray[np.intp]]:
        """For each level, the place in it of each kept element, or of what encloses that."""
        places = [np.flatnonzero(self._is_kept[self._levels[-1].tops])]
        for level in reversed(self._levels[1:]):
            places.insert(0, level.parents[places[0]])
        return places

    def _candidates(self, path: str) -> Iterator[tuple[int, str]]:
        """The levels to look in, from the element outwards, each with the path within it.

        A path that begins with the next steps of `unnest` follows them to the event's own element.
        """
        steps, parts = self._steps, path.split(".")
        for start in reversed(range(len(self._levels))):
            depth = start
            while depth < len(steps) and parts[depth - start :][:1] == [steps[depth]]:
                depth += 1
            yield depth, ".".join(parts[depth - start :])

    def _column(self, places: list[NDArray[np.intp]], path: str) -> Column:
        column = Column.absent(len(places[0]))
        for depth, inner in self._candidates(path):
            if column.lacks.any():
                table, steps, tops, _ = self._levels[depth]
                column = column.filled(self._typed(table, steps, tops, inner).take(places[depth]))
        return column

    def _names(
        self, places: list[NDArray[np.intp]], chosen: NDArray[np.intp]
    ) -> Sequence[tuple[str, ...]]:
        """The element's fields, then those around it. The arrays on the path are left out."""
        by_level = []
        for depth, level in enumerate(self._levels):
            distinct, index = np.unique(places[depth][chosen], return_inverse=True)
            onward = self._steps[depth : depth + 1]
            names = [
                tuple(name for name in own if (str(name).partition(".")[0],) != onward)
                for own in level.table.names(distinct)
            ]
            if not onward:  # An element with no fields goes by the name of its array.
                names = [own or (self._path,) for own in names]
            by_level.append(map(names.__getitem__, index.tolist()))
        return [tuple(dict.fromkeys(sum(it[::-1], ()))) for it in zip(*by_level, strict=True)]


def _step(table: Table, steps: Sequence[str]) -> Column:
    """The field of the first step. A field named `a.b` is given as an `a` that holds `b`."""
    column = table.column(steps[0])
    for count in range(2, len(steps) + 1):
        if column.lacks.any() and (longer := table.column(".".join(steps[:count]))).parts:
            rest, values = ".".join(steps[1:count]), longer.only(column.lacks).to_list()
            column = column.filled(Column.of([v if v is ABSENT else {rest: v} for v in values]))
    return column


def _flatten(column: Column) -> tuple[Column, NDArray[np.intp]]:
    """The elements, and each row's count of them. An object is an array of one.

    So is any other value, with the count -1. Null and empty text are arrays of none.
    """
    counts = -(column.presence() == ErrorCode.NONE).astype(np.intp)
    pieces = []
    for part in column.parts:
        array, own = part.array, counts[part.rows]
        if isinstance(array, pa.DictionaryArray) and array.type.value_type.num_fields:
            array = array.dictionary_decode()
        if isinstance(array, pa.StructArray) and part.objects is None:
            # A struct is a list of one. Arrow cannot filter out the nulls if it holds string views.
            offsets = np.arange(len(array) + 1)
            array = pa.LargeListArray.from_arrays(offsets, array, mask=array.is_null())
        if part.objects is not None and type(part.objects[0]) is list:
            own = np.fromiter(map(len, part.objects), np.intp, len(own))
            elements = Column.of(list(chain.from_iterable(part.objects)))
        elif isinstance(array.type, LISTS) and not pa.types.is_map(array.type):
            own = pc.list_value_length(array).fill_null(0).to_numpy().astype(np.intp)
            elements = Column.of(array.flatten())
        else:
            whole = Column(np.zeros(len(own), np.uint8), [part._replace(rows=all_rows(len(own)))])
            elements = whole if own.all() else whole.take(np.flatnonzero(own))
            is_object = (
                array.type.num_fields if part.objects is None else type(part.objects[0]) is dict
            )
            own = -own if is_object else own
        counts[part.rows] = own
        pieces.append((part.rows, elements))
    ends = np.cumsum(sizes := abs(counts))
    placed = []
    for rows, elements in pieces:
        shifts = np.repeat(ends[rows] - np.cumsum(sizes[rows]), sizes[rows])
        placed.append((shifts + all_rows(len(elements)), elements))
    return Column.joined(int(sizes.sum()), placed), counts


def _text_bytes(column: Column) -> NDArray[np.int64]:
    """The size of each value that is text, and 0 for the others."""

    def measure(array: pa.Array) -> ReadResult:
        sizes = byte_lengths(array) if is_text(array) else np.zeros(len(array))
        return ReadResult(sizes.astype(np.int64), np.zeros(len(array), np.uint8))

    sizes, errors = column.read(measure, np.int64)
    return np.asarray(sizes * (errors == ErrorCode.NONE))
