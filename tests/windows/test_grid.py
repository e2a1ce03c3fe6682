"""Panes by a zone's clock and calendar, against that clock read minute by minute."""

import random
from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from gmstream.events.times import EARLIEST_MS, LATEST_MS, find_zone
from gmstream.pipeline.times.reader import parse_time
from gmstream.windows import Grid, format_time, parse_length
from tests.events_by_hand import MINUTE

DAY = 1440 * MINUTE
CHANGES = [
    ("America/New_York", "2024-03-10"),
    ("America/New_York", "2024-11-03"),
    ("America/Sao_Paulo", "2017-10-15"),  # no midnight
    ("America/Sao_Paulo", "2018-02-18"),  # from midnight back to 23:00
    ("America/Havana", "2023-11-05"),  # two midnights
    ("America/Asuncion", "2023-10-01"),  # no midnight, on the first of a quarter
    ("Australia/Lord_Howe", "2024-04-07"),  # half an hour
    ("Australia/Lord_Howe", "2024-10-06"),
    ("Pacific/Chatham", "2024-04-07"),  # +12:45, and at 03:45
    ("Asia/Kathmandu", "1986-01-01"),  # from +05:30 to +05:45
    ("Asia/Kolkata", "2024-01-01"),
    ("Pacific/Apia", "2011-12-30"),  # a day that never was
]


def grid(length, zone):
    return Grid(parse_length(length, "length"), find_zone(zone))


def clock(time_ms, zone):
    return datetime.fromtimestamp(time_ms / 1000, ZoneInfo(zone)).replace(tzinfo=None)


@pytest.mark.parametrize(("zone", "date"), CHANGES)
@pytest.mark.parametrize(
    ("length", "name"),
    [
        ("6h", lambda at: (at.date(), at.hour // 6)),
        ("1d", datetime.date),
        ("1w", lambda at: at.isocalendar()[:2]),
        ("1mo", lambda at: (at.year, at.month)),
        ("3mo", lambda at: (at.year, (at.month - 1) // 3)),
        ("1y", lambda at: at.year),
    ],
)
def test_a_long_pane_has_the_times_that_the_calendar_gives_one_name(zone, date, length, name):
    times = np.arange(parse_time(date) - 2 * DAY, parse_time(date) + 3 * DAY, 15 * MINUTE)
    panes, index = grid(length, zone).locate(times)
    names = [name(clock(time, zone)) for time in times.tolist()]
    assert index.tolist() == np.cumsum([0] + [a != b for a, b in pairwise(names)]).tolist()
    for pane in panes:
        first, last = (name(clock(time, zone)) for time in (pane.start_ms, pane.end_ms - 1))
        before, after = (name(clock(time, zone)) for time in (pane.start_ms - 1, pane.end_ms))
        assert before != first == last != after


@pytest.mark.parametrize(("zone", "date"), CHANGES)
@pytest.mark.parametrize("length", ["5m", "20m", "1h", "90m"])
def test_short_panes_leave_no_gap_and_fit_in_days(zone, date, length):
    short, start, end = grid(length, zone), parse_time(date) - 2 * DAY, parse_time(date) + 2 * DAY
    starts = list(short.starts(start, end))
    assert set(grid("1d", zone).starts(start, end)) <= set(starts)
    draw = random.Random(0)
    for pane in pairwise(starts):
        assert {short.pane(time) for time in (pane[0], draw.randrange(*pane), pane[1] - 1)} == {
            pane
        }


@pytest.mark.parametrize(
    ("zone", "date", "hours"),
    [
        ("America/New_York", "2024-03-10", [1] * 23),
        ("America/New_York", "2024-11-03", [1] * 25),
        ("America/Sao_Paulo", "2017-10-15", [1] * 23),
        ("Australia/Lord_Howe", "2024-04-07", [1, 1.5] + [1] * 22),
        ("Australia/Lord_Howe", "2024-10-06", [1, 1, 0.5] + [1] * 21),
        ("+05:45", "2024-03-10", [1] * 24),
    ],
)
def test_the_hours_of_a_day(zone, date, hours):
    day = grid("1d", zone).pane(parse_time(f"{date}T12:00:00", find_zone(zone)))
    assert format_time(day.start_ms, find_zone(zone)).startswith(date)
    bounds = list(grid("1h", zone).starts(day.start_ms, day.end_ms + 1))
    assert (np.diff(bounds) / (60 * MINUTE)).tolist() == hours


@pytest.mark.parametrize("length", ["1h", "1d", "1y"])
@pytest.mark.parametrize("time", [EARLIEST_MS, LATEST_MS, -(2**55), 2**55])
def test_the_ends_of_time_have_panes(length, time):
    start, end = grid(length, "Pacific/Chatham").pane(time)
    assert start <= time < end


def test_a_zone_that_changes_no_pane_is_no_zone():
    assert grid("5m", "Asia/Kathmandu") == grid("5m", None)
    assert grid("1h", "+02:00") == grid("1h", None) != grid("1h", "+05:30")
