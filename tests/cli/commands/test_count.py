import csv
import gzip
import io
import json
import os
import pty
import signal
import subprocess
from pathlib import Path

import msgspec
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from gmstream import Sketch
from gmstream.offline.loading import Loader
from tests import flights
from tests.cli.runner import FLIGHTS, count, error, run, write
from tests.workers import GMSTREAM

EVENTS = """\
time,key,id,weight
2026-01-01T00:10:00Z,a,x,1
2026-01-01T00:20:00Z,a,x,2
2026-01-01T01:10:00Z,a,y,4
2026-01-01T01:20:00Z,b,x,8
2026-01-01T09:00:00Z,b,x,16
"""


def brief(rows):
    return [(row["start"][11:16], row["end"][11:16], row["key"], row["value"]) for row in rows]


def test_without_a_window_each_key_has_one_line_and_no_time_is_needed():
    exact = {"start": None, "end": None, "exact": True, "left_out": {}}
    assert count("-", stdin="key,id\na,1\nb,1\nb,2\nb,2\n") == [
        {"key": "b", "value": 2, "low": 2, "high": 2, **exact},
        {"key": "a", "value": 1, "low": 1, "high": 1, **exact},
    ]


def test_a_named_time_is_needed_even_so():
    assert count("-", "--time=t", stdin="id,t\na,2026-01-01\nb,\n")[0]["value"] == 1


def test_only_windows_with_events_are_listed():
    assert brief(count("-", "--window=1h", stdin=EVENTS)) == [
        ("00:00", "01:00", "a", 2),
        ("01:00", "02:00", "b", 8),
        ("01:00", "02:00", "a", 4),
        ("09:00", "10:00", "b", 16),
    ]


def test_hopping_windows_merge_their_panes():
    assert brief(count("-", "--window=2h", "--hop=1h", stdin=EVENTS)) == [
        ("23:00", "01:00", "a", 2),
        ("00:00", "02:00", "b", 8),
        ("00:00", "02:00", "a", 6),
        ("01:00", "03:00", "b", 8),
        ("01:00", "03:00", "a", 4),
        ("08:00", "10:00", "b", 16),
        ("09:00", "11:00", "b", 16),
    ]


def test_several_files_in_any_order_and_format_give_the_sorted_files_result(tmp_path):
    header, *rows = EVENTS.splitlines()
    late = write(tmp_path / "late", "\n".join([header, *reversed(rows[1:])]))
    early = json.dumps(dict(zip(header.split(","), rows[0].split(","), strict=True)))
    found = count(late, "-", "--window=1m", stdin=gzip.compress(early.encode()))
    assert found == count("-", "--window=1m", stdin=EVENTS)


def test_the_table():
    assert run("count", "-", "--key=", "--window=1d", stdin=EVENTS).stdout.splitlines() == [
        "key    start                 end                             value  95% interval",
        "(all)  2026-01-01T00:00:00Z  2026-01-02T00:00:00Z               20  exact",
    ]


def test_no_key_reaches_a_terminal_as_an_escape():
    key = "\x1b[31m\x9b\u202ea\nb"
    row = json.dumps({"key": key, "id": 1})
    assert r"\x1b[31m\x9b\u202ea\nb " in run("count", "-", stdin=row).stdout
    assert run("count", "-", "--output=json", stdin=row).stdout.rstrip().isprintable()
    assert count("-", stdin=row)[0]["key"] == key
    assert "\x1b" not in error("count", "-", stdin="\x1b[31m,b\n1,2\n")


@pytest.mark.parametrize(
    ("key", "cell"),
    [
        *((key, f"'{key}") for key in ("=1+1", "+A1", "-1+2", "@SUM(1)", "\t=1", " =1", "'a")),
        *((key, key) for key in ("-5", "a=1", 'a,"b"', "a\r=1", "a\n=1")),
    ],
)
def test_no_key_is_a_formula_in_csv(key, cell):
    result = run("count", "-", "--output=csv", stdin=json.dumps({"key": key, "id": 1}))
    assert list(csv.reader(io.StringIO(result.stdout_bytes.decode(), newline=""))) == [
        ["key", "start", "end", "value", "low", "high", "exact", "left_out"],
        [cell, "", "", "1.0", "1.0", "1.0", "true", ""],
    ]


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("\x1b]0;a\x07\x9b2J\x08\x7f", r"\x1b]0;a\x07\x9b2J\x08\x7f"),
        *((text, text) for text in ("a\tb\r\nc", "C:\\é\xa0叭", "👩\u200d🔬\u200f\ue000")),
    ],
)
def test_piped_csv_has_no_terminal_escape_and_keeps_other_text(text, cell):
    row = json.dumps({"key": text, "id": text})
    printed = run("count", "-", "--top=1", "--output=csv", stdin=row).stdout_bytes.decode()
    (written,) = csv.DictReader(io.StringIO(printed, newline=""))
    assert (written["key"], written["id"]) == (cell, cell)


@pytest.mark.parametrize("other", ["jfké", "JFKé.", " JFKé", "\uff2aFKé", "JFKe\u0301"])
def test_keys_that_look_alike_are_pointed_out(other):
    rows = json.dumps([{"key": key, "id": 1} for key in ("JFKé", other)])
    assert "are counted apart" in run("count", "-", stdin=rows).stderr


def test_a_key_that_cannot_be_typed_is_pointed_out():
    assert r"'e\u0301' is not in the" in run("count", "-", stdin="key,id\ne\u0301,1").stderr


def test_rejections_are_summed_up_by_reason():
    text = "id,weight\na,1\nb,x\n,1\nc,y\n"
    heading, commonest, other = run("count", "-", stdin=text).stderr.splitlines()
    assert heading == "Rejected 3 of 4 rows:"
    assert commonest.lstrip().startswith("2 bad_weight, first in standard input, line 3: ")
    assert other.lstrip().startswith("1 missing_id, first in standard input, line 4: ")
    assert "line 3: The weight field 'weight' holds 'x'" in error(
        "count", "-", "--strict", stdin=text
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("id\n", "has no rows"),
        ("[]", "has no rows"),
        ("id,weight\na,\n", "no usable row: 1 rejected, the first in line 2"),
        ('{"user": 1, "size": 2}', "'id' is missing. The event has 'user', 'size'"),
    ],
)
def test_a_file_with_no_usable_row_is_an_error(text, message):
    assert message in error("count", "-", stdin=text)


@pytest.mark.parametrize("flag", ["--hop=1h", "--window=soon", "--k=1", "--format=json"])
def test_a_bad_flag_is_a_misuse(flag):
    assert flag[2:].partition("=")[0] in error("count", "-", flag, stdin=EVENTS, status=2)


def test_the_flights_of_one_day_are_exact(flights_csv):
    rows = count(flights_csv, *FLIGHTS, "--window=1d")
    day = {row["key"]: row["value"] for row in rows if row["start"] == "2013-07-04T00:00:00Z"}
    assert day == flights.SEATS_ON_JULY_4


@pytest.fixture(scope="module")
def flights_table(flights_csv):
    options = pyarrow.csv.ConvertOptions(strings_can_be_null=True)
    return pyarrow.csv.read_csv(flights_csv, convert_options=options)


@pytest.fixture(scope="module")
def flights_saved(flights_csv, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "flights.gms"
    result = run("count", flights_csv, *FLIGHTS, "--window=1w", "--save", path)
    assert f"Rejected {flights.REJECTED:,} of {flights.ROWS:,} rows" in result.stderr
    return path


def test_the_flights_give_the_librarys_sketches(flights_table, flights_saved):
    expected = {origin: Sketch() for origin in flights.SEATS}
    for origin, sketch in expected.items():
        rows = flights_table.filter(pa.compute.field("origin") == origin).drop_null()
        sketch.update(rows["tailnum"], rows["seats"])
    (found,) = Loader({}).load([flights_saved]).panes.sketches.values()
    assert found == expected


def as_text(table, **options):
    pyarrow.csv.write_csv(table, file := io.BytesIO(), pyarrow.csv.WriteOptions(**options))
    return file.getvalue()


def as_dicts(table):
    return table.set_column(0, "time", table["time"].cast(pa.int64())).to_pylist()


def as_parquet(table):
    pq.write_table(table, file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    "form",
    [
        pytest.param(lambda t: as_text(t[::-1]), id="reversed csv"),
        pytest.param(lambda t: as_text(t, delimiter="\t"), id="tsv"),
        pytest.param(lambda t: pa.compress(as_text(t), "zstd", asbytes=True), id="zstd"),
        pytest.param(lambda t: msgspec.json.Encoder().encode_lines(as_dicts(t)), id="json lines"),
        pytest.param(lambda t: msgspec.json.encode(as_dicts(t)), id="json array"),
        pytest.param(as_parquet, id="parquet"),
    ],
)
def test_the_flights_give_the_same_bytes_in_every_format(
    flights_table, flights_saved, tmp_path, form
):
    path = write(tmp_path / "flights", form(flights_table))
    run("count", path, *FLIGHTS, "--window=1w", "--save", tmp_path / "saved")
    assert (tmp_path / "saved").read_bytes() == flights_saved.read_bytes()


def start(*arguments, **options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen([*GMSTREAM, "count", *arguments], **pipes | options)


def test_a_closed_pipe_ends_it_quietly():
    with start("-") as process:
        process.stdout.close()
        process.stdin.write(b"id\na\n")
        process.stdin.close()
        assert process.stderr.read() == b""


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_named():
    with Path("/dev/full").open("wb") as full:
        _, message = start("-", stdout=full).communicate(b"id\na\n")
    assert message == b"Error: cannot write to standard output: No space left on device\n"


def test_ctrl_c_ends_it_quietly():
    with start("-", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as process:
        process.stdin.write(b"id\n" + b"some id\n" * 500_000)  # returns once most has been read
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        assert process.communicate() == (b"", b"")
    assert process.returncode == -signal.SIGINT  # which a shell shows as 130


def test_a_terminal_shows_progress_and_any_locale_will_do(tmp_path):
    path = write(tmp_path / "a.csv", "key,id\né,1\n")
    locale = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    screen, terminal = pty.openpty()
    with os.fdopen(screen, "rb", buffering=0) as shown, os.fdopen(terminal, "wb") as stderr:
        printed, _ = start(path, "--output=csv", stderr=stderr, env=locale).communicate()
        assert b"100%" in shown.read(4096)
    assert "\né,".encode() in printed


def test_pandas_is_not_imported():
    verbose = os.environ | {"PYTHONVERBOSE": "1"}
    _, imports = start("-", env=verbose).communicate(EVENTS.encode())
    assert b"import 'pyarrow'" in imports
    assert b"import 'pandas'" not in imports
