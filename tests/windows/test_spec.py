from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream import ConfigError
from gmstream.pipeline.times.reader import parse_time
from gmstream.settings.windows import parse_window_spec, parse_zone
from gmstream.windows import Length, WindowSpec, format_time, parse_length, parse_when


def spec(window, hop=None, zone=None):
    return parse_window_spec(window, hop, parse_zone(zone, "zone"))


@pytest.mark.parametrize(
    ("window", "time", "start"),
    [
        ("1d", "2013-07-04T23:59:59.999Z", "2013-07-04T00:00:00Z"),
        ("1d", "2013-07-05T00:00:00Z", "2013-07-05T00:00:00Z"),
        ("1w", "2013-07-04T12:00:00Z", "2013-07-01T00:00:00Z"),  # a Monday
        ("1w", "1969-12-31T12:00:00Z", "1969-12-29T00:00:00Z"),
        ("250ms", "2013-07-04T00:00:00.499Z", "2013-07-04T00:00:00.250Z"),
    ],
)
def test_a_time_falls_in_its_pane(window, time, start):
    assert format_time(spec(window).grid.floor(parse_time(time))) == start
    (pane,), _ = spec(window).grid.locate(np.array([parse_time(time)]))
    assert pane.start_ms == parse_time(start)


def test_hopping_windows_share_panes():
    # minutes   -4   -2    0    2    4    6    8   10
    #            [--------------)                       window 6m, hop 4m: panes of 2m
    #                      [--------------)
    #                                [--------------)
    hopping, minute = spec("6m", "4m"), 60_000
    assert hopping.grid.length.ms == 2 * minute
    assert list(hopping.windows(1 * minute, 5 * minute)) == [-4 * minute, 0, 4 * minute]
    assert list(hopping.windows(2 * minute, 4 * minute)) == [0]
    assert hopping.end(4 * minute) == 10 * minute


@pytest.mark.parametrize(
    ("window", "hop", "start", "end"),
    [
        ("7d", "1d", "2024-03-08T00:00:00-05:00", "2024-03-15T00:00:00-04:00"),
        ("1d", "6h", "2024-11-02T06:00:00-04:00", "2024-11-03T06:00:00-05:00"),
        ("1d", "1h", "2024-11-02T06:00:00-04:00", "2024-11-03T05:00:00-05:00"),  # 24 hours
        ("3mo", "1mo", "2024-02-01T00:00:00-05:00", "2024-05-01T00:00:00-04:00"),
        ("1mo", "1d", "2024-01-15T00:00:00-05:00", "2024-02-15T00:00:00-05:00"),
        ("1mo", "1d", "2024-01-31T00:00:00-05:00", "2024-03-01T00:00:00-05:00"),
    ],
)
def test_a_hopping_window_ends_by_the_local_clock(window, hop, start, end):
    hopping = spec(window, hop, "America/New_York")
    assert format_time(hopping.end(parse_time(start)), hopping.zone) == end
    holding = list(hopping.windows(parse_time(end) - 1, parse_time(end)))
    assert parse_time(start) in holding
    assert hopping.end(hopping.before(holding[0])) < parse_time(end)


def test_months_ago_go_by_the_calendar():
    now = parse_time("2024-03-15T10:00:00Z")
    assert format_time(parse_when("-1mo", now)) == "2024-02-15T10:00:00Z"
    assert format_time(parse_when("-2y", now)) == "2022-03-15T10:00:00Z"


@settings(derandomize=True)
@given(st.integers(1, 20), st.integers(0, 20), st.integers(-50, 50), st.integers(0, 50))
def test_windows_are_those_that_overlap(hop, extra, start, length):
    origin, window = 4 * 86_400_000, hop + extra
    overlapping = [
        each
        for each in range(-200, 200)
        if (each - origin) % hop == 0 and max(each, start) < min(each + window, start + length)
    ]
    assert (
        list(WindowSpec(Length(window), Length(hop)).windows(start, start + length)) == overlapping
    )


def test_times_beyond_the_calendar_are_shown_as_its_ends():
    assert format_time(2**60) == "9999-12-31T23:59:59.999Z"
    assert format_time(-(2**60)) == "0001-01-01T00:00:00Z"


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("90s", "90s"),
        ("1.5h", "90m"),
        ("1d 12h", "36h"),
        ("2w", "14d"),
        (timedelta(0.5), "12h"),
        ("24mo", "2y"),
        ("3mo", "3mo"),
    ],
)
def test_durations(written, shown):
    assert str(parse_length(written, "window")) == shown


@pytest.mark.parametrize(
    "written",
    ["", "60", 60, "1M", "1min", "-1h", "0.5ms", "1e9d", "9999999d", "1.5mo", "1mo2d", "1001y"],
)
def test_what_is_no_duration_is_refused(written):
    with pytest.raises(ConfigError, match=r"^window is "):
        parse_length(written, "window")
