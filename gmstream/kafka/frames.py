"""Cutting what a socket gives into a broker's replies, with one copy.

aiokafka reads through an asyncio stream, which copies each byte three times and stops the socket
after every 128 kB.
"""

from collections.abc import Iterator

_SIZE_BYTES = 4


class Frames:
    """Each frame is its size and then a reply."""

    def __init__(self) -> None:
        self._parts: list[memoryview] = []
        self._missing, self._is_size = _SIZE_BYTES, True

    def feed(self, data: bytes) -> Iterator[bytes]:
        """The replies that these bytes complete."""
        rest = memoryview(data)
        while len(rest) >= self._missing:
            whole = b"".join([*self._parts, rest[: self._missing]])
            rest, self._parts = rest[self._missing :], []
            if self._is_size:
                self._missing = int.from_bytes(whole)
            else:
                self._missing = _SIZE_BYTES
                yield whole
            self._is_size = not self._is_size
        if rest:
            self._parts.append(rest)
            self._missing -= len(rest)
