import json
import os
import pty
import re
import socket
import subprocess
import sys

import pytest
from click.testing import CliRunner

from gmstream.cli import main
from gmstream.query.partials import LocalSource
from gmstream.query.status import PartitionStatus, TopId
from gmstream.query.stream import Stream, gatherer_of
from gmstream.settings.stream import Settings
from tests import events_by_hand
from tests.web.local_api import day, served, sketch_of, stream_of, watched_stream
from tests.workers import GMSTREAM

MANY = dict.fromkeys(range(5000), 1.5)
HOSTILE = "\x1b]0;x\x07\x9b2J\x7f\u202e\r\nend"
DAYS = {
    1: {"A": {1: 10, 2: 20}, "B": {2: 20, 3: 5}, "many": MANY, "edge-1": {7: 3}},
    2: {"A": {2: 20, 4: 1}, HOSTILE: {8: 2}, "東京": {9: 1}},
}
FIRST, SECOND, THIRD = (f"2024-01-0{number}T00:00:00Z" for number in (1, 2, 3))


@pytest.fixture(scope="module")
def url():
    with served(stream_of("sites", DAYS)) as url:
        yield url


@pytest.fixture(autouse=True)
def no_token(monkeypatch):
    monkeypatch.delenv("GMSTREAM_TOKEN", raising=False)
    monkeypatch.delenv("GMSTREAM_TOKEN_FILE", raising=False)


def query(url, *arguments, status=0, **options):
    result = CliRunner(**options).invoke(
        main, ["query", "--url", url, *map(str, arguments)], catch_exceptions=False, color=True
    )
    assert result.exit_code == status, result.output
    return result


def records(url, *arguments):
    return list(map(json.loads, query(url, *arguments, "--output=json").stdout.splitlines()))


def test_a_table_has_the_expression_and_its_operands(url):
    assert query(url, "A - B").output.splitlines() == [
        "expression  start                 end                   value  95% interval",
        f"A - B       {FIRST}  {THIRD}     11  exact",
        f"  A         {FIRST}  {THIRD}     31  exact",
        f"  B         {FIRST}  {THIRD}     25  exact",
    ]


def test_an_estimate_has_its_interval_at_the_confidence_asked_for(url):
    found = sketch_of(MANY).cardinality(confidence=0.995)
    heading, row = query(url, "many", "--confidence", 0.995).output.splitlines()
    assert heading.endswith("99.5% interval")
    assert row.endswith(f"{found.value:,.0f}  {found.low:,.0f} to {found.high:,.0f}")


def test_json_is_the_reply_on_one_line(url):
    (record,) = records(url, "A & B", "--start", FIRST, "--end", int(day(2).timestamp()))
    operands = record.pop("operands")
    assert {name: part["value"] for name, part in operands.items()} == {"A": 30, "B": 25}
    exact = {"value": 20, "low": 20, "high": 20, "exact": True}
    covered = {"start": FIRST, "end": SECOND, "truncated": False, "widened": False}
    assert record == exact | covered | {"lag": 0, "left_out": {}, "unknown": []}


def test_no_expression_means_all_keys(url):
    assert records(url, "--start", SECOND)[0]["value"] == 24


def test_a_relative_start_is_not_taken_for_a_flag(url):
    assert records(url, "A", "--start", "-1h")[0]["value"] == 0


def test_operands(url):
    operands = {"new": {"keys": ["A"], "start": SECOND}, "old": {"keys": ["A"], "end": SECOND}}
    assert records(url, "new - old", "--operands", json.dumps(operands))[0]["value"] == 1


def test_series(url):
    assert [each["value"] for each in records(url, "--series", "A | B")] == [35, 21]
    assert query(url, "--series", "B").output.splitlines()[1:] == [
        f"{FIRST}  {SECOND}     25  exact",
        f"{SECOND}  {THIRD}      0  exact",
    ]


def test_similarity(url):
    assert records(url, "--similarity", "A", "B")[0]["value"] == pytest.approx(20 / 36)


@pytest.mark.parametrize(
    "question", ["--similarity A B", "--weighted-jaccard A B", "--similar B", "--drift A"]
)
def test_a_table_rounds_an_exact_similarity(url, question):
    assert re.search(r" 0\.\d{4}  exact", query(url, *question.split()).stdout)


@pytest.mark.parametrize("question", [[], ["--keys"]])
def test_a_range_that_misses_every_event_is_pointed_out(url, question):
    assert "this range has nothing. --streams" in query(url, *question, "--start", "-1h").stderr
    assert query(url, *question, "--start", SECOND).stderr == ""


def test_weighted_jaccard(url):
    both, either = (records(url, f"A {sign} B")[0]["value"] for sign in "&|")
    assert records(url, "--weighted-jaccard", "A", "B")[0]["value"] == pytest.approx(both / either)


def test_similar(url):
    assert [each["key"] for each in records(url, "--similar", "A", "--prefix=ed")] == ["edge-1"]
    result = query(url, "--similar", "B", "--limit=1", "--end", SECOND)
    heading, row = map(str.split, result.stdout.splitlines())
    assert (heading[3], row[0], row[3]) == ("similarity", "A", f"{20 / 35:.4f}")
    assert "3 keys, and --offset 1" in result.stderr


def test_similarities(url):
    assert query(url, "--similarities", "B", "A", '"edge-1"').output.splitlines() == [
        "            B      A  edge-1",
        "B       1.000  0.556   0.000",
        "A       0.556  1.000   0.000",
        "edge-1  0.000  0.000   1.000",
    ]
    (reply,) = records(url, "--similarities", "B", "A")
    assert (reply["keys"], reply["rows"][0][1]["high"]) == (["B", "A"], pytest.approx(20 / 36))


@pytest.fixture(scope="module")
def watched():
    with served(watched_stream("watched", HOSTILE)) as url:
        yield url


def test_drift(watched):
    heading, _, row = query(watched, "--drift").output.splitlines()
    assert heading.split()[2:] == ["similarity", "95%", "interval", "new", "95%", "interval"]
    start, _, similarity, *rest = row.split()
    assert (start, rest) == (SECOND, ["exact", "4", "exact"])
    assert similarity == f"{2 / 15:.4f}"
    assert [each["new"]["value"] for each in records(watched, "--drift")] == [11, 4]


def test_distinct(watched):
    assert query(watched, "--distinct").output.splitlines() == [
        f"expression  {'start':20}  {'end':20}  distinct  95% interval  mean weight  95% interval",
        f"(all keys)  {FIRST}  {THIRD}         3  exact                   5  exact",
    ]
    assert query(watched, "--distinct", "unseen").stdout.split()[-4:] == ["0", "exact", "-", "-"]
    assert records(watched, "--distinct", "--start", SECOND)[0]["mean_weight"]["value"] == 3


def test_alerts_and_rejections(watched):
    def row(flag):
        _, line = query(watched, flag).output.splitlines()
        return re.split("  +", line)

    shown = r"\x1b]0;x\x07\x9b2J\x7f\u202e\r\nend"
    assert row("--alerts") == ["firing", "low", shown, SECOND, THIRD, "is 6"]
    assert row("--rejections") == [SECOND, "clicks", "3", "41", "bad_weight", f"{shown} weighs -1"]
    assert [each["key"] for each in records(watched, "--alerts")] == [HOSTILE]
    assert [each["offset"] for each in records(watched, "--rejections")] == [41]


def test_a_firing_alert_is_followed_by_its_heaviest_ids():
    top = (TopId("big", 4.0, 2 / 3, True), TopId("small", 2.0, 1 / 3, False))
    with served(watched_stream("watched", "A", top)) as url:
        assert query(url, "--alerts").output.splitlines()[2:] == [
            "",
            "rule  key  id     weight  share  new",
            "low   A    big         4  66.7%  new",
            "low   A    small       2  33.3%",
        ]
        assert len(records(url, "--alerts")) == 1


def test_an_empty_list_is_a_heading_or_no_json(url):
    assert query(url, "--alerts").output == "state  rule  key  start  end  message\n"
    assert records(url, "--rejections") == []


def test_sketch(url):
    assert query(url, "--sketch", "many").stdout_bytes == sketch_of(MANY).to_bytes()


def test_a_sketch_is_not_written_to_a_terminal(url):
    screen, terminal = pty.openpty()
    command = [*GMSTREAM, "query", "--url", url, "--sketch"]
    done = subprocess.run(command, stdout=terminal, stderr=subprocess.PIPE, text=True)
    os.close(terminal)
    os.close(screen)
    assert done.returncode == 2
    assert "> FILE" in done.stderr


def test_keys_come_in_pages(url):
    assert [each["key"] for each in records(url, "--keys", "--limit=2", "--offset=1")] == ["A", "B"]
    assert [each["key"] for each in records(url, "--keys", "--prefix=ed")] == ["edge-1"]
    assert "6 keys, and --offset 3" in query(url, "--keys", "--limit=2", "--offset=1").stderr
    assert query(url, "--keys").stderr == ""


def test_streams(url):
    assert query(url, "--streams").output.splitlines()[1].split() == [
        *("sites", "1d", "1440d", FIRST, THIRD, "5,009", "0", "0", "0", "0", "0", "key")
    ]
    assert records(url, "--streams")[0]["accepted"] == 5009


@pytest.mark.parametrize("arguments", [["A"], ["--series", "A"]])
def test_one_of_several_streams_must_be_named(arguments):
    with served(stream_of("sites", DAYS), stream_of("other", {1: {"A": {1: 6}}})) as url:
        assert "['sites', 'other']" in query(url, *arguments, status=2).stderr
        assert records(url, *arguments, "--stream=other")[0]["value"] == 6


def test_an_expired_range_is_pointed_out():
    stream = stream_of("sites", DAYS)
    gatherer_of(stream).source.panes.expire([int(day(2).timestamp() * 1000)])
    with served(stream) as url:
        assert "has expired" in query(url, "A", "--start", FIRST).stderr
        assert query(url, "A", "--start", SECOND).stderr == ""


def test_a_widened_range_is_pointed_out(url):
    notes = query(
        url, "A", "--start", "2024-01-01T23:00:00Z", "--end", "2024-01-02T23:00:00Z"
    ).stderr
    assert f"covers more than was asked for, {FIRST} to {THIRD}" in notes


def test_every_and_timezone_regroup_a_series():
    events = [(hour * 3_600_000, "a", hour, 1) for hour in range(24, 72)]
    with served(events_by_hand.stream_of(events, window="1h")) as url:
        table = query(url, "--every", "1d", "--timezone", "Europe/Paris").stdout
        rows = [line.split()[::2] for line in table.splitlines()[1:]]
        assert rows == [
            [f"1970-01-0{n}T00:00:00+01:00", v] for n, v in enumerate(["23", "24", "1"], 2)
        ]
        assert "panes of 1h" in query(url, "--series", "--timezone", "+05:30", status=2).stderr


def test_a_key_with_a_hyphen_gets_a_hint_unless_it_is_quoted(url):
    assert "write '\"edge-1\"'" in query(url, "edge-1").stderr
    assert query(url, '"edge-1"').stderr == query(url, "A-B").stderr == ""
    assert records(url, '"edge-1"')[0]["value"] == 3


def test_a_misspelt_key_is_pointed_out(url):
    assert "nothing for 'b'. --keys lists" in query(url, "A | b").stderr
    assert "nothing for 'b'. --keys lists" in query(url, "--similarity", "A", "b").stderr
    assert query(url, "--similarity", "A", '"edge-1"').stderr == ""


@pytest.mark.parametrize("question", [[], ["--keys"], ["--series"]])
def test_a_stream_that_lags_or_rejects_everything_is_pointed_out(question):
    settings = Settings.parse("behind", {})
    source = LocalSource(settings.new_panes(), statuses=lambda: [PartitionStatus(lag=1500)])
    source.counts.add(0, 0, {"missing_id": 3})
    with served(Stream(settings, source), stream_of("sites", DAYS)) as url:
        assert query(url, *question, "--stream=behind").stderr.splitlines() == [
            "Note: behind is still reading its topic (lag: 1,500).",
            "Note: behind has rejected every event so far, and --rejections says why.",
        ]
        assert query(url, *question, "--stream=sites").stderr == ""


@pytest.mark.parametrize("output", ["table", "json"])
@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["--keys"], 0),
        ([f"'{HOSTILE}' | A"], 0),
        (["--similarity", f"'{HOSTILE}'", "A"], 0),
        (["--similarities", f"'{HOSTILE}'", "A"], 0),
        (["--similar", "A"], 0),
        (["--series", f"'{HOSTILE}' & A"], 2),
        (["A", "--start", HOSTILE], 2),
        (["A", "--operands", json.dumps({"A": {HOSTILE: 1}})], 2),
    ],
)
def test_no_key_can_command_the_terminal(url, arguments, status, output):
    shown = query(url, *arguments, "--output", output, status=status).output
    assert shown.replace("\n", "").isprintable()
    assert "\nend" not in shown
    if output == "table" or status:
        assert r"\x1b]0;x" in shown


def test_json_keeps_a_key_as_it_is(url):
    assert HOSTILE in [each["key"] for each in records(url, "--keys")]


def test_columns_line_up_for_wide_letters_and_narrow_encodings(url):
    heading, row = query(url, "--keys", "--prefix=東").output.splitlines()
    assert (heading[:11], row[:8]) == ("key   start", "東京  2024")
    assert r"\u6771\u4eac  2024" in query(url, "--keys", "--prefix=東", charset="latin-1").output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["A &"], "position 4"),
        (["A", "B"], "one expression, in quotes"),
        (["--similarity", "A"], "two keys"),
        (["--similarity", "A | B", "A"], "takes keys"),
        (["--series", "A & B"], "a union of keys"),
        (["--similar"], "one key"),
        (["--similarities"], "one key or more"),
        (["--similarities", "A | B"], "takes keys"),
        (["--distinct"], "set distinct = true"),
        (["--alerts", "--start=-1h"], "--start has no meaning"),
        (["--keys", "A"], "no argument"),
        (["--keys", "--series"], "different questions"),
        (["A", "--limit=3"], "--limit has no meaning"),
        (["A", "--operands={"], "not JSON"),
        (["--operands={}"], "give one"),
        (["A", "--confidence=95"], "confidence"),
        (["A", "--stream=nope"], "no stream is named 'nope'"),
    ],
)
def test_a_mistake_is_one_line(url, arguments, message):
    result = query(url, *arguments, status=2)
    assert re.fullmatch(f"Error: .*{re.escape(message)}.*\n", result.output)


def test_the_token_comes_from_the_environment_or_a_file(tmp_path):
    (tmp_path / "token").write_text("right\n")
    with served(stream_of("sites", DAYS), token="right") as url:
        assert "needs a token" in query(url, "A", status=2).stderr
        assert "exact" in query(url, "A", env={"GMSTREAM_TOKEN": "right"}).stdout
        assert "exact" in query(url, "A", "--token-file", tmp_path / "token").stdout


def test_no_worker_is_a_failure_and_not_a_misuse():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        result = query(f"http://127.0.0.1:{closed.getsockname()[1]}", "A", status=1)
    assert result.output.startswith("Error: no answer from")


def test_it_starts_without_the_heavy_libraries(url):
    command = [sys.executable, "-X", "importtime", "-m", "gmstream", "query", "--url", url, "A"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert "click" in imported
    assert not imported & {"numpy", "pyarrow", "aiohttp", "faust", "kafka"}


def test_filter_and_by():
    events = [(0, "cdg:FR", 1, 10), (0, "cdg:DE", 1, 10), (0, "fra:DE", 2, 5)]
    with served(events_by_hand.stream_of(events, key=["edge", "country"])) as url:

        def cells(*arguments):
            lines = query(url, *arguments).stdout.splitlines()
            return [(line.split()[0], line.split()[3]) for line in lines]

        assert cells("--by=country") == [("country", "value"), ("DE", "15"), ("FR", "10")]
        assert cells("--by=country", "--filter=edge=fra", "--limit=5")[1:] == [("DE", "5")]
        assert cells("--filter=country=DE")[1:] == [("country=DE", "15")]
        assert cells("DE-FR", "--by=country")[1] == ("DE-FR", "5")
        assert "A key is edge:country; to name one part, add --by" in query(url, "FR").stderr
        assert "passes the filter" in query(url, "--filter=country=de").stderr
        assert "are 'edge', 'country'" in query(url, "--by=city", status=2).stderr
        assert query(url, "--streams").stdout.endswith("edge, country\n")


def test_a_flag_of_one_value_that_is_repeated_takes_the_last_and_says_so(url):
    result = query(url, "--keys", "--limit=1", "--keys", "--limit", 2, "--output=json")
    assert len(result.stdout.splitlines()) == 2
    assert re.findall("Note: (.*) takes one value and is given 2 times", result.stderr) == [
        "--limit"
    ]
