"""Cuts delimited text into records, which quoted line breaks make differ from lines.

Arrow's parser is quick, but it numbers no lines and stops at the first ragged row. Counting the
quotes before a line feed or a separator tells whether it is quoted, once every quote is regular.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.events.limits import MAX_MESSAGE_BYTES
from gmstream.files.table import bytes_of
from gmstream.files.text import LINE_FEED, count_lines

_QUOTE = ord('"')


class TextPiece(NamedTuple):
    """Whole records, with regular quotes."""

    text: bytes
    first_line: int
    lines: int


def cut(name: str, blocks: Iterable[bytes], separator: str, line: int) -> Iterator[TextPiece]:
    rest = b""
    for block in blocks:
        text = rest + block
        end = text.rfind(b"\n") + 1
        if not end and len(text) > MAX_MESSAGE_BYTES:
            raise too_long(name, line)
        text, rest = text[:end], text[end:]
        if b'"' in text:
            text = _regular(text, separator, may_go_on=len(text) <= MAX_MESSAGE_BYTES)
            end = _last_end(text)
            text, rest = text[:end], text[end:] + rest
        if text:
            yield (piece := TextPiece(text, line, count_lines(text)))
            line += piece.lines
    if rest:
        yield TextPiece(_regular(rest, separator, may_go_on=False), line, count_lines(rest))


def too_long(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line}: a row is longer than {MAX_MESSAGE_BYTES >> 20} MiB, which is the "
        "limit. Check that the file is CSV, JSON or Parquet"
    )


def split(piece: TextPiece) -> tuple[pa.StringArray, NDArray[np.int64]]:
    """The records with their line feeds, and the line on which each begins."""
    data = np.frombuffer(piece.text, np.uint8)
    feeds = np.flatnonzero(data == LINE_FEED)
    last_lines = np.flatnonzero(_unquoted(data, feeds))
    offsets = np.concatenate([[0], feeds[last_lines] + 1]).astype(np.int32)
    records = pa.StringArray.from_buffers(
        len(last_lines), pa.py_buffer(offsets), pa.py_buffer(piece.text)
    )
    return records, piece.first_line + np.concatenate([[0], last_lines[:-1] + 1])


def count_cells(records: pa.StringArray, separator: str) -> NDArray[np.intp]:
    offsets, data = bytes_of(records)
    marks = np.flatnonzero(data == ord(separator))
    return np.diff(np.searchsorted(marks[_unquoted(data, marks)], offsets)) + 1


def padded(records: pa.StringArray, separator: str, counts: NDArray[np.intp]) -> bytes:
    """Records without line feeds as text, with some empty cells added to each."""
    lines = pc.binary_join_element_wise(records, pc.binary_repeat(separator, counts), "\n", "")
    return bytes_of(lines)[1].tobytes()


def _unquoted(data: NDArray[np.uint8], places: NDArray[np.intp]) -> NDArray[np.bool_]:
    return np.asarray(np.searchsorted(np.flatnonzero(data == _QUOTE), places) & 1 == 0)


def _last_end(text: bytes) -> int:
    data = np.frombuffer(text, np.uint8)
    if np.count_nonzero(data == _QUOTE) % 2 == 0:
        return len(text)
    feeds = np.flatnonzero(data == LINE_FEED)
    return int(feeds[_unquoted(data, feeds)].max(initial=-1)) + 1


def _regular(text: bytes, separator: str, *, may_go_on: bool) -> bytes:
    """The same lines, with quotes only around whole cells and doubled within them.

    A quote that does not enclose a cell, as in `5" disk`, is part of its text. So one that is
    never closed costs no other row. With `may_go_on`, the last cell may be left open.
    """
    data = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(data == _QUOTE)
    borders = np.zeros(256, np.bool_)
    borders[[_QUOTE, LINE_FEED, ord(separator)]] = True
    # Before the first byte, the index -1 finds the final line feed.
    opening, closing = borders[data[quotes[::2] - 1]], borders[data[quotes[1::2] + 1]]
    if opening.all() and closing.all() and (may_go_on or len(quotes) % 2 == 0):
        return text
    mark = re.escape(separator)
    pad = "" if separator == " " else " *"
    close = rf'"(?={pad}[{mark}\n])' + (r"|\Z" if may_go_on else "")
    cell = (
        rf'(?<![^{mark}\n])(?:{pad}("(?:[^"]++|"")*+(?:{close})){pad}|[^{mark}\n"]*+"[^{mark}\n]*)'
    )
    return re.sub(cell.encode(), lambda m: m[1] or b'"%b"' % m[0].replace(b'"', b'""'), text)
