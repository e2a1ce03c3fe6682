"""A message's headers as Kafka encodes them: their count, then each one's name and value."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

Header = tuple[str, bytes | None]

NO_HEADERS = b"\0"


def encode_headers(headers: Sequence[Header]) -> bytes:
    parts = (part for name, value in headers for part in (name.encode(), value))
    sized = (zigzag(-1) if part is None else zigzag(len(part)) + part for part in parts)
    return zigzag(len(headers)) + b"".join(sized)


def parse_headers(encoded: bytes) -> Iterator[Header]:
    """The headers in order, up to any that is malformed. To get one by name, use `Messages`."""
    with suppress(IndexError):
        count, at = _read_number(encoded, 0)
        for _ in range(count):
            name, at = _read_span(encoded, at)
            value, at = _read_span(encoded, at)
            yield (name or b"").decode(errors="replace"), value


def zigzag(number: int) -> bytes:
    """A signed number as a varint."""
    rest, encoded = (number << 1) ^ (number >> 63), b""
    while rest >= 0x80:
        rest, encoded = rest >> 7, encoded + bytes([rest & 0x7F | 0x80])
    return encoded + bytes([rest])


def _read_number(encoded: bytes, at: int) -> tuple[int, int]:
    number = 0
    for place, byte in enumerate(encoded[at : at + 10]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), at + place + 1
    raise IndexError


def _read_span(encoded: bytes, at: int) -> tuple[bytes | None, int]:
    size, at = _read_number(encoded, at)
    if at + size > len(encoded):
        raise IndexError
    return (None, at) if size < 0 else (encoded[at : at + size], at + size)
