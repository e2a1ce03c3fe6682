"""The four rules of input: each file gives its right value, or stops and names a way out."""

import pytest

from tests.cases.running import counted, run
from tests.cli import runner

APRIL, MAY = "2024-04-01T00:00:00-04:00", "2024-05-01T00:00:00-04:00"


@pytest.mark.parametrize(
    ("name", "flags", "right"),
    [
        (
            "null-dimension.csv",
            "--key edge --key country",
            {"cdg:FR": 10, "cdg:NA": 20, "cdg:": 40},
        ),
        ("na.csv", "--where \"region <> 'EU'\"", 60),
        ("dash.log", "--id client --where \"referer not like '%example.com%'\"", 3),
        ("zero-key.csv", "", {"a": 5, "b": 0}),
        ("float-ids", "", 35),
        ("money.csv", "", 1210.5),
        (
            "dates.csv",
            "--window 1mo --window-timezone America/New_York",
            {(APRIL, ""): 10, (MAY, ""): 60},
        ),
        ("multi-line-cell.csv", "--quote double", 100),
        ("totals-row.csv", "--id order --weight price --totals skip", 30),
        ("yesno.csv", "--where 'refunded <> true'", 60),
        ("stamps.parquet", "--where \"at >= '2024-05-01'\"", 60),
        ("nul.log", "--id client", 2),
        ("hash-in-cell.csv", "", 150),
        ("field-typo.jsonl", "--weight price --where 'deletedAt is null'", 10),
        ("marks", "", 7700.5),
        ("int96.parquet", "--where \"valid_to > '2024-01-01'\"", 70),
        ("footer-zero-rows.parquet", "", 3),
        ("map.parquet", "--where \"coalesce(tags.env, 'prod') = 'prod'\"", 50),
        ("pad.csv.gz", "", 30),
    ],
)
def test_the_right_value(name, flags, right):
    values = counted(name, flags)
    assert (values if isinstance(right, dict) else sum(values.values())) == right
    assert "comment" not in run(name, flags).stderr


@pytest.mark.parametrize(
    ("name", "flags", "way_out"),
    [
        ("multi-line-cell.csv", "", "Set quote to double"),
        ("totals-row.csv", "--id order --weight price", "--totals 'skip'"),
        ("year-first.csv", "--window 1mo", "Set time_format"),
        ("ticks.csv", "--window 1d", "time_unit"),
        ("sci-ids.csv", "", "Export the column as text"),
        ("stamps.parquet", "--where \"at >= '20240501'\"", "Write it as '2013-07-04 12:00:00'"),
        ("field-typo.jsonl", "--weight price --where 'deletedat is null'", "mean 'deletedAt'"),
        ("drift", "", "b.csv does not"),
        ("second-header.csv", "--key shop --id order --weight price", "a second header"),
        ("bad-checksum.parquet", "", "damaged"),
        ("logs.tar.gz", "--id path --weight bytes", "tar archive: unpack it"),
        ("delta", "", "a table of Delta Lake"),
    ],
)
def test_a_stop(name, flags, way_out):
    result = run(name, flags, status=1)
    assert way_out in result.stderr
    assert not result.stdout


@pytest.mark.parametrize("above", [1, 3, 150])
@pytest.mark.parametrize(("header", "row"), [("key,id", "a,{}"), ("id", "{}")])
def test_a_table_above_a_wider_one_is_not_taken_for_a_title(header, row, above):
    rows = [header, *map(row.format, range(above)), "key,id,weight", "b,2,5", "b,3,5"]
    result = runner.run("count", "-", "--strict", stdin="\n".join(rows), status=1)
    assert f"lines 1 and {above + 2} are two headers" in result.stderr
