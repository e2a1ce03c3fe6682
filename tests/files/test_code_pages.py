"""A JSON file with bytes that are not UTF-8: a few strays, or another encoding."""

import json

import pytest

from gmstream.errors import InputError
from gmstream.files import Options, read_messages
from tests.cli.runner import error, run, write
from tests.files.samples import read


def lines(keys, encoding, name="key"):
    rows = (json.dumps({"id": 1, name: key}, ensure_ascii=False) for key in keys)
    return "\n".join(rows).encode(encoding)


@pytest.mark.parametrize(
    ("key", "encoding"), [("Köln", "cp1252"), ("Москва", "cp1251"), ("東京都", "shift-jis")]
)
def test_a_file_in_another_encoding_is_refused_if_that_matters(key, encoding):
    content = lines((["a"] * 19 + [key]) * 50, encoding)
    with pytest.raises(InputError, match=r"line 20: the bytes .*--encoding cp1252"):
        read(content)
    assert read(content, encoding=encoding).keys.count(key) == 50
    assert len(read(content, encoding="utf-8").rejected) == 50
    assert (len((found := read(content, key="")).ids), found.notes) == (1000, "")


def test_a_few_such_rows_are_rejected_with_the_same_advice():
    found = read(lines(["a"] * 99 + ["Köln"], "cp1252"))
    assert (found.rejected, "--encoding cp1252" in found.notes) == ([(100, "bad_key")], True)


def test_a_stray_byte_among_utf_8_is_no_sign_of_an_encoding():
    found = read(lines(["Köln", "Zürich"], "utf-8") + b'\n{"id": 1, "key": "K\xc3"}')
    assert (found.keys, found.rejected, found.notes) == (["Köln", "Zürich"], [(3, "bad_key")], "")


def test_a_used_name_in_another_encoding_is_refused():
    with pytest.raises(InputError, match="--encoding cp1252"):
        read(lines([5], "cp1252", "größe"), weight='expr:coalesce("größe", 1)')


def test_a_condition_s_text_in_another_encoding_is_refused():
    with pytest.raises(InputError, match="--encoding cp1252"):
        read(lines(["Köln", "Bonn"], "cp1252", "city"), where="city in ('Köln', 'Bonn')")


def test_strict_and_preview_give_the_advice_too():
    content = lines(["Köln", "Bonn"], "cp1252")
    assert "--encoding cp1252" in error("count", "-", "--strict", stdin=content)
    assert "--encoding cp1252" in run("preview", "-", "--id=id", stdin=content, status=1).stderr


def test_send_sends_the_rows_as_they_are_with_the_advice(tmp_path):
    content, notes = lines(["Köln", "Bonn"], "cp1252"), []
    groups = read_messages([write(tmp_path / "a", content)], Options(note=notes.append))
    assert list(groups) == [content.split(b"\n")]
    assert "--encoding cp1252" in notes[0]


def test_a_broken_row_may_have_such_bytes():
    assert read(b'{"id": 1}\n{"id": \xff}\n').rejected == [(2, "malformed")]
