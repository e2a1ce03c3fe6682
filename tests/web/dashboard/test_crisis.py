"""What the dashboard says while things go wrong, on two real workers whose panes expire.

The tests share the workers. Each leaves them well, but the last, which kills them.
"""

import contextlib
import json
import os
import re
import signal
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

import pytest
from playwright.sync_api import expect

from tests.cluster import Cluster
from tests.waiting import wait_until
from tests.web.dashboard.page_parts import download, settle, total

TOKEN, SHOP_TOKEN = "opens-all", "opens-the-shop"
HEADERS = {"Authorization": f"Bearer {TOKEN}"}
CONFIG = """
[streams.shop]
topic = "{shop}"
window = "1s"
retention = "45s"
history = ["5s:1h"]
grace = "0s"
checkpoint_interval = "200ms"
standbys = 0
top = 3
id = "id"
measure = ["count(*) as orders"]
alerts = [
  {{name = "spike", key = "north", above = 500, webhook = "{webhook}/secret-path"}},
  {{name = "quiet", key = "north", below = 1}},
]

[streams.vault]
topic = "{vault}"
window = "1h"
checkpoint_interval = "200ms"
standbys = 0
alerts = [{{name = "any", above = 0}}]
"""
DOORS = 120


class Webhook(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(self.server.status)
        self.end_headers()

    def log_message(self, *_):
        pass


class Live:
    """Ten times a second it sends `events` of `north` and of `south` to the stream `shop`."""

    def __init__(self, shop, vault, webhook):
        self.shop, self.vault, self.webhook = shop, vault, webhook
        self.events, self.weight = 2, 1
        self.ended = threading.Event()

    def produce(self):
        ids = count()
        while not self.ended.wait(0.1):
            common = {"weight": self.weight, "time": time.time()}
            keys = ["north", "south"] * self.events
            self.shop.send({"key": key, "id": next(ids), **common} for key in sorted(keys))

    @contextlib.contextmanager
    def sending(self, *, events=2, weight=1):
        self.events, self.weight = events, weight
        try:
            yield
        finally:
            self.events, self.weight = 2, 1

    def firing(self, worker, stream="shop"):
        alerts = worker.answer(f"/v1/streams/{stream}/alerts", limit=1000).json["alerts"]
        return [alert["rule"] for alert in alerts if alert["state"] == "firing"]


@pytest.fixture(scope="module")
def live(broker, tmp_path_factory):
    with contextlib.ExitStack() as stack:
        shop, vault = (stack.enter_context(Cluster(broker, partitions=2)) for _ in range(2))
        webhook = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Webhook))
        webhook.status, url = 200, f"http://127.0.0.1:{webhook.server_port}"
        live = Live(shop, vault, webhook)
        for work, stop in (
            (webhook.serve_forever, webhook.shutdown),
            (live.produce, live.ended.set),
        ):
            (thread := threading.Thread(target=work)).start()
            stack.callback(thread.join)
            stack.callback(stop)
        vault.send({"key": f"door-{n:03}", "id": 1, "weight": n + 1} for n in range(DOORS))
        config = tmp_path_factory.mktemp("crisis") / "gmstream.toml"
        config.write_text(CONFIG.format(shop=shop.topic, vault=vault.topic, webhook=url))
        tokens = {"GMSTREAM_TOKEN": TOKEN, "GMSTREAM_STREAM_TOKENS": f"{SHOP_TOKEN} shop"}
        shop.settings = {"config": config, "prefix": shop.topic, "env": os.environ | tokens}
        shop.settings |= {"topic": None, "checkpoint_interval": None, "headers": HEADERS}
        shop.settings["session_timeout"] = "10s"  # so that the page sees a recovery
        workers = shop.start(), shop.start()
        wait_until(lambda: all(map(owned_of_shop, workers)), "the workers to share the shop")
        wait_until(lambda: len(live.firing(workers[0], "vault")) == DOORS, "the vault's alerts")
        yield live
        assert not any("Traceback" in worker.log for worker in shop.workers)


def owned_of_shop(worker):
    text = worker.get("/metrics").body.decode()
    return re.findall(r'^gmstream_sketches\{partition="(\d)",stream="shop"', text, re.MULTILINE)


@pytest.fixture
def worker(live):
    """One that does not own partition 0, once nothing of the shop is firing."""
    running = live.shop.running
    wait_until(lambda: all(map(owned_of_shop, running)), "the workers to share the shop")
    (worker,) = (each for each in running if "0" not in owned_of_shop(each))
    wait_until(lambda: not live.firing(worker), "the shop to be well")
    return worker


def visit(page, worker, view="", token=TOKEN):
    page.goto(f"{worker.url}#stream=shop&{view}")
    page.get_by_label("Token").fill(token)
    page.keyboard.press("Enter")
    expect(page.locator("#health")).to_have_text("Live")
    settle(page)


def old(page):
    return page.locator("section.old")


def test_a_frozen_worker_is_unreachable_and_every_figure_looks_old(page, worker):
    visit(page, worker, "key=north")
    expect(old(page)).to_have_count(0)
    worker.send(signal.SIGSTOP)
    try:
        expect(page.locator("#health")).to_have_text("Unreachable", timeout=15_000)
        for panel in ("totals", "facts", "keys", "series", "table", "alerts", "rejections"):
            expect(page.locator(f"#{panel} .age")).to_have_text(re.compile(r"\d+ seconds? old"))
            expect(page.locator(f"#{panel} > .body")).to_have_css("filter", "grayscale(1)")
        expect(total(page, "north")).to_have_text(re.compile(r"\d"))
        expect(page).to_have_title("(?) shop · gmstream")
    finally:
        worker.send(signal.SIGCONT)
    expect(page.locator("#health")).to_have_text("Live")
    expect(old(page)).to_have_count(0)


def test_alerts_and_status_wait_for_no_slow_reply_and_a_failing_webhook_shows(page, live, worker):
    visit(page, worker)
    caption, held = page.locator("#alerts header p"), []
    page.route(re.compile(r"/(chart|keys|totals|table|top|cohorts)\?"), lambda _: None)
    page.route("**/shop/alerts?*", lambda route: held.append(route), times=1)
    expect(page.locator("#alerts .age")).to_be_visible()
    expect(page.locator("#health")).to_have_text("Live")
    held[0].continue_()

    live.webhook.status = 503
    with live.sending(weight=1000):
        expect(caption).to_have_text("1 firing")
        expect(page.locator("#alerts.old")).to_have_count(0)
        origin = f"http://127.0.0.1:{live.webhook.server_port}"
        expect(page.locator("#stalls")).to_contain_text(f"The webhook at {origin} has been failing")
        expect(page.locator("#stalls")).to_contain_text("It answers 503. Alerts wait")
        assert "secret-path" not in worker.answer("/v1/streams").body.decode()
    live.webhook.status = 200
    expect(page.locator("#stalls")).not_to_contain_text("webhook")
    expect(page.locator("#series .age")).to_be_visible()
    expect(page.locator("#facts.old")).to_have_count(0)


def test_silence_is_charted_as_0_and_an_alerts_link_shows_its_whole_life(page, live, worker):
    visit(page, worker, "range=10s")
    readout = page.locator("#series .readout")
    page.set_viewport_size({"width": 360, "height": 640})
    with live.sending(events=0):
        page.locator("#alerts li.firing a:not(.earlier)", has_text="quiet").click()
        expect(readout).to_be_in_viewport()
        expect(page.locator("#ids")).to_contain_text("No id is held by name")
        expect(readout).to_contain_text("0 exactquiet: firing")
        page.goto(f"{worker.url}#stream=shop&range=10s")
        expect(total(page)).to_have_text("0")  # so the range has moved on with the clock
        expect(readout).to_contain_text("0 exact")

    resolved = page.locator("#alerts li.resolved a:not(.earlier)", has_text="quiet")
    expect(resolved).to_be_visible()
    page.goto(f"{worker.url}#stream=shop&to=2020-01-01")
    expect(page.locator("#coverage")).to_contain_text("holds nothing for this range")
    resolved.click()
    settle(page)
    page.locator("#series .chart").press("End")
    expect(readout).to_have_text(re.compile("^≈?[1-9]"))
    expect(page.locator("#series .mark.resolved").last).to_be_attached()


def test_another_streams_alerts_show_and_all_can_be_reached(page, worker):
    visit(page, worker)
    expect(page).to_have_title(f"({DOORS}) shop · gmstream")
    page.get_by_role("link", name=f"vault has {DOORS} alerts firing").click()
    expect(page.locator("#alerts li")).to_have_count(50)
    for page_number in (2, 3):
        page.get_by_label("Next page of alerts").click()
        expect(page.locator("#alerts .pager")).to_contain_text(f"Page {page_number} of 3")
    page.locator("#alerts a", has_text="door-000").click()
    expect(total(page, "door-000")).to_have_text("1")
    expect(page.locator("#series .mark.firing")).to_have_count(1)
    assert len({row["key"] for row in download(page, "alerts")}) == DOORS


def test_a_token_for_one_stream_is_shown_nothing_of_another(page, live, worker):
    replies = []
    page.on("response", replies.append)
    visit(page, worker, "key=north&compare=before&expression=north-south", SHOP_TOKEN)
    assert download(page, "keys")
    expect(page.locator("#streams a")).to_have_text(["shop"])
    expect(page.locator(".problem:visible")).to_have_count(0)
    expect(page).to_have_title("shop · gmstream")
    assert {reply.status for reply in replies if "/streams/" in reply.url} == {200}
    assert "vault" not in " ".join([page.content(), *(reply.url for reply in replies)])
    page.goto(f"{worker.url}#stream=vault")
    expect(page.locator("#notice")).to_contain_text("no stream named “vault”")
    expect(page.locator("#board")).to_be_hidden()


def test_a_stream_that_rejects_every_event_says_so(page, live, worker):
    visit(page, worker)
    with live.sending(weight="heavy " * 100):
        expect(page.locator("#health")).to_have_text("Rejecting")
        expect(page.locator("#stalls")).to_contain_text("Every new event is being rejected")
        expect(page.locator("#rejections")).to_contain_text("heavy heavy")
        expect(page.locator("#rejections")).to_contain_text(f"{live.shop.topic}-shop-dead-letters")
        expect(page.locator("#series .incomplete")).to_contain_text("rejected events in")
    expect(page.locator("#health")).to_have_text("Live")


def test_a_preset_is_compared_with_the_range_before_while_panes_expire(page, worker):
    refused = []
    page.on("response", lambda reply: reply.status == 400 and refused.append(reply.url))
    wait_until(
        lambda: worker.answer("/v1/streams/shop/cardinality", end="-65s").json["value"],
        "history",
        timeout=120,
    )
    visit(page, worker, "range=1m&compare=before")
    ranges = set()

    def has_moved_on():
        with page.expect_response(re.compile("other_start")) as asked:
            pass
        totals = asked.value.json()["totals"]
        parts = {it["part"]: it for it in totals if it["measure"] == "cardinality"}
        assert parts["other"]["end"] == parts["range"]["start"]
        assert parts["kept"]["value"] == 0  # no id comes twice, so the ranges share no pane
        expect(page.locator("#compare .kept")).to_contain_text("0.0% of the other range")
        ranges.add(parts["range"]["start"])
        return len(ranges) > 2

    wait_until(has_moved_on, "the range to move on")
    assert refused == []


def test_alerts_and_examples_outlast_the_owner_of_partition_0(page, live, worker):
    live.shop.send([b"{broken"], partition=0)
    live.shop.send([{"key": "north", "id": 1, "weight": -1}] * 150, partition=0)

    def is_checkpointed():
        records = live.shop.records(f"{live.shop.topic}-shop-changelog")
        progress = [json.loads(it.value) for it in records if it.value and b"progress" in it.key]
        return any("malformed" in each.get("examples", ()) for each in progress)

    wait_until(is_checkpointed, "the example in a progress record")
    with live.sending(weight=1000):
        visit(page, worker)
        expect(page.locator("#alerts header p")).to_have_text("1 firing")
        statuses = []
        page.on("response", lambda it: "/shop/alerts" in it.url and statuses.append(it.status))
        page.evaluate(NOTE_RECOVERY)
        (owner,) = set(live.shop.running) - {worker}
        owner.kill()
        assert worker.get("/v1/streams/shop/alerts").json["firing"] == 1
        wait_until(lambda: len(owned_of_shop(worker)) == 2, "the takeover")
        expect(page.locator("#health")).to_have_text("Live")
        expect(old(page)).to_have_count(0)
        assert set(statuses) == {200}
        assert sorted(page.evaluate("[...seen]")) == [
            "1 firing, with 3 keys",
            "1 firing, with 3 old keys",
        ]

    page.reload()
    expect(page.locator("#rejections li", has_text="malformed")).to_contain_text(
        "partition 0, offset"
    )


# Whatever the page shows from now on, however briefly.
NOTE_RECOVERY = """() => {
    window.seen = new Set();
    new MutationObserver(() => {
        const caption = document.querySelector("#alerts header p").textContent;
        const age = document.querySelector("#keys.old") ? " old" : "";
        seen.add(`${caption}, with ${document.querySelectorAll("#keys .row").length}${age} keys`);
    }).observe(document.body, { subtree: true, childList: true, characterData: true });
}"""
