"""JSON: one object on each line, or objects in an array or spread over lines.

msgspec parses them, as it does a worker's messages. Arrow's reader wants one type in a column,
and would round long ids and stop at the first bad line.
"""

import re
from collections.abc import Iterable, Iterator, Sequence, Set
from functools import lru_cache
from itertools import chain, islice
from typing import Any, NamedTuple, cast

import msgspec
import numpy as np
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.events.batch import RejectedRow
from gmstream.events.details import show
from gmstream.events.fields import Fields
from gmstream.events.limits import MAX_MESSAGE_BYTES
from gmstream.events.lines.text import LINE_FEED, count_lines
from gmstream.events.messages.documents import Json
from gmstream.events.messages.errors import InvalidMessage
from gmstream.events.nested import Expander
from gmstream.events.raw import RawRecords, record_type, steps
from gmstream.files import splitting
from gmstream.files.input_file import InputFile
from gmstream.files.table import ParsedPiece, listed
from gmstream.files.text import too_long

_SAMPLED_ROWS = 100
_COMMENTS = rb"(?>\s++|(?://|#|```).*+)*+"
_START = re.compile(_COMMENTS + rb'(?:\{\s*["}]|\[\s*[\[\]{])')
# The first line or, if that is broken, the second is one whole object.
_LINES = re.compile(_COMMENTS + rb'(?=\{)(?:.*\n)?(?!.*\} *\{")\{.*\}[ \t,]*\n')
_BETWEEN = b"[], \t\n"


class JsonPiece(NamedTuple):
    documents: list[bytes]
    lines: NDArray[np.int64]


def is_json(head: bytes) -> bool:
    return bool(_START.match(head))


class JsonTable:
    has_columns = False
    unit = "line"
    usual_decimal: str | None = "."

    def __init__(
        self, file: InputFile, head: bytes, blocks: Iterable[bytes], fields: Fields
    ) -> None:
        self.file = file
        unnests = fields.unnest is not None
        cut = _lines if _LINES.match(head) else _objects
        pieces = cut(file.name, chain([head], blocks), unnests)
        if unnests:
            pieces = _in_parts(file.name, pieces, fields)
        pieces = filter(lambda piece: piece.documents, pieces)
        first = list(islice(pieces, 1))
        self._pieces = chain(first, pieces)
        sample = first[0].documents[:_SAMPLED_ROWS] if first else []
        names = (_names(_parser(()), document) for document in sample)
        self.names: Sequence[str] = list(dict.fromkeys(chain.from_iterable(names)))

    def has(self, path: str) -> bool:
        return path in self.names

    def pieces(self, paths: Sequence[str] | None) -> Iterator[JsonPiece]:
        return self._pieces

    def parse(self, piece: JsonPiece, paths: Sequence[str]) -> ParsedPiece:
        parser, (documents, lines) = _parser(tuple(paths)), piece
        rejections = []
        try:
            records = list(map(parser.read_one, documents))
            origins = np.arange(len(documents))
        except (msgspec.DecodeError, ValueError, RecursionError):
            groups: list[list[Any]] = []
            for document, line in zip(documents, lines.tolist(), strict=True):
                try:
                    groups.append(parser.read(document))
                except InvalidMessage as error:
                    groups.append([])
                    shown = show(document.decode(errors="replace"))
                    detail = str(error).replace("message", f"row {shown}", 1)
                    rejections.append(RejectedRow(line, error.reason, detail))
            records = list(chain.from_iterable(groups))
            origins = np.repeat(np.arange(len(documents)), list(map(len, groups)))

        def names(where: NDArray[np.intp]) -> list[tuple[str, ...]]:
            places = origins[where].tolist()
            found = {place: _names(parser, documents[place]) for place in set(places)}
            return [found[place] for place in places]

        return ParsedPiece(RawRecords(records, names), lines[origins], rejections)

    def messages(self, piece: JsonPiece) -> list[bytes]:
        return piece.documents


@lru_cache(maxsize=16)
def _parser(paths: tuple[str, ...]) -> Json:
    return Json(record_type(paths))


def _names(parser: Json, document: bytes) -> tuple[str, ...]:
    try:
        return next(iter(parser.names(document)), ())
    except InvalidMessage:
        return ()


def _in_parts(name: str, pieces: Iterable[JsonPiece], fields: Fields) -> Iterator[JsonPiece]:
    """The same pieces, but with each large document split into a piece for each part."""
    wanted = steps(Expander(fields).paths)
    for documents, lines in pieces:
        sizes, start = np.fromiter(map(len, documents), np.int64), 0
        for place in np.flatnonzero(sizes > splitting.PART_BYTES).tolist():
            yield JsonPiece(documents[start:place], lines[start:place])
            start, line = place + 1, lines[place : place + 1]
            for part in _parts(f"{name}, line {line[0]}", documents[place], fields, wanted):
                yield JsonPiece([part], line)
        yield JsonPiece(documents[start:], lines[start:])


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
        yield bytes(document)  # The row parser may repair it, and otherwise rejects it.


def _large(
    name: str, line: int, start: bytes, blocks: Iterator[bytes], unnests: bool
) -> tuple[JsonPiece, bytes]:
    """The document that begins at `start` and is over the limit of a row, and what follows it."""
    if not (unnests and start.startswith(b"{")):
        advice = ". If it is one JSON document around an array, count it with --unnest"
        raise InputError(f"{too_long(name, line)}{advice * (not unnests)}")
    document, rest = splitting.read_document(name, line, start, blocks)
    return JsonPiece([cast(bytes, document)], np.array([line])), rest


def _lines(name: str, source: Iterator[bytes], unnests: bool) -> Iterator[JsonPiece]:
    blocks, rest, line = source, b"", 1
    while (block := next(blocks, None)) is not None:
        *documents, rest = (rest + block).split(b"\n")
        lines = np.arange(line, line + len(documents))
        line += len(documents)
        documents = [document.strip(b" \t,") for document in documents]
        if not all(documents):
            lines = lines[list(map(bool, documents))]
            documents = list(filter(None, documents))
        yield JsonPiece(documents, lines)
        if len(rest) > MAX_MESSAGE_BYTES:
            piece, rest = _large(name, line, rest.lstrip(), source, unnests)
            yield piece
            line += piece.documents[0].count(b"\n")
            blocks, rest = chain([rest], source), b""


def _objects(name: str, source: Iterator[bytes], unnests: bool) -> Iterator[JsonPiece]:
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
            yield JsonPiece(list(filter(None, parts)), lines[list(map(bool, parts))])
        else:
            yield JsonPiece(parts[1::2], lines[1::2])
        rest, line = text[end:], line + len(feeds)
        if len(rest) > (splitting.PART_BYTES if unnests else MAX_MESSAGE_BYTES):
            start = rest.lstrip(_BETWEEN)
            if len(rest) > MAX_MESSAGE_BYTES or start.startswith(b"{"):
                gap = rest[: len(rest) - len(start)]
                open_arrays += gap.count(b"[") - gap.count(b"]")
                piece, rest = _large(name, line + count_lines(gap), start, source, unnests)
                yield piece
                line += count_lines(gap) + piece.documents[0].count(b"\n")
                blocks, rest = chain([rest], source), b""
    if b"{" in rest or open_arrays + rest.count(b"[") > rest.count(b"]"):
        raise splitting.cut_short(name, line)
    stray, line = _stray(rest, line)
    if stray:
        yield JsonPiece([stray], np.array([line]))


def _stray(gap: bytes, line: int) -> tuple[bytes, int]:
    return gap.strip(_BETWEEN), line + count_lines(gap[: len(gap) - len(gap.lstrip(_BETWEEN))])


def _outermost_braces(name: str, text: bytes, line: int) -> NDArray[np.intp]:
    """The start and the end of each whole outermost object, in turn."""
    if b"\\" in text:
        text = text.replace(b"\\\\", b"..").replace(b'\\"', b"..")
    data = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(data == ord('"'))
    braces = np.flatnonzero((data == ord("{")) | (data == ord("}")))
    braces = braces[np.searchsorted(quotes, braces) % 2 == 0]
    closing = data[braces] == ord("}")
    depth = np.cumsum(np.where(closing, -1, 1))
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
