"""A file of JSON, whose rows are read as a worker's messages are.

The scanner reads a piece, or msgspec does if it has a row that the scanner leaves.
"""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain, islice
from typing import Any, cast

import msgspec
import numpy as np
from numpy.typing import NDArray

from gmstream.events.batch import RejectedRow
from gmstream.events.details import show
from gmstream.events.fields import Fields
from gmstream.events.messages.documents import Json
from gmstream.events.messages.errors import InvalidMessage
from gmstream.events.messages.packed import Messages
from gmstream.events.messages.scanner import ScannedJson, Scanner
from gmstream.events.nested import Expander
from gmstream.events.raw import RawColumns, RawRecords, names_in, record_type
from gmstream.files import json_rows
from gmstream.files.input_file import InputFile
from gmstream.files.table import ParsedPiece

_SAMPLED_ROWS = 100


class JsonTable:
    has_columns = False
    unit = "line"
    usual_decimal: str | None = "."

    def __init__(
        self, file: InputFile, head: bytes, blocks: Iterable[bytes], fields: Fields
    ) -> None:
        self.file = file
        pieces = json_rows.cut(file.name, head, blocks, fields)
        first = list(islice(pieces, 1))
        self._pieces = chain(first, pieces)
        # The scanner reads one value of each field, so it cannot unnest.
        self._rare = None if fields.unnest else Expander(fields).more
        self._scanners: dict[tuple[int, tuple[str, ...]], Scanner] = {}
        sample = _documents(first[0].take(slice(_SAMPLED_ROWS))) if first else []
        names = (_names(_parser(()), document) for document in sample)
        self.names: Sequence[str] = list(dict.fromkeys(chain.from_iterable(names)))

    def has(self, path: str) -> bool:
        return path in self.names

    def pieces(self, paths: Sequence[str] | None) -> Iterator[Messages]:
        return self._pieces

    def parse(self, piece: Messages, paths: Sequence[str]) -> ParsedPiece:
        parser = _parser(tuple(paths))

        def names(where: NDArray[np.intp]) -> list[tuple[str, ...]]:
            places = origins[where].tolist()
            found = {place: _names(parser, piece[place].value or b"") for place in set(places)}
            return [found[place] for place in places]

        rejections: list[RejectedRow] = []
        raw: RawColumns | RawRecords
        if (scanned := self._scan(piece, tuple(paths))) and scanned.counts.all():
            raw, counts = RawColumns(scanned.column, names), scanned.counts
        else:
            records, counts = _records(parser, piece, rejections)
            raw = RawRecords(records, names)
        origins = np.arange(len(piece))
        if not (counts == 1).all():
            origins = np.repeat(origins, counts)
        return ParsedPiece(raw, piece.offsets[origins], rejections)

    def messages(self, piece: Messages) -> list[bytes]:
        return _documents(piece)

    def _scan(self, piece: Messages, paths: tuple[str, ...]) -> ScannedJson | None:
        if self._rare is None:
            return None
        key = threading.get_ident(), paths  # A scanner has state, so threads cannot share one.
        if key not in self._scanners:
            rare = [path for path in paths if path in self._rare]
            self._scanners[key] = Scanner([path for path in paths if path not in rare], rare)
        return self._scanners[key].scan(piece)


def _records(
    parser: Json, piece: Messages, rejections: list[RejectedRow]
) -> tuple[list[Any], NDArray[np.int64]]:
    """The records of all the documents, and how many each has."""
    documents = _documents(piece)
    with suppress(msgspec.DecodeError, ValueError, RecursionError):
        return list(map(parser.read_one, documents)), np.ones(len(piece), np.int64)
    groups: list[list[Any]] = []
    for document, line in zip(documents, piece.offsets.tolist(), strict=True):
        try:
            groups.append(parser.read(document))
        except InvalidMessage as error:
            groups.append([])
            shown = show(document.decode(errors="replace"))
            detail = str(error).replace("message", f"row {shown}", 1)
            rejections.append(RejectedRow(line, error.reason, detail))
    return list(chain.from_iterable(groups)), np.array(list(map(len, groups)), np.int64)


def _documents(piece: Messages) -> list[bytes]:
    return cast(list[bytes], piece.values())


@lru_cache(maxsize=16)
def _parser(paths: tuple[str, ...]) -> Json:
    return Json(record_type(paths))


def _names(parser: Json, document: bytes) -> tuple[str, ...]:
    objects = parser.objects(document)
    return names_in(objects[0], limit=len(document)) if objects else ()
