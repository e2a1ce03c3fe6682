"""Streams as tables: their columns, and `information_schema`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import pyarrow as pa
from mysql_mimic.constants import INFO_SCHEMA
from sqlglot import exp

from gmstream.errors import QueryError
from gmstream.events.measures import Measure
from gmstream.query.gatherer import Gatherer
from gmstream.query.stream import Stream, gatherer_of
from gmstream.query.table import ENDINGS, measure_type

DATABASE, SYSTEM_DATABASE = "gmstream", "information_schema"
CHARSET, COLLATION = "utf8mb4", "utf8mb4_bin"
SYSTEM_TABLES: Mapping[str, Mapping[str, str]] = {
    **INFO_SCHEMA[SYSTEM_DATABASE],
    "keywords": {"word": "TEXT", "reserved": "INT"},
}

_TEXT, _FLAG = "varchar(1024)", "tinyint(1)"


class Column(NamedTuple):
    name: str
    type: str
    comment: str
    measure: Measure | None = None

    @property
    def is_nullable(self) -> bool:
        return self.measure is not None and self.measure.formula is not None


STATUS_COLUMNS = {
    "truncated": Column("truncated", _FLAG, "Part of the row's range is not held"),
    "widened": Column("widened", _FLAG, "The row covers more than was asked for"),
    "left_out": Column("left_out", _TEXT, "What the row's range lacks, such as rejected=3"),
}


@dataclass
class StreamTable:
    stream: Stream

    def __deepcopy__(self, memo: object) -> Self:
        return self  # sqlglot copies what a node has in `meta`

    @property
    def gatherer(self) -> Gatherer:
        return gatherer_of(self.stream)

    @cached_property
    def dimensions(self) -> list[str]:
        """In lower case, as statements have them."""
        return [name.lower() for name in self.gatherer.settings.fields.dimensions]

    @cached_property
    def columns(self) -> dict[str, Column]:
        """By their names in lower case."""
        columns: dict[str, Column] = {}
        for column in self.listed():
            if columns.setdefault(column.name.lower(), column) is not column:
                raise QueryError(
                    f"{self.stream.name} would have two columns named {column.name}: give its key "
                    f"or measure another name, as in 'expr:\"{column.name}\" as name'"
                )
        return columns

    def listed(self) -> Iterator[Column]:
        settings = self.gatherer.settings
        yield Column("time", "datetime", "The time of the events. Alone, the start of their pane")
        for name in settings.fields.dimensions:
            yield Column(name, _TEXT, "A dimension")
        for measure in settings.measures.values():
            kind = "bigint" if measure_type(measure) == pa.int64() else "double"
            bounds = (f"The {end} end of the interval of {measure.name}" for end in ("low", "high"))
            for end, comment in zip(ENDINGS, (measure.definition, *bounds), strict=True):
                yield Column(measure.name + end, kind, comment, measure)
        yield from STATUS_COLUMNS.values()

    def definition(self) -> str:
        """As `show create table` gives it, from which SQLAlchemy reads the columns."""
        lines = (
            f"  {_quoted(it.name)} {it.type} {'DEFAULT' if it.is_nullable else 'NOT'} NULL "
            f"COMMENT {exp.Literal.string(it.comment).sql('mysql')}"
            for it in self.listed()
        )
        options = f"ENGINE=gmstream DEFAULT CHARSET={CHARSET} COLLATE={COLLATION}"
        return (
            f"CREATE TABLE {_quoted(self.stream.name)} (\n" + ",\n".join(lines) + f"\n) {options}"
        )


@dataclass(frozen=True)
class Catalog:
    """It has only the streams that its user may see, so no statement can learn of another."""

    streams: Mapping[str, Stream]

    def table(self, name: str) -> StreamTable:
        if name not in self.streams:
            raise UnknownTableError(f"no stream is named {name!r}: there are {list(self.streams)}")
        return StreamTable(self.streams[name])

    def system_table(self, name: str) -> pa.Table:
        if name not in SYSTEM_TABLES:
            raise UnknownTableError(f"{SYSTEM_DATABASE} has no table {name!r}")
        types = {"INT": pa.int64()}
        fields = [(it, types.get(kind, pa.string())) for it, kind in SYSTEM_TABLES[name].items()]
        return pa.Table.from_pylist(list(self._rows(name)), pa.schema(fields))

    def _rows(self, table: str) -> Iterator[dict[str, Any]]:
        charset = {"character_set_name": CHARSET, "collation_name": COLLATION}
        if table == "schemata":
            defaults = {f"default_{name}": value for name, value in charset.items()}
            for name in (DATABASE, SYSTEM_DATABASE):
                yield {"catalog_name": "def", "schema_name": name, **defaults}
        elif table == "character_sets":
            yield charset | {"default_collate_name": COLLATION, "maxlen": 4}
        elif table == "collations":
            yield charset | {"id": "46", "is_default": "Yes", "is_compiled": "Yes", "sortlen": 1}
        for name in sorted(self.streams) if table in ("tables", "columns") else ():
            row: dict[str, Any] = {"table_catalog": "def", "table_schema": DATABASE}
            row |= {"table_name": name, "table_type": "BASE TABLE", "engine": "gmstream"}
            if table == "tables":
                yield row | {"table_collation": COLLATION, "table_comment": ""}
                continue
            for position, column in enumerate(self.table(name).listed(), 1):
                text = charset | {"character_maximum_length": 1024, "character_octet_length": 4096}
                yield {
                    **row,
                    **(text if column.type == _TEXT else {}),
                    "column_name": column.name,
                    "ordinal_position": position,
                    "is_nullable": "YES" if column.is_nullable else "NO",
                    "data_type": column.type.partition("(")[0],
                    "column_type": column.type,
                    "column_comment": column.comment,
                    "privileges": "select",
                    **dict.fromkeys(["column_key", "extra", "generation_expression"], ""),
                }


class UnknownTableError(QueryError):
    """Clients tell this from other errors by its code."""


def _quoted(name: str) -> str:
    return exp.to_identifier(name, quoted=True).sql("mysql")
