"""Where the dashboard's presets end."""

import asyncio

import pytest

from gmstream.events.times import simulated_ms
from gmstream.web.dashboard.extent import extent_of
from tests.web.scenes import CENTURY, MINUTE, NOON_2013, Scene

HOUR = range(60)
DAY = 1440


@pytest.mark.parametrize(
    ("minutes", "stream_time", "idle", "now", "expected"),
    [
        ([], None, 0, 60, (None, None)),
        ([0, 21 * 60], None, 0, 9 * DAY, (21 * 60 + 1, None)),  # a gap makes no event a stray
        ([*HOUR, CENTURY], 59, 0, 60, (60, 59)),
        ([*HOUR, 180], 59, 0, 60, (60, 59)),  # one producer's clock is ahead
        ([CENTURY], None, 0, 60, (CENTURY + 1, None)),
        (HOUR, 59, 30, 89, (89, 89)),  # a live stream has fallen silent
        (HOUR, 59, 30, 9 * DAY, (60, 90)),  # a replay has ended
    ],
)
def test_presets_end_with_the_newest_events_or_the_silence_since(
    minutes, stream_time, idle, now, expected
):
    scene = Scene()
    for minute in minutes:
        scene.add(minute, {"a": [1]})
    if stream_time is not None:
        scene.expire_as_of(stream_time)
    scene.idle_ms = idle * MINUTE
    simulated_ms.append(NOON_2013 + now * MINUTE)
    try:
        extent = asyncio.run(extent_of(scene.stream))
    finally:
        simulated_ms.pop()
    times = (extent.end, extent.reached)
    assert tuple(it and (it.timestamp() * 1000 - NOON_2013) / MINUTE for it in times) == expected
