from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream import ConfigError
from gmstream.events import parse_time
from gmstream.windows import WindowSpec, format_duration, format_time, parse_duration


def spec(window, hop=None):
    return WindowSpec(parse_duration(window, "window"), parse_duration(hop or window, "hop"))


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
    assert format_time(spec(window).floor(parse_time(time))) == start
    assert spec(window).floor(np.array([parse_time(time)])).tolist() == [parse_time(start)]


def test_hopping_windows_share_panes():
    # minutes   -4   -2    0    2    4    6    8   10
    #            [--------------)                       window 6m, hop 4m: panes of 2m
    #                      [--------------)
    #                                [--------------)
    hopping, minute = spec("6m", "4m"), 60_000
    assert hopping.pane_ms == 2 * minute
    assert list(hopping.windows(1 * minute, 5 * minute)) == [-4 * minute, 0, 4 * minute]
    assert list(hopping.windows(2 * minute, 4 * minute)) == [0]
    assert list(hopping.panes(4 * minute)) == [4 * minute, 6 * minute, 8 * minute]


@settings(derandomize=True)
@given(st.integers(1, 20), st.integers(0, 20), st.integers(-50, 50), st.integers(0, 50))
def test_windows_are_those_that_overlap(hop, extra, start, length):
    origin, window = 4 * 86_400_000, hop + extra
    overlapping = [
        each
        for each in range(-200, 200)
        if (each - origin) % hop == 0 and max(each, start) < min(each + window, start + length)
    ]
    assert list(WindowSpec(window, hop).windows(start, start + length)) == overlapping


def test_times_beyond_the_calendar_are_shown_as_its_ends():
    assert format_time(2**60) == "9999-12-31T23:59:59.999Z"
    assert format_time(-(2**60)) == "0001-01-01T00:00:00Z"


@pytest.mark.parametrize(
    ("written", "shown"),
    [("90s", "90s"), ("1.5h", "90m"), ("1d 12h", "36h"), ("2w", "14d"), (timedelta(0.5), "12h")],
)
def test_durations(written, shown):
    assert format_duration(parse_duration(written, "window")) == shown


@pytest.mark.parametrize(
    "written", ["", "60", 60, "1M", "1min", "-1h", "0.5ms", "1e9d", "9999999d"]
)
def test_what_is_no_duration_is_refused(written):
    with pytest.raises(ConfigError, match=r"^window is "):
        parse_duration(written, "window")
