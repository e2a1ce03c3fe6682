"""What the dashboard says of a stream's `where`, `from`, topics, state and stalls."""

import re

from playwright.sync_api import expect

from gmstream.query.status import Stall
from tests.web.dashboard.page_parts import figure, settle, total
from tests.web.scenes import MARKUP, Scene, cdn, shop


def test_a_plain_stream_shows_none_of_it(page, serve):
    page.goto(serve(shop().stream))
    settle(page)
    expect(page.locator("#rejections small")).to_contain_text("· partition 0, offset 7")
    expect(figure(page, "Filtered out")).to_have_count(0)
    expect(page.locator("#dimensions")).to_be_hidden()
    expect(page.locator(".drill")).to_have_count(0)


def test_filtered_events_are_counted_beside_the_condition(page, serve):
    where = f"path = '{MARKUP}'"
    scene = Scene(where=where)
    scene.filter_out(1200)
    page.goto(serve(scene.stream))
    expect(page.locator("#notice h2")).to_have_text("Every event so far was filtered out")
    expect(page.locator("#notice")).to_contain_text("1,200 events")
    expect(page.locator("#notice pre")).to_have_text(where)
    scene.reject("missing_id", "It has no id.")
    expect(page.locator("#notice h2")).to_contain_text("filtered out or rejected")

    scene.add(0, {"a": [1]})
    expect(figure(page, "Filtered out")).to_have_text("1,200")
    expect(page.locator("#summary code")).to_have_text(where)


def test_a_range_is_cut_by_the_beginning_or_by_expiry(page, serve):
    scene = Scene()
    scene.from_minute = 5
    scene.filter_out(1)
    page.goto(f"{serve(scene.stream)}#from=2013-07-04T12:00")
    expect(page.locator("#notice")).to_contain_text("only those from 4 Jul 2013, 12:05 UTC on.")
    for minute in range(5, 10):
        scene.add(minute, {"a": [1]})
    expect(page.locator("#summary")).to_contain_text("the stream began at 4 Jul 2013, 12:05")
    scene.expire(7)
    expect(page.locator("#summary")).to_contain_text("12:07 to 12:10; earlier ones have expired")


def test_lag_and_rejections_name_one_of_several_topics(page, serve):
    scene = Scene(topic=["asia", "eu", "us"])
    page.goto(serve(scene.stream))
    expect(page.locator("#notice pre")).to_have_text(
        "gmstream send FILE --broker HOST:PORT --topic asia"
    )
    scene.lags |= {"eu": 3, "us": 1200}
    scene.add(0, {"a": [1]})
    scene.reject("missing_id", "It has no id.")
    expect(figure(page, "Lag")).to_have_text("1,203")
    expect(page.locator("#summary")).to_contain_text("messages to read: 1,200 in us, 3 in eu")
    expect(page.locator("#rejections small")).to_contain_text("us, partition 0, offset 7")


def test_live_is_told_from_idle_and_catching_up(page, serve):
    scene = cdn()
    scene.is_behind, scene.lags["cdn"] = True, 1200
    page.goto(serve(scene.stream))
    expect(page.locator("#health")).to_have_text("Catching up")
    expect(page.locator("#stalls")).to_contain_text("with 1,200 messages to read")
    scene.is_behind, scene.idle_ms = False, 3_600_000
    expect(page.locator("#health")).to_have_text("Idle")
    expect(page.locator("#stalls")).to_be_empty()


def test_a_stall_is_named_until_it_ends(page, serve):
    scene = shop()
    scene.stall = Stall("shop", 2, "broker", f"broker {MARKUP} does not answer", 185)
    page.goto(serve(scene.stream))
    expect(page.locator("#health")).to_have_text("Stalled")
    expect(page.locator("#stalls")).to_have_text(
        f"Partition 2 of shop: stalled for 3 minutes (broker). Broker {MARKUP} does not answer."
    )
    expect(figure(page, "Lag")).to_have_text("unknown")
    scene.stall = None
    expect(page.locator("#health")).to_have_text("Live")
    expect(page.locator("#stalls")).to_be_empty()
    expect(figure(page, "Lag")).to_have_text("0")


def test_a_stream_that_is_recovering_hides_no_other(page, serve):
    away, scene = Scene("away"), shop()
    away.is_recovering = True
    page.goto(f"{serve(away.stream, scene.stream)}#stream=shop")
    expect(page.locator("#health")).to_have_text("Live")
    expect(page.locator("#stalls")).to_have_text("Other streams: away is recovering.")
    expect(total(page)).to_have_text(re.compile(r"\d"))
    page.get_by_role("link", name="away", exact=True).click()
    expect(page.locator("#notice")).to_contain_text("Partition 3 is recovering")

    away.is_recovering, scene.is_recovering = False, True
    expect(page.locator("#stalls")).to_have_text(
        "Other streams: shop has 1 alert firing and is recovering."
    )
    page.go_back()
    expect(page.locator("#health")).to_have_text("Recovering")
