"""Every range in every zone, on the dashboards of real workers and of `gmstream serve`."""

import json

import pytest
from playwright.sync_api import expect

from gmstream.pipeline.times.reader import parse_time
from tests.cluster import Cluster
from tests.web.dashboard.page_parts import choose, covered, settle
from tests.workers import GMSTREAM, Process, flags

HOUR = 3_600_000
END = parse_time("2024-04-05T15:00:00Z")
EVENTS = [
    {"time": time, "key": "a", "id": time, "weight": 1}
    for time in [
        *range(END - 9_600 * HOUR, END - 48 * HOUR, 6 * HOUR),
        *range(END - 48 * HOUR, END, HOUR // 6),
    ]
]


@pytest.fixture
def browser_zone():
    return "Pacific/Chatham"


def visit_every_range(page):
    """Gives the presets. No call is refused."""
    refused = []
    page.on("response", lambda reply: reply.status >= 400 and refused.append(reply.url))
    expect(page.locator("#series .chart")).to_be_visible()
    presets = page.locator("#presets a").all_inner_texts()
    for preset in presets:
        choose(page, preset)
        for zone in ("browser", "utc", "stream"):
            page.get_by_label("Time zone").select_option(zone)
            page.wait_for_function("() => new Promise(requestAnimationFrame)")
            settle(page)
            expect(page.locator("#series .chart, #drift .chart")).to_have_count(2)
    assert refused == []
    return presets


@pytest.mark.parametrize(
    ("settings", "presets", "step", "year"),
    [
        ({}, "7d 30d 90d 1y All", "day", "5 Apr 2023, 14:51 to 5 Apr 2024, 14:51"),
        (
            {"window": "1d", "window_timezone": "Europe/Paris"},
            "7d 30d 90d 1y All",
            "day",
            "6 Apr 2023 to 5 Apr 2024",
        ),
        ({"window": "1mo"}, "1y All", "month", "1 May 2023 to 30 Apr 2024"),
    ],
)
def test_a_file(page, tmp_path, settings, presets, step, year):
    path = tmp_path / "year.jsonl"
    path.write_text("".join(json.dumps(each) + "\n" for each in EVENTS))
    with Process([*GMSTREAM, "serve", str(path), *flags(port=0, **settings)]) as server:
        page.goto(server.url)
        assert " ".join(visit_every_range(page)).endswith(presets)
        choose(page, "1y")
        expect(covered(page)).to_have_text(year)
        expect(page.locator("#series header")).to_contain_text(f"per {step}")


def test_two_workers_with_tiers(page, broker):
    tiers = {"retention": "1d", "history": ["1h:7d", "1d:2y"], "window_timezone": "Europe/Paris"}
    with Cluster(broker, partitions=2, **tiers) as cluster:
        cluster.send(EVENTS)
        worker, _ = cluster.start_sharing(2)
        worker.wait_for_events(cluster.topic, len(EVENTS))
        page.goto(worker.url)
        assert visit_every_range(page)[-5:] == ["7d", "30d", "90d", "1y", "All"]
        choose(page, "1y")
        expect(page.locator("#coverage")).to_contain_text("cover 5 Apr 2023 to 5 Apr 2024, 16:51")
        expect(page.locator("#series .readout")).to_have_text("144 exact4 Apr 2024")

        # Hours are held for a week, so only days can be compared or charted before that.
        page.goto(f"{worker.url}#from=2024-03-30&to=2024-04-04&compare=before")
        expect(page.locator("#compare thead")).to_contain_text("24 Mar 2024 to 29 Mar 2024")
        expect(page.locator("#compare .lost dd").first).to_have_text("24")
        page.get_by_label("Step").select_option("3h")
        expect(page.locator("#series header")).to_contain_text("per 3 hours")
        page.goto(f"{worker.url}#from=2024-03-01&to=2024-03-31&step=3h")
        expect(page.locator("#series .note")).to_contain_text("A step of 3h does not suit")
        expect(page.locator("#series header")).to_contain_text("per day")
