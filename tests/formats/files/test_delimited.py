import csv
import io
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream.errors import ConfigError, InputError
from gmstream.formats.files import input_file
from tests.formats.files.samples import CSV, EVENTS, codes, read

HEADER, BODY = CSV.split("\n", 1)


def each_line(change):
    return "".join(change(line) + "\n" for line in CSV.splitlines())


FORMS = {
    "semicolons": CSV.replace(",", ";"),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "decimal comma": CSV.replace(",", ";").replace(".", ","),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CSV),
    "space after separator": CSV.replace(",", ", "),
    "spaces around quotes": re.sub(r"[^,\n]+", r' "\g<0>" ', CSV),
    "no-break spaces": CSV.replace(",", "\u00a0,"),
    "header case and spaces": f"TIME , Key,ID ,Weight\n{BODY}",
    "column order": each_line(lambda line: ",".join(reversed(line.split(",")))),
    "extra column": each_line(lambda line: f'"a;b;c;d;e;f",{line}'),
    "unnamed index": f",{HEADER}\n" + re.sub(r"(?m)^(?=.)", "0,", BODY),
    "trailing separators": CSV.replace("\n", ",\n"),
    "trailing separators in rows": f"{HEADER}\n" + BODY.replace("\n", ",,\n"),
    "trailing separator in header": f"{HEADER},\n{BODY}",
    "rows of separators": CSV + ',,,\n,\n"","","",""\n',
    "title": f"Flights, by day\n\n{CSV}",
    "padded title": f"Flights,,,\n,,,\n{CSV}",
    "export details": f"Time,12:00\nBy,me\n{CSV}",
    "group names": f"When,What,,How much\n{CSV}",
    "sep line": "sep=;\n" + CSV.replace(",", ";"),
    "comment": f"# made today\n{CSV}",
    "exponents": CSV.replace("20000", "2E+04"),
    "whole numbers with a point": CSV.replace(",149", ",149.0"),
    "local times": CSV.replace("T10:15:00Z", " 15:45:00+0530"),
}


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("form", FORMS)
def test_a_resaved_file_gives_the_clean_events(form):
    found = read(FORMS[form], timed=True)
    assert (found.events, found.rejected) == (EVENTS, [])


def test_lines_above_the_header_are_told_of_and_counted():
    found = read(FORMS["title"])
    assert "the header is taken from line 3" in found.notes
    assert found.lines == [4, 5, 6]


def test_a_value_that_reads_like_a_name_is_no_header():
    assert read("word\ntime\nid\n", id="word").ids == codes("time", "id")


def test_a_title_as_wide_as_the_table_is_told_by_the_blank_row_below():
    assert read("Visitors\n\nid\na\nb\n").ids == codes("a", "b")


def test_ids_stay_as_typed():
    ids = ["007", "7", "7.5", "1e3", "9007199254740993", "true", "2013-07-04"]
    assert read("id\n" + "\n".join(ids)).ids == codes(*ids)


def test_another_separator_can_be_named():
    assert read('id weight\n"a b" 2\n', separator=" ").events == [(0, "", *codes("a b"), 2)]


@pytest.mark.parametrize(
    ("weight", "reason"),
    [
        *((marker, "missing_weight") for marker in ("", "NA", "-", "null", "NaN", " NA ")),
        *((text, "bad_weight") for text in ("inf", "#DIV/0!", "about 3", "\u00b3", "-1", "(kg)")),
    ],
)
def test_a_bad_cell_costs_its_row(weight, reason):
    found = read(f"id,weight\na,1\nb,{weight}\nc,2\n")
    assert (found.weights, found.rejected) == ([1, 2], [(3, reason)])


@pytest.mark.usefixtures("any_block_size")
def test_ragged_rows_are_rejected_at_their_lines():
    found = read("id,weight\n" + "a,1\n" * 40 + 'b\n\n"c\n\nc",2\nd,1,5\ne,3\n```\n')
    assert found.rejected == [(42, "malformed"), (47, "malformed"), (49, "malformed")]
    assert (found.lines[40:], found.ids[40:]) == ([44, 48], codes("c\n\nc", "e"))


def test_a_row_whose_chosen_cells_are_empty_is_not_blank():
    assert read("id,other\n,x\n,\na,\n").rejected == [(2, "missing_id")]


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("odd", ['5" disk', 'a""b', 'a "b"'])
def test_a_quote_inside_a_cell_is_text_and_costs_no_other_row(odd):
    found = read("id,weight\n" + "a,1\n" * 40 + f'{odd},2\nb,3\n"c;d",4\n')
    assert (found.ids[40:], found.lines[40:]) == (codes(odd, "b", "c;d"), [42, 43, 44])


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("odd", ['"open', '"Hi" there', '"', r'"27\" screen"'])
def test_a_quote_that_encloses_no_cell_stops_the_file_until_it_is_explained(odd):
    text = "id,weight\n" + "a,1\n" * 40 + f"{odd},2\nb,3\n"
    with pytest.raises(InputError, match=r"line 42: a quote .* Set quote to none"):
        read(text)
    assert read(text, quote="none").ids[40:] == codes(odd, "b")


def test_a_backslash_escapes_only_a_quote_or_a_backslash():
    found = read("id\n" + "\n".join([r'"27\" screen"', r'"C:\dir\\"']), quote="backslash")
    assert found.ids == codes('27" screen', "C:\\dir\\")


@pytest.mark.usefixtures("any_block_size")
def test_a_row_of_totals_stops_the_file_until_it_is_explained():
    text = "id,weight\na,1\nTotal,1\n,\n"
    with pytest.raises(InputError, match="line 3: the last row looks like a row of totals"):
        read(text)
    assert [len(read(text, totals=each).ids) for each in ("skip", "count")] == [1, 2]
    assert len(read("id,weight\na,1\nTotal Energies,1\n").ids) == 2


def test_a_misnamed_column_lists_those_there_are():
    listed = "'time', 'key', 'id', 'weight'. Did you mean 'weight'"
    with pytest.raises(InputError, match=f"no column 'wieght' for the weight.*{listed}"):
        read(CSV, weight="wieght")
    with pytest.raises(InputError, match=r"no column 'time'.*--time"):
        read("id\n1\n", timed=True)
    with pytest.raises(ConfigError, match="only a message has"):
        read(CSV, key="kafka:key")


def test_of_two_like_names_the_exact_one_is_taken_or_none():
    assert read("ID,id\na,b\n").ids == codes("b")
    with pytest.raises(InputError, match="as column 1 and as column 2"):
        read("ID,Id\na,b\n")


def test_an_endless_row_is_refused(monkeypatch):
    for module in ("text", "input_file"):
        monkeypatch.setattr(f"gmstream.formats.files.{module}.MAX_MESSAGE_BYTES", 1 << 20)
    with pytest.raises(InputError, match="line 3: a row is longer than 1 MiB"):
        read("id\na\n" + "x" * (3 << 20))


cells = st.text(' a",;\né', max_size=5).map(lambda text: f"<{text}>") | st.just('"')


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    rows=st.lists(st.lists(cells, min_size=1, max_size=3), max_size=12),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    block=st.integers(1, 60),
)
def test_any_written_table_is_read_back_with_its_lines(rows, quoting, block):
    rows = [row for row in rows if set(row) != {'"'}]
    text, lines = io.StringIO(), []
    for row in [["key", "id"], *rows]:
        lines.append(text.getvalue().count("\n") + 1)
        csv.writer(text, quoting=quoting).writerow(row)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(input_file, "BLOCK_BYTES", block)
        patch.setattr("gmstream.formats.files._HEAD_BYTES", 1)
        found = read(text.getvalue(), quote="double")
    numbered = list(zip(lines[1:], rows, strict=True))
    assert list(zip(found.lines, found.keys, found.ids, strict=True)) == [
        (line, row[0], *codes(row[1])) for line, row in numbered if len(row) == 2
    ]
    assert found.rejected == [(line, "malformed") for line, row in numbered if len(row) != 2]


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.text(' a,;"\n\r\t{}[]\\1.\0\ufeff', max_size=40), st.sampled_from(["", "id,key\n", "[{"]))
def test_any_text_is_read_or_refused_in_words(text, start):
    try:
        found = read(start + text)
    except InputError as error:
        refusal = str(error)
    else:
        refusal = "sample"
        assert found.lines == sorted(found.lines)
    assert "sample" in refusal
