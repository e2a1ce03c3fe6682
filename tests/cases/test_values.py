"""Inputs whose ids, keys, times or bytes are easy to misread, each with its right values."""

import pytest

from tests.cases.running import CASES, counted, decode, decoded, lines, run, sent
from tests.cli import runner

DAYS = "--id after.id --weight after.total --time after.day --window 1d"

VALUES = [
    ("two-part-id.csv", "--key shop --id order --id line --weight price", {"a": 35}),
    (
        "split-time.csv",
        "--window 1h --time date --time time",
        {("2024-05-06T10:00:00Z", ""): 10, ("2024-05-06T11:00:00Z", ""): 20},
    ),
    ("bool-key.jsonl", "--key hit", {"true": 10, "false": 20}),
    ("nginx-escape.jsonl", "", {"": 60}),
    ("stray-byte.jsonl", "", {"": 60}),
    (
        "hour-number.jsonl",
        "--window 1d --time-format %Y%m%d%H",
        {("2024-05-06T00:00:00Z", ""): 2, ("2024-05-07T00:00:00Z", ""): 1},
    ),
    (
        "epoch-days.jsonl",
        f"{DAYS} --time-unit d",
        {(f"2024-05-0{6 + n}T00:00:00Z", ""): 10 + 10 * n for n in range(3)},
    ),
    (
        "zone-name.jsonl",
        "--window 1h --timezone America/Los_Angeles",
        {("2024-01-06T10:00:00Z", ""): 1, ("2024-05-06T10:00:00Z", ""): 1},
    ),
    (
        "no-year.jsonl",
        """--window 1h --time "expr:concat('2024 ', time)" """,
        {("2024-05-06T10:00:00Z", ""): 1},
    ),
]


@pytest.mark.parametrize(("name", "flags", "values"), VALUES, ids=[row[0] for row in VALUES])
def test_count_and_a_worker_give_the_right_values(name, flags, values):
    assert counted(name, flags) == values
    assert decoded(sent(name), flags) == values
    if name.endswith(".jsonl"):
        assert decoded(lines(name), flags) == values


@pytest.mark.parametrize(
    ("name", "flags", "advice"),
    [
        ("hour-number.jsonl", "--window 1d", "(--time-format) to '%Y%m%d%H'"),
        ("epoch-days.jsonl", DAYS, "(--time-unit) to d"),
    ],
)
def test_a_doubtful_time_stops_count_and_gets_a_warning_from_a_worker(name, flags, advice):
    assert advice in run(name, flags, status=1).stderr
    assert advice in runner.run("preview", CASES / name, *flags.split(), "--key=", status=1).stderr
    batch = decode(lines(name), flags)
    assert (len(batch.events), batch.rejections) == (3, [])
    assert advice in batch.warnings[0].text


@pytest.mark.parametrize(
    ("name", "advice"), [("zone-name.jsonl", "--timezone"), ("no-year.jsonl", "expr:concat(")]
)
def test_an_incomplete_time_is_rejected_with_what_completes_it(name, advice):
    assert advice in run(name, "--window 1h", status=1).stderr
    batch = decode(lines(name))
    assert [advice in each.detail for each in batch.rejections] == [True] * len(lines(name))


def test_a_worker_warns_once_of_doubtful_times(cluster):
    """As seconds, these are in 2034. So until then they are rejected too."""
    advice = "(--time-format) to '%Y%m%d%H'"
    cluster.send(lines("hour-number.jsonl"))
    worker = cluster.start()
    worker.wait_for_events(cluster.topic, 3)
    worker.wait_for_log(f"in {cluster.topic}: The time field 'time' holds 2024050")
    cluster.send(lines("hour-number.jsonl"))
    worker.wait_for_events(cluster.topic, 6)
    assert worker.log.count(advice) == 1
    flags = "--broker", cluster.broker, "--topic", cluster.topic
    assert advice in runner.run("preview", *flags, "--id=id").stdout
    assert advice in runner.run("send", CASES / "hour-number.jsonl", *flags).stderr
