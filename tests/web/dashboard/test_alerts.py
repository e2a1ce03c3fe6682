"""From an alert, or a window of a chart, to the ids behind it."""

import re

import pytest
from playwright.sync_api import expect

from gmstream.monitor.notifications import link
from tests.web.dashboard.page_parts import settle
from tests.web.local_api import served
from tests.web.scenes import MARKUP, Scene

RULE = {"name": "spike", "filter": {"customer": "acme"}, "by": "edge", "above": 1e6}
SPIKES = {5: {"/old.iso": 2e6}, 6: {"/old.iso": 2e6}, 19: {MARKUP: 6e6, "/new.iso": 3e6}}
OTHER_STREAMS = [f"another-stream-{number}" for number in range(6)]


@pytest.fixture(scope="module")
def scene():
    """Twenty minutes of requests. Large objects came to acme at 12:05, and are back at 12:19."""
    fields = {"key": ["edge", "customer"], "id": "path", "weight": "size"}
    scene = Scene("cdn", **fields, unit="bytes", top=3, alerts=[RULE])
    for minute in range(20):
        sizes = {"/video": 6e5, "/logo": 3e5, "/": 1e5} | SPIKES.get(minute, {})
        requests = [("cdg", "acme", path, size) for path, size in sizes.items()]
        requests += [("cdg", "globex", "/theirs", 9e9), ("fra", "acme", "/far", 5e5)]
        names = ("edge", "customer", "path", "size")
        scene.send(minute, [dict(zip(names, each, strict=True)) for each in requests])
    scene.reach(20)
    return scene


@pytest.fixture(scope="module")
def url(scene):
    quiet = Scene("quiet", alerts=[{"name": "high", "above": 100}])
    plain = Scene("plain")
    for each in (quiet, plain):
        each.add(0, {"a": [1]})
    others = (Scene(name).stream for name in OTHER_STREAMS)
    with served(scene.stream, quiet.stream, plain.stream, *others) as url:
        yield url


def ids(page):
    return page.locator("#ids .row")


def test_a_notification_links_to_the_ids_behind_its_alert(page, scene, url):
    page.goto(link(url, scene.alerts[0], scene.settings.window_spec))
    expect(ids(page)).to_have_text(
        [f"{MARKUP}new6.0 MB60.0%", "/new.isonew3.0 MB30.0%", "/video0.6 MB6.0%"]
    )
    expect(page.locator("#ids h2")).to_have_text("Heaviest path")
    expect(page.locator("#ids header p")).to_have_text("cdg · 4 Jul 2013, 12:19 to 12:20")
    expect(page.locator("#series .readout")).to_contain_text("10 MB exactspike: firing")
    expect(page.locator("#alerts .named")).to_have_text(
        [f"{MARKUP}60.0%", "/new.iso30.0%", "/video6.0%"]
    )
    page.locator("#series .chart").press("End")  # the link reaches further, into the future
    expect(page.locator("#series .readout")).to_contain_text("12:19 to 12:20")
    expect(page.locator("main img")).to_have_count(0)


def test_an_alert_has_a_history_that_leads_to_each_window(page, url):
    page.goto(f"{url}#from=2013-07-04T12:10")
    expect(page.locator("#alerts small")).to_have_text(
        ["Firing since 4 Jul 2013, 12:19", "Fired 4 Jul 2013, 12:05, for 2 minutes"]
    )
    expect(page.locator("#alerts li")).to_contain_text("10 MB, above the threshold of 1 MB")
    settle(page)
    page.locator("#alerts .earlier").click()
    expect(ids(page).first).to_have_text("/old.isonew2.0 MB66.7%")
    expect(page.locator("#series .mark.firing")).to_have_count(2)
    expect(page.locator("#series .mark.resolved")).to_have_count(1)


def test_a_window_is_chosen_by_pointer_or_keyboard(page, url):
    caption, plot = page.locator("#ids header p"), page.locator("#series svg")
    page.goto(f"{url}#key=cdg:acme")
    expect(caption).to_contain_text("12:00 to 12:20")
    expect(ids(page).locator(".key")).to_have_text([MARKUP, "/new.iso", "/old.iso"])
    plot.click(position={"x": 52, "y": 100})
    expect(caption).to_contain_text("12:00 to 12:01")
    for key in (*["ArrowRight"] * 6, "Enter"):
        page.keyboard.press(key)
    expect(ids(page).first).to_have_text("/old.iso2.0 MB66.7%")  # no longer new
    page.keyboard.press("Enter")
    expect(caption).to_contain_text("12:00 to 12:20")

    page.goto(f"{url}#window=2013-07-04T11:00")
    expect(page.locator("#ids")).to_contain_text("outside this range")
    expect(ids(page)).to_have_count(0)


def test_without_top_a_chosen_window_says_what_to_set(page, url):
    page.goto(f"{url}#stream=plain")
    settle(page)
    expect(page.locator("#ids")).to_be_hidden()
    page.locator("#drift svg").click()
    expect(page.locator("#ids")).to_contain_text("Set top = 20")


def test_no_rules_is_told_from_none_firing(page, url):
    page.goto(f"{url}#stream=quiet")
    expect(page.locator("#alerts header p")).to_have_text("None firing")
    page.get_by_role("link", name="plain", exact=True).click()
    expect(page.locator("#alerts header p")).to_have_text("No rules")


def test_a_phone_shows_every_stream_and_then_what_is_firing(page, url):
    page.set_viewport_size({"width": 320, "height": 640})
    page.goto(url)
    settle(page)
    for name in ("cdn", *OTHER_STREAMS):
        expect(page.get_by_role("link", name=name, exact=True)).to_be_in_viewport(ratio=1)
    cards = page.locator("#board .card:visible").all()
    expect(min(cards, key=lambda card: card.bounding_box()["y"])).to_have_text(
        re.compile(r"Alerts\s*1 firing")
    )
    expect(page.locator("html")).to_have_js_property("scrollWidth", 320)
