"""The windows that the worker chooses for a chart."""

import asyncio
import random

import pytest

from gmstream.pipeline.times.reader import parse_time
from gmstream.web.dashboard.chart import chart_of, cohorts_of
from gmstream.windows import format_time, parse_positive
from tests.web.scenes import MINUTE, NOON_2013, Scene, archive

END = parse_time("2024-04-05T15:30:00Z")
NO_HISTORY = {"history": [], "retention": "400d"}


def chart(scene, start_ms, end_ms=END, **more):
    bounds = {"start": format_time(start_ms), "end": format_time(end_ms)}
    return asyncio.run(chart_of(scene.stream, **bounds, **more))


def before_end(length):
    return END - parse_positive(length, "range").ms


@pytest.mark.parametrize(
    ("options", "length", "zone", "expected"),
    [
        ({}, "1h", "Asia/Kathmandu", ("1m", "1m", None)),
        ({}, "6h", "UTC", ("1h", "1h", None)),
        ({}, "7d", "Europe/Paris", ("1h", "1h", None)),
        ({}, "7d", "+05:45", ("1h", "1h", "UTC")),
        ({}, "30d", "UTC", ("1d", "1d", None)),
        ({}, "1y", "Europe/Paris", ("1d", "1d", "UTC")),
        ({}, "1y", "Mars/Olympus", ("1d", "1d", "UTC")),
        ({"window_timezone": "Europe/Paris"}, "1y", "Europe/Berlin", ("1d", "1d", None)),
        ({"window_timezone": "+05:45"}, "30d", "UTC", ("1d", "1d", "+05:45")),
        ({"history": ["1h:2y"]}, "1y", "Europe/Paris", ("1d", "1d", None)),
        ({"history": ["1mo:9y"]}, "1y", "UTC", ("1mo", "1mo", None)),
        ({"window": "1h", "hop": "5m"}, "1h", "UTC", ("1h", "5m", None)),
        ({"window": "1h", "hop": "5m"}, "1d", "UTC", ("1h", "1h", None)),
        (NO_HISTORY, "1d", "UTC", ("1m", "1m", None)),
        (NO_HISTORY, "30d", "Asia/Kathmandu", ("3h", "3h", None)),
        (NO_HISTORY | {"window": "11m"}, "30d", "UTC", ("110m", "110m", None)),
        (NO_HISTORY | {"window": "3mo", "hop": "1mo"}, "1y", "UTC", ("3mo", "1mo", None)),
    ],
)
def test_the_step_suits_the_range_and_the_panes(options, length, zone, expected):
    found = chart(archive(**options), before_end(length), timezone=zone).step
    assert (found.window, found.hop, found.timezone if found.is_other_zone else None) == expected


def test_a_moving_range_keeps_its_step_when_a_horizon_has_just_passed_its_start():
    scene, start_ms = archive(days=1), before_end("123m")
    assert chart(scene, start_ms).step.window == "1h"
    moving = chart(scene, start_ms, moving="true")
    assert (moving.step.window, moving.bounds[0].start_ms) == ("1m", before_end("121m"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"window_timezone": "America/Santiago", "history": ["1h:7d", "1d:60d", "1mo:3y"]},
        {"window": "7m", "history": ["77m:9d", "770m:1y"], "window_timezone": "Europe/Paris"},
        {"window": "90m", "hop": "20m", "history": ["1w:1y"]},
        {"window": "1mo", "hop": "1d", "retention": "90d", "history": ["5mo:9y"]},
        {"window": "1h", "retention": "30d", "history": []},
    ],
)
def test_any_range_is_charted_with_all_that_it_holds(options):
    scene, draw = archive(**options), random.Random(0)
    for _ in range(12):
        start_ms = END - int(10 ** draw.uniform(5, 11))
        end_ms = draw.choice([END, draw.randrange(start_ms + 1, END)])
        zone = draw.choice(["UTC", "Europe/Paris", "+05:45", "Australia/Lord_Howe"])
        found = chart(scene, start_ms, end_ms, timezone=zone)
        total = asyncio.run(
            scene.stream.cardinality(start=format_time(start_ms), end=format_time(end_ms))
        )
        if total.value:
            first, last = found.bounds[0], found.bounds[-1]
            assert first.start_ms <= max(start_ms, total.start.timestamp() * 1000)
            assert last.end_ms >= end_ms
            assert len(found.windows) <= 1_600


@pytest.mark.parametrize("options", [{}, NO_HISTORY, NO_HISTORY | {"window": "1mo"}])
@pytest.mark.parametrize("expires", [True, False])
@pytest.mark.parametrize("start", ["0001-01-02", "1900-01-01", "2024-04-05"])
@pytest.mark.parametrize("end", ["2024-04-06", "2500-01-01", "9999-12-30"])
def test_a_range_of_centuries_is_charted(options, expires, start, end):
    scene = archive(days=1, **options) if expires else Scene(**options)
    scene.add((END - NOON_2013) // MINUTE - 1, {"a": [1]})
    found = chart(scene, parse_time(start), parse_time(end), timezone="Europe/Paris")
    assert any(each.value for each in found.windows)


def test_only_steps_that_the_panes_make_are_offered_and_cohorts_are_several():
    scene = Scene(window="2s")
    scene.add_each([0, 1, 2], "a")
    bounds = {"start": format_time(NOON_2013), "end": format_time(NOON_2013 + 64_000)}
    assert asyncio.run(chart_of(scene.stream, **bounds)).step.choices == ["2s", "1m"]
    assert asyncio.run(cohorts_of(scene.stream, **bounds)).step.window == "2s"
