"""A file or standard input as plain bytes, whatever it was compressed with."""

import codecs
import contextlib
import gzip
import io
import os
import select
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from gmstream.errors import ConfigError, InputError
from gmstream.events.limits import MAX_MESSAGE_BYTES
from gmstream.formats.text.lines import count_lines, with_line_feeds

STANDARD_INPUT = "-"
BLOCK_BYTES = 4 << 20  # Each piece holds the GIL for about a millisecond, whatever its size.

NAME_THE_ENCODING = (
    "Name its encoding, such as --encoding cp1252 for Windows in Western Europe and the Americas, "
    "or --encoding utf-16 for Excel's Unicode text"
)

_HEAD_BYTES = 16
_TAR_MARK, _TAR_MARK_AT = b"ustar", 257
_FOLLOW_S = 1
_CODECS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x50\x2a\x4d\x18": "zstd"}
_UNSUPPORTED = {
    b"PK\x03\x04": "a zip archive or an Excel workbook: unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save it as CSV",
    b"\xfd7zXZ\x00": "compressed with xz: pipe it in, as in `xzcat FILE | gmstream count -`",
    b"BZh91AY": "compressed with bzip2: pipe it in, as in `bzcat FILE | gmstream count -`",
    b"\x04\x22\x4d\x18": "compressed with LZ4: pipe it in, as in `lz4cat FILE | gmstream count -`",
    b"\xff\x06\0\0sNaPpY": "compressed with Snappy: unpack it",
    b"\x1f\x9d": "compressed with compress: pipe it in, as in `zcat FILE | gmstream count -`",
    b"7z\xbc\xaf": "a 7z archive: unpack it",
    b"Rar!\x1a": "a RAR archive: unpack it",
    b"SQLite format 3": "an SQLite database: export the table as CSV",
    b"ORC\n": "an ORC file: save it as Parquet",
    b"ARROW1\x00": "an Arrow file: save it as Parquet",
    b"Obj\x01": "an Avro file: save it as Parquet or JSON Lines",
}


class NoRows(InputError):
    """A file with nothing to count. Inside a folder, it is skipped."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """Settings that cannot always be detected, and callbacks for notes and progress."""

    encoding: str | None = None
    totals: str | None = None
    """What to do with a last row that looks like totals: skip or count. By default, stop."""
    note: Callable[[str], None] = lambda text: None
    """Called with a sentence about each guess that was made."""
    progress: Callable[[int], None] = lambda count: None
    """Called with the number of stored bytes read since the last call."""
    keywords: bool = False
    """Whether the user gave the settings in Python, and not as flags."""
    follows: bool = False
    """Whether a slow pipe's rows are wanted as they come, and not in full blocks."""

    def __post_init__(self) -> None:
        try:
            "".encode(self.encoding or "utf-8").decode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise ConfigError(
                f"encoding is {self.encoding!r}: use a name such as cp1252, latin-1 or shift-jis"
            ) from None

    def spell(self, setting: str, value: object = None) -> str:
        """A setting as the user would write it, for advice."""
        if self.keywords:
            return f"{setting}={'...' if value is None else repr(value)}"
        flag = "--" + setting.replace("_", "-")
        return flag if value is None or value is True else f"{flag} {value!r}"


class InputFile:
    """The bytes of one file. `head` is their beginning, which tells the format."""

    def __init__(self, path: str, file: IO[bytes], options: Options, folder: str | None) -> None:
        self.name, self.options = printable_name(path), options
        self.path, self.folder = path, folder
        self.is_followed = options.follows and not file.seekable()
        """Whether a block may be small, being all that a pipe gave in a second."""
        read = partial(_read_briefly, file) if self.is_followed else file.read
        self._stream: Any = _ProgressReader(read, options.progress)
        self._codec = None
        self.head = self._unread = self._read(_HEAD_BYTES)
        self._codec = next((c for mark, c in _CODECS.items() if self.head.startswith(mark)), None)
        if self._codec:
            self._stream.unread = self.head
            if self._codec == "gzip":  # Arrow refuses the zeros that tapes and some tools pad with.
                self._stream = gzip.GzipFile(fileobj=self._stream)
            else:
                self._stream = pa.CompressedInputStream(self._stream, self._codec)
            self.head = self._unread = self._read(_HEAD_BYTES)
        self.seekable_file = file if file.seekable() and not self._codec else None
        for mark, advice in _UNSUPPORTED.items():
            if self.head.startswith(mark):
                raise InputError(f"{self.name} is {advice}")

    def blocks(self) -> Iterator[bytes]:
        while block := self._unread + self._read(self._block_size()):
            if self._unread and block.startswith(_TAR_MARK, _TAR_MARK_AT):
                raise InputError(f"{self.name} is a tar archive: unpack it, and give its folder")
            self._unread = b""
            yield block

    def text_blocks(self) -> Iterator[bytes]:
        """The text in UTF-8 with line feeds. The last block ends with one."""
        encoding, line, rest = self.options.encoding or "utf-8", 1, b""
        try:
            for text in _in_utf8(self.blocks(), encoding):
                block = rest + text
                end = len(block) - block.endswith(b"\r")  # its line feed may come next
                block, rest = with_line_feeds(block[:end]), block[end:]
                line += count_lines(block)
                yield block
        except UnicodeError as error:
            line += getattr(error, "object", b"")[: getattr(error, "start", 0)].count(b"\n")
            raise InputError(
                f"{self.name}, line {line}: this is not {encoding.upper()} text. "
                + NAME_THE_ENCODING
            ) from None
        yield b"\n"

    def _block_size(self) -> int:
        """Up to the end of a line if one is near, which saves its reader from copying the block."""
        if (file := self.seekable_file) is None:
            return BLOCK_BYTES
        with contextlib.suppress(OSError):
            ahead = os.pread(file.fileno(), BLOCK_BYTES >> 8, file.tell() + BLOCK_BYTES)
            return BLOCK_BYTES + ahead.find(b"\n") + 1
        return BLOCK_BYTES

    def _read(self, size: int) -> bytes:
        try:
            return bytes(self._stream.read(size))
        except (OSError, EOFError, zlib.error) as error:
            if isinstance(error, OSError) and (error.errno or not self._codec):
                raise unreadable(self.name, error) from None
            raise InputError(
                f"{self.name} is cut short or damaged ({self._codec}: {error}): copy it again"
            ) from None


@contextlib.contextmanager
def open_input(
    path: str | os.PathLike[str], options: Options, folder: str | None = None
) -> Iterator[InputFile]:
    """`folder` is the one that the user named, if the file was found in one."""
    name = printable_name(os.fspath(path))
    with contextlib.ExitStack() as stack:
        try:
            file = (
                sys.stdin.buffer
                if path == STANDARD_INPUT
                else stack.enter_context(Path(path).open("rb"))
            )
        except OSError as error:
            raise unreadable(name, error) from None
        try:
            yield InputFile(os.fspath(path), file, options, folder)
        except OSError as error:  # those of reading the file itself are InputErrors by now
            raise InputError(
                f"cannot hold part of {name} in a temporary file ({error.strerror}): "
                "set TMPDIR to a folder with room"
            ) from None


def printable_name(path: str) -> str:
    if path == STANDARD_INPUT:
        return "standard input"
    return path if path.isprintable() else repr(path)


def too_long(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line}: a row is longer than {MAX_MESSAGE_BYTES >> 20} MiB, which is the "
        "limit. Check that the file is CSV, JSON, Parquet or a log"
    )


def unreadable(name: str, error: OSError) -> InputError:
    return InputError(f"cannot read {name}: {error.strerror or error}")


def _in_utf8(blocks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    is_utf8 = codecs.lookup(encoding).name == "utf-8"
    for block in blocks:
        # Most text is ASCII, which needs no copy unless the last block ended inside a character.
        is_ready = is_utf8 and block.isascii() and not decoder.getstate()[0]
        yield block if is_ready else decoder.decode(block).encode()
    yield decoder.decode(b"", final=True).encode()


def _read_briefly(pipe: IO[bytes], size: int) -> bytes:
    """What comes within a second of the first byte, or a whole head. Empty only at the end."""
    number = pipe.fileno()  # `select` could not see what the file object had buffered
    data = bytearray(part := os.read(number, size))
    deadline = time.monotonic() + _FOLLOW_S
    while part and len(data) < size:
        left = deadline - time.monotonic()
        if size > _HEAD_BYTES and (left <= 0 or not select.select([number], [], [], left)[0]):
            break
        data += (part := os.read(number, size - len(data)))
    return bytes(data)


class _ProgressReader(io.RawIOBase):
    """Reports progress. A pipe cannot seek, so bytes to read again are put in `unread`."""

    def __init__(self, read: Callable[[int], bytes], progress: Callable[[int], None]) -> None:
        self._read, self._progress = read, progress
        self.unread = b""

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        data, self.unread = self.unread[:size], self.unread[size:]
        if not data:
            data = self._read(size)
            self._progress(len(data))
        return data
