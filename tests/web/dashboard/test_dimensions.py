"""Grouping and filtering in the dashboard, in headless Chromium against the real API."""

import csv
import re

import pytest
from playwright.sync_api import expect

from tests.waiting import wait_until
from tests.web.dashboard.page_parts import WATCH_CALLS, figure, listed, settle, total
from tests.web.local_api import served
from tests.web.scenes import MARKUP, Scene, cdn
from tests.workers import GMSTREAM, Process

RULES = [
    {"name": "whole", "key": "cdg:FR:acme", "below": 20},
    {"name": "merged", "filter": {"customer": "acme"}, "by": "country", "below": 20},
]
ALL = "All matching keys"


@pytest.fixture(scope="module")
def url():
    orders = Scene("orders", key=["country", "shop"])
    orders.add(0, {"FR:paris": [1], "FR:lyon": [2], "DE:bonn": [3]})
    with served(cdn(alerts=RULES).stream, orders.stream) as url:
        yield url


def group_by(page, name):
    return page.locator("#grouping").get_by_role("button", name=name, exact=True)


def open_filter_form(page, dimension):
    page.get_by_text("Add a filter").click()
    page.get_by_label("Dimension").select_option(dimension)


def chips(page):
    return page.locator("#chips .key")


def suggested(page):
    return page.locator("#suggestions .row")


def test_grouping_and_filters_apply_to_every_panel(page, url):
    page.goto(f"{url}#by=edge&filter=customer=acme&key=cdg&expression=fra - cdg")
    expect(page.locator("#keys .row")).to_have_text([ALL, "cdg100", "fra60"])
    expect(total(page, "cdg")).to_have_text("100")
    expect(figure(page, "Distinct ids")).to_have_text("50")
    expect(page.locator("#series .readout b")).to_have_text("48")
    expect(page.locator("#similar .row")).to_have_text(["fra0.07"])
    expect(page.locator("#heat tbody td")).to_have_text(["", ".07", ".07", ""])
    expect(page.locator("#expression .result")).to_have_text("50 exact")
    page.locator("#drift .chart").focus()
    for _ in range(4):
        page.keyboard.press("ArrowLeft")
    expect(page.locator("#drift .readout b")).to_have_text("0.48")
    page.get_by_label("Search keys").fill("f")
    expect(listed(page)).to_have_text([ALL, "cdg", "fra"])
    expect(page.locator("#keys header")).to_contain_text("1 found")


def test_regrouping_lets_go_of_the_old_keys_and_back_restores_them(page, url):
    page.goto(f"{url}#by=country&key=FR&search=F&expression=FR")
    expect(total(page, "FR")).to_have_text("100")
    group_by(page, "edge").click()
    expect(listed(page)).to_have_text(["All keys", "FR:cdg", "DE:fra", "DE:cdg"])
    expect(total(page)).to_have_text("180")
    expect(page.get_by_label("Set expression")).to_have_value("")
    group_by(page, "country").click()
    page.reload()
    expect(listed(page)).to_have_text(["All keys", "cdg", "fra"])
    expect(page.locator("[aria-pressed=true]")).to_have_text(["edge"])
    group_by(page, "Whole key").click()
    expect(listed(page)).to_have_count(6)
    for _ in range(3):
        page.go_back()
    expect(page.locator("#expression .result")).to_have_text("100 exact")


def test_old_figures_do_not_stand_under_a_new_grouping(page, url):
    page.add_init_script(WATCH_CALLS)
    page.goto(url)
    settle(page)
    page.evaluate("void (window.hold = new Promise(() => {}))")
    group_by(page, "edge").click()
    expect(page.locator("#totals .body")).to_have_text("Loading…")
    expect(listed(page)).to_have_count(0)


def test_suggestions_follow_the_filters_of_other_dimensions(page, url):
    page.goto(f"{url}#by=customer&key=acme&filter=edge=fra")
    open_filter_form(page, "customer")
    expect(suggested(page)).to_have_text(["acme60", "initech10"])
    page.get_by_label("Value", exact=True).fill("in")
    expect(suggested(page)).to_have_text(["initech10"])
    suggested(page).click()
    expect(chips(page)).to_have_text(["fra", "initech"])
    expect(listed(page)).to_have_text([ALL, "initech"])  # acme is no longer chosen

    open_filter_form(page, "customer")
    expect(suggested(page)).to_have_text(["acme60", "initech10"])
    suggested(page).first.click()
    expect(total(page)).to_have_text("70")
    page.get_by_label("Remove the filter edge=fra").click()
    expect(total(page)).to_have_text("160")


def test_suggestions_are_asked_for_once_and_only_while_they_are_shown(page, serve):
    scene = cdn()
    page.add_init_script(WATCH_CALLS)
    page.goto(serve(scene.stream))
    settle(page)
    assert "values" not in page.evaluate("calls")
    page.get_by_text("Add a filter").click()
    expect(suggested(page)).to_have_count(2)
    scene.add(19, {"lhr:GB:acme": [1]})
    expect(listed(page)).to_have_count(7)
    polls = page.evaluate("calls").count("streams")
    wait_until(lambda: page.evaluate("calls").count("streams") > polls, "another poll")
    assert page.evaluate("calls").count("values") == 1


def test_the_keyboard_adds_and_removes_a_filter_that_matches_nothing(page, url):
    page.goto(url)
    settle(page)
    group_by(page, "customer").focus()
    for key in ("Tab", "Enter", "Tab", "Tab", *"lhr", "Enter"):
        page.keyboard.press(key)
    expect(chips(page)).to_have_text(["lhr"])
    expect(page.locator("#dimensions .problem")).to_contain_text("Nothing in this range matches")
    expect(page.locator("#keys .hint")).to_have_text("No key in this range matches the filter.")
    for key in ("Shift+Tab", "Enter"):
        page.keyboard.press(key)
    expect(listed(page)).to_have_count(6)
    expect(page.locator(":focus")).to_have_text("Add a filter")


def test_a_row_drills_down_to_the_next_dimension(page, url):
    page.goto(f"{url}#by=edge&filter=edge=cdg&filter=edge=fra")
    page.get_by_label("Filter to cdg, and group by country").click()
    expect(page.locator("#keys .row")).to_have_text([ALL, "FR100", "DE40"])
    page.get_by_label("Filter to FR, and group by customer").click()
    expect(page.locator("#keys .row")).to_have_text([ALL, "acme80", "globex20"])
    expect(chips(page)).to_have_text(["cdg", "FR"])
    expect(page.locator(".drill")).to_have_count(0)


def test_another_stream_keeps_only_the_dimensions_that_it_has(page, url):
    page.goto(f"{url}#by=edge&by=country&key=cdg:FR&filter=country=FR&filter=customer=acme")
    page.get_by_role("link", name="orders").click()
    expect(page.locator("#keys .row")).to_have_text([ALL, "FR4"])
    expect(chips(page)).to_have_text(["FR"])


def test_an_unknown_dimension_is_told_and_can_be_removed(page, url):
    page.goto(f"{url}#by=city&filter=colour=red&filter=edge")
    problem = page.locator(".problem:visible")
    expect(problem).to_contain_text("no dimension 'colour'. The stream's dimensions are 'edge'")
    page.get_by_label("Remove the filter colour=red").click()
    expect(problem).to_contain_text("write DIMENSION=VALUE")
    page.get_by_label("Remove the filter edge").click()
    expect(problem).to_contain_text("no dimension 'city'")
    group_by(page, "city").click()
    expect(listed(page)).to_have_count(6)


def test_an_alert_opens_the_view_of_its_rule(page, url):
    page.goto(f"{url}#by=edge&filter=country=DE&expression=cdg")
    page.locator("#alerts a", has_text="merged").click()
    expect(total(page, "FR")).to_have_text("80")
    expect(chips(page)).to_have_text(["acme"])
    expect(page.locator("#series .mark.firing")).to_have_count(1)
    expect(page.get_by_label("Set expression")).to_have_value("")
    page.locator("#alerts a", has_text="whole").click()
    expect(total(page, "cdg:FR:acme")).to_have_text("80")
    expect(chips(page)).to_have_count(0)


@pytest.mark.parametrize(
    ("view", "mark"),
    [
        ("", "2 alerts"),
        ("filter=edge=cdg", "whole: firing"),
        ("filter=customer=globex", None),
        ("by=country&key=FR", None),  # the rule watches only one customer of it
        ("by=edge&key=FR&filter=customer=acme", None),
        ("by=country&key=DE&filter=customer=acme", None),
        ("by=customer&by=country&key=acme:FR", "merged: firing"),
        ("key=cdg:FR:acme", "whole: firing"),
    ],
)
def test_a_chart_marks_only_the_alerts_about_its_events(page, url, view, mark):
    page.goto(f"{url}#{view}")
    expect(page.locator("#alerts li")).to_have_count(2)
    page.locator("#series .chart").focus()
    for _ in range(4):
        page.keyboard.press("ArrowLeft")
    expect(page.locator("#series .readout")).to_contain_text("12:15 to 12:16")
    expect(page.locator("#series .badge")).to_have_text([mark] if mark else [])
    expect(page.locator("#series .mark")).to_have_count(1 if mark else 0)


def test_odd_values_and_names_stay_text(page, tmp_path):
    values = [MARKUP, "a=b&c=d#e+f%20", "x:y\\:z\\", '"it\'s"', "\u202eשלם 😀"]
    with (tmp_path / "odd.csv").open("w", newline="", encoding="utf-8") as file:
        rows = [(v, v, f"c{n}", id) for n, v in enumerate(values) for id in range(9 - n)]
        csv.writer(file).writerows([("a", "a=<b>", "c", "id"), *rows])
    keys = ["--key=a", "--key=a=<b>", "--key=c"]
    with Process([*GMSTREAM, "serve", tmp_path / "odd.csv", *keys, "--port=0"]) as server:
        page.goto(server.url)
        group_by(page, "a").click()
        group_by(page, "a=<b>").click()
        for place, value in enumerate(values):
            expect(page.locator("#keys h2")).to_have_text("By a : a=<b>")
            page.locator(".drill").nth(place).click()
            page.reload()
            expect(page.locator("#keys .row")).to_have_text([ALL, f"c{place}{9 - place}"])
            assert chips(page).all_text_contents() == [value, value]
            page.go_back()
        open_filter_form(page, "a=<b>")
        suggested(page).nth(2).click()
        expect(total(page)).to_have_text("7")
        expect(page.locator("main img")).to_have_count(0)


def test_the_bar_and_its_form_fit_a_phone(page, url):
    page.set_viewport_size({"width": 320, "height": 640})
    page.goto(f"{url}#filter=customer=acme&filter=customer={'long' * 50}")
    open_filter_form(page, "edge")
    expect(suggested(page)).to_have_text([re.compile("^cdg"), re.compile("^fra")])
    expect(page.locator("html")).to_have_js_property("scrollWidth", 320)


def test_a_long_heading_leaves_the_count_of_keys_whole(page, url):
    page.goto(url)
    caption = page.locator("#keys > header > p")
    expect(caption).to_contain_text("keys")
    expect(page.locator("#keys .tools button")).to_have_count(2)
    assert caption.evaluate("it => it.scrollWidth <= it.clientWidth")
