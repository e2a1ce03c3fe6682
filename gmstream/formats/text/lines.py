"""Whole lines as bytes, and as arrays of text."""

import re
from codecs import BOM_UTF8

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events._ingest import ffi, lib
from gmstream.pipeline.arrays import bytes_of

LINE_FEED = ord("\n")
BAD_BYTE = "\ufffd"
"""Stands for a byte that is not UTF-8 text."""

_SHOWN_LENGTH = 100
_DEBRIS = re.compile(rb"(?m)^(?:\0|\xef\xbb\xbf)+")
_ESCAPE = re.compile(rb'\\(?:x([0-9a-fA-F]{2})|([\\"bfnrtv]))')
_CONTROLS = {b"b": b"\b", b"f": b"\f", b"n": b"\n", b"r": b"\r", b"t": b"\t", b"v": b"\v"}


def count_lines(text: bytes) -> int:
    """Several times quicker than `bytes.count`."""
    return int(lib.gm_count_lines(ffi.from_buffer("uint8_t[]", text), len(text)))


def with_line_feeds(text: bytes) -> bytes:
    """Also without what is left where files were joined or a log was rotated: marks and zeros."""
    text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
    return _DEBRIS.sub(b"", text) if b"\0" in text or BOM_UTF8[:1] in text else text


def as_utf8(text: bytes) -> bytes:
    """The same object if it is UTF-8 text, and otherwise a copy with BAD_BYTE for other bytes."""
    if b"\0" not in text and text.isascii():
        return text
    valid = text.decode(errors="replace").replace("\0", BAD_BYTE).encode()
    return text if valid == text else valid


def without_comments(text: bytes, comment: str | None) -> bytes:
    """Each comment becomes a blank line, so the other lines keep their numbers."""
    if not comment or (mark := comment.encode()) not in text:
        return text
    return re.sub(rb"\n%b.*" % re.escape(mark), b"\n", b"\n" + text)[1:]


def split_lines(text: bytes) -> pa.StringArray:
    """The lines, without their line feeds."""
    data = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(data == LINE_FEED)
    return spans(data, np.concatenate([[0], ends + 1])[:-1], ends)


def joined(lines: pa.Array) -> bytes:
    """The lines, each with a line feed."""
    offsets, data = bytes_of(pc.binary_join_element_wise(lines.view(pa.binary()), b"", b"\n"))
    return data[offsets[0] :].tobytes()


def spans(
    data: NDArray[np.uint8], starts: NDArray[np.intp], ends: NDArray[np.intp]
) -> pa.StringArray:
    """Parts of the data that are in order and do not overlap.

    They are taken from an array whose items alternate: a part, then the gap before the next.
    """
    if not len(starts):
        return pa.array([], pa.string())
    edges = np.empty(2 * len(starts), np.int32)
    edges[::2], edges[1::2] = starts, ends
    both = pa.StringArray.from_buffers(len(edges) - 1, pa.py_buffer(edges), pa.py_buffer(data))
    return both.take(np.arange(0, len(edges), 2))


def unescape(texts: pa.StringArray) -> pa.StringArray:
    r"""Undo the escapes of Apache, nginx and Zeek. A byte that is not UTF-8 stays as \xhh."""
    if not (bytes_of(texts)[1] == ord("\\")).any():
        return texts
    escaped = pc.match_substring(texts, "\\")
    distinct = texts.filter(escaped).dictionary_encode()
    values = [unescape_bytes(text.encode()) for text in distinct.dictionary.to_pylist()]
    return pc.replace_with_mask(
        texts, escaped, pa.array(values, pa.string()).take(distinct.indices)
    )


def unescape_bytes(text: bytes) -> str:
    def byte(escape: re.Match[bytes]) -> bytes:
        return bytes([int(escape[1], 16)]) if escape[1] else _CONTROLS.get(escape[2], escape[2])

    return _ESCAPE.sub(byte, text).decode(errors="backslashreplace")


def show_line(line: str) -> str:
    shown = repr(line[:_SHOWN_LENGTH])
    return shown + "..." * (len(line) > _SHOWN_LENGTH)
