"""Finding fields in what parsers give: records of Python values, or Arrow tables.

A dot in a path is either part of a field's own name or a step into a nested object. The longest
name that an event has wins, so `meta.dt` is the field "meta.dt" if there is one.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import ConfigError
from gmstream.events.columns import ABSENT, Column, MixedColumn

_LISTED_DEPTH = 3
_LISTED_LENGTH = 200  # of a parent's name, which is repeated for each of its fields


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


def record_type(paths: Iterable[str]) -> type[Any]:
    """A struct of the top-level fields that the paths may need, so a parser skips the others."""
    names = list(dict.fromkeys(name for path in paths for name, _ in splits(path)))
    members = {f"f{place}": name for place, name in enumerate(names)}
    try:
        return msgspec.defstruct(
            "Record", [(member, Any, ABSENT) for member in members], rename=members, gc=False
        )
    except ValueError:
        raise ConfigError(
            f"One of the fields {names} has a double quote, a backslash or a control character "
            "in its name. Such a field can be read only from CSV and Parquet files."
        ) from None


class RawColumns(NamedTuple):
    """Fields that a parser has already put into columns."""

    column: Callable[[str], "Column | MixedColumn"]
    names: Callable[[NDArray[np.intp]], Sequence[tuple[str, ...]]]


class RawRecords:
    """Instances of one `record_type`. `names` gives the fields of the records at some places."""

    def __init__(
        self,
        records: Sequence[Any],
        names: Callable[[NDArray[np.intp]], Sequence[tuple[str, ...]]],
    ) -> None:
        self._records = records
        self.names = names

    def column(self, path: str) -> Column:
        return _find(path, self._top_level)

    def _top_level(self, name: str) -> list[Any]:
        kind = type(self._records[0])
        member = kind.__struct_fields__[kind.__struct_encode_fields__.index(name)]
        return _column_getter(member)(self._records)


@cache
def _column_getter(member: str) -> Callable[[Sequence[Any]], list[Any]]:
    """Over twice as fast as attrgetter. `member` is one of record_type's own f0, f1 and so on."""
    getter: Callable[[Sequence[Any]], list[Any]] = eval(f"lambda rs: [r.{member} for r in rs]")
    return getter


def _find(path: str, field: Callable[[str], list[Any]]) -> list[Any]:
    found = field(path)
    for name, rest in splits(path):
        if rest is None or ABSENT not in found:
            continue
        parents = field(name)
        if dict in map(type, parents):
            nested = _find(rest, _field_of(parents))
            found = [b if a is ABSENT else a for a, b in zip(found, nested, strict=True)]
    return found


def _field_of(parents: list[Any]) -> Callable[[str], list[Any]]:
    return lambda name: [p.get(name, ABSENT) if type(p) is dict else ABSENT for p in parents]


def names_in(event: dict[Any, Any], depth: int = _LISTED_DEPTH) -> tuple[str, ...]:
    """The paths of a parsed event's fields."""
    if depth == 1 or dict not in map(type, event.values()):
        return tuple(event)
    names: list[str] = []
    for name, value in event.items():
        inner = names_in(value, depth - 1) if type(value) is dict else ()
        names += [f"{name!s:.{_LISTED_LENGTH}}.{rest}" for rest in inner] or [name]
    return tuple(names)


class RawTable:
    """An Arrow table or record batch. If it was cut down, `names` lists the original's fields."""

    def __init__(
        self, table: "pa.Table | pa.RecordBatch", names: Sequence[str] | None = None
    ) -> None:
        self._table = table
        self._names = names

    def column(self, path: str) -> Column:
        places = locate(self._table.schema, path)
        if places is None:
            return None
        column = self._table.column(places[0])
        return pc.struct_field(column, places[1:]) if len(places) > 1 else column

    def names(self, where: NDArray[np.intp]) -> Sequence[tuple[str, ...]]:
        return [tuple(self._names or names_in_schema(self._table.schema))] * len(where)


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


def names_in_schema(members: Iterable[pa.Field], depth: int = _LISTED_DEPTH) -> list[str]:
    names = []
    for member in members:
        name = member.name
        nested = depth > 1 and pa.types.is_struct(member.type)
        inner = names_in_schema(member.type, depth - 1) if nested else ()
        names += [f"{name:.{_LISTED_LENGTH}}.{rest}" for rest in inner] or [name]
    return names
