"""What every reader gives: rows whose fields are found by path, a column at a time.

A dot in a path is either part of a field's own name or a step into a nested object. The longest
name that an event has wins, so `meta.dt` is the field "meta.dt" if there is one. Text that holds a
JSON object is entered like any other object.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.pipeline.columns import Column, Values
from gmstream.pipeline.json_strings import may_hold_json, parse_text
from gmstream.pipeline.names import path_of

LISTED_DEPTH = 3
_LISTED_NAMES = 1000
_LISTED_LENGTH = 200  # of a parent's name, which is repeated for each of its fields


Names = Callable[[NDArray[np.intp]], Sequence[tuple[str, ...]]]


class Table(NamedTuple):
    rows: NDArray[np.int64]
    """For each, the index of its message in the batch, or its line in the file. They ascend."""
    column: Callable[[str], Column]
    """By a path that the reader was asked for."""
    names: Names
    """The fields of the rows at some places, to tell a user who has misnamed one."""
    metadata: Callable[[NDArray[np.int64], str], Column] | None = None
    """By `rows` and a name such as kafka:key. A file has none."""

    @classmethod
    def of(
        cls, rows: NDArray[np.int64], fields: Mapping[str, Values], names: Sequence[str]
    ) -> "Table":
        """`names` are those of the source, of which `fields` are the wanted ones."""
        columns = {name: Column.of(values) for name, values in fields.items()}
        absent = Column.absent(len(rows))

        def list_names(places: NDArray[np.intp]) -> list[tuple[str, ...]]:
            """With the fields of the JSON in any column of text that a path has entered."""
            listed = [tuple(names)] * len(places)
            for name, column in columns.items():
                if "entered" in vars(column) and name in names:
                    pairs = zip(listed, names_in_column(column, places), strict=True)
                    listed = [(*own, *(f"{name}.{it}" for it in inner)) for own, inner in pairs]
            return listed

        return cls(rows, partial(follow, lambda name: columns.get(name, absent)), list_names)

    def field(self, name: str) -> Column:
        """By the name that a setting gives."""
        if (path := path_of(name)) is not None:
            return self.column(path)
        return self.metadata(self.rows, name) if self.metadata else Column.absent(len(self.rows))

    def take(self, places: NDArray[np.intp]) -> "Table":
        return self._replace(
            rows=self.rows[places],
            column=lambda path: self.column(path).take(places),
            names=lambda some: self.names(places[some]),
        )


def follow(field: Callable[[str], Column], path: str) -> Column:
    """The column at a path, given the columns of the fields at the top."""
    column = field(path)
    for name, rest in splits(path):
        if rest is not None and column.lacks.any() and (parent := field(name)).parts:
            column = column.filled(follow(parent.member, rest))
    return column


def names_in_column(column: Column, places: NDArray[np.intp]) -> list[tuple[str, ...]]:
    """The fields of the values at some places."""
    listed: list[tuple[str, ...]] = [()] * len(places)
    for part in column.entered.take(places).parts:
        kind = getattr(part.array.type, "value_type", part.array.type)
        members = tuple(names_in_schema(kind)) if pa.types.is_struct(kind) else ()
        for place, row in enumerate(part.rows.tolist()):
            value = None if part.objects is None else part.objects[place]
            listed[row] = names_in(value) if type(value) is dict else members
    return listed


def splits(path: str) -> Iterator[tuple[str, str | None]]:
    """Each name that the path may begin with, longest first, and the path that is left."""
    yield path, None
    for dot in reversed(range(len(path))):
        if path[dot] == ".":
            yield path[:dot], path[dot + 1 :]


def steps(paths: Iterable[str]) -> set[str]:
    """Every name, at any depth, that the paths may go through."""
    found = set()
    for path in paths:
        parts = path.split(".")
        for start in range(len(parts)):
            found |= {name for name, _ in splits(".".join(parts[start:]))}
    return found


def locate(members: Iterable[pa.Field], path: str) -> list[int] | None:
    """The index of the path's column in a schema, then of its member in each nested struct."""
    for name, rest in splits(path):
        for place, member in enumerate(members):
            if member.name != name:
                continue
            if rest is None:
                return [place]
            if pa.types.is_struct(member.type) and (inner := locate(member.type, rest)):
                return [place, *inner]
    return None


def text_holding(schema: pa.Schema, path: str) -> str | None:
    """The beginning of a path that is a map, or a column of text in which the rest may be JSON."""
    for name, rest in splits(path):
        if rest is not None and (places := locate(schema, name)):
            kind = type_at(schema, places)
            return name if may_hold_json(kind) or pa.types.is_map(kind) else None
    return None


def type_at(schema: pa.Schema, places: list[int]) -> pa.DataType:
    kind = schema.field(places[0]).type
    for place in places[1:]:
        kind = kind.field(place).type
    return kind


def names_in_schema(members: Iterable[pa.Field], depth: int = LISTED_DEPTH) -> list[str]:
    names = []
    for member in members:
        name = member.name
        nested = depth > 1 and pa.types.is_struct(member.type)
        inner = names_in_schema(member.type, depth - 1) if nested else ()
        names += [f"{name:.{_LISTED_LENGTH}}.{rest}" for rest in inner] or [name]
    return names


def names_in(
    event: dict[Any, Any], depth: int = LISTED_DEPTH, limit: int = _LISTED_NAMES
) -> tuple[str, ...]:
    """The paths of a parsed event's fields, as far as about `limit`."""
    if depth == 1:
        return tuple(islice(event, limit))
    names: list[str] = []
    for name, value in event.items():
        if name == "__faust":  # with which Faust marks a record's type
            continue
        if type(value) is str and value.startswith("{"):
            value = parse_text(value)
        inner = names_in(value, depth - 1, limit) if type(value) is dict else ()
        names += [f"{name!s:.{_LISTED_LENGTH}}.{rest}" for rest in inner] or [name]
        if len(names) >= limit:
            break
    return tuple(names)
