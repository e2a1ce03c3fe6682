"""Compression, encodings and line ends, which all kinds of text file share."""

import gzip
import lzma
import unicodedata

import pyarrow as pa
import pytest

from gmstream.errors import ConfigError, InputError
from gmstream.formats.files.input_file import Options
from gmstream.pipeline.fields import Fields
from tests.formats.files.samples import CSV, EVENTS, JSONL, read, read_file

pytestmark = pytest.mark.usefixtures("any_block_size")
either_format = pytest.mark.parametrize("text", [CSV, JSONL], ids=["csv", "jsonl"])


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


FORMS = {
    "clean": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip in two members": lambda text: b"".join(
        gzip.compress(part.encode()) for part in (text[:30], text[30:])
    ),
    "zstd": lambda text: zstd(text.encode()),
    "zstd in two frames": lambda text: zstd(text[:30].encode()) + zstd(text[30:].encode()),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "mixed line ends": lambda text: text.replace("\n", "\r\n", 2),
    "no last line end": str.rstrip,
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "lines of spaces": lambda text: text.replace("\n", "\n  \t\n"),
}


@either_format
@pytest.mark.parametrize("form", FORMS)
def test_a_resaved_file_gives_the_clean_events(text, form):
    found = read(FORMS[form](text), timed=True)
    assert (found.events, found.rejected) == (EVENTS, [])


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_every_line_end_is_one_line(end):
    assert read(end.join(["id", *"x" * 200])).lines == list(range(2, 202))


@either_format
def test_files_joined_end_to_end_are_one(text):
    found = read(text.encode("utf-8-sig") * 2, timed=True)
    assert (found.events, found.rejected) == (EVENTS * 2, [])


@pytest.mark.parametrize(("text", "line"), [(CSV, 3), (JSONL, 2)], ids=["csv", "jsonl"])
def test_a_code_page_is_not_guessed(text, line):
    with pytest.raises(InputError, match=rf"line {line}: this is not UTF-8 .*--encoding cp1252"):
        read(text.encode("cp1252"))
    assert read(text.encode("cp1252"), timed=True, encoding="cp1252").events == EVENTS


def test_a_stray_byte_far_down_names_its_line():
    with pytest.raises(InputError, match="line 302:"):
        read(b"id\r\n" + "é\r\n".encode() * 300 + b"\xe9x\r\n")


@pytest.mark.parametrize("padding", range(7))
def test_a_stray_byte_at_the_end_of_a_block_is_refused_there(padding):
    with pytest.raises(InputError, match="line 102:"):
        read(b"id\n" + b"x\n" * 100 + b"x" * padding + b"\xe9" + b"x\n" * 20)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_another_form_of_unicode_needs_its_name(encoding):
    with pytest.raises(InputError, match="--encoding utf-16"):
        read(CSV.encode(encoding))
    assert read(CSV.encode(encoding), timed=True, encoding=encoding).events == EVENTS


@pytest.mark.parametrize("key", ["Меси", "叭晦", "👨\u200d💻", "\x1b[32mb", "<b>c</b>", "d\te"])
def test_text_stays_as_typed(key):
    decomposed = unicodedata.normalize("NFD", "é")
    assert read(f"key,id\n{key},1\n{decomposed},1\n").keys == [key, decomposed]


@pytest.mark.parametrize("compress", [gzip.compress, zstd])
@pytest.mark.parametrize("kept", [5, 60, -1])
def test_a_truncated_file_is_an_error(compress, kept):
    with pytest.raises(InputError, match="cut short or damaged"):
        read(compress(CSV.encode())[:kept])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n", "is empty"),
        (gzip.compress(b"", mtime=0), "is empty"),
        (b"PK\x03\x04 and so on", "Excel workbook"),
        (lzma.compress(b"id\n1\n"), "xzcat"),
    ],
)
def test_what_cannot_be_read_is_named(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    for path, cause in [(tmp_path / "gone.csv", "No such file"), (tmp_path, "Is a directory")]:
        with pytest.raises(InputError, match=f"cannot read {path}: {cause}"):
            read_file(path, Fields(), Options(), timed=False)


@pytest.mark.parametrize("setting", [{"encoding": "hex"}, {"encoding": "x"}, {"separator": "ab"}])
def test_bad_options_are_refused(setting):
    with pytest.raises(ConfigError, match=next(iter(setting))):
        read(CSV, **setting)
