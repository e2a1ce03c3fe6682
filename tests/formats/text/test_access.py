import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream.formats.text.patterns import AccessLog
from gmstream.pipeline.times.reader import parse_time
from tests.formats.decoding import decode
from tests.formats.files.samples import codes
from tests.formats.text.both_ways import cells, read_both

TIME = "06/May/2024:10:00:00 +0200"
NAMES = ("client", "user", "time", "method", "path", "protocol", "status", "bytes")
ALL_NAMES = (*NAMES, "referer", "agent")


def line(request="GET /a HTTP/1.1", rest='200 100 "-" "agent"', start="192.0.2.1 - -"):
    return f'{start} [{TIME}] "{request}" {rest}\n'


def fields(text, *names):
    (row,), bad = cells(AccessLog(), text.encode(), *names)
    assert bad == []
    return row


def apache(text):
    known = {'"': '\\"', "\\": "\\\\", "\t": "\\t", "\n": "\\n"}
    return "".join(known.get(chr(b), chr(b) if b < 127 else f"\\x{b:02x}") for b in text.encode())


def nginx(text):
    return "".join(
        chr(b) if 31 < b < 127 and b not in b'"\\' else f"\\x{b:02X}" for b in text.encode()
    )


texts = st.text(' a/"\\[]-é\t\n', max_size=6)
words = st.sampled_from(["-", "ann"])
rows = st.tuples(
    st.sampled_from(["192.0.2.1", "::1", "host.example"]),
    words | st.just("ann lee"),
    st.just(TIME),
    st.sampled_from(["GET", "M-SEARCH"]),
    (words | texts).map("/{}".format),
    st.sampled_from(["HTTP/1.1", "HTTP/2"]),
    st.sampled_from(["200", "499"]),
    st.sampled_from(["0", "12345678901"]),
    words | texts,
    words | texts,
)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    rows=st.lists(rows, max_size=6),
    escape=st.sampled_from([apache, nginx]),
    extra=st.sampled_from(["", ' "-" 0.003', " rt=1"]),
    names=st.lists(st.sampled_from(ALL_NAMES), min_size=1, unique=True),
)
def test_any_request_is_read_back_as_either_server_writes_it(rows, escape, extra, names):
    layout = '{} - {} [{}] "{} {} {}" {} {} "{}" "{}"' + extra + "\n"
    text = "".join(layout.format(*map(escape, row)) for row in rows)
    expected = [tuple(row[ALL_NAMES.index(name)] for name in names) for row in rows]
    assert cells(AccessLog(), text.encode(), *names) == (expected, [])


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(st.tuples(st.integers(0, 90), st.integers(0, 9), st.binary(max_size=3)), max_size=6)
)
def test_a_damaged_line_is_a_row_or_is_rejected_whichever_fields_are_read(changes):
    good = line().encode()[:-1]
    lines = [good[:at] + new.replace(b"\n", b"") + good[at + cut :] for at, cut, new in changes]
    text = b"".join(each + b"\n" for each in lines)
    found, bad = cells(AccessLog(), text, "status", "bytes")
    assert len(found) + len(bad) == len(lines)
    if text.isascii():
        whole, whole_bad = cells(AccessLog(), text, "status", "bytes", "agent")
        assert {row[:2] for row in whole} <= set(found)
        assert set(whole_bad) >= set(bad)


@pytest.mark.parametrize(
    ("request_line", "parts"),
    [
        ("-", ("", "", "")),
        ("", ("", "", "")),
        (r"\x16\x03\x01\x02\x00\x01\x00\x01\xFC", ("", "", "")),
        ("GET /", ("GET", "/", "")),
        ("GET /a b?c=d HTTP/1.0", ("GET", "/a b?c=d", "HTTP/1.0")),
        (r"GET /\xFC HTTP/1.1", ("GET", r"/\xfc", "HTTP/1.1")),
    ],
)
def test_a_malformed_request_still_has_its_other_fields(request_line, parts):
    found = fields(line(request_line, '400 0 "-" "-"'), "method", "path", "protocol", "status")
    assert found == (*parts, "400")


def test_the_common_format_has_no_agent_and_a_dash_for_no_bytes():
    assert fields(line(rest="304 -"), "bytes", "referer", "agent") == ("0", "", "")


def test_the_user_is_found_beside_an_identity_and_may_be_empty():
    assert fields(line(start="::1 root ann"), "client", "user") == ("::1", "ann")
    assert fields(line(start='::1 - ""'), "user") == ("",)


@pytest.mark.parametrize("by_line", [False, True])
def test_a_line_that_does_not_match_is_rejected_at_its_number(by_line):
    text = 'd of a line"\n' + line() + line(start="site:80 192.0.2.1 - -") + line("-")
    found = read_both(text, by_line=by_line, timed=True, id="path", weight="bytes")
    assert found.events == [(parse_time("2024-05-06T08:00:00Z"), "", *codes("/a"), 100)]
    assert found.rejected == [(1, "malformed"), (3, "malformed"), (4, "missing_id")]
    assert sum("pattern" in detail for detail in found.details) == 2


@pytest.mark.parametrize("by_line", [False, True])
def test_a_bad_byte_costs_its_line_only_in_a_field_that_is_used(by_line):
    text = (line(rest='200 1 "-" "é"') + line("GET /é HTTP/1.1")).encode("latin-1")
    batch = decode(*(text.splitlines() if by_line else [text]), id="path")
    assert batch.events.measures["cardinality"].ids.tolist() == codes("/a")
    assert "'path' holds '/\ufffd', not UTF-8" in batch.rejections[0].detail


def test_two_entries_on_one_line_are_rejected():
    found = read_both(line() + line()[:-1] + line(), id="path")
    assert (found.lines, found.rejected) == ([1], [(2, "malformed")])


def test_a_field_before_the_referer_is_not_read_as_no_agent():
    text = line() + line(rest='200 1 0.004 "-" "curl"')
    assert read_both(text, id="path").rejected == []
    assert read_both(text, id="path", key="agent").rejected == [(2, "malformed")]


def test_a_table_that_holds_log_lines_is_still_a_table():
    assert read_both("id\n" + line()).ids == codes(line().strip())
