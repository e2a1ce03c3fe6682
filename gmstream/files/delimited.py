"""CSV and its kin. Every cell is read as text, so that the id 007 stays as it was typed."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import reduce
from itertools import chain
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from gmstream.errors import InputError
from gmstream.events.batch import Reason, RejectedRow
from gmstream.events.columns import mask
from gmstream.events.details import show
from gmstream.events.raw import RawTable
from gmstream.files import records
from gmstream.files.dialect import find_dialect
from gmstream.files.input_file import InputFile
from gmstream.files.records import TextPiece
from gmstream.files.table import ParsedPiece, bytes_of, find_column, with_defaults

_PADDING = " \t\u00a0"
_TOTAL = re.compile(r'"?(grand )?(totals?|sum)\b', re.IGNORECASE)


class _Ragged(NamedTuple):
    line: int
    cells: int
    text: str


class _Cells(NamedTuple):
    columns: list[pa.StringArray]
    lines: NDArray[np.int64]
    ragged: Sequence[_Ragged] = ()


class DelimitedTable:
    has_columns = True
    unit = "line"

    def __init__(
        self, file: InputFile, head: bytes, blocks: Iterable[bytes], wanted: Collection[str]
    ) -> None:
        lines = head[: head.rfind(b"\n")].decode()
        dialect = find_dialect(lines, wanted, file.options.separator)
        if dialect is None:
            raise InputError(f"{file.name} has no header: its first rows are blank")
        if dialect.first_line > 1:
            file.options.note(f"{file.name}: the header is taken from line {dialect.first_line}")
        self.file = file
        self.names: Sequence[str] = [
            name or f"column {place + 1}" for place, name in enumerate(dialect.names)
        ]
        self._separator = dialect.separator
        self.usual_decimal = "." if dialect.separator == "," else None
        self._min_cells = max(place for place, name in enumerate(dialect.names) if name) + 1
        *above, body = head.split(b"\n", dialect.last_line)
        self._header = b"\n".join(above[dialect.first_line - 1 :]) + b"\n"
        self._pieces = records.cut(
            file.name, chain([body], blocks), dialect.separator, dialect.last_line + 1
        )

    def has(self, path: str) -> bool:
        return self._find(path) is not None

    def pieces(self, paths: Sequence[str] | None) -> Iterator[TextPiece]:
        piece = None
        for piece in self._pieces:
            yield piece
        if piece is not None:
            self._note_total(piece)

    def parse(self, piece: TextPiece, paths: Sequence[str]) -> ParsedPiece:
        places = {path: place for path in paths if (place := self._find(path)) is not None}
        columns, lines, ragged = self._cells(piece, list(places.values()))
        table = pa.RecordBatch.from_arrays(columns, list(places))
        return ParsedPiece(RawTable(table, self.names), lines, list(map(self._reject, ragged)))

    def messages(self, piece: TextPiece) -> list[bytes]:
        columns, lines, ragged = self._cells(piece, range(len(self.names)))
        values = list(map(_as_json, columns))
        parts: list[object] = []
        for name, place in with_defaults(self.names).items():
            label = msgspec.json.encode(name).decode()
            parts += [("," if parts else "{") + label + ":", values[place]]
        objects = pc.binary_join_element_wise(*parts, "}", "")
        messages: list[bytes] = objects.cast(pa.binary()).to_numpy(zero_copy_only=False).tolist()
        if not ragged:
            return messages
        # A ragged row's cells may be shifted, so send it in a form that a worker will reject.
        messages += [msgspec.json.encode({"ragged row": row.text}) for row in ragged]
        order = np.argsort(np.concatenate([lines, [row.line for row in ragged]]))
        return [messages[place] for place in order.tolist()]

    def _find(self, path: str) -> int | None:
        return find_column(self.file.name, self.names, path)

    def _cells(self, piece: TextPiece, places: Sequence[int]) -> _Cells:
        """Some columns. Most pieces have one whole row on each line, and need no closer look."""
        with suppress(pa.ArrowInvalid):
            columns = self._read(piece.text, places)
            if len(columns[0]) == piece.lines and not self._may_need_skipping(
                piece, columns, places
            ):
                return _Cells(columns, np.arange(piece.first_line, piece.first_line + piece.lines))
        return self._cells_by_record(piece, places)

    def _may_need_skipping(
        self, piece: TextPiece, columns: list[pa.StringArray], places: Sequence[int]
    ) -> bool:
        """Whether a row may be blank, or a repeat of the header."""
        filled = reduce(np.logical_or, (np.diff(bytes_of(column)[0]) for column in columns))
        return not filled.all() or bool(pc.equal(columns[0], self.names[places[0]]).true_count)

    def _cells_by_record(self, piece: TextPiece, places: Sequence[int]) -> _Cells:
        whole, lines = records.split(piece)
        separator, width = self._separator, len(self.names)
        bare = pc.utf8_rtrim(whole, f"{separator}{_PADDING}\n")
        cells, filled = (records.count_cells(texts, separator) for texts in (whole, bare))
        skipped = mask(pc.match_substring_regex(bare, rf'^[\x{{{ord(separator):x}}}\s"]*$'))
        if width > 1:
            skipped |= mask(pc.equal(whole, self._header.decode()))
        fit = (cells >= self._min_cells) & (filled <= width)
        keep, odd = fit & ~skipped, ~fit & ~skipped
        ragged = map(
            _Ragged, lines[odd].tolist(), cells[odd].tolist(), bare.filter(odd).to_pylist()
        )
        text = records.padded(bare.filter(keep), separator, width - filled[keep])
        return _Cells(self._read(text, places), lines[keep], list(ragged))

    def _read(self, text: bytes, places: Sequence[int]) -> list[pa.StringArray]:
        if not text:
            return [pa.array([], pa.string())] * len(places)
        names = list(map(str, range(len(self.names))))
        chosen = {names[place]: pa.string() for place in places}
        quoted = b'"' in text
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
            csv.ParseOptions(
                delimiter=self._separator, quote_char=quoted and '"', newlines_in_values=quoted
            ),
            csv.ConvertOptions(column_types=chosen, include_columns=chosen, check_utf8=False),
        )
        return [_trimmed(table[names[place]].chunk(0)) for place in places]

    def _reject(self, row: _Ragged) -> RejectedRow:
        detail = (
            f"The row {show(row.text)} has {row.cells} cell{'s' * (row.cells > 1)} and the header "
            f"has {len(self.names)}. Put quotes around a value that holds {self._separator!r}."
        )
        return RejectedRow(row.line, Reason.MALFORMED, detail)

    def _note_total(self, piece: TextPiece) -> None:
        text = piece.text.rstrip(f"{self._separator} \n".encode())
        if _TOTAL.match(text[text.rfind(b"\n") + 1 :].decode()):
            line = piece.first_line + text.count(b"\n")
            self.file.options.note(
                f"{self.file.name}, line {line}: this looks like a row of totals, and it is "
                "read like any other. Remove it if it is no event"
            )


def _trimmed(cells: pa.StringArray) -> pa.StringArray:
    data = bytes_of(cells)[1]
    # As signed bytes, white space and non-ASCII bytes are all <= 32. With none, skip the trim.
    return pc.utf8_trim(cells, _PADDING) if data.view(np.int8).min(initial=127) <= 32 else cells


def _as_json(cells: pa.StringArray) -> pa.StringArray:
    data = bytes_of(cells)[1]
    if ((data < 32) | (data == ord('"')) | (data == ord("\\"))).any():
        quoted = pa.array(map(msgspec.json.encode, cells.to_pylist()), pa.string())
    else:
        quoted = pc.binary_join_element_wise('"', cells, '"', "")
    return pc.if_else(pc.equal(cells, ""), "null", quoted)
