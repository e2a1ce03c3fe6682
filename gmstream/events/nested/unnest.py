"""Follows the path of `unnest` down to its elements, a whole batch at each step."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.columns import ABSENT, Column, contiguous, mask
from gmstream.events.lookup import RawEvents
from gmstream.events.raw import Values

LISTS = pa.ListType | pa.LargeListType | pa.FixedSizeListType


class Level(NamedTuple):
    """The values that are found after some steps of the path. The first level is the top."""

    raw: RawEvents
    steps: tuple[str, ...]
    tops: NDArray[np.intp]
    """For each value, the top-level object that it is in."""
    parents: NDArray[np.intp]
    """For each value, the one that it is in at the level before."""


class Unnested(NamedTuple):
    levels: list[Level]
    missing: dict[int, tuple[int, int]]
    """For each top-level object that lacks a step: the level and place of the value without it."""
    scalars: dict[int, Any]
    """For each in which the path ends at neither an array nor an object: the value there."""


def unnest(raw: RawEvents, size: int, path: str) -> Unnested:
    steps = tuple(path.split("."))
    found = Unnested([Level(raw, (), np.arange(size), np.arange(size))], {}, {})
    for depth in range(len(steps)):
        above = found.levels[-1]
        column = _step(above.raw, steps[depth:]) if len(above.tops) else []
        if column is None:
            column = [ABSENT] * len(above.tops)
        parsed = Values(column).parsed
        assert parsed is not None
        parsed = contiguous(parsed) if isinstance(parsed, pa.ChunkedArray) else parsed
        if not (isinstance(parsed, list) or isinstance(parsed.type, LISTS | pa.StructType)):
            other = f"a value of type {parsed.type}"
            parsed = [other if is_valid else None for is_valid in mask(parsed.is_valid())]
        if isinstance(parsed, list):
            elements, counts = _flatten_list(parsed, found, is_last=depth + 1 == len(steps))
        else:
            elements, counts = _flatten_array(parsed)
        parents = np.repeat(np.arange(len(counts)), counts)
        found.levels.append(
            Level(Values(elements), steps[: depth + 1], above.tops[parents], parents)
        )
    return found


def _step(raw: RawEvents, steps: Sequence[str]) -> Column:
    """The field of the first step. A field named `a.b` is given as an `a` that holds `b`."""
    found = raw.column(steps[0])
    for count in range(2, len(steps) + 1):
        if found is not None and not (isinstance(found, list) and ABSENT in found):
            break
        longer, rest = raw.column(".".join(steps[:count])), ".".join(steps[1:count])
        if isinstance(longer, list):
            pairs = zip(found or [ABSENT] * len(longer), longer, strict=True)
            found = [{rest: b} if a is ABSENT and b is not ABSENT else a for a, b in pairs]
        elif longer is not None:
            found = pc.make_struct(longer, field_names=[rest])
    return found


def _flatten_list(
    values: list[Any], found: Unnested, is_last: bool
) -> tuple[list[Any], NDArray[np.intp]]:
    """An object is taken as an array of one, and null or empty text as an array of none."""
    if set(map(type, values)) != {list}:
        values = list(_as_arrays(values, found, is_last))
    return list(chain.from_iterable(values)), np.fromiter(map(len, values), np.intp, len(values))


def _as_arrays(values: list[Any], found: Unnested, is_last: bool) -> Iterator[Sequence[Any]]:
    depth, tops = len(found.levels) - 1, found.levels[-1].tops
    for place, value in enumerate(values):
        if type(value) is list:
            yield value
        elif type(value) is dict:
            yield (value,)
        else:
            if value is ABSENT:
                found.missing.setdefault(tops.item(place), (depth, place))
            elif value is not None and value != "":
                if not is_last:  # The next step will find that it has no fields.
                    yield (value,)
                    continue
                found.scalars.setdefault(tops.item(place), value)
            yield ()


def _flatten_array(array: pa.Array) -> tuple[pa.Array, NDArray[np.intp]]:
    if not isinstance(array.type, LISTS):
        # A struct is a list of one. Arrow cannot filter out the nulls if it holds string views.
        offsets = np.arange(len(array) + 1)
        array = pa.LargeListArray.from_arrays(offsets, array, mask=array.is_null())
    counts = pc.list_value_length(array).fill_null(0).to_numpy()
    return array.flatten(), counts.astype(np.intp)
