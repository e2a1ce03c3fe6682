import csv
import io
import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream.events.lines.quotes import Quoting
from gmstream.files import input_file, reading
from tests.events.decoding import decode, reasons
from tests.events.lines.both_ways import read_both
from tests.files.samples import codes, read

seeded = settings(derandomize=True, deadline=None, max_examples=80)


def read_in_blocks(text, block, **fields):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(input_file, "BLOCK_BYTES", block)
        patch.setattr(reading, "_HEAD_BYTES", 1)
        return read(text, **fields)


@seeded
@given(
    queries=st.lists(st.sampled_from(['"best', '27"', '"', 'a "b" c', "hat", ""]), max_size=12),
    separator=st.sampled_from(",\t;|"),
    column=st.integers(0, 2),
    block=st.integers(1, 200),
)
def test_stray_quotes_cost_no_row(queries, separator, column, block):
    rows = [["id", "weight"], *([f"u{n}", str(n)] for n in range(len(queries)))]
    for row, query in zip(rows, ["query", *queries], strict=True):
        row.insert(column, query)
    found = read_in_blocks("".join(separator.join(row) + "\n" for row in rows), block)
    assert (found.weights, found.rejected) == (list(range(len(queries))), [])
    assert found.lines == list(range(2, len(queries) + 2))


@pytest.mark.parametrize("separator", ",\t")
def test_stray_quotes_that_are_megabytes_apart_cost_no_row(separator):
    rows = ["id,query", '0,"open', *(f"{n},{'x' * 50}" for n in range(1, 50_000)), '50000,27"']
    found = read("\n".join(rows).replace(",", separator))
    assert (len(found.ids), found.rejected) == (50_001, [])
    assert "line 2: quotes enclose 50,001 lines" in found.notes


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ('id,a,b,weight\n1,"x,y,1\n2,x,y",2\n', [1, 2]),
        ('id,a,weight\n1,"x,1\n\n2,y,2\nragged\n3,z",3\n', [1, 2, 3]),
        ('id, a, weight\n1, "x, 1\n2, y", 2\n', [1, 2]),
        ('id,a,weight\n1,"x,1,\n2,y",2,\n', [1, 2]),
        ('id,"a,weight\n1,x,1\n2,y",2\n3,z,3\n', [1, 2, 3]),
    ],
    ids=["two columns", "odd lines between", "padded", "trailing separators", "in the header"],
)
def test_other_places_of_stray_quotes(text, weights):
    assert read_both(text).weights == weights


@pytest.mark.parametrize(
    "cell",
    ["12 Main St, Apt 4\nSpringfield, IL", "one\n\ntwo\nthree", "#1\n#2", "\n", 'say "a"\nor "b"'],
)
def test_a_quoted_line_break_is_one_cell_with_no_note(cell):
    text = io.StringIO()
    csv.writer(text).writerows([["id", "key", "weight"], [1, f"<{cell}>", 5], [2, "b", 6]])
    found = read_both(text.getvalue(), comment="#")
    assert (found.keys, found.rejected, found.notes) == ([f"<{cell}>", "b"], [], "")


@pytest.mark.parametrize("separator", ",\t")
@pytest.mark.parametrize(
    "cell",
    [
        json.dumps({name: [1, 2] for name in "abcdef"}, indent=2),
        json.dumps(dict.fromkeys("abcdefgh", 1), indent="\t"),
        json.dumps(list(range(9)), indent=0),
        "\n".join(['{"a":1,"b":2}'] * 9),
        "select a,\n  b,\n  c,\n  d,\n  e,\n  f\nfrom t",
        "Dear Ann,\n\nYes, we do.\nNo, we do not.\nWell, then.\nSo, there.\nRegards,\nBo",
    ],
)
def test_documents_in_cells_are_not_taken_for_rows(separator, cell):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([["id", "key"], [1, cell], [2, cell]])
    found = read_both(text.getvalue())
    assert (found.keys, found.rejected, found.notes) == ([cell] * 2, [], "")


def test_stray_quotes_in_a_single_column():
    assert len(read_both('id\n"open\n' + "word\n" * 30 + '27"\n').ids) == 32
    assert "could each be a row" in read('id\n"open\nword\n27"\n').notes


def test_a_table_in_a_cell_stays_one_cell():
    found = read('id,key,weight\n1,"' + "a,b,c\n" * 8 + 'a,b,c",5\n')
    assert (found.weights, found.rejected) == ([5], [])


def test_what_nothing_settles_is_noted_in_a_file_and_rejected_in_a_message():
    text = 'key,id\na,"b\nc,d"\n'
    found = read(text)
    assert found.ids == codes("b\nc,d")
    assert "line 2: quotes make one row of 2 lines" in found.notes
    batch = decode(text.encode())
    assert reasons(batch) == [(0, "malformed")]
    assert "Set quote to none" in batch.rejections[0].detail
    assert read_both(text, quote="double").ids == codes("b\nc,d")
    assert read_both(text, quote="none").ids == codes('"b', 'd"')


def test_a_row_that_is_one_quote_is_not_blank():
    assert read_both('id\n\n"\n""\n').ids == codes('"')


def test_a_quote_never_joins_two_messages():
    batch = decode(b'a,"b', b'c,d"', columns="key,id")
    assert batch.events.ids.tolist() == codes('"b', 'd"')


@seeded
@given(
    keys=st.lists(st.text(' a",\n', max_size=6).map("<{}>".format), max_size=8),
    block=st.integers(1, 80),
)
def test_backslash_escapes_are_read_back(keys, block):
    # Such a row is well formed without escapes too, so only the setting can tell.
    told = [key for key in keys if not re.search('" *[,\n]', key)]
    for written, fields in ((told, {}), (keys, {"quote": "backslash"})):
        escaped = (key.replace('"', '\\"') for key in written)
        text = "id,key,weight\n" + "".join(f'{n},"{key}",1\n' for n, key in enumerate(escaped))
        found = read_in_blocks(text, block, **fields)
        assert (found.keys, found.rejected) == (written, [])


def test_a_backslash_that_escapes_nothing_stays():
    text = 'key,id\n"C:\\dir\\",1\n"\\\\host\\a","x\\"y"\n"\\\\host\\a",3\n'
    found = read_both(text)
    assert found.keys == ["C:\\dir\\", "\\\\host\\a", "\\\\host\\a"]
    assert found.ids == codes("1", 'x"y', "3")
    assert read_both('key,id\n"a\\\\b",1\n', quote="backslash").keys == ["a\\b"]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(
    text=st.text('a1, "\\\n#', max_size=30).map(lambda text: f"{text}\n".encode()),
    style=st.sampled_from([None, "double", "backslash"]),
    comment=st.sampled_from([None, "#"]),
    lines=st.integers(0, 5),
)
def test_any_text_becomes_regular_and_keeps_its_lines_wherever_it_is_cut(
    text, style, comment, lines
):
    quoting = Quoting(",", 2, 2, style, comment)
    whole = quoting.regularise(text).text
    assert whole.count(b"\n") == text.count(b"\n")
    assert Quoting(",", 2, 2, "double").regularise(whole).text == whole
    cut = len(text) - len(text.split(b"\n", lines)[-1])
    first = quoting.regularise(text[:cut], more=True)
    assert first.text + quoting.regularise(first.rest + text[cut:]).text == whole


@pytest.mark.parametrize("row", ['"a\n', '"\\",x\n', '"",""x\n', 'a","b\n', '\\",",\n', ' "' * 9])
def test_no_run_of_quotes_takes_quadratic_time(row):
    """At this size that would be hours, and the test's time limit ends it."""
    text = (row * (200_000 // len(row)) + "\n").encode()
    assert Quoting(",", 2, 2).regularise(text).text.count(b"\n") == text.count(b"\n")


@pytest.mark.parametrize(
    "cell", ["Flat 2\n12 High St,Leeds", "Hello\nit costs 1,200", "From\n1,200\nto 2,000"]
)
def test_prose_with_digits_and_a_separator_stays_one_cell(cell):
    assert read(f'id,text\n1,"{cell}"\n2,b\n').ids == codes("1", "2")
