"""A prepared statement, which is run as text with its values written in.

mysql-mimic has these too, but does not escape a text, read a date, or remember the types.
"""

import io
import struct
from dataclasses import dataclass, field

from mysql_mimic import packets, types
from mysql_mimic.charset import CharacterSet
from mysql_mimic.results import NullBitmap
from mysql_mimic.types import ColumnType
from sqlglot import TokenType, exp

from gmstream.sql import dialect

_TIMES = (ColumnType.DATE, ColumnType.DATETIME, ColumnType.TIMESTAMP)
_DECIMALS = (ColumnType.DECIMAL, ColumnType.NEWDECIMAL)


@dataclass
class Prepared:
    sql: str
    places: list[int]
    """Where each `?` is."""
    types: list[tuple[ColumnType, bool]] = field(default_factory=list)
    """Each one's type, and whether that is unsigned. A client may send these only once."""

    @classmethod
    def of(cls, sql: str) -> "Prepared":
        marks = (it for it in dialect.tokenize(sql) if it.token_type is TokenType.PLACEHOLDER)
        return cls(sql, [mark.start for mark in marks])

    def bound(self, values: bytes, charset: CharacterSet, long: dict[int, bytearray]) -> str:
        """`values` is the end of a COM_STMT_EXECUTE, and `long` has those sent ahead of it."""
        if not self.places:
            return self.sql
        reader, sql, taken = io.BytesIO(values), [], 0
        nulls = NullBitmap.from_buffer(reader, len(self.places))
        if types.read_uint_1(reader):
            self.types = [packets._read_param_type(reader) for _ in self.places]
        for number, (place, kind) in enumerate(zip(self.places, self.types, strict=True)):
            value: object = None
            if number in long:
                value = charset.decode(long[number])
            elif not nulls.is_flipped(number):
                value = _read(reader, charset, *kind)
            sql += [self.sql[taken:place], f" {exp.convert(value).sql('mysql')} "]
            taken = place + 1
        return "".join([*sql, self.sql[taken:]])


def _read(reader: io.BytesIO, charset: CharacterSet, kind: ColumnType, is_unsigned: bool) -> object:
    if kind in _DECIMALS:
        return float(types.read_str_len(reader))
    if kind not in _TIMES:
        return packets._read_param_value(charset, reader, kind, is_unsigned)
    parts = struct.unpack("<H5BI", types.read_str_len(reader).ljust(11, b"\0"))
    day, clock = "{:04}-{:02}-{:02}".format(*parts), " {3:02}:{4:02}:{5:02}.{6:06}".format(*parts)
    return day if kind is ColumnType.DATE else day + clock
