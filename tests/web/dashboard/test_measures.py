"""A stream with several measures, whose first is a formula."""

import re

import pytest
from playwright.sync_api import expect

from gmstream.monitor.notifications import link
from tests.web.dashboard.page_parts import settle, total
from tests.web.local_api import served
from tests.web.scenes import Scene

MEASURES = [
    "net / refunds as ratio",
    "sum(amount) as net",
    "count(*) filter (where amount < 0) as refunds",
    "sum_distinct(path, size) as files",
]
OF_IDS = "#drift, #similar, #heat, #expression, #ids, #cohorts"


@pytest.fixture(scope="module")
def scene():
    """`north` has refunds from minute 10 on, and `south` never has."""
    rules = [{"name": "loss", "measure": "net", "below": 0}]
    units = {"net": "EUR", "files": "bytes"}
    scene = Scene(measure=MEASURES, unit=units, top={"files": 3}, alerts=rules)
    for minute in range(20):
        amounts = {"north": 30 if minute < 10 else -90, "south": 20}
        file = {"path": "/a", "size": 2e6}
        scene.send(minute, [{"key": key, "amount": n, **file} for key, n in amounts.items()])
    scene.reach(20)
    return scene


@pytest.fixture(scope="module")
def url(scene):
    with served(scene.stream) as url:
        yield url


def test_each_measure_has_its_unit_and_its_panels(page, url):
    page.goto(url)
    expect(total(page)).to_have_text("−20")  # noqa: RUF001
    settle(page)
    expect(page.locator("#keys .row").last).to_have_text("south–")  # noqa: RUF001
    expect(page.locator(OF_IDS).filter(visible=True)).to_have_count(0)
    expect(page.locator("#series svg")).to_be_visible()
    assert "NaN" not in page.content()

    page.locator("#totals").get_by_role("link", name="files").click()
    expect(total(page)).to_have_text("2 MB")
    expect(page).to_have_url(re.compile("measure=files"))
    settle(page)
    expect(page.locator(OF_IDS).filter(visible=True)).to_have_count(6)
    expect(page.locator("#ids .key").last).to_have_text("/a")
    expect(page.locator(".problem:visible")).to_have_count(0)


def test_an_alert_opens_its_measure(page, url, scene):
    page.goto(url)
    expect(page.locator("#alerts")).to_contain_text("€90, below the threshold of €0")
    page.locator("#alerts a").click()
    expect(page.locator("#totals [aria-current]")).to_have_text("net")
    expect(page.locator("#series .mark.firing")).to_have_count(1)
    settle(page)
    page.goto(link(url, scene.alerts[0], scene.settings.window_spec))
    expect(total(page, "north")).to_contain_text("€")


def test_compact_sketches_of_unequal_weights_show_no_similarity(page):
    measures = ["sum_distinct(path, size) as files", "count(distinct path) as paths"]
    scene = Scene(measure=measures, compact=True)
    for minute in range(5):
        scene.send(minute, [{"key": key, "path": "/a", "size": 2} for key in ("north", "south")])
    scene.reach(5)
    with served(scene.stream) as url:
        for measure, count in (("files", 0), ("paths", 3)):
            page.goto(f"{url}#key=north&measure={measure}")
            expect(page.locator("#totals [aria-current]")).to_have_text(measure)
            settle(page)
            expect(page.locator("#expression")).to_be_visible()
            expect(page.locator("#drift, #similar, #heat").filter(visible=True)).to_have_count(
                count
            )
            expect(page.locator(".problem:visible")).to_have_count(0)


def test_a_drift_with_no_similarity_is_not_drawn_as_0(page):
    scene = Scene()
    scene._local.panes.make_compact(["cardinality"])  # as in a stream that is sent such sketches
    for minute in range(5):
        scene.add(minute, {"north": range(minute, minute + 3)})
    scene.reach(5)
    with served(scene.stream) as url:
        page.goto(url)
        expect(page.locator("#drift")).to_contain_text("Nothing to compare")
        expect(page.locator("#drift")).not_to_contain_text("No id was seen to recur")
