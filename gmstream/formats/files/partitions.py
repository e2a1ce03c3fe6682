"""Hive's partition columns: a folder `dt=2024-05-06` gives each row below it a column `dt`."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import PurePath
from typing import Any
from urllib.parse import unquote

import msgspec
import numpy as np
from numpy.typing import NDArray

from gmstream.events.batch import Rejection
from gmstream.formats.files.source import Source, with_defaults
from gmstream.formats.text.format import places_of
from gmstream.pipeline.columns import Column
from gmstream.pipeline.table import Table

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partition_of(path: str) -> dict[str, str | None]:
    """The columns that the path's folders give. Of two with one name, the inner one wins."""
    folders = PurePath(path).parts[:-1]
    pairs = (part.encode(errors="replace").decode().partition("=") for part in folders)
    return {
        unquote(name): None if value == _NULL else unquote(value)
        for name, equals, value in pairs
        if name and equals
    }


class PartitionedSource(Source):
    """A file with its partition's columns, but for those that it has itself."""

    def __init__(self, file: Source, partition: dict[str, str | None]) -> None:
        self._file = file
        self._values = {name: value for name, value in partition.items() if not self._owns(name)}
        names = [*file.names, *(name for name in self._values if not file.has(name))]
        super().__init__(file.name, file.options, names)
        self.has_columns, self.has_header = file.has_columns, file.has_header
        self.unit, self.usual_decimal = file.unit, file.usual_decimal

    def has(self, path: str) -> bool:
        return self._file.has(path) or bool(self._found([path]))

    def pieces(self, paths: Sequence[str] | None) -> Iterator[Any]:
        return self._file.pieces(paths)

    def parse(
        self, piece: Any, paths: Sequence[str], rejections: list[Rejection]
    ) -> Iterator[Table]:
        constants, more_names = self._found(paths), tuple(self._values)

        def column(table: Table, path: str) -> Column:
            if path not in constants:
                return table.column(path)
            return table.column(path).filled(Column.of([constants[path]]).take(table.rows * 0))

        def names(table: Table, places: NDArray[np.intp]) -> list[tuple[str, ...]]:
            return [tuple(dict.fromkeys(own + more_names)) for own in table.names(places)]

        for table in self._file.parse(piece, paths, rejections):
            yield table._replace(column=partial(column, table), names=partial(names, table))

    def messages(self, piece: Any) -> list[bytes]:
        messages, values = self._file.messages(piece), list(self._values.values())
        if not values:
            return messages
        places = with_defaults(list(self._values))
        start = msgspec.json.encode({name: values[place] for name, place in places.items()})[:-1]
        if not all(message[:1] == b"{" for message in messages):
            self.options.note("a line that is sent as text lacks its folders' columns")
        return [
            start + b"," * (message[1:].strip() != b"}") + message[1:]
            if message[:1] == b"{"
            else message
            for message in messages
        ]

    def _found(self, paths: Sequence[str]) -> dict[str, str | None]:
        names, values = list(self._values), list(self._values.values())
        return {
            path: values[places[-1]]
            for path in paths
            if (places := places_of(names, path)) and not self._owns(path)
        }

    def _owns(self, name: str) -> bool:
        """In JSON any row may have the field or lack it, so each is looked at as it is read."""
        return self._file.has_columns and self._file.has(name)
