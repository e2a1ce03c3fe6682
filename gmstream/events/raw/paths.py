"""Splitting a dotted path, finding it in a schema, and listing the paths that an event has.

A dot in a path is either part of a field's own name or a step into a nested object. The longest
name that an event has wins, so `meta.dt` is the field "meta.dt" if there is one. Text that holds a
JSON object is entered like any other object.
"""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import pyarrow as pa

from gmstream.events.raw.strings import may_hold_json, parse_text

LISTED_DEPTH = 3
_LISTED_NAMES = 1000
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
    """The beginning of a path that is a column of text, in which the rest may be JSON."""
    for name, rest in splits(path):
        if rest is not None and (places := locate(schema, name)):
            return name if may_hold_json(type_at(schema, places)) else None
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
