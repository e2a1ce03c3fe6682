"""CSV files and logs that are easy to misread, each with its right values."""

import pytest

from tests.cases.running import CASES as FOLDER
from tests.cases.running import counted, decoded, lines, run, sent

TEN = "2024-05-06T10:00:00Z"
ACCESS = "--key status --id path --weight bytes"
CLOUDFRONT = "--key x-edge-location --id cs-uri-stem --weight sc-bytes"
ZEEK = "--key id.orig_h --id id.resp_h --weight 1"
# nginx 1.22 wrote nginx.log for `examples/nginx/run.py --requests 20`, whose client counted these.
NGINX_TOTALS = {"200": 213_717, "206": 10, "400": 157, "404": 612, "405": 157}
CASES = [
    ("tsv-quote.tsv", "--quote none", {"a": 150}),
    ("backslash-quote.csv", "--quote backslash", {"a": 150}),
    ("comments.csv", "--comment '#'", {"a": 30}),
    ("access.log", ACCESS, {"200": 300}),
    ("access.log", f"{ACCESS} --window 1h", {(TEN, "200"): 300}),
    ("nginx.log", f"{ACCESS} --where 'path is not null'", NGINX_TOTALS),
    ("cloudfront.log", CLOUDFRONT, {"AAA1": 300}),
    ("cloudfront.log", f"{CLOUDFRONT} --window 1h", {(TEN, "AAA1"): 300}),
    ("cloudfront.log", f"{CLOUDFRONT} --window 1h --time date --time time", {(TEN, "AAA1"): 300}),
    ("zeek.log", ZEEK, {"192.0.2.1": 2}),
    ("zeek.log", f"{ZEEK} --window 1h", {(TEN, "192.0.2.1"): 2}),
]


@pytest.mark.parametrize(("name", "flags", "values"), CASES)
def test_count_and_a_worker_give_the_right_values(name, flags, values):
    assert counted(name, flags) == values
    assert decoded([(FOLDER / name).read_bytes()], flags) == values
    assert decoded(sent(name, flags), flags) == values


@pytest.mark.parametrize(
    ("name", "flags", "values"),
    [
        ("tsv-quote.tsv", "--columns key,id,query,weight --quote none", {"a": 150}),
        ("backslash-quote.csv", "--columns key,id,note,weight --quote backslash", {"a": 150}),
        ("comments.csv", "--columns key,id,weight --comment '#'", {"a": 30}),
        ("access.log", ACCESS, {"200": 300}),
        (
            "cloudfront.log",
            f"{CLOUDFRONT} --columns date,time,x-edge-location,sc-bytes,cs-uri-stem",
            {"AAA1": 300},
        ),
        ("zeek.log", f"{ZEEK} --columns ts,uid,id.orig_h,id.resp_h,...", {"192.0.2.1": 2}),
    ],
)
def test_each_line_may_be_a_message_and_count_takes_the_same_flags(name, flags, values):
    assert decoded(lines(name), flags) == values
    assert counted(name, flags) == values


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("comments.csv", "line 4: a few rows begin with '#'. Give --comment '#'"),
        ("tsv-quote.tsv", "line 2: quotes make one row of 4 lines"),
        ("backslash-quote.csv", "or to backslash"),
    ],
)
def test_without_its_setting_it_stops(name, advice):
    assert advice in run(name, status=1).stderr
