"""A file of lines: CSV or a log. `formats/text/` reads them, as it does a worker's messages."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.errors import InputError
from gmstream.events.batch import Rejection
from gmstream.events.limits import MAX_MESSAGE_BYTES
from gmstream.formats.files.input_file import InputFile, too_long
from gmstream.formats.files.source import Source, with_defaults
from gmstream.formats.text.delimited import Delimited
from gmstream.formats.text.detection import detect
from gmstream.formats.text.format import InvalidLine, LineFormat, places_of
from gmstream.formats.text.lines import count_lines, split_lines, without_comments
from gmstream.pipeline.arrays import byte_lengths, bytes_of, mask
from gmstream.pipeline.line_settings import LineSettings
from gmstream.pipeline.table import Table

_TOTAL = r'(?i)^[\s,;|"]*(grand )?(totals?|sum):?"?\s*([,;|\t]|$)'


class TextPiece(NamedTuple):
    format: LineFormat
    text: bytes
    first_line: int


class TextSource(Source):
    def __init__(
        self,
        file: InputFile,
        head: bytes,
        blocks: Iterable[bytes],
        settings: LineSettings,
        wanted: Collection[str],
    ) -> None:
        lines = head[: head.rfind(b"\n") + 1]
        try:
            self._format, header = detect(lines, settings, wanted)
        except InputError as error:
            raise InputError(f"{file.name}: {error}") from None
        *above, body = head.split(b"\n", header.stop)
        if without_comments(b"\n".join(above[: header.start]), settings.comment).strip():
            file.options.note(f"{file.name}: the header is taken from line {header.start + 1}")
        self._blocks, self._first_line = chain([body], blocks), header.stop + 1
        self._is_followed = file.is_followed
        names = self._format.names
        if not names:  # A log may rename its columns, so take every name in the head.
            formats = dict.fromkeys(section.format for section in self._format.cut(lines)[0])
            names = tuple(dict.fromkeys(name for format in formats for name in format.names))
        super().__init__(file.name, file.options, names)
        # A spreadsheet that has a decimal comma separates by something else. A log has a point.
        if isinstance(self._format, Delimited):
            self.has_header = bool(header)
            self.usual_decimal = (
                "." if self._format.separator in ("," if header else ", ") else None
            )

    def pieces(self, paths: Sequence[str] | None) -> Iterator[TextPiece]:
        pieces = self._cut()
        if self._is_followed:  # it has no last row
            yield from pieces
        elif last := next(pieces, None):
            for piece in pieces:
                yield last
                last = piece
            yield self._without_totals(last)

    def parse(
        self, piece: TextPiece, paths: Sequence[str], rejections: list[Rejection]
    ) -> Iterator[Table]:
        names = piece.format.names
        places = {path: own[0] for path in paths if (own := places_of(names, path))}
        yield piece.format.table(piece.text, places, lambda it: it + piece.first_line, rejections)

    def messages(self, piece: TextPiece) -> list[bytes]:
        if (as_written := piece.format.as_messages(piece.text)) is not None:
            return as_written
        names = piece.format.names
        columns, lines, ragged = piece.format.cells(piece.text, range(len(names)))
        values = list(map(_as_json, columns))
        parts: list[object] = []
        for name, place in with_defaults(names).items():
            label = msgspec.json.encode(name).decode()
            parts += [("," if parts else "{") + label + ":", values[place]]
        objects = pc.binary_join_element_wise(*parts, "}", "")
        messages: list[bytes] = objects.cast(pa.binary()).to_numpy(zero_copy_only=False).tolist()
        if not ragged:
            return messages
        # A ragged row's cells may be shifted, so send it in a form that a worker will reject.
        texts = split_lines(piece.text)
        messages += [msgspec.json.encode({"ragged row": texts[it.row].as_py()}) for it in ragged]
        order = np.argsort(np.concatenate([lines, [it.row for it in ragged]]))
        return [messages[place] for place in order.tolist()]

    def _cut(self) -> Iterator[TextPiece]:
        line, rest = self._first_line, b""
        for block in chain(self._blocks, [None]):
            text = rest + (block or b"")
            end = text.rfind(b"\n") + 1
            if len(text) - end > MAX_MESSAGE_BYTES:
                raise too_long(self.name, line + count_lines(text))
            try:
                sections, rest = self._format.cut(text[:end], more=block is not None)
            except InvalidLine as error:
                raise InputError(f"{self.name}, line {line + error.line}: {error}") from None
            self._format, rest = sections[-1].format, rest + text[end:]
            for format, rows in sections:
                if rows and not rows.isspace():
                    yield self._checked_for_comments(TextPiece(format, rows, line))
                line += count_lines(rows)

    def _checked_for_comments(self, piece: TextPiece) -> TextPiece:
        """If most rows begin with #, as colours or hashtags do, they are not comments."""
        format, text, first_line = piece
        if isinstance(format, Delimited) and format.comment is None and b"#" in text:
            rows, lines = format.rows(text)
            marked = lines[mask(pc.starts_with(rows, "#"))]
            if 0 < 2 * len(marked) <= np.count_nonzero(byte_lengths(rows)):
                flag = partial(self.options.spell, "comment")
                raise InputError(
                    f"{self.name}, line {first_line + marked[0]}: a few rows begin with '#'. Give "
                    f"{flag('#')} if they are comments, or {flag('')} if they are rows"
                )
        return piece

    def _without_totals(self, last: TextPiece) -> TextPiece:
        format, text, first_line = last
        if not isinstance(format, Delimited) or self.options.totals == "count":
            return last
        text = text.rstrip(f"{format.separator} \n".encode())
        start = text.rfind(b"\n") + 1
        if not pc.match_substring_regex(text[start:], _TOTAL).as_py():
            return last
        if self.options.totals == "skip":
            return last._replace(text=text[:start] + b"\n")
        flag = partial(self.options.spell, "totals")
        raise InputError(
            f"{self.name}, line {first_line + count_lines(text)}: the last row looks like a row of "
            f"totals. Give {flag('skip')} if it is one, or {flag('count')} if it is an event"
        )


def _as_json(cells: pa.StringArray) -> pa.StringArray:
    data = bytes_of(cells)[1]
    if ((data < 32) | (data == ord('"')) | (data == ord("\\"))).any():
        quoted = pa.array(map(msgspec.json.encode, cells.to_pylist()), pa.string())
    else:
        quoted = pc.binary_join_element_wise('"', cells, '"', "")
    return pc.if_else(pc.equal(cells, ""), "null", quoted)
