"""What `gmstream query` says of answers that lack events, and of windows that do not close."""

import re

import pytest

from gmstream.query.status import Stall
from gmstream.windows.left_out import Cause
from tests.cli.runner import run
from tests.web.local_api import served
from tests.web.scenes import lacking, shop

COUNTS = "incomplete: 1,200 lost, 90 rejected"
WHOLE = "--end=2013-07-04T12:10"


@pytest.fixture(scope="module")
def url():
    with served(lacking().stream) as url:
        yield url


@pytest.mark.parametrize(
    "question",
    [
        *("", "north", "south", "north&south", "--distinct", "--top north", "--keys"),
        *("--similarity north south", "--weighted-jaccard north south", "--similar north"),
        *("--similarities north south", "--series --every=1h", "--drift --every=1h"),
    ],
)
def test_every_question_says_so_in_the_place_of_an_interval(url, question):
    shown = run("query", "--url", url, *question.split()).stdout
    assert COUNTS in shown
    assert not re.search(r"exact|\d to \d", shown)


def test_only_the_windows_that_lack_events_say_so(url):
    lines = run("query", "--url", url, "--series", "north").stdout.splitlines()[1:]
    intervals = [line.split(None, 3)[3] for line in lines]
    assert intervals[12::3] == ["incomplete: 1,200 lost", "incomplete: 90 rejected", "exact"]
    assert intervals.count("exact") == 18


@pytest.mark.parametrize("question", ["--sketch", "--keys --prefix=none", "--streams"])
def test_a_note_says_so_where_there_is_no_interval(url, question):
    assert f"is {COUNTS}." in run("query", "--url", url, *question.split()).stderr
    if question != "--streams":
        assert run("query", "--url", url, *question.split(), WHOLE).stderr == ""


def test_the_status_has_the_lost_messages_and_an_alert_its_counts(url):
    headings, cells = map(str.split, run("query", "--url", url, "--streams").stdout.splitlines())
    assert cells[headings.index("lost")] == "1,200"
    assert "(incomplete: 90 rejected)" in run("query", "--url", url, "--alerts").stdout


def test_the_start_of_a_trimmed_topic_has_no_interval():
    scene = shop()
    scene.leave_out(Cause.TRIMMED, 0, 5)
    with served(scene.stream) as url:
        result = run("query", "--url", url, "north")
    assert result.stdout.split()[-2:] == ["200", "incomplete"]
    assert "before the stream began" in result.stderr


@pytest.mark.parametrize(
    ("cause", "what"),
    [
        ("monitor", "held back its results and alerts"),
        ("slow_clock", "held back its results and alerts because of partition 2 of orders"),
        ("broker", "stalled in partition 2 of orders"),
    ],
)
def test_a_stall_says_what_it_holds_up(cause, what):
    scene = shop()
    scene.stall = Stall("orders", 2, cause, "the detail", 61)
    with served(scene.stream) as url:
        notes = run("query", "--url", url, "north").stderr
    assert f"Note: shop has {what}, for 61 s ({cause}): the detail.\n" in notes
