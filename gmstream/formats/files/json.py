"""A file of JSON, cut into rows that are read as a worker's messages are.

A row is a line, or an object in an array or spread over lines.

A piece of rows is a `Messages`, whose offsets are line numbers.
"""

import re
import threading
from collections.abc import Iterable, Iterator, Sequence, Set
from itertools import chain, islice
from typing import cast

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from gmstream.errors import InputError
from gmstream.events._ingest import ffi, lib
from gmstream.events.batch import Rejection
from gmstream.events.limits import MAX_MESSAGE_BYTES
from gmstream.events.messages import ROW, Messages
from gmstream.formats.decoder import MessageDecoder
from gmstream.formats.files import splitting
from gmstream.formats.files.input_file import InputFile, too_long
from gmstream.formats.files.source import Source
from gmstream.formats.text.lines import LINE_FEED, count_lines
from gmstream.pipeline.columns import all_rows
from gmstream.pipeline.details import listed, show
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import LITERAL
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.table import Table, steps

_COMMENTS = rb"(?>\s++|(?://|#|```).*+)*+"
_START = re.compile(_COMMENTS + rb'(?:\{\s*["}]|\[\s*[\[\]{])')
# The first line or, if that is broken, the second is one whole object.
_LINES = re.compile(_COMMENTS + rb'(?=\{)(?:.*\n)?(?!.*\} *\{")\{.*\}[ \t,]*\n')
_BETWEEN = b"[], \t\n"
_SAMPLED_ROWS = 100


class JsonSource(Source):
    has_columns = False

    def __init__(
        self, file: InputFile, head: bytes, blocks: Iterable[bytes], fields: Fields
    ) -> None:
        pieces = cut(file.name, head, blocks, fields)
        first = list(islice(pieces, 1))
        self._pieces = chain(first, pieces)
        self._fields = Fields(unnest=fields.unnest, format="json")
        self._decoders: dict[tuple[int, tuple[str, ...]], MessageDecoder] = {}
        tables = self.parse(first[0].take(slice(_SAMPLED_ROWS)), [], []) if first else []
        names = (
            names for it in tables for names in it.names(all_rows(len(it.rows))[:_SAMPLED_ROWS])
        )
        super().__init__(file.name, file.options, list(dict.fromkeys(chain.from_iterable(names))))

    def has(self, path: str) -> bool:
        return path in self.names

    def pieces(self, paths: Sequence[str] | None) -> Iterator[Messages]:
        return self._pieces

    def parse(
        self, piece: Messages, paths: Sequence[str], rejections: list[Rejection]
    ) -> Iterator[Table]:
        key = threading.get_ident(), tuple(paths)  # A scanner has state, so each thread has one.
        if key not in self._decoders:
            names = [LITERAL + path for path in paths]
            self._decoders[key] = MessageDecoder(Pipeline(self._fields, names=names))
        unreadable: list[Rejection] = []
        for table in self._decoders[key].tables(piece, None, unreadable):
            yield table._replace(rows=piece.offsets[table.rows], metadata=None)
        for row, reason, detail, *_ in map(msgspec.structs.astuple, unreadable):
            shown = show((piece[row].value or b"").decode(errors="replace"))
            detail = detail.replace("message", f"row {shown}", 1)
            rejections.append(Rejection(piece.offsets.item(row), reason, detail))

    def messages(self, piece: Messages) -> list[bytes]:
        return cast(list[bytes], piece.values())


def is_json(head: bytes) -> bool:
    return bool(_START.match(head))


def cut(name: str, head: bytes, blocks: Iterable[bytes], fields: Fields) -> Iterator[Messages]:
    """Pieces that are not empty. With `unnest`, a large document is divided into several rows."""
    unnests = fields.unnest is not None
    pieces = (_lines if _LINES.match(head) else _objects)(name, chain([head], blocks), unnests)
    return filter(len, _in_parts(name, pieces, fields) if unnests else pieces)


def _piece(documents: Sequence[bytes], lines: ArrayLike) -> Messages:
    table = np.zeros(len(documents), ROW)
    table["value_size"] = sizes = np.fromiter(map(len, documents), np.int64)
    table["offset"], table["key_size"], table["value_start"] = lines, -1, sizes.cumsum() - sizes
    # Joining would copy a single large document, which is a bytearray.
    return Messages(documents[0] if len(documents) == 1 else b"".join(documents), table)


def _in_parts(name: str, pieces: Iterable[Messages], fields: Fields) -> Iterator[Messages]:
    """The same pieces, but with each large document split into a piece for each part."""
    wanted = steps(Pipeline(fields).paths)
    for piece in pieces:
        sizes, start = piece.value_sizes, 0
        for place in np.flatnonzero(sizes > splitting.PART_BYTES).tolist():
            yield piece.take(slice(start, place))
            start, line = place + 1, piece.offsets[place]
            document = piece.data if sizes[place] == len(piece.data) else piece[place].value or b""
            for part in _parts(f"{name}, line {line}", document, fields, wanted):
                yield _piece([part], line)
        yield piece.take(slice(start, None))


def _parts(where: str, document: bytes, fields: Fields, wanted: Set[str]) -> Iterator[bytes]:
    try:
        for part in splitting.split(document, fields.unnest, wanted):
            if len(part) > MAX_MESSAGE_BYTES:
                has = listed(list(msgspec.json.decode(part, type=dict[str, msgspec.Raw])))
                raise InputError(
                    f"{where}: the path {fields.unnest!r} does not divide this document into rows "
                    f"of at most {MAX_MESSAGE_BYTES >> 20} MiB, which is the limit. It has {has}"
                )
            yield part
    except (ValueError, RecursionError) as error:
        if len(document) > MAX_MESSAGE_BYTES:
            raise InputError(
                f"{where}: this document is not valid JSON ({error}): mend it"
            ) from None
        yield bytes(document)  # The reader of rows may take it, or else rejects it.


def _large(
    name: str, line: int, start: bytes, blocks: Iterator[bytes], unnests: bool
) -> tuple[Messages, bytes]:
    """The document that begins at `start` and is over the limit of a row, and what follows it."""
    if not (unnests and start.startswith(b"{")):
        advice = ". If it is one JSON document around an array, count it with --unnest"
        raise InputError(f"{too_long(name, line)}{advice * (not unnests)}")
    document, rest = splitting.read_document(name, line, start, blocks)
    return _piece([cast(bytes, document)], line), rest


def _lines(name: str, source: Iterator[bytes], unnests: bool) -> Iterator[Messages]:
    blocks, rest, line = source, b"", 1
    while (block := next(blocks, None)) is not None:
        text = rest + block
        table = np.empty(count_lines(text), ROW)
        size = lib.gm_list_json_lines(text, len(text), line, ffi.from_buffer("gm_message[]", table))
        yield Messages(text, table[:size])
        rest, line = text[text.rfind(b"\n") + 1 :], line + len(table)
        if len(rest) > MAX_MESSAGE_BYTES:
            piece, rest = _large(name, line, rest.lstrip(), source, unnests)
            yield piece
            line += count_lines(piece.data)
            blocks, rest = chain([rest], source), b""


def _objects(name: str, source: Iterator[bytes], unnests: bool) -> Iterator[Messages]:
    """The outermost objects. Any other text between them becomes a row, which is then rejected."""
    blocks, rest, line, open_arrays = source, b"", 1, 0
    while (block := next(blocks, None)) is not None:
        text = rest + block
        bounds = _outermost_braces(name, text, line).tolist()
        end = bounds[-1] if bounds else 0
        starts = [0, *bounds[:-1]] if bounds else []
        parts = [text[start:stop] for start, stop in zip(starts, bounds, strict=True)]
        feeds = np.flatnonzero(np.frombuffer(text, np.uint8, end) == LINE_FEED)
        lines = line + np.searchsorted(feeds, starts)
        between = b"".join(parts[::2])
        open_arrays += between.count(b"[") - between.count(b"]")
        if between.strip(_BETWEEN):
            strays = [_stray(*gap) for gap in zip(parts[::2], lines[::2].tolist(), strict=True)]
            parts[::2], lines[::2] = zip(*strays, strict=True)
            yield _piece(list(filter(None, parts)), lines[list(map(bool, parts))])
        else:
            yield _piece(parts[1::2], lines[1::2])
        rest, line = text[end:], line + len(feeds)
        if len(rest) > (splitting.PART_BYTES if unnests else MAX_MESSAGE_BYTES):
            start = rest.lstrip(_BETWEEN)
            if len(rest) > MAX_MESSAGE_BYTES or start.startswith(b"{"):
                gap = rest[: len(rest) - len(start)]
                open_arrays += gap.count(b"[") - gap.count(b"]")
                piece, rest = _large(name, line + count_lines(gap), start, source, unnests)
                yield piece
                line += count_lines(gap) + count_lines(piece.data)
                blocks, rest = chain([rest], source), b""
    if b"{" in rest or open_arrays + rest.count(b"[") > rest.count(b"]"):
        raise splitting.cut_short(name, line)
    stray, line = _stray(rest, line)
    if stray:
        yield _piece([stray], line)


def _stray(gap: bytes, line: int) -> tuple[bytes, int]:
    return gap.strip(_BETWEEN), line + count_lines(gap[: len(gap) - len(gap.lstrip(_BETWEEN))])


def _outermost_braces(name: str, text: bytes, line: int) -> NDArray[np.intp]:
    """The start and the end of each whole outermost object, in turn."""
    quotes, braces, depth = splitting.find_braces(splitting.without_escapes(text))
    data = np.frombuffer(text, np.uint8)
    closing = data[braces] == ord("}")
    # After a stray closing brace or an unclosed quote, objects can no longer be delimited.
    feeds = np.flatnonzero(data == LINE_FEED)
    errors = [*braces[depth < 0][:1], *feeds[np.searchsorted(quotes, feeds) % 2 == 1][:1]]
    if errors:
        raise InputError(
            f"{name}, line {line + count_lines(text[: min(errors)])}: a brace or a quote has no "
            "partner, so the JSON cannot be read beyond it. Mend that line"
        )
    bounds: NDArray[np.intp] = (braces + closing)[depth == ~closing]
    return bounds[: len(bounds) // 2 * 2]
