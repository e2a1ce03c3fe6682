"""`columns`, `pattern` and `comment`, and which messages are text."""

import re

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream.errors import ConfigError, InputError
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.times.reader import parse_time
from gmstream.settings.stream import fixed_fields
from tests.formats.decoding import decode, event, listed, reasons
from tests.formats.files.samples import codes, read
from tests.formats.text.both_ways import read_both

either_way = pytest.mark.parametrize("by_line", [False, True], ids=["one message", "a line each"])


@either_way
@pytest.mark.parametrize("separator", ",\t;| ")
def test_columns_name_the_cells_whatever_separates_them(by_line, separator):
    text = 'a_"x, y; z"_1.5\nkey_id_weight\nb_2\nc_3_4_5\nd_6_7\n'.replace("_", separator)
    found = read_both(text, by_line=by_line, columns="key,id,weight")
    assert (found.ids, found.weights) == (codes("x, y; z", "6"), [1.5, 7])
    assert found.rejected == [(3, "malformed"), (4, "malformed")]
    assert "has 4 cells and columns has 3" in found.details[1]


@either_way
def test_further_cells_are_ignored_only_if_columns_says_so(by_line):
    text = (
        'http [06/May/2024:10:00:00 +0000] "GET / HTTP/1.1" 7 - "a,b"\nh2 2024-05-06T10:00Z b 8\n'
    )
    found = read_both(
        text, by_line=by_line, timed=True, columns=["", "time", "id", "weight", "..."]
    )
    assert (found.times, found.weights) == ([parse_time("2024-05-06T10:00Z")] * 2, [7, 8])
    found = read_both(text, by_line=by_line, columns="a,time,id,weight")
    assert "End columns with '...'" in found.details[0]


def test_a_short_row_is_not_read_by_its_spaces():
    assert reasons(decode(b"a b,1 2", columns="key,id,weight")) == [(0, "malformed")]


def test_two_separators_that_fit_are_not_chosen_between():
    with pytest.raises(InputError, match="set separator"):
        read("a;1,5\n", columns="id,weight")
    assert "set separator" in decode(b"a;1,5", columns="id,weight").rejections[0].detail
    assert read_both("a;1,5\n", columns="id,weight", separator=";", decimal=",").weights == [1.5]


def test_a_header_with_spaces_between_its_names_needs_no_setting():
    text = "version srcaddr bytes log-status\n2 192.0.2.1 40 OK\n2 - - NODATA\n"
    found = read_both(text, id="srcaddr", weight="bytes")
    assert (found.weights, found.rejected) == ([40], [(3, "missing_id")])
    assert read("id,the key and weight\na,b c d e\n").ids == codes("a")


@either_way
def test_a_pattern_makes_fields_and_rejects_the_other_lines(by_line):
    pattern = r"^\[(?P<time>[^]]+)\] (info|[(w]arn) (?<id>\pL+)(?: \((?P<weight>\d+)\))?"
    text = "[2024-05-06] info é (5) more\n\n# note\n[2024-05-06] warn b\n  at a stack frame\n"
    found = read_both(text, by_line=by_line, timed=True, pattern=pattern, comment="#")
    assert found.events == [(parse_time("2024-05-06"), "", *codes("é"), 5)]
    assert found.rejected == [(4, "missing_weight"), (5, "malformed")]
    assert "'  at a stack frame' does not match the pattern" in found.details[1]


def test_a_pattern_that_would_backtrack_for_ever_ends():
    found = read_both("a" * 100_000 + "!\n", pattern=r"^(?P<id>(a+)+|(a|aa)*)$")
    assert found.rejected == [(1, "malformed")]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"pattern": r"(?P<id>a)(?=b)"}, "RE2"),
        ({"pattern": r"(?P<id>a"}, "missing"),
        ({"pattern": r"(\S+)"}, "no named group"),
        ({"pattern": ""}, "no named group"),
        ({"pattern": r"(?P<id>a)|(?P<id>b)"}, "'id' twice"),
        ({"pattern": "a" * 20_000}, "16,384"),
        ({"pattern": r"(?P<id>a)", "columns": "id"}, "Both pattern and columns"),
        ({"columns": ""}, "Name the cells"),
        ({"columns": []}, "Name the cells"),
        ({"columns": "...,id"}, "may come last"),
        ({"columns": "id,id"}, "'id' twice"),
        ({"columns": "id", "format": "json"}, "for text"),
        ({"comment": "\n"}, "comment is"),
    ],
)
def test_a_bad_setting_is_refused(setting, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        Fields(**setting)


def test_only_settings_that_decide_what_is_counted_are_stored():
    fields = Fields(columns="a, id", separator=r"\t", format="text")
    assert (fixed_fields(fields), fields.separator) == ({"columns": ["a", "id"]}, "\t")


def test_a_comment_may_hold_quotes_and_stand_anywhere():
    text = '// "a, b\nid,weight\na,1\n// c",2\n/b,3\n'
    found = read_both(text, comment="//")
    assert (found.lines, found.rejected, found.notes) == ([3, 5], [], "")


def test_keys_that_mostly_begin_with_a_hash_get_no_note():
    found = read_both("key,id\n#fff,1\n#000,2\nred,3\n")
    assert (found.keys, found.notes) == (["#fff", "#000", "red"], "")


def test_a_header_may_be_as_long_as_a_row():
    names = [f"column{n}" for n in range(30_000)]
    text = ";".join([*names, "x" * 100_000, "id"]) + "\n" + ";" * 30_001 + "a\n"
    assert read(text).ids == codes("a")


def test_how_far_a_header_is_looked_for_is_named():
    with pytest.raises(InputError, match=r"no header as far as .* 2,000 lines"):
        read("# note\n" * 3000, comment="#")


def test_in_a_message_a_bad_byte_matters_only_in_a_column_that_is_used():
    assert listed(decode(b"id,note\na,caf\xe9\nb,\xc3")) == [event("a"), event("b")]
    assert reasons(decode(b"id\na\n\xe9\n")) == [(0, "malformed")]


def test_other_formats_are_read_beside_text_unless_the_format_is_text():
    values = b'{"id": "a"}', msgspec.msgpack.encode({"id": "a"}), b"[b]", b"null", None, b""
    batch = decode(*values, pattern="(?P<id>.+)")
    assert (batch.events.measures["cardinality"].ids.tolist(), batch.skipped) == (
        codes("a", "a", "[b]"),
        3,
    )
    batch = decode(values[0], pattern="(?P<id>.+)", format="text")
    assert batch.events.measures["cardinality"].ids.tolist() == codes('{"id": "a"}')
    assert reasons(decode(b"id\na\n", format="json")) == [(0, "malformed")]


def test_text_whose_first_row_does_not_name_the_id_is_rejected_once():
    batch = decode(b"a,b\nc,d\ne,f")
    assert reasons(batch) == [(0, "malformed")]
    assert "CSV with a header that names 'id'" in batch.rejections[0].detail


pieces = st.sampled_from(
    [
        *(bytes([each]) for each in b'a1,;\t "\\#\n\r\xff\0'),
        b"\xef\xbb\xbf",
        b"id,key\n",
        b"#Fields: id key\n",
        b"#separator \\x2c\n",
        b"#fields\tid\tts\n",
        b'a - - [06/May/2024:10:00:00 +0000] "GET /a HTTP/1.1" 200 1',
    ]
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    values=st.lists(st.lists(pieces, max_size=7).map(b"".join), min_size=1, max_size=4),
    fields=st.sampled_from(
        [
            {},
            {"id": "path", "comment": "#"},
            {"columns": "key,id"},
            {"columns": "id,...", "quote": "backslash", "comment": "a"},
            {"columns": "id,key", "separator": " ", "quote": "none", "format": "text"},
            {"pattern": r"(?P<id>\w+)"},
        ]
    ),
)
def test_any_message_is_accounted_for_and_read_the_same_in_any_batch(values, fields):
    together = decode(*values, **fields)
    alone = [decode(value, **fields) for value in values]
    assert all(len(each.events) or each.rejections or each.skipped == 1 for each in alone)
    assert together.skipped == sum(each.skipped for each in alone)
    assert sorted(listed(together)) == sorted(
        (row, *event[1:]) for row, each in enumerate(alone) for event in listed(each)
    )
    assert sorted(reasons(together)) == sorted(
        (row, reason) for row, each in enumerate(alone) for _, reason in reasons(each)
    )


@either_way
@pytest.mark.parametrize("last", ["weight", "weight,..."])
@pytest.mark.parametrize("quote", [None, "none"])
def test_padding_between_spaced_cells_shifts_none(by_line, last, quote):
    text = "May  6 a    1\nMay 16 b   20\n  May 17 c  300  \n"
    found = read_both(text, by_line=by_line, columns=f"month,day,id,{last}", quote=quote)
    assert (found.ids, found.weights) == (codes("a", "b", "c"), [1, 20, 300])


def test_spaces_in_quotes_are_kept_and_empty_quotes_are_a_cell():
    found = read_both('""  "a  b"  2\n', columns="note,id,weight")
    assert (found.ids, found.weights) == (codes("a  b"), [2])


def test_a_padded_header_is_not_read_with_empty_cells():
    text = "key  id size\naaa  1  2\nb    2  3\ncc 3  4\nddd  4 5\neee  5 6\n"
    with pytest.raises(InputError, match="give --columns"):
        read(text)
    assert read(text, columns="key,id,weight,...", weight=1).rejected == []


@either_way
@pytest.mark.parametrize("header", ['"key","id","x"', "Key,ID,X", "key, id, x"])
@pytest.mark.parametrize("columns", ["key,id,x", "key,id,...", ",id,x"])
def test_a_row_that_repeats_the_names_is_skipped_however_it_is_written(by_line, header, columns):
    found = read_both(f"{header}\na,1,2\nb,id,3\n", by_line=by_line, columns=columns)
    assert (found.ids, found.rejected) == (codes("1", "id"), [])
