"""The fields of some events, with their types and values.

A parser keeps only the fields that it is asked for. So the events are parsed once for their names,
and again with those names wanted. A value is then what a setting that named its field would get.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gmstream.errors import ConfigError, InputError
from gmstream.offline.preview.values import describe, values_in
from gmstream.pipeline.columns import ABSENT
from gmstream.pipeline.json_strings import parse_text
from gmstream.pipeline.names import EXPRESSION, ID_LENGTH, LITERAL, path_of
from gmstream.pipeline.table import Table

MAX_FIELDS = 500
MAX_SURVEYED_EVENTS = 1000
"""The limit is for each part that a parser gives."""
_MAX_DEPTH = 8


@dataclass
class FoundField:
    events: int = 0
    """How many have the field."""
    types: Counter[str] = field(default_factory=Counter)
    values: dict[str, None] = field(default_factory=dict)
    """The distinct ones, in the order in which they came."""
    problem: str = ""
    """Why the field cannot be read."""


def names_of(parts: Iterable[Table]) -> list[str]:
    """The paths that the events have."""
    names = (name for part in parts for own in part.names(np.arange(_size(part))) for name in own)
    return [name for name in dict.fromkeys(names) if isinstance(name, str)]


class Survey:
    def __init__(self, markers: tuple[str, ...]) -> None:
        self._markers = markers
        self.fields: dict[str, FoundField] = {}
        """By the name that a setting would give."""
        self.events = 0
        self.omitted = 0
        """The fields beyond MAX_FIELDS."""

    def add_fields(
        self, paths: Sequence[str], parse: Callable[[Sequence[str]], Sequence[Table]]
    ) -> None:
        """`parse` gives the events with some paths wanted, or raises if one cannot be read."""
        self.omitted += max(len(paths) - MAX_FIELDS, 0)
        self._add(paths[:MAX_FIELDS], parse, {*paths})

    def add_metadata(self, names: Iterable[str], parts: Sequence[Table]) -> None:
        for name in names:
            for part in parts:
                for value in values_in(part.field(name), 0, _size(part)):
                    self._add_value(name, value)

    def _add(
        self,
        paths: Sequence[str],
        parse: Callable[[Sequence[str]], Sequence[Table]],
        known: set[str],
    ) -> None:
        """One unreadable field fails the whole parse, so the paths are halved to find it."""
        try:
            parts = parse(paths) if paths else []
        except (ConfigError, InputError) as error:
            if len(paths) == 1:
                self.fields[_as_setting(paths[0])] = FoundField(problem=str(error))
            else:
                self._add(paths[: len(paths) // 2], parse, known)
                self._add(paths[len(paths) // 2 :], parse, known)
            return
        self.events = max(self.events, sum(map(_size, parts)))
        for path in paths:
            for part in parts:
                for value in values_in(part.column(path), 0, _size(part)):
                    self._add_nested(path, value, known)

    def _add_nested(self, path: str, value: Any, known: set[str]) -> None:
        """Parsers list names only to a small depth, so look into the objects that are left."""
        if isinstance(value, str) and isinstance(inner := parse_text(value), dict):
            self._add_value(_as_setting(path), value)
            if not (value := inner):
                return
        if not (isinstance(value, dict) and value and path.count(".") < _MAX_DEPTH):
            self._add_value(_as_setting(path), value)
            return
        for name, member in value.items():
            below = f"{path}.{name}"
            if below not in known and (below in self.fields or len(self.fields) < MAX_FIELDS):
                self._add_nested(below, member, known)

    def _add_value(self, name: str, value: Any) -> None:
        if value is not ABSENT:
            kind, shown = describe(value, self._markers)
            surveyed = self.fields.setdefault(name, FoundField())
            surveyed.events += 1
            surveyed.types[kind] += 1
            surveyed.values[shown] = None


def _size(part: Table) -> int:
    return min(len(part.rows), MAX_SURVEYED_EVENTS)


def _as_setting(path: str) -> str:
    is_special = path_of(path) != path or path == ID_LENGTH or path.startswith(EXPRESSION)
    return LITERAL + path if is_special else path
