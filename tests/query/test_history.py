"""Ranges and series over tiers, zones and calendar lengths."""

import random
from asyncio import run
from datetime import UTC, datetime

import pytest

from gmstream import ConfigError, QueryError, Sketch
from gmstream.pipeline.times.reader import parse_time
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.windows import Coverage, format_time
from tests.events_by_hand import MINUTE, Partitions, columns, stream_of

HOUR, DAY = 60 * MINUTE, 1440 * MINUTE
NOW = parse_time("2024-04-05T15:30:00Z")  # five days after the clocks changed in Paris
TIERS = {"k": 32, "retention": "2h", "history": ["1h:7d", "1d:1y"]}
TIMES = [*range(NOW - 70 * DAY, NOW - 3 * HOUR, 47 * MINUTE), *range(NOW - 3 * HOUR, NOW, MINUTE)]
EVENTS = [(time, "a", number, 1 + number % 5) for number, time in enumerate(TIMES)]


def tiered(**options):
    """Three partitions on workers of their own, whose stream times are hours apart."""
    settings = Settings.parse("s", TIERS | options)
    source = Partitions(settings, [EVENTS[number::3] for number in range(3)])
    for local, behind in zip(source.sources, (30 * HOUR, 0, HOUR), strict=True):
        local.panes.expire([tier.horizon(NOW - behind) for tier in settings.tiers])
    return Stream(settings, source)


@pytest.fixture(scope="module")
def stream():
    return tiered()


def ms(moment):
    return round(moment.timestamp() * 1000)


def truth(answer):
    sketch = Sketch(32)
    sketch.update({id: w for time, _, id, w in EVENTS if ms(answer.start) <= time < ms(answer.end)})
    return sketch


@pytest.mark.parametrize("zone", [None, "Europe/Paris", "Asia/Kathmandu"])
def test_any_range_is_answered_for_just_what_it_says_that_it_covers(zone):
    stream, draw = tiered(window_timezone=zone), random.Random(0)
    for _ in range(150):
        ago = [draw.randrange(draw.choice([3 * HOUR, 2 * DAY, 9 * DAY, 80 * DAY])) for _ in "ab"]
        start, end = sorted(NOW - each // MINUTE * MINUTE for each in ago)
        answer = run(stream.cardinality("a", start=start, end=end + MINUTE))
        assert run(stream.sketch("a", start=start, end=end + MINUTE)) == truth(answer)
        assert ms(answer.start) <= start < end + MINUTE <= ms(answer.end)
        assert answer.widened == ((ms(answer.start), ms(answer.end)) != (start, end + MINUTE))
        assert not answer.truncated
        assert start < NOW - HOUR or not answer.widened
        assert start < NOW - 6 * DAY or start - ms(answer.start) < HOUR


def test_a_range_takes_the_fewest_panes():
    settings = Settings.parse("s", TIERS)
    coverage = Coverage(settings.grids, [tier.horizon(NOW) for tier in settings.tiers], None)
    asked = parse_time("2024-04-01T09:20:00Z"), parse_time("2024-04-05T14:45:00Z")
    runs = coverage.fewest(*coverage.fit(*asked))
    counts = [(end - start) // settings.grids[level].length.ms for level, start, end in runs]
    assert ([run.level for run in runs], counts) == ([1, 2, 1, 0], [15, 3, 14, 45])
    today = NOW // DAY * DAY
    assert coverage.fewest(today, today + DAY) == [(2, today, today + DAY)]


def test_an_open_range_ends_with_the_last_minute(stream):
    answer = run(stream.cardinality("a"))
    assert (ms(answer.start), ms(answer.end)) == (TIMES[0] // DAY * DAY, NOW)
    assert (answer.value, answer.widened) == (truth(answer).cardinality().value, False)


@pytest.mark.parametrize(
    ("asked", "count", "first"),
    [
        ({}, 120, "2024-04-05T13:30:00Z"),
        ({"every": "10m"}, 12, "2024-04-05T13:30:00Z"),
        ({"every": "1h"}, 169, "2024-03-29T15:00:00Z"),
        ({"every": "1d"}, 71, "2024-01-26T00:00:00Z"),
        ({"every": "1w", "start": "2024-03-01"}, 6, "2024-02-26T00:00:00Z"),
        ({"every": "1mo"}, 4, "2024-01-01T00:00:00Z"),
        (
            {"every": "1d", "timezone": "Europe/Paris", "start": "2024-03-31"},
            6,
            "2024-03-30T23:00:00Z",
        ),
        ({"every": "1h", "timezone": "Asia/Kolkata"}, 2, "2024-04-05T13:30:00Z"),
    ],
)
def test_every_and_timezone_regroup_the_panes(stream, asked, count, first):
    windows, drifts = run(stream.series("a", **asked)), run(stream.drift("a", **asked))
    assert (len(windows), format_time(ms(windows[0].start))) == (count, first)
    assert [each.value for each in windows] == [truth(w).cardinality().value for w in windows]
    for before, window, drift in zip(windows, windows[1:], drifts[1:], strict=False):
        assert before.end == window.start == drift.start
        assert drift.value == truth(window).similarity(truth(before)).value


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"every": "90s"}, "inside one of the stream's panes of 1m in UTC"),
        ({"start": "2024-04-05T10:00:00Z"}, "before 2024-04-05T13:30:00Z .* shorter than 1h"),
        (
            {"every": "1d", "timezone": "Europe/Paris", "start": "2024-03-01", "end": "2024-03-03"},
            "before 2024-03-29T16:00:00.01:00 the stream holds no pane shorter than 1d",
        ),
        ({"every": "soon"}, "every is 'soon', which is not a duration"),
        ({"every": "0s"}, "longer than zero"),
        ({"timezone": "Mars/Olympus"}, "timezone 'Mars/Olympus' is not known"),
        ({"every": "1m", "start": "2020-01-01", "end": "2024-01-01"}, "the limit is 10,000"),
    ],
)
def test_windows_that_the_panes_do_not_fit_are_refused(stream, asked, message):
    with pytest.raises(QueryError, match=message):
        run(stream.series("a", **asked))


def test_a_local_day_of_utc_days_is_widened_or_refused_and_says_so():
    stream = stream_of(EVENTS, window="1d")
    paris_day = {"start": "2024-04-02T00:00:00+02:00", "end": "2024-04-03T00:00:00+02:00"}
    answer = run(stream.cardinality(**paris_day))
    assert (answer.widened, (answer.end - answer.start).days) == (True, 2)
    with pytest.raises(QueryError, match="inside one of the stream's panes of 1d in UTC"):
        run(stream.series(timezone="Europe/Paris", **paris_day))


def test_a_bare_date_is_read_in_the_streams_zone():
    stream = stream_of(EVENTS, window="1d", window_timezone="Europe/Paris")
    answer = run(stream.cardinality(start="2024-03-31", end="2024-04-01"))
    assert (answer.start, answer.widened) == (datetime(2024, 3, 30, 23, tzinfo=UTC), False)
    assert (answer.end - answer.start).total_seconds() == 23 * 3600


def test_a_query_sees_the_events_that_came_after_the_last_one():
    settings = Settings.parse("s", TIERS | {"distinct": True})
    source = Partitions(settings, [[]])
    for count in (1, 2):
        source.sources[0].panes.fold(columns([(NOW, "a", count, 5)]))
        day = run(Stream(settings, source).distinct(start="2024-04-05", end="2024-04-06"))
        assert (day.value, day.mean_weight.value) == (count, 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": ["1h"]}, "write the length of a pane and how long to keep it"),
        ({"history": ["90s:9d"]}, "cannot be made of several whole panes of 1m"),
        ({"history": ["1m:9d"]}, "cannot be made of several whole panes of 1m"),
        ({"history": ["1w:1y", "1mo:5y"]}, "'1mo:5y', whose panes cannot be made of .* 7d"),
        ({"history": ["1h:12h"]}, "panes of 1m are kept for 1d: keep the longer panes for longer"),
        ({"history": ["1y:2d"]}, "keep 1 to 1,000,000 panes"),
        ({"history": 5}, "give a list"),
        ({"window_timezone": "Paris"}, "window_timezone 'Paris' is not known"),
        ({"window_timezone": 2}, "window_timezone is 2"),
        ({"window": "1mo", "hop": "1h"}, "must be whole days"),
        ({"window": "1mo", "hop": "30d"}, "longer than window"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ConfigError, match=message):
        Settings.parse("s", options)
