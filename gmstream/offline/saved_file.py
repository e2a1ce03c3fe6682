"""The bytes of a saved file, written and read a block at a time. docs/files.md specifies them."""

import contextlib
import os
import struct
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.errors import FormatError, GmstreamError, InputError
from gmstream.formats.files.input_file import InputFile
from gmstream.offline.rows import rows_of, texts_in
from gmstream.sketch.texts import Texts
from gmstream.windows import Pane

# As in PNG: a transfer in text mode alters these bytes, so the damage is detected.
MAGIC = b"\x89GMF\r\n\x1a\n"
EXPORT = 4
# The pane's start, from version 2 its end too, the lengths of the key and of the sketch, and in
# version 3 the measure's number.
ENTRIES = {1: struct.Struct("<qII"), 2: struct.Struct("<qqII"), 3: struct.Struct("<qqIII")}
_HEADER = struct.Struct("<8sHHIQQQQI")
_BLOCK = struct.Struct("<II")  # of an export: how many entries it has, and their tier
_BLOCK_ENTRY = np.dtype("<i8,<i8,<u4,<u4,<u4")
_CHECKSUM = struct.Struct("<I")
_BLOCK_BYTES, _MAX_READ_BYTES = 2**22, 2**28


class Header(NamedTuple):
    version: int
    k: int
    seed: int
    window_ms: int = 0
    hop_ms: int = 0
    entry_count: int = 0


@contextlib.contextmanager
def replacing(path: Path, *, is_private: bool) -> Iterator[IO[bytes]]:
    """Write a temporary file and rename it, so that a failure leaves the old file intact."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".gmstream-{uuid.uuid4().hex[:12]}.partial")
    allowed = 0o600 if is_private else 0o666
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, allowed)) as file:
            if target.exists():
                partial.chmod(target.stat().st_mode & allowed)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


def check_target(path: Path, magic: bytes = MAGIC) -> None:
    """Raise if `path` is not writable, or holds anything but sketches.

    Call it before reading: it fails early, and a mistyped --save cannot overwrite an input file.
    """
    try:
        if not path.exists():
            if not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
                raise InputError(f"cannot write {path}: its folder is missing or read-only")
            return
        if path.is_file():
            with path.open("rb") as file:
                if file.read(len(magic)) in (magic, b""):
                    return
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    raise InputError(f"{path} is there already and holds no sketches: save to another name")


def write(file: IO[bytes], header: Header, description: bytes, entries: Iterable[bytes]) -> None:
    head = _HEADER.pack(MAGIC, header.version, 0, *header[1:], len(description)) + description
    file.write(head)
    checksum = zlib.crc32(head)
    for part in entries:
        file.write(part)
        checksum = zlib.crc32(part, checksum)
    file.write(_CHECKSUM.pack(checksum))


def blocks(pages: Iterable[tuple[int, pa.Table]]) -> Iterator[bytes]:
    """The entries of an export, from each page of rows and its tier's level."""
    for level, rows in pages:
        sizes = (pc.binary_length(rows[name]) for name in ("key", "value"))
        columns = rows["start"], rows["end"], *sizes, rows["measure"]
        yield _BLOCK.pack(len(rows), level)
        yield np.rec.fromarrays([it.to_numpy() for it in columns], _BLOCK_ENTRY).tobytes()
        yield from (texts_in(rows[name]).data for name in ("key", "value"))
    yield _BLOCK.pack(0, 0)


class SavedBytes:
    """Reads within `checked`. A file is known to be sound only once `rows` has ended."""

    def __init__(self, source: InputFile) -> None:
        self.name, self._blocks = source.name, source.blocks()
        self._buffer, self._at = b"", 0
        self.checksum = self.size = 0

    @contextlib.contextmanager
    def checked(self) -> Iterator[None]:
        """Tell damage, which may show as any other fault, from a file that was written wrongly."""
        try:
            yield
        except (struct.error, ValueError, GmstreamError) as error:
            if isinstance(error, _UnknownVersionError):
                raise
            while self._fill(_BLOCK_BYTES):
                self._take(_BLOCK_BYTES)
            self._take(max(len(self._buffer) - self._at - _CHECKSUM.size, 0))
            if self._buffer[self._at :] != _CHECKSUM.pack(self.checksum):
                text = f"{self.name} is cut short or damaged: copy it again, or count again"
                raise FormatError(text) from None
            if isinstance(error, InputError | FormatError | struct.error | ValueError):
                raise FormatError(f"{self.name} is not a valid file of sketches: {error}") from None
            raise

    def head(self) -> tuple[Header, bytes]:
        """The header and the description."""
        _, version, flags, *members, length = _HEADER.unpack(self._read(_HEADER.size))
        if not 1 <= version <= EXPORT or flags:
            raise _UnknownVersionError(
                f"{self.name} has format version {version} and flags {flags:#x}, and this release "
                f"reads versions 1 to {EXPORT} with none: upgrade gmstream"
            )
        return Header(version, *members), self._read(length)

    def rows(self, header: Header, pane_of: Callable[..., Pane]) -> Iterator[tuple[int, pa.Table]]:
        """Blocks of entries, each with its tier's level. `pane_of` is given an entry's bounds."""
        yield from self._in_blocks() if header.version == EXPORT else self._singly(header, pane_of)
        if self._fill(1) or self._buffer[self._at :] != _CHECKSUM.pack(self.checksum):
            raise ValueError("its length does not match its count of sketches")

    def _singly(
        self, header: Header, pane_of: Callable[..., Pane]
    ) -> Iterator[tuple[int, pa.Table]]:
        layout, places, keys, values, began = ENTRIES[header.version], [], [], [], self.size
        for left in reversed(range(header.entry_count)):
            head = layout.unpack(self._read(layout.size))
            *bounds, key_size, size, measure = head if header.version == 3 else (*head, 0)
            places.append((*pane_of(*bounds), min(measure, 2**31 - 1), 0))
            keys.append(self._read(key_size))
            values.append(self._read(size))
            if not left or self.size > began + _BLOCK_BYTES:
                yield 0, rows_of(places, keys, values)
                places, keys, values, began = [], [], [], self.size

    def _in_blocks(self) -> Iterator[tuple[int, pa.Table]]:
        while (block := _BLOCK.unpack(self._read(_BLOCK.size)))[0]:
            entries = np.frombuffer(self._read(block[0] * _BLOCK_ENTRY.itemsize), _BLOCK_ENTRY)
            start, end, *sizes, measure = (entries[name] for name in _BLOCK_ENTRY.names or ())
            bounds = (np.append(0, lengths.cumsum(dtype=np.int64)) for lengths in sizes)
            keys, values = (Texts(self._read(int(starts[-1])), starts) for starts in bounds)
            places = np.stack([start, end, measure, np.zeros_like(start)], axis=1)
            yield block[1], rows_of(places, keys, values)

    def _read(self, size: int) -> bytes:
        if size > _MAX_READ_BYTES or not self._fill(size):
            raise ValueError("its length does not match its count of sketches")
        return self._take(size)

    def _fill(self, size: int) -> bool:
        """Whether there are so many more bytes, before the checksum."""
        if (lacking := self._at + size + _CHECKSUM.size - len(self._buffer)) > 0:
            parts = [self._buffer[self._at :]]
            while lacking > 0 and (block := next(self._blocks, b"")):
                parts.append(block)
                lacking -= len(block)
            self._buffer, self._at = b"".join(parts), 0
        return lacking <= 0

    def _take(self, size: int) -> bytes:
        data = self._buffer[self._at : self._at + size]
        self._at, self.size = self._at + size, self.size + size
        self.checksum = zlib.crc32(data, self.checksum)
        return data


class _UnknownVersionError(FormatError):
    pass
