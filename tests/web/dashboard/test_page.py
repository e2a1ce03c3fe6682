"""The dashboard in headless Chromium, against the real API."""

import re

import pytest
from playwright.sync_api import expect

from tests.waiting import wait_until
from tests.web.dashboard.page_parts import WATCH_CALLS, figure, listed, settle, total
from tests.web.local_api import served
from tests.web.scenes import CENTURY, MARKUP, Scene, shop
from tests.workers import GMSTREAM, Process

SET_HIDDEN = """hidden => {
    Object.defineProperty(document, "hidden", {value: hidden, configurable: true});
    document.dispatchEvent(new Event("visibilitychange"));
}"""


@pytest.fixture(scope="module")
def url():
    with served(shop().stream, Scene("orders").stream) as url:
        yield url


def test_it_shows_a_stream_from_2013(page, url):
    page.goto(url)
    expect(listed(page)).to_have_text(["All keys", "south", "north", MARKUP])
    expect(page.locator("#health")).to_have_text("Live")
    expect(page.locator("#alerts li")).to_contain_text("20, below the threshold of 100")
    expect(page.locator("#series .band")).to_have_attribute("d", re.compile("^M.*Z$"))
    expect(page).to_have_title("(1) shop · gmstream")

    page.locator("#alerts a").click()
    expect(total(page, "north")).to_have_text("200")
    expect(figure(page, "Distinct ids")).to_have_text("100")
    expect(page.locator("#similar .row").first).to_have_text(f"{MARKUP}0.05")
    expect(page.locator("#heat tbody tr").first.locator("td")).to_have_text(["", ".05", "≈.00"])
    expect(page.locator("#series .mark.firing")).to_have_count(1)

    page.get_by_role("link", name="5m", exact=True).click()
    expect(total(page)).to_have_text("20")
    page.locator("#keys").get_by_text("south").click()
    expect(page.locator("#series .mark")).to_have_count(0)


def test_markup_in_a_key_stays_text(page, url):
    page.goto(url)
    page.locator("#keys").get_by_text(MARKUP).click()
    expect(total(page)).to_have_text("10")
    page.get_by_label("Set expression").fill(f'north - "{MARKUP}"')
    page.keyboard.press("Enter")
    expect(page.locator("#expression .result")).to_have_text("190 exact")
    for panel in ("summary", "series", "drift", "similar", "heat", "expression", "rejections"):
        expect(page.locator(f"#{panel}")).to_contain_text(MARKUP)
    page.goto(f"{url}#stream={MARKUP}")
    expect(page.locator("#notice")).to_contain_text(f"no stream named “{MARKUP}”")
    expect(page.locator("main img")).to_have_count(0)
    with pytest.raises(Exception, match="TrustedHTML"):
        page.evaluate("document.body.innerHTML = '<b></b>'")


def test_the_view_survives_a_reload_and_back_undoes_it(page, url):
    page.goto(f"{url}#key=north&search=no&expression=north")
    settle(page)
    page.get_by_text("Custom").click()
    page.locator("#custom").get_by_label("From time").fill("12:16")
    page.get_by_role("button", name="Apply").click()
    expect(page.locator("#expression .result")).to_have_text("20 exact")
    page.reload()
    expect(page.locator("#expression .result")).to_have_text("20 exact")
    expect(listed(page)).to_have_text(["All keys", "north"])
    expect(page.get_by_label("Search keys")).to_have_value("no")
    page.go_back()
    expect(page.locator("#expression .result")).to_have_text("200 exact")


def test_a_fault_in_the_view_is_told_where_it_matters(page, url):
    page.goto(f"{url}#expression=north %26&page=x&range=soon")
    expect(page.locator("#expression .problem")).to_contain_text("position 8")
    expect(listed(page)).to_have_count(4)
    page.goto(f"{url}#from=soon")
    expect(page.locator("#series .problem")).to_contain_text("'soon', which is not a time")


def test_the_keyboard_is_enough(page, url):
    page.goto(url)
    settle(page)
    page.get_by_label("Search keys").focus()
    for key in ("Tab", "Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(total(page, "north")).to_have_text("200")
    settle(page)
    while not page.locator("#drift .chart:focus").count():
        page.keyboard.press("Tab")
        assert page.locator("#board :focus").count(), "Tab has passed the chart by"
    for _ in range(4):
        page.keyboard.press("ArrowLeft")
    expect(page.locator("#drift .readout")).to_have_text(
        "0.10 exact · 0 newquiet: firing4 Jul 2013, 12:15 to 12:16"
    )
    page.keyboard.press("Home")
    expect(page.locator("#drift .readout")).to_contain_text("Nothing to compare")


def test_it_fits_a_phone_and_follows_dark_mode(page, url):
    page.goto(f"{url}#key={'long' * 50}")
    settle(page)
    light = page.evaluate("getComputedStyle(document.body).backgroundColor")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).not_to_have_css("background-color", light)
    page.set_viewport_size({"width": 320, "height": 640})
    expect(page.locator("html")).to_have_js_property("scrollWidth", 320)


def test_updates_leave_focus_and_typing_alone(page, serve):
    scene = Scene()
    page.goto(serve(scene.stream))
    expect(page.locator("#notice")).to_contain_text("Waiting for the first event")
    scene.reject("missing_id", "It has no id.")
    expect(page.locator("#notice")).to_contain_text("Every event so far was rejected")
    expect(page.locator("#rejections")).to_contain_text("It has no id.")

    scene.add(0, {"a": range(2), "b": range(1)})
    page.get_by_label("Set expression").fill("a & ")
    page.locator("#keys a", has_text=re.compile("^b")).focus()
    scene.add(1, {"b": range(9)})
    expect(listed(page)).to_have_text(["All keys", "b", "a"])
    expect(page.locator(":focus")).to_have_text("b18")
    expect(page.get_by_label("Set expression")).to_have_value("a & ")


def test_it_asks_only_for_what_may_have_changed_and_never_while_hidden(page, url):
    def calls_within(ms):
        page.clock.run_for(ms)
        return page.evaluate("calls.splice(0)")

    page.add_init_script(WATCH_CALLS)
    page.clock.install(time=0)
    page.clock.pause_at(60)
    page.goto(url)
    settle(page)

    # Nothing has changed, so no sketches are asked for.
    calls_within(0)
    seen = []
    wait_until(lambda: seen.extend(calls_within(500)) or len(seen) > 5, "some polls")
    assert set(seen) == {"streams", "alerts", "outline"}

    page.evaluate(SET_HIDDEN, True)
    calls_within(0)
    assert calls_within(300_000) == []
    page.evaluate(SET_HIDDEN, False)
    wait_until(lambda: calls_within(1000), "polling to resume")


def test_a_slow_panel_earns_a_long_rest_and_looks_old_meanwhile(page, serve):
    def is_asked_again():
        page.clock.run_for(2_000)
        return page.evaluate("calls").count("keys") > 1

    page.add_init_script(f"""{WATCH_CALLS}
        const held = new Promise((go) => (window.release = go));
        Object.defineProperty(window, "hold", {{ get: () => calls.at(-1) === "keys" && held }});
    """)
    page.clock.install(time=0)
    page.clock.pause_at(60)
    scene = shop()
    page.goto(serve(scene.stream))
    wait_until(lambda: "keys" in page.evaluate("calls"), "the slow call")
    scene.add(19, {"west": [1]})
    page.clock.run_for(3_000)
    page.evaluate("release()")
    expect(listed(page)).to_have_count(5)
    released_ms = page.evaluate("performance.now()")
    wait_until(lambda: is_asked_again() or page.locator("#keys.old").count(), "an old panel")
    expect(page.locator("#keys .age")).to_have_text(re.compile(r"\d+ seconds old"))
    wait_until(is_asked_again, "the next poll")
    assert page.evaluate("performance.now()") - released_ms >= 30_000


def test_a_request_for_a_view_that_was_left_is_dropped(page, url):
    dropped = []
    page.on("requestfailed", lambda call: dropped.append(call.url))
    page.route(re.compile("/(chart|totals).*key=north"), lambda _: None)
    with page.expect_request(re.compile("/chart.*key=north")):
        page.goto(f"{url}#key=north")
    page.goto(f"{url}#key=south")
    expect(total(page, "south")).to_be_visible()
    assert len(dropped) == 2


def test_recovery_and_a_lost_worker_are_told(page):
    scene = shop()
    scene.is_recovering = True
    with served(scene.stream) as url:
        page.goto(url)
        expect(page.locator("#health")).to_have_text("Recovering")
        expect(page.locator("#notice")).to_contain_text("Partition 3 is recovering")
        expect(page.locator("#alerts li")).to_contain_text("20, below the threshold of 100")
        scene.is_recovering = False
        settle(page)
        expect(page.locator("#notice")).to_be_hidden()
    expect(page.locator("#health")).to_have_text("Unreachable")
    expect(page.locator("#banner")).to_contain_text("The figures below are from before")
    expect(listed(page)).to_have_count(4)


def test_it_asks_for_the_token_and_keeps_it_out_of_the_url(page, serve):
    urls = []
    page.on("request", lambda call: urls.append(call.url))
    page.goto(serve(shop().stream, token="sesame"))
    token = page.get_by_label("Token")
    expect(token).to_be_focused()
    token.fill("barley")
    token.press("Enter")
    expect(page.locator("#token")).to_contain_text("refuses that token")
    token.fill(" sesame ")
    token.press("Enter")
    expect(listed(page)).to_have_count(4)
    page.reload()
    expect(listed(page)).to_have_count(4)
    assert "sesame" not in " ".join([*urls, page.url])
    assert page.evaluate("[Object.values(sessionStorage), localStorage.length]") == [["sesame"], 0]


@pytest.mark.parametrize("path", ["/", "/gmstream"])
def test_it_works_behind_a_proxys_prefix(page, url, path):
    def proxy(route):
        prefix, _, rest = route.request.url.removeprefix(url).partition("/team/a")
        assert prefix == ""
        route.continue_(url=url + rest)

    page.route("**/*", proxy)
    page.goto(f"{url}/team/a{path}")
    expect(listed(page)).to_have_count(4)


def test_a_trailing_slash_leads_to_the_same_view(page, url):
    page.goto(f"{url}/gmstream/#stream=orders")
    expect(page.locator("#notice")).to_contain_text("--topic orders")


def test_many_windows_and_keys_and_a_stray_timestamp(page, serve):
    scene = Scene(retention="30d")
    for minute in (*range(0, 20_000, 10), CENTURY):
        scene.add(minute, {"a": [minute]})
    scene.add(19_990, {f"k{number:03}": [1] for number in range(500)})
    page.goto(serve(scene.stream))
    expect(page.locator("#series .readout")).to_contain_text("18 Jul 2013, 09:10 to 09:11")
    page.get_by_label("Next page of keys").click()
    expect(listed(page).nth(1)).to_have_text("k011")
    page.get_by_label("Search keys").fill("k49")
    expect(page.locator("#keys header")).to_contain_text("10 found")
    page.get_by_role("link", name="All", exact=True).click()
    expect(page.locator("#series header")).to_contain_text("per 3 months")
    page.locator("#series .chart").press("End")
    expect(page.locator("#series .readout")).to_have_text(re.compile("^2 exact.*2113"))
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#series .readout")).to_contain_text("No events yet")


def test_events_with_no_key_are_one_total(page, serve):
    scene = Scene()
    scene.add(0, {"": range(3)})
    page.goto(serve(scene.stream))
    expect(page.locator("#series .readout b")).to_have_text("6")
    expect(page.locator("#keys")).to_be_hidden()


def test_a_file_with_no_times_has_no_charts(page, tmp_path):
    (tmp_path / "a.csv").write_text("key,id\na,1\na,2\nb,2\n")
    with Process([*GMSTREAM, "serve", tmp_path / "a.csv", "--port=0"]) as server:
        page.goto(server.url)
        expect(total(page)).to_have_text("2")
        expect(page.locator("#heat")).to_contain_text(".50")
        expect(page.locator("#health")).to_have_text("From files")
        for part in ("#series", "#range", "#alerts"):
            expect(page.locator(part)).to_be_hidden()
