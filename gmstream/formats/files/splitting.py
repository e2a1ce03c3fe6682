"""A JSON document too large to parse at once, as small ones that `unnest` to the same events.

CloudTrail and OpenTelemetry write a whole file as one object around one array. A field that
encloses the array may come after it, so the document's text is held in memory. Only its parts are
ever parsed.
"""

from collections.abc import Iterator, Set

import msgspec
import numpy as np
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.events.limits import MAX_MESSAGE_EVENTS
from gmstream.pipeline.table import splits

MAX_DOCUMENT_BYTES = 1 << 30
PART_BYTES = 2 * MAX_MESSAGE_EVENTS  # An element and its comma take two bytes or more.
# Each part repeats the unused fields up to this size, so that an error can list their names.
_MAX_UNWANTED_BYTES = 1024

_members = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_items = msgspec.json.Decoder(list[msgspec.Raw]).decode


def without_escapes(text: bytes) -> bytes:
    """Text of the same length, in which every quote begins or ends a string."""
    return text.replace(b"\\\\", b"..").replace(b'\\"', b"..") if b"\\" in text else text


def find_braces(text: bytes, in_string: int = 0) -> tuple[NDArray[np.intp], ...]:
    """The offsets of the quotes and of the braces outside strings, and the depth after each brace.

    The text is `without_escapes`. `in_string` is 1 if it begins inside a string.
    """
    data = np.frombuffer(text, np.uint8)
    quotes = np.flatnonzero(data == ord('"'))
    braces = np.flatnonzero((data == ord("{")) | (data == ord("}")))
    braces = braces[np.searchsorted(quotes, braces) % 2 == in_string]
    return quotes, braces, np.cumsum(np.where(data[braces] == ord("}"), -1, 1))


def read_document(
    name: str, line: int, start: bytes, blocks: Iterator[bytes]
) -> tuple[bytearray, bytes]:
    """The object that `start` begins, read on to its closing brace, and what came after that."""
    document, block, depth, in_string, escaped = bytearray(), start, 0, 0, False
    while True:
        text = without_escapes(b"." + block[1:] if escaped and block else block)
        escaped = text.endswith(b"\\") if block else escaped
        quotes, braces, depths = find_braces(text, in_string)
        depths += depth
        if len(ends := braces[depths == 0]):
            document += block[: ends[0] + 1]
            return document, block[ends[0] + 1 :]
        document += block
        depth, in_string = depths[-1] if len(depths) else depth, (in_string + len(quotes)) % 2
        if len(document) > MAX_DOCUMENT_BYTES:
            raise InputError(
                f"{name}, line {line}: a JSON document is longer than {MAX_DOCUMENT_BYTES >> 20:,} "
                "MiB, which is the limit. Split it, or write one element on each line"
            )
        if (following := next(blocks, None)) is None:
            raise cut_short(name, line)
        block = following


def cut_short(name: str, line: int) -> InputError:
    return InputError(
        f"{name} ends in the middle of its JSON, after line {line}: it is cut short, or a "
        "bracket or a quote is missing"
    )


def split(
    value: "bytes | bytearray | msgspec.Raw", path: str | None, wanted: Set[str]
) -> Iterator[bytes]:
    """Values of about PART_BYTES, each with some of the elements and all that encloses them.

    `wanted` are the names of the fields that will be read. Raises what msgspec does.
    """
    start = bytes(memoryview(value)[:1]) if len(value) > PART_BYTES else b""
    if start == b"[":
        yield from _split_array(_items(value), path, wanted)
        return
    members = _members(value) if start == b"{" and path else {}
    name, rest = next((s for s in reversed(list(splits(path or ""))) if s[0] in members), ("", ""))
    if not name:
        yield bytes(value)
        return
    array = members.pop(name)
    kept = {n: m for n, m in members.items() if n in wanted or len(m) <= _MAX_UNWANTED_BYTES}
    for part in split(array, rest, wanted):
        yield msgspec.json.encode(kept | {name: msgspec.Raw(part)})


def _split_array(items: list[msgspec.Raw], path: str | None, wanted: Set[str]) -> Iterator[bytes]:
    ends, start = np.cumsum(np.fromiter(map(len, items), np.int64, len(items)) + 1), 0
    while start < len(items):
        before = ends[start - 1] if start else 0
        stop = int(np.searchsorted(ends, before + PART_BYTES, "right"))
        if stop > start:
            yield msgspec.json.encode(items[start:stop])
        else:
            yield from (b"[%b]" % part for part in split(items[start], path, wanted))
        start = max(stop, start + 1)
