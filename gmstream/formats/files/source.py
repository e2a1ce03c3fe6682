"""What every file format and data frame offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from gmstream.errors import InputError
from gmstream.events.batch import Rejection
from gmstream.formats.files.input_file import Options
from gmstream.formats.text.format import normalise_name, places_of
from gmstream.pipeline.arrays import plain
from gmstream.pipeline.columns import Column, Values
from gmstream.pipeline.table import Table, follow, locate, names_in_schema


class Source(ABC):
    """An open file or a data frame. Its pieces can be pickled, and parsed in any thread."""

    has_columns = True
    """False for JSON, where any row may have any field, and `names` are the first rows'."""
    has_header = False
    """Whether `names` were taken from a row of text."""
    unit = "line"
    """What the `rows` of its tables count."""
    usual_decimal: str | None = "."
    """The decimal mark to assume in `1.234`, if this kind of file has one."""

    def __init__(self, name: str, options: Options, names: Sequence[str]) -> None:
        self.name, self.options, self.names = name, options, names

    def has(self, path: str) -> bool:
        """Whether a path leads to one of `names`."""
        return find_column(self.name, self.names, path) is not None

    @abstractmethod
    def pieces(self, paths: Sequence[str] | None) -> Iterator[Any]:
        """The file in parts of bounded size, with these columns or all. Can be read once."""

    @abstractmethod
    def parse(
        self, piece: Any, paths: Sequence[str], rejections: list[Rejection]
    ) -> Iterator[Table]: ...

    def messages(self, piece: Any) -> list[bytes]:
        """Each row of a file as a message, from which a worker reads what `parse` would."""
        raise NotImplementedError


@dataclass(frozen=True)
class ArrowPiece:
    """Some rows of some columns."""

    columns: Mapping[str, Values]
    rows: range

    def __reduce__(self) -> tuple[Any, ...]:
        """Arrow would pickle a slice with all the memory of the array that it was cut from."""
        columns = {
            name: pa.concat_arrays([plain(values)]) if isinstance(values, pa.Array) else values
            for name, values in self.columns.items()
        }
        return ArrowPiece, (columns, self.rows)


class ArrowSource(Source):
    """Typed columns, which an Arrow schema describes. Subclasses supply ArrowPieces."""

    unit = "row"

    def __init__(self, name: str, options: Options, schema: pa.Schema) -> None:
        super().__init__(name, options, names_in_schema(schema))
        self._schema = schema

    def has(self, path: str) -> bool:
        return self._find(path) is not None

    def parse(
        self, piece: ArrowPiece, paths: Sequence[str], rejections: list[Rejection]
    ) -> Iterator[Table]:
        table = Table.of(np.arange(piece.rows.start, piece.rows.stop), piece.columns, self.names)
        spelled = {path: name for path in paths if (name := self._find(path))}

        def field(path: str) -> Column:
            return (
                table.column(spelled[path]) if path in spelled else Column.absent(len(piece.rows))
            )

        yield table._replace(column=partial(follow, field))

    def _columns_for(self, paths: Sequence[str]) -> list[str]:
        """The top-level columns that hold these paths."""
        located = (locate(self._schema, name) for name in map(self._find, paths) if name)
        return list(dict.fromkeys(self._schema.names[places[0]] for places in located if places))

    def _find(self, path: str) -> str | None:
        if locate(self._schema, path) and self.names.count(path) < 2:
            return path
        place = find_column(self.name, self.names, path)
        return None if place is None else self.names[place]


def find_column(file: str, names: Sequence[str], path: str) -> int | None:
    """The index of the column with this exact name, or else the same normalised name."""
    places = places_of(names, path)
    if len(places) > 1:
        raise InputError(
            f"{file} has {path!r} as column {places[0] + 1} and as column {places[1] + 1}: "
            "rename one of them"
        )
    return places[0] if places else None


def with_defaults(names: Sequence[str]) -> dict[str, int]:
    """The names to send columns under, and the place of each.

    A worker matches names exactly, and does without a default field that it does not find. So a
    column `Weight` goes as `weight` too, or every weight would silently be 1.
    """
    places: dict[str, int] = {}
    for place, name in enumerate(names):
        places[f"{name} ({place + 1})" if name in places else name] = place
    for place, name in enumerate(names):
        if normalise_name(name) in ("key", "id", "weight", "time"):
            places.setdefault(normalise_name(name), place)
    return places
