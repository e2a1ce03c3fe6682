import datetime as dt
import gzip
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gmstream.cli import main
from tests.cli.runner import count, error, run, write
from tests.offline.preview.previewing import preview

ORDERS = """\
shop,order,line,price,status
paris,007,1,12.5,paid
paris,8,1,3,open
berlin,9,a:b,x,paid
berlin,9
,10,1,4,paid
"""


@pytest.fixture
def orders(tmp_path):
    return write(tmp_path / "orders.csv", ORDERS)


def test_without_field_flags_it_shows_the_fields(orders):
    shown = preview(orders)
    assert shown.fields["shop"] == ("text, null", "'paris', 'berlin', '' (null)")
    assert list(shown.fields) == ["shop", "order", "line", "price", "status"]
    assert [row[:2] for row in shown.outcomes] == [["line 5", "rejected"]]
    assert "add --measure or --id" in shown.tally


def test_each_row_becomes_what_count_makes_of_it(orders):
    flags = "--key=shop", "--id=order", "--id=line", "--weight=price", "--where=status = 'paid'"
    shown = preview(orders, *flags)
    assert shown.outcomes[:2] == [
        ["line 2", "accepted", "paris", "007:1", "12.5"],
        ["line 3", "filtered", "status is 'open'"],
    ]
    assert shown.tally == "5 rows: 2 accepted, 1 filtered, 0 skipped, 2 rejected."
    assert "Dimensions: shop." in shown.text
    report = run("count", orders, *flags).stderr
    for place, _, why in (each for each in shown.outcomes if each[1] == "rejected"):
        reason, sentence = why.split(": ", 1)
        assert f"{reason}, first in {orders}, {place}: {sentence}" in report
    assert [each["key"] for each in count(orders, *flags)] == ["paris", ""]


def test_defaults_are_said():
    rows = '{"id": 1.0, "weight": 5}\n{"id": true}\n'
    shown = preview("-", "--id=id", stdin=rows)
    assert [row[2:] for row in shown.outcomes] == [["(all)", "1", "5"], ["(all)", "true", "1"]]
    assert "By default the weight is 1 for 1 of 2 events" in shown.text
    assert "By default the key is the one total:" in shown.text
    assert "Dimensions" not in shown.text
    assert shown.fields["weight"] == ("integer (in 1 of 2)", "5")


def test_nested_fields_of_json_and_parquet(tmp_path):
    row = {"a": {"b": {"c": {"d": 4}}, "tags": ["x"]}, "ok": True, "kafka:key": "k"}
    table = pa.Table.from_pylist([row | {"at": dt.datetime(2024, 5, 6, 7)}])
    pq.write_table(table, tmp_path / "rows.parquet")
    array = write(tmp_path / "rows.gz", gzip.compress(json.dumps([row] * 20).encode()))
    expected = {
        "a.b.c.d": ("integer", "4"),
        "a.tags": ("array", "an array"),
        "ok": ("boolean", "true"),
        "field:kafka:key": ("text", "'k'"),
    }
    assert preview(array).fields == expected
    assert preview(array, "--id=a.b.c.d").tally.startswith("10 rows: 10 accepted")
    shown = preview(tmp_path / "rows.parquet", "--id=a.b.c.d", "--time=at")
    assert shown.fields == expected | {"at": ("timestamp", "2024-05-06 07:00:00.000000")}
    assert shown.outcomes == [["row 1", "accepted", "2024-05-06T07:00:00Z", "(all)", "4", "1"]]


def test_a_wrong_column_is_an_error_after_the_fields(orders):
    result = run("preview", orders, "--id=ordre", status=1)
    assert "'007', '8'" in result.stdout
    assert result.stderr == error("count", orders, "--id=ordre")


def test_a_field_that_cannot_be_read_hides_no_other():
    shown = preview("-", stdin='{"a": 1, "b\\"c": 2, "d": 3}\n')
    assert [cells[0] for cells in shown.fields.values()] == ["integer", "unreadable", "integer"]


def test_a_condition_that_passes_none_of_the_sample(tmp_path):
    path = write(tmp_path / "n.csv", "id\n" + "".join(f"{n}\n" for n in range(5000)))
    shown = preview(path, "--where=id > 4997")
    assert shown.tally == "10 rows: 0 accepted, 10 filtered, 0 skipped, 0 rejected."
    assert [(row[0], row[3]) for row in shown.passing] == [
        ("line 5000", "4998"),
        ("line 5001", "4999"),
    ]
    assert "Nothing gets past the filter in 5,000 rows" in preview(path, "--where=id < 0").text
    assert not preview(path, "--where=id > 5").passing


def test_only_the_head_of_a_file_is_read(tmp_path):
    whole = gzip.compress(b"id,weight\n" + b"%s,1.234\n" % (b"x" * 200) * 100_000, 1)
    path = write(tmp_path / "cut.csv.gz", whole[:-100])
    assert "cut short" in error("count", path)
    assert preview(path, "--id=id").tally.startswith("10 rows: 10 accepted")


def test_a_later_row_settles_the_order_of_dates():
    rows = "id,time\n1,03/04/2024\n2,13/04/2024\n"
    shown = preview("-", "--window=1d", "--id=id", "--limit=1", stdin=rows)
    assert shown.outcomes[0][2] == "2024-04-03T00:00:00Z"
    assert "time_format is 'day-first'" in shown.text


def test_text_stays_text():
    evil = "\x1b[2J\u202e\n"
    rows = json.dumps({"\x9b": 1, "id": evil, "key": evil}) + "\n"
    shown = preview("-", "--id=id", stdin=rows + json.dumps({"id": 1, "weight": evil}))
    assert shown.text.replace("\n", "").isprintable()
    assert shown.outcomes[0][2:4] == [r"\x1b[2J\u202e\n"] * 2


def test_it_takes_every_flag_of_worker_and_count():
    def flags(name):
        return {flag for each in main.commands[name].params for flag in each.opts}

    assert flags("preview") == flags("worker") | flags("count") | {"--limit"}


def test_flags_of_the_other_kind_are_refused(orders, tmp_path):
    assert "--topic is for topics" in error("preview", orders, "--topic=t", status=2)
    assert "--encoding is for files" in error("preview", "--encoding=cp1252", status=2)
    assert "name a FILE" in error("preview", status=2)
    result = run("preview", orders, "--save", tmp_path / "saved")
    assert "--save has no effect" in result.stderr
    assert not (tmp_path / "saved").exists()
