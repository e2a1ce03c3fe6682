"""Every panel says when its figures lack events."""

import pytest
from playwright.sync_api import expect

from gmstream.query.status import Stall
from gmstream.windows.left_out import Cause
from tests.web.dashboard.page_parts import settle
from tests.web.scenes import lacking, shop

COUNTS = "incomplete: 1,200 lost, 90 rejected"
VIEW = "key=north&expression=north-south"


def test_every_panel_says_so_and_none_says_exact(page, serve):
    page.goto(f"{serve(lacking().stream)}#range=all&{VIEW}")
    settle(page)
    for panel in ("totals", "keys", "similar", "heat", "ids", "expression"):
        expect(page.locator(f"#{panel}")).to_contain_text(COUNTS)
        assert "exact" not in page.locator(f"#{panel} .body").inner_html()
    expect(page.locator("#alerts")).to_contain_text("(incomplete: 90 rejected)")
    expect(page.locator("#stalls")).to_contain_text("Lost 1,200 messages.")


def test_a_chart_marks_only_the_windows_that_lack_events(page, serve):
    url = f"{serve(lacking().stream)}#range=all&{VIEW}&window=2013-07-04T"
    page.goto(f"{url}12:12:00Z")
    expect(page.locator("#series .incomplete")).to_have_text(
        "2 windows are incomplete, and underlined: lost messages in 1, rejected events in 1."
    )
    assert page.locator("#series .lacking").get_attribute("d").count("M") == 2
    expect(page.locator("#drift .incomplete")).to_contain_text("4 windows are incomplete")
    expect(page.locator("#series .readout")).to_contain_text("200 incomplete: 1,200 lost")
    expect(page.locator("#drift .readout")).to_contain_text("incomplete: 1,200 lost")
    page.goto(f"{url}12:11:00Z")
    expect(page.locator("#series .readout")).to_contain_text("200 exact")


def test_figures_are_marked_with_no_new_event(page, serve):
    scene = shop()
    page.goto(f"{serve(scene.stream)}#range=all&key=north")
    settle(page)
    expect(page.locator("#summary")).to_contain_text("exact")
    expect(page.locator(".incomplete")).to_have_count(0)
    scene.leave_out(Cause.DELETES, 19, 3)
    expect(page.locator("#summary .incomplete")).to_contain_text("incomplete: 3 deletes")


def test_the_start_of_a_trimmed_topic_has_no_interval(page, serve):
    scene = shop()
    scene.leave_out(Cause.TRIMMED, 0, 5)
    page.goto(f"{serve(scene.stream)}#range=all&key=north")
    expect(page.locator("#summary dd").nth(1)).to_have_text("incomplete")


@pytest.mark.parametrize(
    ("cause", "heading"),
    [
        ("monitor", "Results and alerts: held back"),
        ("slow_clock", "Partition 2 of shop: holding back results and alerts"),
    ],
)
def test_windows_that_do_not_close_are_a_stall(page, serve, cause, heading):
    scene = shop()
    scene.stall = Stall("shop", 2, cause, "the detail", 185)
    page.goto(serve(scene.stream))
    expect(page.locator("#health")).to_have_text("Stalled")
    expect(page.locator("#stalls")).to_have_text(f"{heading} for 3 minutes ({cause}). The detail.")
