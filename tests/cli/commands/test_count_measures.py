"""`count --measure`."""

import csv
import io
import json
import random
from datetime import UTC, datetime

import duckdb
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from tests.cli.runner import count, error, measures, run, write

EXACT = {
    "n": "count(*)",
    "errors": "count(*) filter (where status >= 500)",
    "known": "count(amount)",
    "total": "sum(amount)",
    "refunds": "sum(-amount * 2) filter (where amount < 0 and status <> 404)",
    "clients": "count(distinct client)",
    "failed": "count(distinct client) filter (where status = 503)",
}


def saved_as(kind, table, folder):
    path = folder / f"events.{kind}"
    if kind == "jsonl":
        return write(path, "".join(json.dumps(row) + "\n" for row in table.to_pylist()))
    (pq.write_table if kind == "parquet" else pyarrow.csv.write_csv)(table, path)
    return path


@pytest.mark.parametrize(("kind", "hop"), [("csv", 7200), ("jsonl", 3600), ("parquet", 7200)])
def test_counts_and_whole_sums_equal_those_of_duckdb(tmp_path, kind, hop):
    draw = random.Random(kind)
    events = pa.Table.from_pylist(
        [
            {
                "time": 1_714_953_600 + draw.randrange(40_000),
                "edge": draw.choice(["fra", "a:b", "c\\", None]),
                "plan": draw.randrange(3),
                "status": draw.choice([200, 200, 404, 503, None]),
                "amount": draw.choice([None, 0, draw.randrange(-(10**11), 10**11)]),
                "client": draw.choice([None, f"c{draw.randrange(50)}"]),
            }
            for _ in range(20_000)
        ]
    )
    flags = measures(*(f"{sql} as {name}" for name, sql in EXACT.items()))
    windows = "--window=2h", f"--hop={hop}s"
    rows = count(saved_as(kind, events, tmp_path), "--key=edge", "--key=plan", *windows, *flags)
    expected = duckdb.sql(f"""
        select start, coalesce(edge, ''), plan::text,
            {", ".join(f"coalesce({sql}, 0)" for sql in EXACT.values())}
        from events join range(1714946400, 1715000000, {hop}) windows(start)
            on time >= start and time < start + 7200
        group by all order by all
    """).fetchall()
    for end in ("", "_low", "_high"):
        assert expected == [
            (
                datetime.fromisoformat(row["start"]).timestamp(),
                row["edge"],
                row["plan"],
                *(row[name + end] for name in EXACT),
            )
            for row in rows
        ]


ORDERS = "time,shop,total,buyer\n2024-05-06,=a,10,x\n2024-05-06,=a,-4,y\n2024-05-07,,NA,x\n"
FLAGS = ("--key=shop", *measures("count(total) as n", "sum(total) as sum", "sum / n as mean"))


def test_the_three_outputs():
    assert run("count", "-", *FLAGS, stdin=ORDERS).stdout.splitlines() == [
        "shop     n  sum  mean",
        "(empty)  0    0  null",
        "=a       2    6     3",
    ]
    flags = *FLAGS, "--window=1d", "--window-timezone=Asia/Tokyo"
    first, second = count("-", *flags, stdin=ORDERS)
    assert (first["start"], first["left_out"]) == ("2024-05-06T00:00:00+09:00", {})
    assert (first["shop"], second["mean"]) == ("=a", None)
    text = run("count", "-", *flags, "--output=csv", stdin=ORDERS).stdout
    row, _ = csv.DictReader(io.StringIO(text))
    assert list(row) == list(first)
    assert (row["shop"], row["start"], row["sum"]) == ("'=a", first["start"], "6")


def test_an_estimate_has_a_margin():
    ids = "id\n" + "".join(f"{n}\n" for n in range(5000))
    shown = run("count", "-", *measures("count(distinct id) as n", "0 - n as m"), stdin=ids).stdout
    assert shown.splitlines()[1].split() == ["(all)", "4,829", "±305.2", "-4,829", "±305.2"]


def test_unprintable_keys_are_escaped():
    for output in ("table", "json", "csv"):
        text = json.dumps({"shop": "\x1b[2J\x9b", "total": 1})
        assert run("count", "-", *FLAGS, "--output", output, stdin=text).stdout.isascii()


def test_a_window_says_what_it_lacks():
    text = ORDERS + "2024-05-07,b,many,x\n"
    assert [row["left_out"] for row in count("-", *FLAGS, "--window=1d", stdin=text)] == [
        {},
        {"rejected": 1},
    ]
    assert "incomplete: 1 rejected" in run("count", "-", *FLAGS, stdin=text).stdout


@pytest.mark.parametrize("window", [(), ("--window=1d",)])
def test_with_no_rows_there_is_still_a_header(window):
    flags = *FLAGS, *window, "--where=total > 99"
    assert count("-", *flags, stdin=ORDERS) == []
    assert run("count", "-", *flags, "--output=csv", stdin=ORDERS).stdout.count("\n") == 1


def test_there_may_be_any_number_of_windows():
    text = "time\n" + "".join(f"{1_714_953_600 + n}\n" for n in range(30_000))
    rows = count("-", "--window=1s", *measures("count(*) as n", "sum(2) as s"), stdin=text)
    assert [(row["n"], row["s"]) for row in rows] == [(1, 2)] * 30_000
    assert datetime.fromisoformat(rows[0]["start"]) == datetime(2024, 5, 6, tzinfo=UTC)


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_a_name_that_no_row_has_is_an_error(tmp_path, kind):
    path = saved_as(kind, pa.table({"a": [1, 2], "Weight": [3, 4]}), tmp_path)
    assert count(path, "--key=", "--measure=count(*) as n")[0]["n"] == 2
    for aggregate in (
        "count(typo)",
        "count(*) filter (where typo = 1)",
        "sum(typo) filter (where a = 9)",
        "count(distinct typo) filter (where a = 9)",
    ):
        assert "'typo' for the measure 'n'" in error("count", path, f"--measure={aggregate} as n")
    assert "'typo'" in error("count", path, "--measure=sum(typo) as n")
    assert "'typo'" in error("count", path, "--measure=count(*) as n", "--where=typo = 1")


def test_a_header_that_may_be_a_row_stops_a_count_that_names_no_column():
    assert "--columns" in error("count", "-", "--measure=count(*) as n", stdin="1\n2\n3\n")
    assert count("-", "--measure=count(*) as n", "--columns=a", stdin="1\n2\n3\n")[0]["n"] == 3


def test_negative_terms_settle_a_decimal_mark_or_leave_it_open():
    flag = "--measure=sum(x) as s"
    assert count("-", flag, stdin="a;x\n1;-1.234\n2;-0,5\n3;NA\n")[0]["s"] == -1234.5
    assert "two ways" in error("count", "-", flag, stdin="a;x\n1;-1.234\n2;7\n")


@pytest.mark.parametrize("cell", ["\u22121.234,50", "(1.234,50)", "1.234,50-", "(€1.234,50)"])
def test_a_negative_term_may_be_written_as_accounts_do(cell):
    assert count("-", "--measure=sum(x) as s", stdin=f"a;x\n1;{cell}\n2;4\n")[0]["s"] == -1230.5


def test_a_log():
    line = '10.0.0.1 - - [06/May/2024:00:00:00 +0000] "GET / HTTP/1.1" {} {}\n'
    text = line.format(200, 70) + line.format(304, "-")
    (row,) = count("-", *measures("count(*) as n", "sum(bytes) as sent"), stdin=text)
    assert (row["n"], row["sent"]) == (2, 70)


def test_id_and_weight_give_cardinality_beside_the_others():
    (row,) = count("-", "--id=buyer", "--measure=count(*) as n", stdin=ORDERS + "2024-05-07,,1,\n")
    assert (row["cardinality"], row["n"]) == (2, 4)


def test_a_dimension_with_the_name_of_a_column_is_refused_before_the_file_is_read():
    assert "dimension 'start'" in error(
        "count", "-", "--key=start", "--measure=count(*) as n", status=2
    )


@pytest.mark.parametrize(
    ("amount", "total", "share"),
    [
        ("1", "1", "0.03704"),
        ("0.123456", "0.123456", "0.004572"),
        ("1234567.89", "1,234,567.89", "45,724.74"),
        ("-123456789012345", "-123,456,789,012,345", "-4,572,473,667,123.89"),
    ],
)
def test_an_exact_value_is_rounded_only_if_its_decimals_run_on(amount, total, share):
    flags = measures("sum(amount) as total", "total / 27 as share")
    shown = run("count", "-", *flags, stdin=f"edge,amount\nams,{amount}\n").stdout
    assert shown.split()[-2:] == [total, share]


@pytest.mark.parametrize("command", ["count", "serve"])
def test_help_for_files_has_no_default_of_a_stream(command):
    text = " ".join(run(command, "--help").stdout.split())
    assert "as before" not in text
    assert "Kafka" not in text


def test_with_nothing_to_count_the_error_names_both_flags():
    message = error("count", "-", stdin="edge,size\nams,1\n")
    assert "with --id, or say what to count with --measure" in message
