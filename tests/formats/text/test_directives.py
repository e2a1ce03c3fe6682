import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream.formats.files import input_file
from gmstream.pipeline.times.reader import parse_time
from tests.formats.decoding import decode
from tests.formats.files.samples import codes
from tests.formats.text.both_ways import read_both

TEN = parse_time("2024-05-06T10:00:00Z")
ZEEK = "#separator \\x09\n#unset_field\t-\n#path\tconn\n#fields\tts\tid\tkey\n#types\ttime\ta\tb\n"


def w3c(names, rows, separator):
    head = f"#Software: A server\n#Version: 1.0\n#Fields: {' '.join(names)}\n"
    return head + "".join(separator.join(row[name] for name in names) + "\n" for row in rows)


def zeek(names, rows, separator):
    lines = [["#fields", *names], *([row[name] for name in names] for row in rows), ["#close", "x"]]
    return f"#separator \\x{ord(separator):02x}\n" + "".join(
        separator.join(x) + "\n" for x in lines
    )


row = st.fixed_dictionaries(
    {
        "date": st.just("2024-05-06"),
        "time": st.just("10:00:00"),
        "ts": st.just(f"{TEN / 1000:.6f}"),
        "id": st.text("a/,;'%", min_size=1, max_size=4),
        "weight": st.integers(1, 99).map(str),
        "agent": st.sampled_from(["-", "a+(b;+c)", '"open', 'close"']),
    }
)


@pytest.mark.parametrize(
    ("write", "names", "separators"),
    [(w3c, ["date", "time"], " \t"), (zeek, ["ts"], "\t|")],
    ids=["w3c", "zeek"],
)
@settings(derandomize=True, deadline=None, max_examples=50)
@given(data=st.data(), block=st.integers(1, 300))
def test_the_columns_may_change_anywhere(write, names, separators, data, block):
    orders = st.permutations([*names, "id", "weight", "agent"])
    parts = data.draw(
        st.lists(st.tuples(orders, st.lists(row, max_size=4)), min_size=1, max_size=3)
    )
    separator = data.draw(st.sampled_from(separators))
    text = "".join(write(order, rows, separator) for order, rows in parts)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(input_file, "BLOCK_BYTES", block)
        patch.setattr("gmstream.formats.files._HEAD_BYTES", 120)
        found = read_both(text, timed=True)
    rows = [each for _, rows in parts for each in rows]
    assert found.events == [(TEN, "", *codes(each["id"]), int(each["weight"])) for each in rows]
    numbered = enumerate(text.splitlines(), 1)
    assert found.lines == [number for number, line in numbered if line[0] != "#"]


def test_rows_that_lack_a_column_of_later_ones_are_rejected():
    found = read_both("#Fields: id x\na 1\nb\n#Fields: id size\nc 2\n", weight="size")
    assert (found.weights, found.rejected) == ([2], [(2, "missing_weight"), (3, "malformed")])


def test_a_w3c_string_may_be_quoted():
    assert read_both('#Fields: key id\n"a ""b"" c" 1\n').keys == ['a "b" c']


def test_zeek_has_escapes_and_its_own_marks_and_no_quotes():
    rows = '1.5e9\t1\t"a\\x09\\xc3\\xa9"\n1.5e9\t2\t(empty)\n1.5e9\t3\t?\n'
    found = read_both(ZEEK.replace("field\t-", "field\t?") + rows)
    assert (found.keys, found.rejected) == (['"a\té"', "", ""], [])


def test_a_comment_above_a_table_is_no_directive():
    assert read_both("#Fields: the id and its weight\nid,weight\na,2\n").weights == [2]


def test_directives_in_messages_of_their_own_are_skipped_and_not_remembered():
    batch = decode(*ZEEK.encode().splitlines(), b"1.5\ta\tb")
    assert (batch.skipped, len(batch.events)) == (5, 0)
    assert "set columns or pattern" in batch.rejections[0].detail


@pytest.mark.parametrize("mark", [",", ", "])
def test_names_with_commas_between_them_have_such_rows(mark):
    text = f'#Software: Mail\n#Fields: {mark.join(["id", "subject", "weight"])}\na,"b, c d",2\n'
    found = read_both(text)
    assert (found.ids, found.weights) == (codes("a"), [2])


@pytest.mark.parametrize("comment", ["all", "id weight time", "id,weight,time"])
def test_a_csv_header_outranks_a_comment_that_lists_fields(comment):
    found = read_both(f"#Fields: {comment}\nid,weight,time\na,2,2024-05-06 10:00\n")
    assert (found.ids, found.weights, found.rejected) == (codes("a"), [2], [])


@pytest.mark.parametrize("time", [None, ("date", "time")])
@pytest.mark.parametrize(("directive", "hours"), [("", 0), ("#Time Format: Local\n", 4)])
def test_w3c_times_are_in_gmt_unless_the_log_says_local(directive, hours, time):
    text = f"{directive}#Fields: date time id\n2024-05-06 10:00:00 a\n"
    found = read_both(text, timed=True, time=time, timezone="America/New_York")
    assert [each[0] for each in found.events] == [TEN + hours * 3_600_000]
