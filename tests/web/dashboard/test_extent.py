import asyncio

import pytest

from gmstream.web.dashboard.extent import extent_of
from tests.web.scenes import CENTURY, NOON_2013, Scene

HOUR = range(60)
DAY = 1440


def minutes_of(scene):
    extent = asyncio.run(extent_of(scene.stream))
    return tuple((each.timestamp() - NOON_2013 / 1000) / 60 for each in (extent.start, extent.end))


@pytest.mark.parametrize(
    ("minutes", "stream_time", "expected"),
    [
        ([5], None, (5, 6)),
        (HOUR, None, (0, 60)),
        ([0, CENTURY], None, (0, 1)),
        ([*HOUR, CENTURY], None, (0, 60)),
        ([-CENTURY // 2, *HOUR, CENTURY // 8, CENTURY], None, (0, 60)),
        ([*range(0, 9000, 30), 12_000], None, (0, 12_001)),  # a pause is no stray
        ([*HOUR, 600], 59, (0, 60)),
        ([*HOUR, 600], 600, (0, 601)),  # the stream has resumed
        ([*HOUR, *range(CENTURY, CENTURY + 60)], 59, (0, 60)),  # one producer's clock is wrong
    ],
)
def test_strays_are_left_out(minutes, stream_time, expected):
    scene = Scene()
    for minute in minutes:
        scene.add(minute, {"a": [1]})
    if stream_time is not None:
        scene.reach(stream_time)
    assert minutes_of(scene) == expected


def test_an_empty_stream_has_none():
    extent = asyncio.run(extent_of(Scene().stream))
    assert extent.start is extent.end is None


@pytest.mark.parametrize(
    ("minutes", "expected"),
    [
        (range(5, 25), (5, 25)),  # no tier has lost any of it
        (range(5, 600), (0, 600)),  # it begins in an hour
        (range(5, 30 * DAY, 60), (-720, 30 * DAY - 54)),  # and here in a day
        ([-300 * DAY, *HOUR], (0, 60)),  # only the days hold the stray
        ([-20 * DAY, -10 * DAY, *HOUR], (-20 * DAY - 720, 60)),
    ],
)
def test_with_history_it_is_as_fine_as_the_tiers_allow(minutes, expected):
    scene = Scene(retention="2h", history=["1h:7d", "1d:2y"])
    scene.add_each([*minutes, CENTURY], "a")
    scene.expire_as_of(minutes[-1])
    assert minutes_of(scene) == expected


def test_a_stream_whose_own_panes_have_all_expired_keeps_its_history():
    scene = Scene(retention="2h", history=["1h:7d"])
    scene.add_each([*range(5, 100), CENTURY], "a")
    scene.expire_as_of(DAY)
    assert minutes_of(scene) == (0, 120)
