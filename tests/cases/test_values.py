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
        ("hour-number.jsonl", "--window 1d", "Set time_format"),
        ("epoch-days.jsonl", DAYS, "time_unit for an epoch"),
    ],
)
def test_a_doubtful_time_stops_count_and_is_rejected_by_a_worker(name, flags, advice):
    assert advice in run(name, flags, status=1).stderr
    assert advice in runner.run("preview", CASES / name, *flags.split(), "--key=", status=1).stderr
    batch = decode(lines(name), flags)
    assert [advice in each.detail for each in batch.rejections] == [True] * 3


@pytest.mark.parametrize(
    ("name", "advice"), [("zone-name.jsonl", "or timezone"), ("no-year.jsonl", "expr:concat(")]
)
def test_an_incomplete_time_is_rejected_with_what_completes_it(name, advice):
    assert advice in run(name, "--window 1h", status=1).stderr
    batch = decode(lines(name))
    assert [advice in each.detail for each in batch.rejections] == [True] * len(lines(name))


def test_a_worker_rejects_ambiguous_times_and_marks_its_answers(cluster):
    """As seconds, these would be in 2034."""
    cluster.send([*lines("hour-number.jsonl"), b'{"id": "good"}'])
    worker = cluster.start()
    status = worker.wait_for_events(cluster.topic, 4)
    assert status["rejected_by_reason"] == {"ambiguous_time": 3}
    assert status["left_out"] == {"rejected": 3}
    flags = "--broker", cluster.broker, "--topic", cluster.topic
    assert "time_format" in runner.run("preview", *flags, "--id=id").stdout


def test_a_worker_shows_the_names_that_no_event_has_had(cluster):
    cluster.send([b'{"id": 1, "status": 200}'])
    worker = cluster.start(where="status = 200 and stauts is null")
    assert worker.wait_for_events(cluster.topic, 1)["unseen_fields"] == ["stauts"]


def test_a_stray_byte_in_an_unused_field_needs_an_encoding_only_in_a_file():
    assert "--encoding" in run("stray-byte.jsonl", status=1).stderr
    assert counted("stray-byte.jsonl", "--encoding latin-1") == {"": 60}
    assert decoded(lines("stray-byte.jsonl")) == {"": 60}


def test_full_width_digits_are_a_weight_and_a_power_is_not():
    rows = [
        f'{{"id": {id}, "weight": "{text}"}}'
        for id, text in enumerate(["\uff11\uff12\uff0e\uff15", "10\u00b2"])
    ]
    assert decode([row.encode() for row in rows]).events.measures[
        "cardinality"
    ].weights.tolist() == [12.5]
