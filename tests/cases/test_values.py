"""Inputs whose ids, keys, times or bytes are easy to misread, each with its right values."""

import pytest

from tests.cases.running import counted, decoded, lines, sent

CASES = [
    ("two-part-id.csv", "--key shop --id order --id line --weight price", {"a": 35}),
    (
        "split-time.csv",
        "--window 1h --time date --time time",
        {("2024-05-06T10:00:00Z", ""): 10, ("2024-05-06T11:00:00Z", ""): 20},
    ),
    ("bool-key.jsonl", "--key hit", {"true": 10, "false": 20}),
]


@pytest.mark.parametrize(("name", "flags", "values"), CASES, ids=[case[0] for case in CASES])
def test_count_and_a_worker_give_the_right_values(name, flags, values):
    assert counted(name, flags) == values
    assert decoded(sent(name), flags) == values
    if name.endswith(".jsonl"):
        assert decoded(lines(name), flags) == values
