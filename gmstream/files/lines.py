"""A file of lines: CSV or a log. `events/lines/` reads them, as it does a worker's messages."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.errors import InputError
from gmstream.events.batch import Reason, RejectedRow
from gmstream.events.limits import MAX_MESSAGE_BYTES
from gmstream.events.lines.delimited import Delimited
from gmstream.events.lines.detection import detect
from gmstream.events.lines.format import Cells, LineFormat, Section, places_of
from gmstream.events.lines.settings import LineSettings
from gmstream.events.lines.text import bytes_of, count_lines, without_comments
from gmstream.events.raw import RawTable
from gmstream.files.input_file import InputFile
from gmstream.files.table import ParsedPiece, find_column, with_defaults
from gmstream.files.text import check_utf8, declares_encoding, too_long

_TOTAL = re.compile(rb'"?(grand )?(totals?|sum)\b', re.IGNORECASE)


class TextPiece(NamedTuple):
    format: LineFormat
    text: bytes
    first_line: int


class LineTable:
    has_columns = True
    unit = "line"

    def __init__(
        self,
        file: InputFile,
        head: bytes,
        blocks: Iterable[bytes],
        settings: LineSettings,
        wanted: Collection[str],
    ) -> None:
        self.file = file
        lines = head[: head.rfind(b"\n") + 1]
        try:
            self._format, header = detect(lines, settings, wanted)
        except InputError as error:
            raise InputError(f"{file.name}: {error}") from None
        *above, body = head.split(b"\n", header.stop)
        check_utf8(file, b"\n".join(above[header.start :]), header.start + 1)
        if header.start and not _is_commented(above[: header.start], settings.comment):
            file.options.note(f"{file.name}: the header is taken from line {header.start + 1}")
        self._blocks, self._first_line = chain([body], blocks), header.stop + 1
        self._notes_comments = settings.comment is None
        self._noted_guesses: set[bool] = set()

        self.names: Sequence[str] = self._format.names
        if not self.names:  # A log may rename its columns, so take every name in the head.
            formats = dict.fromkeys(each.format for each in self._format.cut(lines)[0])
            self.names = list(dict.fromkeys(name for each in formats for name in each.names))
        # A spreadsheet that has a decimal comma separates by something else. A log has a point.
        usual = "," if header else ", "
        is_unusual = (
            isinstance(self._format, Delimited) and self._format.quoting.separator not in usual
        )
        self.usual_decimal = None if is_unusual else "."

    def has(self, path: str) -> bool:
        return find_column(self.file.name, self.names, path) is not None

    def pieces(self, paths: Sequence[str] | None) -> Iterator[TextPiece]:
        piece, line, rest = None, self._first_line, b""
        for block in chain(self._blocks, [None]):
            text = rest + (block or b"")
            end = text.rfind(b"\n") + 1
            if len(text) - end > MAX_MESSAGE_BYTES:
                raise too_long(self.file.name, line + count_lines(text))
            sections, rest = self._format.cut(text[:end], more=block is not None)
            self._format, rest = sections[-1].format, rest + text[end:]
            for section in sections:
                self._note_doubts(section, line)
                if section.text and not section.text.isspace():
                    yield (piece := TextPiece(section.format, section.text, line))
                line += count_lines(section.text)
        if piece is not None:
            self._note_total(piece)

    def parse(self, piece: TextPiece, paths: Sequence[str]) -> ParsedPiece:
        names = piece.format.names
        places = {path: found[0] for path in paths if (found := places_of(names, path))}
        columns, lines, bad = self._read(piece, list(places.values()))
        first = piece.first_line
        return ParsedPiece(
            RawTable(pa.RecordBatch.from_arrays(columns, list(places)), names),
            lines + first,
            [RejectedRow(first + each.line, Reason.MALFORMED, each.detail) for each in bad],
        )

    def messages(self, piece: TextPiece) -> list[bytes]:
        if (as_written := piece.format.as_messages(piece.text)) is not None:
            return as_written
        names = piece.format.names
        columns, lines, bad = self._read(piece, range(len(names)))
        values = list(map(_as_json, columns))
        parts: list[object] = []
        for name, place in with_defaults(names).items():
            label = msgspec.json.encode(name).decode()
            parts += [("," if parts else "{") + label + ":", values[place]]
        objects = pc.binary_join_element_wise(*parts, "}", "")
        messages: list[bytes] = objects.cast(pa.binary()).to_numpy(zero_copy_only=False).tolist()
        if not bad:
            return messages
        # A ragged row's cells may be shifted, so send it in a form that a worker will reject.
        messages += [msgspec.json.encode({"ragged row": each.text}) for each in bad]
        order = np.argsort(np.concatenate([lines, [each.line for each in bad]]))
        return [messages[place] for place in order.tolist()]

    def _read(self, piece: TextPiece, places: Sequence[int]) -> Cells:
        """A log may have any bytes in a line. In a table, they suggest that it has a code page."""
        cells = piece.format.read(piece.text, places)
        first = next((each.line for each in cells.bad if each.is_bad_byte), None)
        is_table = isinstance(piece.format, Delimited)
        if first is not None and is_table and not declares_encoding(self.file):
            check_utf8(self.file, piece.text.split(b"\n", first)[-1], piece.first_line + first)
        return cells

    def _note_doubts(self, section: Section, line: int) -> None:
        """Each kind is noted once."""
        for start, lines, as_rows in section.guesses:
            if as_rows not in self._noted_guesses:
                self._noted_guesses.add(as_rows)
                self._note(
                    line + start,
                    f"quotes enclose {lines:,} lines that look like rows, so the quotes are read "
                    "as text. If they make one cell, give --quote double"
                    if as_rows
                    else f"quotes make one row of {lines:,} lines, which could each be a row. "
                    "Give --quote none if the quotes are text, or --quote double if not",
                )
        if self._notes_comments and isinstance(section.format, Delimited) and b"#" in section.text:
            text = b"\n" + section.text
            # If most rows begin with #, as colours or hashtags do, they are not comments.
            if 0 < 2 * text.count(b"\n#") <= count_lines(section.text):
                self._notes_comments = False
                self._note(
                    line + count_lines(text[: text.index(b"\n#")]),
                    "this begins with '#', and it is read like any other row. If such lines are "
                    "comments, give --comment '#'",
                )

    def _note_total(self, piece: TextPiece) -> None:
        if isinstance(piece.format, Delimited):
            text = piece.text.rstrip(f"{piece.format.quoting.separator} \n".encode())
            if _TOTAL.match(text, text.rfind(b"\n") + 1):
                self._note(
                    piece.first_line + count_lines(text),
                    "this looks like a row of totals, and it is read like any other. Remove it "
                    "if it is no event",
                )

    def _note(self, line: int, text: str) -> None:
        self.file.options.note(f"{self.file.name}, line {line}: {text}")


def _is_commented(lines: list[bytes], comment: str | None) -> bool:
    return bool(comment) and not without_comments(b"\n".join(lines), comment).strip()


def _as_json(cells: pa.StringArray) -> pa.StringArray:
    data = bytes_of(cells)[1]
    if ((data < 32) | (data == ord('"')) | (data == ord("\\"))).any():
        quoted = pa.array(map(msgspec.json.encode, cells.to_pylist()), pa.string())
    else:
        quoted = pc.binary_join_element_wise('"', cells, '"', "")
    return pc.if_else(pc.equal(cells, ""), "null", quoted)
