"""The pages with `$` commands work in an empty folder, and print what they show."""

import json

import pytest

from gmstream.devkafka import free_port
from tests import brokers
from tests.pages import ROOT, WALKTHROUGHS, Terminal, matches
from tests.workers import GMSTREAM, Process

WITH_KAFKA = [page for page in WALKTHROUGHS if "$ gmstream dev-kafka" in page.read_text()]


@pytest.fixture(scope="module")
def dev_kafka():
    """The pages' own broker, so that their topics keep their names. No two pages share a topic."""
    brokers.require_local_kafka()
    with Process([*GMSTREAM, "dev-kafka", "--port", str(free_port())]) as kafka:
        try:
            yield kafka
        finally:
            kafka.stop()


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.kafka] if page in WITH_KAFKA else [])
        for page in WALKTHROUGHS
    ],
)
def test_a_page(page, tmp_path, request):
    kafka = request.getfixturevalue("dev_kafka") if page in WITH_KAFKA else None
    with Terminal(tmp_path, kafka) as terminal:
        assert terminal.follow(page) == page.read_text().count("\n$ ") > 0
    if page.stem == "debezium":
        assert_is_like_debeziums((tmp_path / "changes.jsonl").read_text())


def assert_is_like_debeziums(made_up):
    """Each part of a made-up message, and of its schema, is in one that Debezium wrote."""
    recorded = (ROOT / "tests/cases/debezium-sample.jsonl").read_text()
    ours, real = (json.loads(text.splitlines()[0]) for text in (made_up, recorded))

    def is_part(part, whole):
        if isinstance(part, dict):
            return all(name in whole and is_part(part[name], whole[name]) for name in part)
        if isinstance(part, list):
            return all(any(is_part(each, other) for other in whole) for each in part)
        return part == whole

    assert is_part(ours["schema"], real["schema"])
    assert ours["payload"].keys() <= real["payload"].keys()
    for column, value in ours["payload"]["after"].items():
        assert type(value) is type(real["payload"]["after"][column])


@pytest.mark.parametrize(
    ("shown", "printed", "varies", "expected"),
    [
        ("a  1,024\n", "a 1,024", "", True),
        ("a 1,024", "a 1,025", "", False),
        ("a 1,024", "a 1,024\nNote: more", "", False),
        ("a\n...\nd", "a\nb\nc\nd", "", True),
        ("a\n...\nd", "a\nb\nc", "", False),
        ("2025-05-06T09:00:00Z 5", "2031-01-01T00:00:05Z 5", "times", True),
        ("2025-05-06T09:00:00Z 5", "2031-01-01T00:00:05Z 6", "times", False),
        ("firing 1,024 ...", "firing 7.5 more", "numbers", True),
        ("firing 1,024", "resolved 1,024", "numbers", False),
    ],
)
def test_what_counts_as_the_shown_output(shown, printed, varies, expected):
    assert matches(shown, printed, varies) == expected


@pytest.mark.parametrize("step", ["$ echo 2\n3", "$ false", "$ echo 2 &\n3"])
def test_a_page_that_is_wrong_fails(step, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```console\n{step}\n```\n")
    with Terminal(tmp_path) as terminal, pytest.raises(AssertionError, match="but printed"):
        terminal.follow(page)
