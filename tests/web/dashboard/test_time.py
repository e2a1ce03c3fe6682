"""Zones, long ranges and widened answers, in headless Chromium."""

import re

import pytest
from playwright.sync_api import expect

from gmstream.pipeline.times.reader import parse_time
from tests.web.dashboard.page_parts import choose, covered, figure, settle
from tests.web.scenes import MINUTE, NOON_2013, Scene, archive, shop

TICKS = """async ([name, start, end, room]) => {
    const { Zone } = await import("./gmstream/zone.js");
    const { timeTicks } = await import("./gmstream/panels/ticks.js");
    return timeTicks(start, end, Zone.named(name), room, 0).map(
        ([ms, label]) => `${new Date(ms).toISOString().slice(5, 16)} ${label}`,
    );
}"""


@pytest.mark.parametrize("browser_zone", ["Asia/Kathmandu"])
def test_the_zone_is_chosen_and_kept_in_the_url(page, serve):
    page.goto(serve(archive(days=1, window_timezone="Europe/Paris").stream, shop().stream))
    expect(page.locator("#series .readout")).to_contain_text("5 Apr 2024, 17:28 to 17:29")
    page.get_by_label("Time zone").select_option("browser")
    expect(figure(page, "Stream time")).to_have_text("21:14:00")
    expect(page.locator("#series .axes")).to_contain_text("20:3020:4020:5021:00")

    page.get_by_text("Custom").click()
    expect(page.locator("#custom .note")).to_contain_text(re.compile("In Asia/Kath?mandu"))
    page.locator("#custom").get_by_label("From time").fill("21:00")
    page.get_by_role("button", name="Apply").click()
    page.reload()
    expect(covered(page)).to_have_text("5 Apr 2024, 21:00 to 21:15")
    page.get_by_label("Time zone").select_option("utc")
    expect(covered(page)).to_have_text("5 Apr 2024, 15:15 to 15:30")
    page.go_back()
    expect(page.get_by_label("Time zone")).to_have_value("browser")
    choose(page, "shop")
    expect(page.locator("#alerts li")).to_contain_text("Firing since 4 Jul 2013, 18:00")


def test_ticks_fall_on_the_zones_round_times(page, serve):
    def ticks(zone, start, end, room):
        return ", ".join(page.evaluate(TICKS, [zone, parse_time(start), parse_time(end), room]))

    page.goto(serve())
    assert ticks("+05:45", "2024-01-01T12:00Z", "2024-01-02T01:00Z", 3) == (
        "01-01T12:15 18:00, 01-01T18:15 2 Jan, 01-02T00:15 06:00"
    )
    assert ticks("Europe/Paris", "2024-03-31T00:00Z", "2024-03-31T02:00Z", 2) == (
        "03-31T00:00 01:00, 03-31T01:00 03:00, 03-31T02:00 04:00"
    )
    assert ticks("Europe/Paris", "2024-10-27T00:10Z", "2024-10-27T01:40Z", 3) == (
        "10-27T00:30 02:30, 10-27T01:00 02:00, 10-27T01:30 02:30"
    )
    assert ticks("Europe/Paris", "2024-10-26T22:00Z", "2024-10-27T05:00Z", 3) == (
        "10-26T22:00 27 Oct, 10-27T02:00 03:00, 10-27T05:00 06:00"
    )
    assert ticks("America/Santiago", "2024-09-07T00:00Z", "2024-09-10T00:00Z", 3) == (
        "09-07T04:00 7 Sep, 09-08T04:00 8 Sep, 09-09T03:00 9 Sep"  # 8 Sep has no midnight
    )
    assert ticks("America/New_York", "2023-12-15", "2024-05-15", 2) == (
        "01-01T05:00 2024, 04-01T04:00 Apr"
    )


@pytest.mark.parametrize("browser_zone", ["Europe/Paris"])
def test_long_ranges_say_their_step_and_whose_days_they_show(page, serve):
    page.goto(serve(archive().stream) + "#zone=browser")
    caption, note = page.locator("#series header p"), page.locator("#series .note")
    expect(caption).to_contain_text("per minute")
    expect(page.locator("#presets")).to_have_text("5m15m1h6h1d7d30d90d1yAll")
    choose(page, "7d")
    expect(caption).to_contain_text("per hour")
    expect(note).to_have_count(0)
    choose(page, "1y")
    expect(caption).to_contain_text("per day")
    expect(note).to_have_text(
        "These are the days of UTC: the stream\u2019s panes do not fit those of Europe/Paris."
    )
    expect(page.locator("#series .readout")).to_contain_text("4 Apr 2024, 02:00 to 5 Apr 2024")
    page.get_by_label("Time zone").select_option("stream")
    expect(note).to_have_count(0)
    expect(page.locator("#series .readout")).to_have_text("8 exact4 Apr 2024")
    page.set_viewport_size({"width": 320, "height": 640})
    expect(page.locator("html")).to_have_js_property("scrollWidth", 320)


def test_widening_is_told_only_where_the_users_range_was_exceeded(page, serve):
    url, widened = serve(archive(days=40).stream), page.locator("#coverage")
    page.goto(f"{url}#range=30d")
    expect(widened).to_contain_text("The figures cover 6 Mar 2024 to 5 Apr 2024, 15:30")
    page.goto(f"{url}#from=2024-03-10T09:00&to=2024-03-11T09:00")
    expect(widened).to_contain_text("The figures cover 10 Mar 2024 to 11 Mar 2024")
    expect(page.locator("#series .note")).to_contain_text("charts cover 10 Mar 2024 to 11 Mar 2024")
    for view, shown in [
        ("from=2024-03-10&to=2024-03-13", "10 Mar 2024 to 13 Mar 2024"),
        ("range=1h", "5 Apr 2024, 14:30 to 15:30"),
        ("range=1y", "25 Feb 2024 to 5 Apr 2024, 15:30"),
        ("from=2024-04-01", "1 Apr 2024 to 5 Apr 2024, 15:30"),
        ("range=all", "25 Feb 2024 to 5 Apr 2024, 15:30"),
    ]:
        page.goto(f"{url}#{view}")
        expect(covered(page)).to_have_text(shown)
        settle(page)
        expect(page.locator("#coverage p, #series .note")).to_have_count(0)


def test_calendar_windows_have_their_own_lengths(page, serve):
    local = {"history": [], "retention": "20y", "window_timezone": "America/New_York"}
    page.goto(serve(archive(window="1mo", **local).stream))
    expect(page.locator("#presets")).to_have_text("1y10yAll")
    expect(page.locator("#series header")).to_contain_text("per month")
    page.locator("#series .chart").press("ArrowLeft")
    expect(page.locator("#series .readout")).to_have_text(re.compile("[^ ]Feb 2024$"))

    # The week has 169 hours, and is still seven whole days.
    page.goto(serve(archive("2024-11-06T12:00Z", 20, window="1d", **local).stream) + "#range=7d")
    expect(covered(page)).to_have_text("31 Oct 2024 to 6 Nov 2024")
    expect(page.locator("#coverage p")).to_have_count(0)

    page.goto(serve(archive("2024-11-03T07:30Z", 1, window="1h", **local).stream))
    expect(page.locator("#series .readout")).to_contain_text("01:00 (UTC-05:00) to 02:00")


def test_an_alert_is_marked_on_the_longer_window_that_it_began_in(page, serve):
    scene = shop()
    scene.add(-9 * 1440, {"south": [1]})
    page.goto(serve(scene.stream) + "#from=2013-06-25&to=2013-07-04T12:20")
    expect(page.locator("#series header")).to_contain_text("per hour")
    page.locator("#series .chart").press("End")
    expect(page.locator("#series .readout")).to_contain_text("quiet: firing4 Jul 2013, 12:00 to 13")


@pytest.mark.parametrize(
    ("date", "hours", "third"),
    [
        ("2024-03-31", 23, "31 Mar 2024, 03:00 to 04:00"),
        ("2024-10-27", 25, "27 Oct 2024, 02:00 (UTC+02:00) to 02:00 (UTC+01:00)"),
    ],
)
def test_a_day_on_which_the_clocks_change_has_all_its_hours(page, serve, date, hours, third):
    scene = Scene(window="1h", retention="1y", window_timezone="Europe/Paris")
    noon = (parse_time(f"{date}T12:00Z") - NOON_2013) // MINUTE
    scene.add_each(range(noon - 1440, noon + 1440, 60), "a")
    scene.expire_as_of(noon + 1380)
    page.goto(f"{serve(scene.stream)}#from={date}&to={date}")
    chart = page.locator("#series .chart")
    expect(chart).to_have_attribute("aria-label", re.compile(f"Chart of {hours} windows"))
    expect(covered(page)).to_have_text(third.partition(",")[0])
    expect(page.locator("#summary dd").first).to_have_text(str(2 * hours))
    for key in ("Home", "ArrowRight", "ArrowRight"):
        chart.press(key)
    expect(page.locator("#series .readout")).to_have_text(f"2 exact{third}")
    expect(page.locator("#coverage p, #series .note")).to_have_count(0)


def test_a_stream_in_a_45_minute_zone_shows_its_own_days(page, serve):
    page.goto(serve(archive(window_timezone="Asia/Kathmandu").stream) + "#range=7d")
    readout = page.locator("#series .readout")
    expect(readout).to_have_text("120 exact5 Apr 2024, 20:00 to 21:00")
    page.get_by_label("Time zone").select_option("utc")
    expect(readout).to_contain_text("5 Apr 2024, 14:15 to 15:15")
    expect(page.locator("#series .note")).to_contain_text("follow the clock of Asia/Kathmandu")
    page.get_by_label("Time zone").select_option("stream")
    choose(page, "1y")
    expect(readout).to_have_text("8 exact4 Apr 2024")
