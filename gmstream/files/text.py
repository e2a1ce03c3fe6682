"""Text in any encoding and with any line ends, as UTF-8 with line feeds."""

import codecs
from collections.abc import Iterator

import numpy as np

from gmstream.errors import InputError
from gmstream.files.input_file import InputFile

LINE_FEED = ord("\n")

# The little-endian mark of UTF-32 begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


def text_blocks(file: InputFile) -> Iterator[bytes]:
    """Blocks that end anywhere between two characters. The last ends with a line feed."""
    encoding = _encoding(file)
    decoder = codecs.getincrementaldecoder(encoding)()
    line, last = 1, b"\n"
    try:
        for block in file.blocks():
            if encoding != "utf-8" or not block.isascii() or decoder.getstate()[0]:
                block = decoder.decode(block).encode()
                # Files that were joined end to end have a mark at the start of each.
                block = (last + block).replace(b"\n" + codecs.BOM_UTF8, b"\n")[1:]
            if not block:
                continue
            after_return, last = last == b"\r", block[-1:]
            block = _line_feeds(block.removeprefix(b"\n") if after_return else block)
            line += count_lines(block)
            yield block
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(encoding, "replace").encode()
        line += count_lines(_line_feeds(before.removeprefix(b"\n") if last == b"\r" else before))
        raise InputError(
            f"{file.name}, line {line}: the bytes {error.object[error.start :][:8]!r} are not "
            f"{encoding.upper()} text. Mend that line, or name the file's encoding, such as "
            "--encoding cp1252 for Windows in Western Europe and the Americas"
        ) from None
    if last not in b"\r\n":
        yield b"\n"


def count_lines(text: bytes) -> int:
    """Several times quicker than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == LINE_FEED))


def _line_feeds(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def _encoding(file: InputFile) -> str:
    head = file.head
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if file.options.encoding:
        return codecs.lookup(file.options.encoding).name
    for encoding, zeros in (("utf-16-le", head[1:4:2]), ("utf-16-be", head[0:4:2])):
        if zeros == b"\0\0" and head[:4].count(0) == 2:
            return encoding
    return "utf-8"
